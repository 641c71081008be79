"""The running count of values at risk that the book's loss then exceeded."""

from collections import deque
from typing import Any, NamedTuple

_MOST_WAITING = 1500  # past this, only an even spread of a horizon's updates is followed


class Outcome(NamedTuple):
    time: int
    end: int
    var: float
    loss: float


class Breaches:
    """`terms` are what a value at risk was stated under. If they change, those that wait can no longer be judged."""

    def __init__(self, terms: list[Any]) -> None:
        self._terms = repr(terms)
        self.breaches = self.scored = 0
        self.outcomes: list[Outcome] | None = None  # a backtest sets this to a list, to have them all
        self._waiting: deque[tuple[int, int, float, float]] = deque()

    def expect(self, time: int, end: int, value: float, var: float) -> None:
        if not self._waiting or time - self._waiting[-1][0] >= min(end - time, 86_400 * 10**9) // _MOST_WAITING:
            self._waiting.append((time, end, value, var))

    def settle(self, time: int, value: float, slack: int) -> None:
        """One whose end passed with no sound update within `slack` of it is not scored."""
        while self._waiting and self._waiting[0][1] <= time:
            stated, end, before, var = self._waiting.popleft()
            if time - end < slack:
                self.scored, self.breaches = self.scored + 1, self.breaches + (before - value > var)
                if self.outcomes is not None:
                    self.outcomes.append(Outcome(stated, end, var, before - value))

    def save(self) -> dict[str, Any]:
        return {"terms": self._terms, "counts": [self.breaches, self.scored], "waiting": list(self._waiting)}

    def load(self, saved: dict[str, Any]) -> None:
        self.breaches, self.scored = saved["counts"]
        self._waiting = deque(map(tuple, saved["waiting"] if saved["terms"] == self._terms else ()))
