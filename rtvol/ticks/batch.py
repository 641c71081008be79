"""Ticks in columns: the one form that every feed makes and the engine takes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from hashlib import blake2b

import numpy as np

NO_ID = -(2**63)
TICK = np.dtype([("ts", "<i8"), ("id", "<i8"), ("price", "<f8"), ("symbol", "<i8")])
# From this `row` on, ticks `arrived` at this instant by the wall clock, and the slowest feed had come to `limit`.
MARK = np.dtype([("row", "<i8"), ("arrived", "<i8"), ("limit", "<i8")])
MARKED = -1  # the symbol of a row that stands for a mark
_NO_MARKS = np.zeros(0, MARK)


def text_id(text: str) -> int:
    """A stable number for an id. Whole numbers keep their value and order; the rest hash to negatives."""
    if text.isascii() and text.isdigit() and len(text) < 20 and int(text) < 2**63:
        return int(text)
    digest = blake2b(text.encode(errors="replace"), digest_size=8).digest()
    return -1 - (int.from_bytes(digest) >> 2)


@dataclass
class Ticks:
    """Rows of dtype TICK in arrival order. `symbol` indexes `names`; `dropped` counts what never became a row."""

    rows: np.ndarray = field(default_factory=lambda: np.empty(0, TICK))
    names: Sequence[str] = ()
    dropped: Counter[str] = field(default_factory=Counter)
    marks: np.ndarray = field(default_factory=lambda: _NO_MARKS)

    @classmethod
    def of(cls, ts: np.ndarray, symbol: np.ndarray | int, price: np.ndarray, names: Sequence[str]) -> "Ticks":
        rows = np.empty(len(ts), TICK)
        rows["ts"], rows["symbol"], rows["price"], rows["id"] = ts, symbol, price, NO_ID
        return cls(rows, names)

    @classmethod
    def unpacked(cls, rows: np.ndarray, names: Sequence[str]) -> "Ticks":
        if not len(places := np.flatnonzero(rows["symbol"] == MARKED)):
            return cls(rows, names)
        marks = np.empty(len(places), MARK)
        marks["row"], marks["arrived"], marks["limit"] = (
            places - np.arange(len(places)),
            rows["ts"][places],
            rows["id"][places],
        )
        return cls(np.delete(rows, places), names, marks=marks)

    def packed(self) -> np.ndarray:
        """The rows with the marks among them, for storing as one array."""
        marks = np.zeros(len(self.marks), TICK)
        marks["ts"], marks["id"], marks["symbol"] = self.marks["arrived"], self.marks["limit"], MARKED
        return np.insert(self.rows, self.marks["row"], marks)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: slice | np.ndarray) -> "Ticks":
        return Ticks(self.rows[index], self.names)

    def only(self, kept: np.ndarray) -> "Ticks":
        """The rows that this mask keeps, with every mark still in its place among them."""
        marks = self.marks.copy()
        marks["row"] = np.append(0, np.cumsum(kept))[marks["row"]]
        return Ticks(self.rows.compress(kept), self.names, self.dropped, marks)


def by_time(rows: np.ndarray) -> np.ndarray:
    """Rows in time order; equal stamps keep their order."""
    ts = rows["ts"]
    return rows if (ts[1:] >= ts[:-1]).all() else rows.take(np.argsort(ts, kind="stable"))


def joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Concatenate record arrays as bytes, which numpy does many times faster than field by field."""
    if len(parts) == 1:
        return parts[0]
    return np.concatenate([np.ascontiguousarray(part).view(np.uint8) for part in parts]).view(parts[0].dtype)
