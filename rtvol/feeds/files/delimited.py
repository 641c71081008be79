"""Delimited text: finding its separator and header, and cutting it into columns."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, pairwise
from typing import NamedTuple

import polars as pl

from rtvol.base import limits
from rtvol.base.errors import RtvolError
from rtvol.feeds.files import vendors
from rtvol.feeds.files.layout import Layout, find_column, layout_of, named_roles
from rtvol.feeds.files.table import Table

_SEPARATORS = [",", ";", "\t", "|", " "]
_SNIFFED = 200
_VALUE = re.compile(r"[-+$€£]?\s*\d[\d\s.,:/TZ+\-'eE]*")
_TIME = re.compile(r".*\d:\d\d.*|1\d{9}(\d{3}){0,3}([.,]\d+)?")


class Shape(NamedTuple):
    separator: str
    skipped: int  # lines before the first row of data
    layout: Layout


def _cells(line: str, separator: str) -> list[str]:
    if separator == " " and '","' in line:  # its spaces are inside quoted names
        return []
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return []


def _is_data(row: list[str]) -> bool:
    return sum(bool(_VALUE.fullmatch(cell) or _TIME.fullmatch(cell)) for cell in row) >= 2 and (
        any(re.search(r"\d[.,:]\d|\d{7}", cell) for cell in row) or not named_roles(row).keys() & {"ts", "date"}
    )


def _header_score(row: list[str], chosen: Mapping[str, str]) -> int:
    named = sum(not name.isdecimal() and find_column(row, name) is not None for name in chosen.values())
    return 0 if _is_data(row) or len(row) < 2 else 1 + 2 * named + len(named_roles(row))


def sniff(lines: list[str], name: str, chosen: Mapping[str, str], symbol: str | None) -> Shape:
    """Of the separators under which the first lines make a table, take the one with the best header."""
    best: tuple[tuple[int, float], str, int | None, list[tuple[int, list[str]]]] | None = None
    for separator in _SEPARATORS:
        rows = [(number, row) for number, line in enumerate(lines) if any(row := _cells(line, separator))]
        data = [(number, row) for number, row in rows if _is_data(row)]
        width, alike = Counter(len(row) for _, row in data).most_common(1)[0] if data else (0, 0)
        start = next((number for number, row in data if len(row) == width), len(lines))
        headers = [(_header_score(row, chosen), n) for n, row in rows if n < start and 2 * len(row) > width]
        score, header = max(headers, default=(0, None))
        # Decimal commas make commas look like separators too, and so do the spaces inside a stamp.
        clean = not any(re.search("[;\t|]", cell) for _, row in data[:5] for cell in row) and separator != " "
        merit = score if score > 1 else 0, (alike + clean * len(rows)) / max(len(rows), 1) if data else 0.0
        if (data or score > 1) and (best is None or merit > best[0]):
            best = merit, separator, header if score else None, [(n, row) for n, row in data if n >= start]
    if best is None:
        shown = next((line for line in lines if line.strip()), None)
        raise RtvolError(
            f"{name} is empty" if shown is None else f"{name}: no table of ticks; it starts {shown[:60]!r}"
        )

    (score, _), separator, header, data = best
    rows_only = [row for _, row in data]
    if not score and not chosen and (known := vendors.headerless(rows_only, name)):
        return Shape(separator, data[0][0], known)
    if stacked := _stacked_names([_cells(line, separator) for line in lines[: data[0][0] if data else 0]]):
        return Shape(separator, data[0][0], layout_of(stacked, chosen, symbol, name, 0))
    if header is not None and (score or len(_cells(lines[header], separator)) == len(rows_only[0])):
        names = _cells(lines[header].lstrip("#"), separator)
        if rows_only and all(len(row) == len(names) + 1 and row[-1] for row in rows_only):
            names = _name_extra_column(names, rows_only, name)
        times = [
            c
            for c in range(len(names))
            if rows_only and all(_TIME.fullmatch("".join(r[c : c + 1])) for r in rows_only[:9])
        ]
        layout = layout_of(names, chosen, symbol, name, times[0] if len(times) == 1 else None)
        return Shape(separator, header + 1, vendors.adjust(layout, chosen, name))
    if "ts" in chosen:
        names = [""] * max(map(len, rows_only))
        return Shape(separator, data[0][0], layout_of(names, chosen, symbol, name))
    raise RtvolError(
        f"{name} has no header, and is in no known layout (line {data[0][0] + 1}: {lines[data[0][0]][:60]!r}); "
        "say which column is which, such as --columns ts=1,price=2"
    )


def _stacked_names(head: list[list[str]]) -> list[str] | None:
    """A row of fields and one of tickers, as pandas writes yfinance's frames, as the names of its columns."""
    rows = [row for row in head if len(row) > 1 and all(row[1:-1] or row[1:])][-2:]
    if len(rows) < 2 or len(rows[0]) != len(rows[1]) or "close" not in map(str.lower, rows[0] + rows[1]):
        return None
    if {rows[0][0].lower(), rows[1][0].lower()} not in ({"price", "ticker"}, {""}):
        return None
    stacked = zip(rows[0][1:], rows[1][1:], strict=True)
    return ["Datetime", *(upper and f"('{upper}', '{lower}')" for upper, lower in stacked)]


def _name_extra_column(names: list[str], rows: list[list[str]], name: str) -> list[str]:
    """A space may split a stamp, and R leaves row numbers out of the header. Any other could shift the price."""
    time = named_roles(names).get("ts")
    if time is not None and all(re.match(r"\d\d?:\d\d", row[time + 1]) for row in rows):
        return [*names[:time], "date", *names[time:]]
    if [row[0] for row in rows] != [str(number + 1) for number in range(len(rows))]:
        raise RtvolError(
            f"{name}: the rows have one more cell than the header; "
            "if prices have decimal commas, quote them or separate the cells with semicolons"
        )
    return ["", *names]


def _careful_rows(text: str, separator: str) -> list[list[str]]:
    """A row for each line. A quoted cell may run over lines, but a stray quote spoils only its own."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))
    lines, rows = text.split("\n")[:-1], list[list[str]]()
    try:
        reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=True)
        for row in reader:
            taken = reader.line_num - len(rows)
            if taken > 1 and any(cell.count(separator) >= len(row) - 1 for cell in row):
                raise csv.Error("two stray quotes enclose whole rows")
            rows += [row] + [[]] * (taken - 1)
        return rows
    except csv.Error:
        return [_cells(line, separator) or [line] for line in lines]


def _frame(text: str, shape: Shape) -> tuple[pl.DataFrame, pl.Series]:
    """The wanted columns as text, with a row for each line, and which lines have too many cells."""
    width, separator = len(shape.layout.names), shape.separator
    names = [str(column) for column in (*shape.layout.columns, width)]
    frame = None
    if separator != " " and f'{separator} "' not in text:
        head = separator.join(map(str, range(width + 1))) + "\n"
        try:
            frame = pl.read_csv(
                (head + text).encode(),
                separator=separator,
                columns=names,
                infer_schema=False,
                truncate_ragged_lines=True,
            )
        except pl.exceptions.PolarsError:
            frame = None
    if frame is None or frame.height != text.count("\n"):
        rows = _careful_rows(text, separator)
        cells = {name: [row[int(name)] if int(name) < len(row) else None for row in rows] for name in names}
        frame = pl.DataFrame(cells, schema=dict.fromkeys(names, pl.String))
    frame = frame.select(pl.all().str.strip_chars().replace("", None))
    return frame.drop(names[-1]), frame[names[-1]].is_not_null()


def tables(
    blocks: Iterable[tuple[int, str]], name: str, chosen: Mapping[str, str], symbol: str | None
) -> Iterator[Table]:
    remaining = iter(blocks)
    _, text = next(remaining, (1, ""))
    shape = sniff(text.split("\n", _SNIFFED)[:_SNIFFED], name, chosen, symbol)
    body = text.split("\n", shape.skipped)[shape.skipped]
    for (line, text), following in pairwise(chain([(shape.skipped + 1, body)], remaining, [(0, "")])):
        frame, misshapen = _frame(text, shape)
        if not following[1] and len(ends := text.rsplit("\n", 3)[-3:-1]) == 2:
            # A last line with fewer cells than all before may have been cut in the middle of its price.
            before, last = (len(_cells(end, shape.separator)) for end in ends)
            misshapen[-1] = misshapen[-1] or (0 < last < before == len(shape.layout.names) and any(frame.row(-1)))
        time = shape.layout.roles["ts"]
        # Blank lines, and the header again where files were joined, are not ticks.
        blank = frame.select(pl.all_horizontal(pl.all().is_null())).to_series()
        wanted = ~blank & frame[str(time)].ne_missing(shape.layout.names[time])
        numbers = (wanted & ~misshapen).arg_true() + line
        dropped = Counter(malformed=int(misshapen.sum()))
        fault = (
            f"line {int(misshapen.arg_true()[0]) + line} has more or fewer cells than the header"
            if misshapen.any()
            else None
        )
        yield Table(shape.layout, frame.filter(wanted & ~misshapen), numbers, "line", +dropped, fault, shape.separator)
