"""Many growing lists in shared arrays, so that one compiled call can serve every symbol or pair."""

from typing import Any

import numpy as np

from rtvol.base.jit import stage

# A list lies in rows start..start + size − 1. `origin` counts the rows that have been trimmed from its front.
SLOT = np.dtype([(name, "<i8") for name in ["start", "size", "room", "origin"]])
_SPARE = 64


def lengthened(records: np.ndarray, more: int) -> np.ndarray:
    longer = np.zeros((len(records) + more, *records.shape[1:]), records.dtype)
    longer[: len(records)] = records
    return longer


def carry_over(ours: np.ndarray, saved: np.ndarray, places: np.ndarray) -> None:
    """Copy each saved record to its place among ours; −1 means that it has none. Fields are matched by name."""
    if saved.dtype != ours.dtype and saved.dtype.names:
        shared = [name for name in saved.dtype.names if name in (ours.dtype.names or ())]
        ours, saved = ours[shared], saved[shared]
    ours[places[places >= 0]] = saved[places >= 0]


@stage
def first_after(times: np.ndarray, instant: int) -> int:
    low, high = 0, len(times)
    while low < high:
        middle = (low + high) // 2
        if times[middle] <= instant:
            low = middle + 1
        else:
            high = middle
    return low


class Arena:
    """Kernels write within each list's room, and hand back to `make_room` when it runs out."""

    def __init__(self, *kinds: Any) -> None:
        self.slots = np.zeros(0, SLOT)
        self.columns = [np.empty(0, kind) for kind in kinds]
        self._top = 0

    def add(self, lists: int) -> None:
        self.slots = lengthened(self.slots, lists)

    def rows(self, place: int, column: int = 0) -> np.ndarray:
        start, size, _, _ = self.slots[place].item()
        return self.columns[column][start : start + size]

    def make_room(self, place: int, more: int, drop: int = 0) -> None:
        """Trim `drop` rows from the list's front. A steady list stays where it is, and a shrunken one moves."""
        start, size, room, origin = self.slots[place].item()
        kept, target = size - drop, start
        if not kept + more + kept // 4 <= room <= 4 * (kept + more + _SPARE):
            room = kept + more + kept // 2 + _SPARE
            if self._top + room > len(self.columns[0]):
                self.slots[place] = start + drop, kept, room, origin + drop
                return self._repack()
            target, self._top = self._top, self._top + room
        for column in self.columns:
            _copy(column, target, column, start + drop, kept)
        self.slots[place] = target, kept, room, origin + drop

    def _repack(self) -> None:
        ends = np.cumsum(self.slots["room"])
        self._top, starts = int(ends[-1]), ends - self.slots["room"]
        moves = list(zip(starts.tolist(), self.slots["start"].tolist(), self.slots["size"].tolist(), strict=True))
        for number, old in enumerate(self.columns):
            # Spare pages that are never written take no memory.
            self.columns[number] = new = np.empty((2 * self._top, *old.shape[1:]), old.dtype)
            for target, start, size in moves:
                if size:
                    _copy(new, target, old, start, size)
        self.slots["start"] = starts

    def save(self, drops: np.ndarray) -> dict[str, Any]:
        """Each list without its first `drops` rows."""
        sizes = self.slots["size"] - drops
        starts = (self.slots["start"] + drops).tolist()
        spans = [slice(start, start + size) for start, size in zip(starts, sizes.tolist(), strict=True)]
        columns = [np.concatenate([column[:0], *(column[span] for span in spans)]) for column in self.columns]
        return {"sizes": sizes, "origins": self.slots["origin"] + drops, "columns": columns}

    def load(self, saved: dict[str, Any], places: np.ndarray) -> None:
        slots = np.zeros(len(places), SLOT)
        slots["size"], slots["origin"] = saved["sizes"], saved["origins"]
        slots["start"], slots["room"] = np.cumsum(slots["size"]) - slots["size"], slots["size"] * 5 // 4 + _SPARE
        carry_over(self.slots, slots, places)
        if len(self.slots):
            self.columns = list(saved["columns"])
            self._repack()


def _copy(into: np.ndarray, target: int, source: np.ndarray, start: int, size: int) -> None:
    """As flat words, which numpy moves without a copy in between even where they overlap."""
    words = into[target : target + size].view(np.int64).reshape(-1)
    words[:] = source[start : start + size].view(np.int64).reshape(-1)
