"""Bounded reordering: ticks wait here until the feed's clock has passed them by the allowed lateness."""

import numpy as np

from rtvol.base.jit import kernel
from rtvol.base.times import NEVER
from rtvol.ticks.batch import TICK, by_time

ROOM = 1 << 16
# `floor` is the latest instant given out: nothing at or before it can be taken in, whatever the clock says.
_STATE = np.dtype([(name, "<i8") for name in ["clock", "floor", "head", "size", "shuffled", "late", "worst"]])
# For each symbol: its latest stamp taken in; and of its latest run of late ticks, the last stamp and the worst delay.
ARRIVAL = np.dtype([("latest", "<i8"), ("late_at", "<i8"), ("late_by", "<i8")])


@kernel
def _admit(
    rows: np.ndarray, at: int, until: int, lateness: int, waiting: np.ndarray, states: np.ndarray, arrivals: np.ndarray
) -> tuple[int, int]:
    state = states[0]
    clock, size = state["clock"], state["size"]
    while at < len(rows) and size < len(waiting):
        ts, arrival = rows[at]["ts"], arrivals[rows[at]["symbol"]]
        at += 1
        if ts < clock - lateness or ts <= state["floor"]:
            state["late"] += 1
            state["worst"] = max(state["worst"], clock - ts)
            earlier = arrival["late_by"] if arrival["late_at"] > arrival["latest"] else 0
            arrival["late_at"], arrival["late_by"] = ts, max(earlier, clock - ts)
            continue
        waiting[size] = rows[at - 1]
        size += 1
        arrival["latest"] = max(arrival["latest"], ts)
        if ts < clock:
            state["shuffled"] = 1
        else:
            clock = ts
            if clock > until:
                break
    state["clock"], state["size"] = clock, size
    return at, clock


@kernel
def _take(waiting: np.ndarray, states: np.ndarray, upto: int) -> tuple[int, int]:
    state = states[0]
    start = stop = state["head"]
    while stop < state["size"] and waiting[stop]["ts"] <= upto:
        stop += 1
    state["head"], state["floor"] = stop, max(state["floor"], upto)
    return start, stop


class Reorderer:
    def __init__(self, symbols: int, lateness: int) -> None:
        self.lateness = lateness
        self.clock = NEVER
        self.states = np.zeros(1, _STATE)
        self.states["clock"] = self.states["floor"] = NEVER
        self.state = self.states[0]
        self.arrivals = np.zeros(symbols, ARRIVAL)
        self._rows = np.empty(ROOM, TICK)

    def admit(self, rows: np.ndarray, at: int, until: int) -> int:
        """Take in rows from `at` on, and say where it stopped: when the clock passed `until`, or at no room.

        Stopping there makes each update leave at the same point of the feed however the feed was batched.
        """
        at, self.clock = _admit(rows, at, until, self.lateness, self._rows, self.states, self.arrivals)
        return at

    @property
    def full(self) -> bool:
        return bool(self.state["size"] == len(self._rows))

    @property
    def waiting(self) -> np.ndarray:
        """The rows not yet given out, in time order."""
        rows = self._rows[self.state["head"] : self.state["size"]]
        if self.state["shuffled"]:
            rows.view(np.uint8)[:] = by_time(rows).view(np.uint8)
            self.state["shuffled"] = 0
        return rows

    def take(self, upto: int) -> np.ndarray:
        """Give out the rows stamped up to `upto`. The result is valid until the next call that adds rows."""
        if self.state["shuffled"]:
            self.hold(self.waiting)
        start, stop = _take(self._rows, self.states, upto)
        return self._rows[start:stop]

    def hold(self, rows: np.ndarray) -> None:
        """Make `rows`, which are in time order, the waiting ones, with room behind them."""
        if not 2 * len(rows) <= len(self._rows) <= max(8 * len(rows), ROOM):
            self._rows = np.empty(max(4 * len(rows), ROOM), TICK)
        self._rows[: len(rows)].view(np.uint8)[:] = rows.view(np.uint8)
        self.state["head"], self.state["size"] = 0, len(rows)
