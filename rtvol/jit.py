"""The one decorator for compiled kernels."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event

from rtvol.errors import log

Function = TypeVar("Function", bound=Callable[..., Any])


class _CompileNotice(event.Listener):
    """Explains the pause, once. Numba raises this event only when its cache misses."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("rtvol."):
            self.said = True
            log.info("compiling numerical kernels; they are cached, so this happens once")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


def _compile(function: Function, **options: Any) -> Function:
    options.update(nogil=True, error_model="numpy")
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install nor the user's cache folder can be written
        return numba.njit(**options)(function)


def kernel(function: Function) -> Function:
    """Compile with IEEE arithmetic, cached on disk, without holding the GIL."""
    return _compile(function)


def vector_kernel(function: Function) -> Function:
    """As `kernel`, but sums may be reordered so that they use SIMD lanes."""
    return _compile(function, fastmath={"reassoc", "contract"})
