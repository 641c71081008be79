"""Updates as a table for people."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from datetime import date, datetime

from rtvol.base.errors import printable
from rtvol.base.times import zone
from rtvol.config.settings import Settings
from rtvol.sinks.files import JsonLines, Row

_WIDTH, _NAME_WIDTH, _INDENT = 80, 25, " " * 9


def number(value: float | str | None, spec: str) -> str:
    return "-" if value is None else format(value, spec)


def with_interval(row: Row, name: str, spec: str) -> str:
    low, high = row[f"{name}_lo"], row[f"{name}_hi"]
    return number(row[name], spec) + ("" if low is None else f" [{low:{spec}}, {high:{spec}}]")


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Rows of cells as lines; the first `left` columns are set to the left, and the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if place < left else cell.rjust(width)
            for place, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def fitted(value: float | None, width: int, decimals: int, percent: bool = False) -> str:
    """With as many of these decimals as fit, or else an exponent. A number is never cut."""
    if value is None:
        return "-".rjust(width)
    value, sign = value * 100 if percent else value, "%" * percent
    specs = [f".{count}f" for count in range(decimals, -1, -1)]
    if 0 < abs(value) < 10 ** (1 - decimals):  # two digits that are not zeros
        specs = [f".{1 - math.floor(math.log10(abs(value)))}f", f".{-math.floor(math.log10(abs(value)))}f"]
    texts = [format(value, spec).replace("e-0", "e-").replace("e+0", "e") + sign for spec in (*specs, ".1e", ".0e")]
    return next((text for text in texts if len(text) <= width), texts[-1]).rjust(width)


def _columns(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(char) in "WF") for char in text)


class Table(JsonLines):
    """80 columns wide. The heading comes with each new day, and a reason or a caution when it is news."""

    def __init__(self, settings: Settings | None = None) -> None:
        super().__init__("-", append=False)
        self._zone, self._percent = settings.zone if settings else "UTC", not (settings and settings.differences)
        self._day: date | None = None
        self._said: dict[str, str] = {}

    def write(self, rows: Sequence[Row]) -> None:
        self._put("".join(f"{line.rstrip()}\n" for row in rows for line in self._lines(row)).encode())

    def _lines(self, row: Row) -> Iterator[str]:
        moment = datetime.fromisoformat(row["time"]).astimezone(zone(self._zone))
        if moment.date() != self._day:
            self._day = moment.date()
            yield f"{self._day} {self._zone}".ljust(36) + "annual vol of"
            yield f"{'time':9}{'series':{_NAME_WIDTH + 1}} asset  hedge   corr hedge ratio ± status"
        pair = row["asset"] if row["hedge"] is None else f"{row['asset']} on {row['hedge']}"
        name, start = printable(f"{pair} {row['window']} {row['estimator']}"), f"{moment:%H:%M:%S} "
        shown = name
        if _columns(name) > _NAME_WIDTH:
            yield from textwrap.wrap(
                name, _WIDTH // (1 if name.isascii() else 2), initial_indent=start, subsequent_indent=_INDENT
            )
            shown, start = "", _INDENT
        reach = None if row["hedge_ratio_lo"] is None else (row["hedge_ratio_hi"] - row["hedge_ratio_lo"]) / 2
        cells = [fitted(row[f"{side}_vol"], 6, 2, self._percent) for side in ("asset", "hedge")]
        cells += [number(row["corr"], ".3f").rjust(6), fitted(row["hedge_ratio"], 7, 3), fitted(reach, 5, 3)]
        status = "ok caution" if row["status"] == "ok" and row["caution"] else row["status"]
        yield " ".join([start + shown + " " * (_NAME_WIDTH - _columns(shown)), *cells, status])
        notes = ["a repeat on a silent feed"] * (not row["final"]) + [
            row["reason"],
            row["caution"] and f"caution: {row['caution']}",
        ]
        note = printable("; ".join(filter(None, notes)))
        if self._said.get(name) != (gist := re.sub(r"[\d.]+", "", note)):
            self._said[name] = gist
            yield from textwrap.wrap(
                note, _WIDTH, initial_indent=_INDENT, subsequent_indent=_INDENT, break_on_hyphens=False
            )
