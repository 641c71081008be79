"""The form in which each kind of file hands over its rows."""

from collections import Counter
from dataclasses import dataclass, field

import polars as pl

from rtvol.feeds.files.layout import Layout


@dataclass
class Table:
    """Some rows of a source. The frame's columns are named by their numbers in the layout.

    `numbers` gives each row's place in `unit`s, or only the first row's. `dropped` counts what made no
    row, and `fault` describes the first of those.
    """

    layout: Layout
    frame: pl.DataFrame
    numbers: pl.Series | int
    unit: str = "row"
    dropped: Counter[str] = field(default_factory=Counter)
    fault: str | None = None
    separator: str | None = None

    def column(self, role: str) -> pl.Series | None:
        return self.frame[str(self.layout.roles[role])] if role in self.layout.roles else None

    def place(self, row: int) -> str:
        return f"{self.unit} {self.numbers + row if isinstance(self.numbers, int) else self.numbers[row]}"
