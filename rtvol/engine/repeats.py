"""The ids seen lately, in two fixed hash tables: when the newer fills, the older is forgotten."""

import numpy as np

from rtvol.base.jit import kernel, stage
from rtvol.base.times import SECOND
from rtvol.ticks.batch import NO_ID, Ticks, text_id

REMEMBERED = 1 << 16  # at least this many of the latest ids, over all symbols
_SLOTS = 2 * REMEMBERED
# A repeat keeps its stamp, or nearly. An id that comes back with another is a publisher counting afresh.
_SAME_WITHIN = 2 * SECOND
_ENTRY = np.dtype([("key", "<i8"), ("ts", "<i8")])
_FILL = np.dtype([("newer", "<i8"), ("count", "<i8")])


@stage
def _slot(table: np.ndarray, key: int) -> int:
    slot = np.int64((np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(40)) % _SLOTS
    while table[slot]["ts"] and table[slot]["key"] != key:
        slot = (slot + 1) % _SLOTS
    return slot  # type: ignore[return-value]


@kernel
def _mark_repeats(
    rows: np.ndarray, salts: np.ndarray, tables: np.ndarray, fills: np.ndarray, fresh: np.ndarray
) -> None:
    fill = fills[0]
    for i in range(len(rows)):
        salt, ts = salts[rows[i]["symbol"]], rows[i]["ts"]
        if rows[i]["id"] == NO_ID or not salt or ts <= 0:
            continue
        key, newer, older = rows[i]["id"] ^ salt, tables[fill["newer"]], tables[1 - fill["newer"]]
        here = newer[_slot(newer, key)]
        seen = here["ts"] if here["ts"] else older[_slot(older, key)]["ts"]
        if seen and abs(ts - seen) <= _SAME_WITHIN:
            fresh[i] = False
            continue
        fill["count"] += here["ts"] == 0
        here["key"], here["ts"] = key, ts
        if fill["count"] == REMEMBERED:
            for slot in range(_SLOTS):
                older[slot]["ts"] = 0
            fill["newer"], fill["count"] = 1 - fill["newer"], 0


def salt_of(symbol: str) -> int:
    return text_id(f"symbol {symbol}")


class Repeats:
    def __init__(self) -> None:
        self.tables = np.zeros((0, _SLOTS), _ENTRY)  # made when the first id comes
        self.fills = np.zeros(1, _FILL)
        self.dropped = 0

    def screen(self, ticks: Ticks, salts: np.ndarray) -> Ticks:
        """The ticks that are no repeats. `salts` has `salt_of` each of their names, or 0 for one to pass over."""
        if not len(ticks) or ticks.rows["id"].max() == NO_ID:
            return ticks
        if not len(self.tables):
            self.tables = np.zeros((2, _SLOTS), _ENTRY)
        _mark_repeats(
            np.ascontiguousarray(ticks.rows), salts, self.tables, self.fills, fresh := np.ones(len(ticks), bool)
        )
        kept = ticks if fresh.all() else ticks.only(fresh)
        self.dropped += len(ticks) - len(kept)
        return kept
