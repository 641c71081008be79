"""The `rtvol` command. Nothing heavy is imported until a command runs."""

import gc
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from rtvol.base.errors import RtvolError, log, printable
from rtvol.cli.parser import parse


class _Notices(logging.Handler):
    """Looks up stderr for each notice, so that a live display can take it over."""

    def emit(self, record: logging.LogRecord) -> None:
        _say(record.getMessage())


def _say(text: str) -> None:
    print(f"rtvol: {printable(text)}", file=sys.stderr, flush=True)


def _imported(name: str) -> ModuleType:
    """Importing makes many objects and no garbage, so the collector is kept from walking them, now or at exit."""
    if name in sys.modules:
        return sys.modules[name]
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 for success, 2 for a mistake that the user can mend, 130 when interrupted."""
    # The matrices are tiny, and idle BLAS threads spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    notices, level = _Notices(), log.level
    log.addHandler(notices)
    log.setLevel(logging.INFO)
    try:
        command, given = parse(arguments := sys.argv[1:] if arguments is None else arguments)
        module, _, function = command.target.partition(":")
        getattr(_imported(f"rtvol.{module}"), function)(_imported("rtvol.config.job").job_of(given, arguments))
    except RtvolError as error:
        _say(f"error: {error}")
        return 2
    except BrokenPipeError:  # the reader has seen enough, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    except OSError as error:
        _say(f"error: {f'{error.filename}: ' if error.filename else ''}{error.strerror or error}")
        return 2
    except KeyboardInterrupt:
        return 130
    finally:
        log.removeHandler(notices)
        log.setLevel(level)
    return 0
