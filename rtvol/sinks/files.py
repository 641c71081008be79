"""Rows written as JSON Lines, CSV or Parquet."""

import csv
import io
import os
import re
import sys
import tempfile
import typing
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Protocol

import orjson

from rtvol.base.errors import RtvolError
from rtvol.records.table import UpdateTable, frame_of

Row = Mapping[str, Any]
FORMATS = {
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "jsonl",
    ".csv": "csv",
    ".parquet": "parquet",
    ".pq": "parquet",
}
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")  # quoting takes care of tabs and line ends
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Writer(Protocol):
    def write(self, rows: Sequence[Row]) -> None: ...

    def close(self) -> None: ...


def as_text(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula. Control characters are spelt out."""
    if type(cell) is str:
        cell = cell if cell.isprintable() else _CONTROL.sub(lambda found: repr(found[0])[1:-1], cell)
        return f"'{cell}" if cell.lstrip("' ").startswith(FORMULA_STARTS) else cell
    return ("true" if cell else "false") if type(cell) is bool else cell


class _Lines:
    """Unbuffered, so that a reader sees each update at once and a stuck pipe holds no lock at exit."""

    def __init__(self, path: str, append: bool) -> None:
        self._path = path
        if path == "-":
            sys.stdout.flush()
        self._file = io.FileIO(os.dup(1), "wb") if path == "-" else io.FileIO(path, "ab" if append else "wb")
        self._is_new = path == "-" or not (os.path.isfile(path) and os.path.getsize(path))
        if not self._is_new:
            with open(path, "rb") as file:
                file.seek(-1, os.SEEK_END)
                if file.read() != b"\n":  # a line that a crash cut short
                    self._put(b"\n")

    def _put(self, data: bytes) -> None:
        """All of it or, in a file, none: a full disk must not leave half a row."""
        left = memoryview(data)
        try:
            while left:
                left = left[self._file.write(left) or 0 :]
        except OSError as error:
            with suppress(OSError):
                self._file.truncate(self._file.seek(len(left) - len(data), os.SEEK_END))
            error.filename = "stdout" if self._path == "-" else self._path
            raise

    def close(self) -> None:
        self._file.close()


class JsonLines(_Lines):
    def write(self, rows: Sequence[Row]) -> None:
        self._put(b"".join([orjson.dumps(row, option=orjson.OPT_APPEND_NEWLINE) for row in rows]))


class Csv(_Lines):
    def __init__(self, path: str, append: bool, columns: Sequence[str]) -> None:
        super().__init__(path, append)
        self._columns = list(columns)
        if self._is_new:
            self._put(",".join(columns).encode() + b"\n")
            return
        with open(path, encoding="utf-8", errors="replace", newline="") as file:
            self._columns = file.readline(100_000).strip().split(",")  # an older file may have fewer
        if not set(self._columns) <= set(columns):
            raise RtvolError(f"{path} has other columns, so it cannot be added to; choose another --out")

    def write(self, rows: Sequence[Row]) -> None:
        # The writer quotes a carriage return only if its own lines end in one.
        lines: list[str] = []
        writer = csv.writer(SimpleNamespace(write=lines.append))
        writer.writerows([as_text(row.get(name)) for name in self._columns] for row in rows)
        self._put("".join(f"{line[:-2]}\n" for line in lines).encode())


class Parquet:
    """Parts are set aside as they fill and joined at the end, so memory is bounded and the file appears whole."""

    _PART_ROWS = 200_000

    def __init__(self, path: str, columns: Mapping[str, Any]) -> None:
        self._columns, self._path, self._parts = columns, path, list[Path]()
        self._rows, self._tables, self._count = list[Row](), list[UpdateTable](), 0
        self._folder = tempfile.TemporaryDirectory(prefix=".rtvol-", dir=os.path.dirname(path) or ".")

    def write(self, rows: Sequence[Row]) -> None:
        self._rows += rows
        if len(self._rows) >= self._PART_ROWS // 10:
            self._set_aside()

    def write_tables(self, tables: Sequence[UpdateTable]) -> None:
        """In place of `write`, with no rows made."""
        self._tables += tables
        self._count += sum(len(table) + 10 for table in tables)
        if self._count >= 2 * self._PART_ROWS:
            self._set_aside()

    def _set_aside(self) -> None:
        frame = frame_of(self._tables) if self._tables else rows_frame(self._rows, self._columns)
        self._rows, self._tables, self._count = [], [], 0
        self._parts.append(Path(self._folder.name, f"{len(self._parts)}.part"))
        frame.write_parquet(self._parts[-1], compression="snappy")

    def close(self) -> None:
        import polars as pl

        with self._folder:
            if self._rows or self._tables or not self._parts:
                self._set_aside()
            whole = self._parts[0]
            if len(self._parts) > 1:
                whole = whole.with_name("whole.part")
                pl.scan_parquet(self._parts, glob=False).sink_parquet(whole, compression="snappy")
            os.replace(whole, self._path)


def rows_frame(rows: Sequence[Row], columns: Mapping[str, Any]) -> Any:
    """As a polars frame. `columns` maps names to Python types."""
    import polars as pl

    kinds = {int: pl.Int64, float: pl.Float64, bool: pl.Boolean, str: pl.String}
    schema = {name: kinds[(typing.get_args(kind) or (kind,))[0]] for name, kind in columns.items()}
    return pl.DataFrame({name: [row.get(name) for row in rows] for name in schema}, schema)


def write_tables(writers: Iterable[Writer], tables: Sequence[UpdateTable]) -> None:
    for writer in writers:
        if isinstance(writer, Parquet):
            writer.write_tables(tables)
        else:
            writer.write([row for table in tables for row in table.rows])


def format_of(path: str) -> str:
    found = "jsonl" if path == "-" or path.startswith("/dev/") else FORMATS.get(Path(path).suffix.lower())
    if found is None:
        raise RtvolError(f"--out {path}: the name must end in .jsonl, .csv or .parquet, or be - for stdout")
    return found


def open_writer(path: str, kind: str, columns: Mapping[str, Any], append: bool = False) -> Writer:
    """`columns` maps names to Python types. `append` is for a service, whose file outlives each run."""
    if kind == "parquet" and (append or path == "-"):
        raise RtvolError(f"--out {path}: Parquet cannot be written as a stream; use .jsonl or .csv")
    try:
        if kind == "parquet":
            return Parquet(path, columns)
        return Csv(path, append, list(columns)) if kind == "csv" else JsonLines(path, append)
    except OSError as error:
        raise RtvolError(f"cannot write {path}: {error.strerror}") from None
