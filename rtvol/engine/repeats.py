"""The ids seen lately, in two fixed hash tables: when the newer fills, the older is forgotten."""

import numpy as np

from rtvol.base.jit import kernel
from rtvol.base.times import HOUR
from rtvol.ticks.batch import NO_ID, text_id

REMEMBERED = 1 << 16  # at least this many of the latest ids, over all symbols
_SLOTS = 2 * REMEMBERED
_SAME_WITHIN = HOUR  # many feeds start their ids afresh each day
_ENTRY = np.dtype([("key", "<i8"), ("ts", "<i8")])
_FILL = np.dtype([("newer", "<i8"), ("count", "<i8")])


@kernel
def _slot(table: np.ndarray, key: int) -> int:
    slot = np.int64((np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(40)) % _SLOTS
    while table[slot]["ts"] and table[slot]["key"] != key:
        slot = (slot + 1) % _SLOTS
    return slot  # type: ignore[return-value]


@kernel
def _unseen(rows: np.ndarray, salts: np.ndarray, tables: np.ndarray, fills: np.ndarray) -> np.ndarray:
    fresh, fill = np.ones(len(rows), np.bool_), fills[0]
    for i in range(len(rows)):
        if rows[i]["id"] == NO_ID:
            continue
        key, ts = rows[i]["id"] ^ salts[rows[i]["symbol"]], rows[i]["ts"]
        newer, older = tables[fill["newer"]], tables[1 - fill["newer"]]
        here = newer[_slot(newer, key)]
        seen = here["ts"] if here["ts"] else older[_slot(older, key)]["ts"]
        if seen and abs(ts - seen) < _SAME_WITHIN:
            fresh[i] = False
            continue
        fill["count"] += here["ts"] == 0
        here["key"], here["ts"] = key, ts
        if fill["count"] == REMEMBERED:
            for slot in range(_SLOTS):
                older[slot]["ts"] = 0
            fill["newer"], fill["count"] = 1 - fill["newer"], 0
    return fresh


class Repeats:
    def __init__(self, symbols: list[str]) -> None:
        self._salts = np.array([text_id(f"symbol {name}") for name in symbols])
        self.tables = np.zeros((0, _SLOTS), _ENTRY)  # made when the first id comes
        self.fills = np.zeros(1, _FILL)
        self.dropped = 0

    def screen(self, rows: np.ndarray) -> np.ndarray:
        if not len(rows) or rows["id"].max() == NO_ID:
            return rows
        if not len(self.tables):
            self.tables = np.zeros((2, _SLOTS), _ENTRY)
        fresh = _unseen(rows, self._salts, self.tables, self.fills)
        kept = rows if fresh.all() else rows.compress(fresh)
        self.dropped += len(rows) - len(kept)
        return kept
