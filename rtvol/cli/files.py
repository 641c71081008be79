"""What the commands that read files share."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from rtvol.base.errors import RtvolError
from rtvol.config.job import Job
from rtvol.feeds.files.reader import Reader
from rtvol.feeds.files.sources import expand
from rtvol.sinks.targets import targets


def outputs(job: Job) -> list[tuple[str, str]]:
    return targets(job.outputs.out, job.outputs.format)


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
def reading(job: Job, whole: bool = False) -> Iterator[Reader]:
    """`whole` is for a command that keeps no schedule."""
    sources = [source.path for source in expand(job.files) if os.path.isfile(source.path)]
    for out in [*job.outputs.out, job.outputs.risk_out or ""]:
        if os.path.isfile(out) and any(os.path.samefile(out, path) for path in sources):
            raise RtvolError(f"{out} is both an input and an output; choose another name")
    with ExitStack() as stack:
        with progress("reading") as advance:
            reader = stack.enter_context(Reader(list(job.files), job.reading, advance))
        job.require_fitting(reader.names, 0 if whole else reader.last - reader.first)
        yield reader
