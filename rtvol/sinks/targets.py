"""Which writer serves each --out."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from rtvol.config.settings import Settings
from rtvol.records.update import FIELD_TYPES
from rtvol.sinks.files import Writer, format_of, open_writer
from rtvol.sinks.terminal import Table


def targets(paths: Iterable[str], of_stdout: str | None) -> list[tuple[str, str]]:
    """Each output's path and format. Call it early: a bad name should not wait for a long read."""
    kind = of_stdout or ("table" if os.isatty(1) else "jsonl")
    return [(path, kind if path == "-" else format_of(path)) for path in dict.fromkeys(paths) or ["-"]]


def writer_for(
    path: str,
    kind: str,
    columns: Mapping[str, Any] = FIELD_TYPES,
    append: bool = False,
    settings: Settings | None = None,
) -> Writer:
    return Table(settings) if kind == "table" else open_writer(path, kind, columns, append)
