"""How kernels are compiled and cached."""

import fcntl
import gc
import re
import zlib
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO, Any, TypeVar

import numba
from numba.core import caching, event
from numba.core.runtime import rtsys
from numba.extending import register_jitable

from rtvol.base.errors import log
from rtvol.base.linking import STAGE_COMPILER

Function = TypeVar("Function", bound=Callable[..., Any])
_UNWRAPPED = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

on_first_compile: deque[Callable[[], object]] = deque(maxlen=1)


class _CompileNotice(event.Listener):
    """Explains the pause, once. Numba raises this event only when its cache misses."""

    said, depth, collecting = False, 0, False

    def on_start(self, started: Any) -> None:
        """The collector rests meanwhile: it would walk the compiler's many objects again and again."""
        self.depth, self.collecting = self.depth + 1, self.collecting if self.depth else gc.isenabled()
        gc.disable()
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("rtvol."):
            self.said = True
            log.info("compiling numerical kernels, which can take half a minute; each is cached, so this happens once")
            while on_first_compile:
                on_first_compile.pop()()

    def on_end(self, ended: Any) -> None:
        self.depth -= 1
        if self.collecting and not self.depth:
            gc.enable()


event.register("numba:compile", _CompileNotice())


class _Cache(caching.FunctionCache):
    """Numba's cache, less four faults.

    It looks only at a kernel's own file, and so keeps code built from an older version of a kernel in another.
    And before loading anything it imports all that compiling would need, which takes half a second.
    And processes that start together each compile everything, and can spoil each other's index.
    And a damaged file ends every later run.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = source_stamp(Path(function.__code__.co_filename))
        self._name, self._claims = f"{function.__module__}.{function.__name__}", list[IO[bytes]]()

    def load_overload(self, signature: Any, context: Any) -> Any:
        """After a miss, other processes wait until this one has saved the kernel, or has ended."""
        if (found := self._quickly(signature, context)) is not None:
            return found
        self._release()  # of a compilation that failed
        with suppress(OSError):
            self._claims.append(claim := open(f"{self.cache_path}/{self._name}.lock", "wb"))  # noqa: SIM115
            fcntl.flock(claim, fcntl.LOCK_EX)
        if (found := self._quickly(signature, context)) is not None:
            self._release()
        return found

    def _release(self) -> None:
        while self._claims:
            self._claims.pop().close()

    def _quickly(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # whatever is wrong with the shortcut, the long way is still there
            with suppress(Exception):
                return super().load_overload(signature, context)
        with suppress(OSError):  # the file is damaged, as after a power cut
            self.flush()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # a full disk costs the next run its time, and no more
            super().save_overload(signature, compiled)
        self._release()


@cache
def _read(path: Path) -> tuple[int, list[Path]]:
    """A file's checksum, and the files of this package that it imports."""
    source, root = path.read_bytes(), Path(__file__).parents[1]
    found = []
    for module, names in re.findall(rb"^from rtvol\.([\w.]+) import (\([^)]*\)|.*)", source, re.MULTILINE):
        place = root.joinpath(*module.decode().split("."))
        found += [
            place.with_suffix(".py"),
            *(place / f"{name.decode()}.py" for name in re.findall(rb"\w+", names) if place.is_dir()),
        ]
    return zlib.crc32(source), [file for file in found if file.is_file()]


@cache
def source_stamp(path: Path) -> tuple[int, ...]:
    """Checksums of a file and of all that it imports, however indirectly: whatever its kernels could be built from."""
    seen = [path]
    for file in seen:
        seen += [other for other in dict.fromkeys(_read(file)[1]) if other not in seen]
    return tuple(_read(file)[0] for file in seen)


def _compile(function: Function, **options: Any) -> Function:
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    with suppress(RuntimeError, OSError):  # there is no folder to write to; compile each time
        compiled._cache = _Cache(function)
    return compiled


def kernel(function: Function) -> Function:
    """Compile with IEEE arithmetic, cached on disk, without holding the GIL."""
    return _compile(function)


def stage(function: Function, **options: Any) -> Function:
    """A part of kernels. Python cannot call it, which makes it quicker to compile."""
    return numba.njit(**_UNWRAPPED, **options, pipeline_class=STAGE_COMPILER)(function)


def shared(function: Function) -> Function:
    """A function that Python runs as it is, and that kernels compile."""
    return register_jitable(**_UNWRAPPED, pipeline_class=STAGE_COMPILER)(function)


def vector_stage(function: Function) -> Function:
    """As `stage`, with the sums of `vector_kernel`."""
    return stage(function, fastmath={"reassoc", "contract"})


def fused_stage(function: Function) -> Function:
    """As `stage`, but a product and a sum may share one rounding."""
    return stage(function, fastmath={"contract"})


def vector_kernel(function: Function) -> Function:
    """As `kernel`, but sums may be reordered so that they use SIMD lanes."""
    return _compile(function, fastmath={"reassoc", "contract"})


def inlined(function: Function) -> Function:
    """For a step of a kernel that must become part of its caller's loop."""
    return stage(function, forceinline=True)
