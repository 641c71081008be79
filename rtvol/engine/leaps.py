"""Telling a wrong time stamp from a real gap, so that one bad tick cannot move the clock."""

from collections import deque
from typing import Any

import numpy as np

from rtvol.base.jit import kernel
from rtvol.base.times import DAY, MINUTE, NEVER
from rtvol.ticks.batch import TICK, joined

LEAP = 15 * MINUTE  # a tick further ahead than this waits for a later one to bear it out
FAR = 10 * DAY  # longer than any holiday: it takes `FAR_WITNESSES` ticks
FAR_WITNESSES = 8


@kernel
def _until_leap(rows: np.ndarray, at: int, clock: int) -> tuple[int, int]:
    while at < len(rows) and rows[at]["ts"] <= clock + LEAP:
        clock = max(clock, rows[at]["ts"])
        at += 1
    return at, clock


class Quarantine:
    """Holds ticks that leap ahead. They pass once the feed follows them, and are dropped if it does not."""

    def __init__(self) -> None:
        self.clock = NEVER
        self.held: list[tuple[Any, ...]] = []
        self.dropped = 0

    def screen(self, rows: np.ndarray) -> np.ndarray:
        passed, at = [], 0
        while at < len(rows):
            if not self.held:
                stop, self.clock = _until_leap(rows, at, self.clock)
                passed.append(rows[at:stop])
                at = stop
            if at < len(rows):
                passed.append(self._judge(deque([rows[at].item()])))
                at += 1
        return joined(passed) if passed else rows

    def flush(self) -> np.ndarray:
        """At the end of the data no witness will come: only a lone tick that is far ahead is dropped."""
        passed = [np.empty(0, TICK)]
        while self.held:
            if len(self.held) == 1 and self._witnesses_needed() > 1:
                self._drop_held()
            else:
                passed.append(self._judge(self._accept_held()))
        return joined(passed)

    def _witnesses_needed(self) -> int:
        return FAR_WITNESSES if self.clock != NEVER and self.held[0][0] > self.clock + FAR else 1

    def _drop_held(self) -> None:
        self.dropped += len(self.held)
        self.held = []

    def _accept_held(self) -> deque[tuple[Any, ...]]:
        queue, self.clock, self.held = deque(self.held), self.held[0][0], []
        return queue

    def _judge(self, queue: deque[tuple[Any, ...]]) -> np.ndarray:
        passed = []
        while queue:
            row = queue.popleft()
            ts = row[0]
            if self.held and self.clock < ts < self.held[0][0] - LEAP:
                self._drop_held()
            if ts <= self.clock + LEAP and not (self.held and ts > self.clock):
                self.clock = max(self.clock, ts)
                passed.append(row)
                continue
            self.held.append(row)
            if len(self.held) > self._witnesses_needed():
                queue.extendleft(reversed(self._accept_held()))
        return np.array(passed, TICK)
