"""Ticks in columns: the one form that every feed makes and the engine takes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from hashlib import blake2b

import numpy as np

NO_ID = -(2**63)
TICK = np.dtype([("ts", "<i8"), ("id", "<i8"), ("price", "<f8"), ("symbol", "<i8")])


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

    @classmethod
    def of(cls, ts: np.ndarray, symbol: np.ndarray | int, price: np.ndarray, names: Sequence[str]) -> "Ticks":
        rows = np.empty(len(ts), TICK)
        rows["ts"], rows["symbol"], rows["price"], rows["id"] = ts, symbol, price, NO_ID
        return cls(rows, names)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: slice | np.ndarray) -> "Ticks":
        return Ticks(self.rows[index], self.names)


def by_time(rows: np.ndarray) -> np.ndarray:
    """Rows in time order; equal stamps keep their order."""
    ts = rows["ts"]
    return rows if (ts[1:] >= ts[:-1]).all() else rows.take(np.argsort(ts, kind="stable"))


def joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Concatenate record arrays as bytes, which numpy does many times faster than field by field."""
    if len(parts) == 1:
        return parts[0]
    return np.concatenate([np.ascontiguousarray(part).view(np.uint8) for part in parts]).view(parts[0].dtype)
