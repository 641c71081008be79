"""Each symbol's mean price in each step of a clock: all that a matrix keeps of its ticks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rtvol.base.jit import kernel
from rtvol.config.breaks import Breaks, unbroken
from rtvol.engine.arena import Arena, carry_over, lengthened
from rtvol.engine.prices import PriceStream
from rtvol.estimators.matrix.panel import MOST_STEPS, Means

# `shift` splices out closes and rolls. `offsets` and `total` sum the `count` ticks of the open step, its `number`.
_OPEN = np.dtype(
    [(name, "<i8") for name in ["read", "until", "number", "count", "offsets"]]
    + [(name, "<f8") for name in ["level", "shift", "total"]]
)


@kernel
def _take(first: int, opens: np.ndarray, codes: np.ndarray, step: int, kept: Any, prices: Any, breaks: Breaks) -> int:
    """Returns a symbol whose list is full, or else −1."""
    (slots, means, mean_levels), (lists, stamps, levels) = kept, prices
    for place in range(first, len(opens)):
        one, slot, own = opens[place], slots[place], lists[codes[place]]
        for row in range(own["start"] + max(one["read"] - own["origin"], 0), own["start"] + own["size"]):
            ts = stamps[row]
            if (ts - 1) // step != one["number"] or not slot["size"]:
                if slot["size"] == slot["room"]:
                    return place
                slot["size"] += 1
                one["number"], one["count"], one["offsets"], one["total"] = (ts - 1) // step, 0, 0, 0.0
            if ts > one["until"]:
                one["until"], one["shift"] = (
                    unbroken(breaks, ts, codes[place], codes[place]),
                    one["level"] - levels[row],
                )
            one["level"], one["read"] = levels[row] + one["shift"], row - own["start"] + own["origin"] + 1
            one["count"] += 1
            one["offsets"] += ts - one["number"] * step
            one["total"] += one["level"]
            last = slot["start"] + slot["size"] - 1
            means[last], mean_levels[last] = (
                one["number"] * step + one["offsets"] // one["count"],
                one["total"] / one["count"],
            )
    return -1


class StepMeans:
    """A mean depends on its own symbol's ticks alone, so one that comes late changes nothing else."""

    def __init__(self, prices: PriceStream, step: int) -> None:
        self._prices, self.step = prices, step
        self.reach = 0  # how far back any matrix looks
        self.revision, self._ended = 0, 0  # counts the times that ticks came for steps that had ended
        self._places: dict[str, int] = {}
        self._codes, self._opens, self._lists = np.zeros(0, np.int64), np.zeros(0, _OPEN), Arena(np.int64, np.float64)

    def add(self, names: Sequence[str]) -> np.ndarray:
        """Their places."""
        new = [name for name in names if name not in self._places]
        self._places |= {name: len(self._places) + place for place, name in enumerate(new)}
        self._codes = np.array([self._prices.codes[name] for name in self._places], np.int64)
        self._opens = lengthened(self._opens, len(new))
        self._lists.add(len(new))
        return np.array([self._places[name] for name in names], np.int64)

    def learn(self) -> None:
        prices, lists, place = self._prices, self._lists, 0
        own = prices.clean.slots[self._codes]
        read = np.maximum(self._opens["read"] - own["origin"], 0)
        self.revision += bool((prices.columns[1][(own["start"] + read)[read < own["size"]]] <= self._ended).any())
        self._ended = prices.released // self.step * self.step
        while True:
            kept = lists.slots, *lists.columns
            if (place := _take(place, self._opens, self._codes, self.step, kept, prices.columns, prices.breaks)) < 0:
                return
            lists.make_room(place, 256, self._spent(place))

    def _spent(self, place: int) -> int:
        stamps = self._lists.rows(place)
        old = int(stamps.searchsorted(stamps[-1] - self.reach - 2 * self.step)) if len(stamps) else 0
        return max(old, len(stamps) - MOST_STEPS - 2)

    def of(self, places: np.ndarray) -> Means:
        slots, (stamps, levels) = self._lists.slots[places], self._lists.columns
        return Means(slots["start"].copy(), slots["start"] + slots["size"], stamps, levels, self.step)

    def rewind(self, instant: int) -> None:
        for place, one in enumerate(self._opens):
            size = self._lists.slots[place]["size"] = self._lists.rows(place).searchsorted(
                instant // self.step * self.step, "right"
            )
            one["level"] = self._lists.rows(place, 1)[size - 1] if size else 0.0
        lists = self._prices.clean.slots[self._codes]
        self._opens["read"], self._opens["until"], self._opens["number"] = lists["origin"] + lists["size"], 0, 0

    def save(self) -> dict[str, Any]:
        drops = np.array([self._spent(place) for place in range(len(self._opens))], np.int64)
        return {"symbols": list(self._places), "opens": self._opens.copy(), "lists": self._lists.save(drops)}

    def load(self, saved: dict[str, Any]) -> None:
        places = np.array([self._places.get(name, -1) for name in saved["symbols"]], np.int64)
        carry_over(self._opens, saved["opens"], places)
        self._lists.load(saved["lists"], places)
        self._prices.next_breaks(self._opens["until"], self._codes)
