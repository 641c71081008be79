"""Updates as a table for people."""

from collections.abc import Sequence

from rtvol.base.errors import printable
from rtvol.sinks.files import JsonLines, Row

_HEADS = ["time", "pair", "window", "estimator", "n", "asset vol", "hedge vol", "corr", "hedge ratio", "status"]
_RIGHT = {"n", "asset vol", "hedge vol", "corr"}


def number(value: float | None, spec: str) -> str:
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


class Table(JsonLines):
    """Lines are printed as they come, so the heading is printed again whenever a column has to widen."""

    def __init__(self) -> None:
        super().__init__("-", append=False)
        self._widths = [0] * len(_HEADS)

    def write(self, rows: Sequence[Row]) -> None:
        lines = [_cells(row) for row in rows]
        least = [0, 0, 0, 0, 6, 0, 0, 6, 23, 0]
        widths = [
            max(old, floor, *map(len, column))
            for old, floor, *column in zip(self._widths, least, _HEADS, *lines, strict=True)
        ]
        widths[-1] = 1
        if lines and widths != self._widths:
            self._widths, lines = widths, [_HEADS, *lines]
        for line in lines:
            cells = zip(_HEADS, line, self._widths, strict=True)
            self._put("  ".join(c.rjust(w) if head in _RIGHT else c.ljust(w) for head, c, w in cells).encode() + b"\n")


def _cells(row: Row) -> list[str]:
    status = row["status"] + ("" if row["final"] else " (repeat)") + (f": {row['reason']}" if row["reason"] else "")
    return [
        row["time"],
        printable(row["asset"] if row["hedge"] is None else f"{row['asset']} on {row['hedge']}"),
        printable(row["window"]),
        printable(row["estimator"]),
        str(row["n"]),
        number(row["asset_vol"], ".2%"),
        number(row["hedge_vol"], ".2%"),
        number(row["corr"], ".3f"),
        with_interval(row, "hedge_ratio", ".3f"),
        printable(status),
    ]
