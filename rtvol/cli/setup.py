"""From settings as the user gave them to the objects that several commands share."""

import math
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from rtvol.api import read_options
from rtvol.cli.parser import Given
from rtvol.engine.settings import OPTION_NAMES, Settings
from rtvol.errors import RtvolError, unknown
from rtvol.feeds.files.reader import Reader
from rtvol.feeds.files.sources import expand
from rtvol.sinks.files import Writer, format_of, open_writer
from rtvol.sinks.terminal import Table
from rtvol.update import FIELD_TYPES


def engine_options(given: Given) -> dict[str, Any]:
    return {name: given[name] for name in OPTION_NAMES if name in given} | {"clean": not given.get("no_clean")}


def speed_of(given: Given) -> float:
    text = given.get("speed", "max")
    try:
        speed = math.inf if text == "max" else float(text.removesuffix("x"))
    except ValueError:
        speed = math.nan
    if not speed > 0:
        raise RtvolError(f"--speed {text!r} should be a number above zero, or max")
    return speed


@contextmanager
def progress(label: str, total: int | None = None, shown: bool = True) -> Iterator[Any]:
    """Yields a function that advances a bar on stderr, if that is a terminal."""
    if not (shown and sys.stderr.isatty()):
        yield lambda count: None
        return
    from rich import progress as rich
    from rich.console import Console

    columns = label, rich.BarColumn(), "{task.completed:,.0f} ticks", rich.TimeRemainingColumn()
    with rich.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda count: bar.advance(task, count)


@contextmanager
def reading(given: Given, settings: Settings | None = None, key: str = "files") -> Iterator[Reader]:
    sources = [source.path for source in expand(given[key]) if os.path.isfile(source.path)]
    for out in [*given.get("out", []), given.get("risk_out", "")] if key == "files" else ():
        if os.path.isfile(out) and any(os.path.samefile(out, path) for path in sources):
            raise RtvolError(f"{out} is both an input and an output; choose another name")
    with ExitStack() as stack:
        with progress("reading") as advance:
            reader = stack.enter_context(Reader(given[key], read_options(given, settings), advance))
        if settings and key == "files":
            reader.require(settings.symbols)
        yield reader


def outputs(given: Given) -> list[tuple[str, str]]:
    """Each output's path and format. Call it early: a bad name should not wait for a long read."""
    kind = given.get("format") or ("table" if os.isatty(1) else "jsonl")
    if kind not in ("table", "jsonl", "csv"):
        raise unknown("--format", kind, ["table", "jsonl", "csv"])
    return [(path, kind if path == "-" else format_of(path)) for path in dict.fromkeys(given.get("out") or ["-"])]


def writer_for(path: str, kind: str, columns: Mapping[str, Any] = FIELD_TYPES, append: bool = False) -> Writer:
    return Table() if kind == "table" else open_writer(path, kind, columns, append)
