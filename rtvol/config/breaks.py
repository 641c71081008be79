"""Closes and rolls, as kernels see them."""

from collections.abc import Collection

import numpy as np

from rtvol.base.jit import stage
from rtvol.base.times import FOREVER
from rtvol.config.hours import LAST
from rtvol.config.settings import Settings

# `Hours.table`, and rows of each roll's instant and symbol in time order.
Breaks = tuple[np.ndarray, np.ndarray]


@stage
def stretch_of(stretches: np.ndarray, instant: int) -> int:
    """The row of the stretch that holds `instant`, or else of the next; the last row past them all."""
    low, high = 0, len(stretches) - 1
    while low < high:
        middle = (low + high) // 2
        if stretches[middle, LAST] < instant:
            low = middle + 1
        else:
            high = middle
    return low


@stage
def unbroken(breaks: Breaks, instant: int, one: int, other: int) -> int:
    """The last instant before the next close, or the next roll of either symbol."""
    stretches, rolls = breaks
    until = FOREVER
    for row in range(len(rolls)):
        if rolls[row, 0] > instant and (rolls[row, 1] == one or rolls[row, 1] == other):
            until = rolls[row, 0] - 1
            break
    return min(until, stretches[stretch_of(stretches, instant), LAST])


def breaks_between(settings: Settings, symbols: Collection[str], start: int, end: int) -> list[int]:
    """The last instant before each close, and each roll of these symbols, in order."""
    found = {instant - 1 for instant, name in settings.rolls if name in symbols and start < instant <= end}
    while not settings.hours.always_open and (start := settings.hours.stretch(start + 1).last) < end:
        found.add(start)
    return sorted(found)
