"""Noise-robust variance in O(1) a tick: exponential filters of returns, on a ladder of bandwidths.

Lane k filters returns with a memory of 2^k ticks. Its scaled sum of squares holds the variance, plus noise (and, in
a cross product, lag) in proportion to 2^−k. So twice a lane less the one before it cancels those.
"""

import numpy as np

from rtvol.base.jit import stage
from rtvol.base.times import MINUTE

LANES = 8
WIDTHS = 2.0 ** np.arange(LANES)
KEPT = 1 - 1 / WIDTHS  # of a filter's value from one tick to the next
GAINS = 1 - KEPT**2
ERROR = 2 * 11 / 6  # n/M times the squared relative error of a corrected lane: twice its kernel's squared integral
LONG = 0.5 ** (1 / 4096)  # the weight that the longest memory keeps from one block to the next
_BAR_SHARE = 0.9

# The pace of a series: long sums of its ticks, of the minutes that they cover, and of those a whole minute apart.
PACE = [("ticks", "<f8"), ("minutes", "<f8"), ("on_minute", "<f8")]


@stage
def corrected(lanes: np.ndarray, lane: int) -> float:
    """Lane 0 is the plain sum of squares, which nothing corrects."""
    return 2 * lanes[lane] - lanes[lane - 1] if lane else lanes[0]


@stage
def note_tick(memory: np.void, waited: int) -> None:
    memory["ticks"] += 1
    memory["minutes"] += waited / MINUTE
    memory["on_minute"] += waited % MINUTE == 0
    memory["returns"] += 1


@stage
def fade_pace(memory: np.void) -> None:
    memory["ticks"] *= LONG
    memory["minutes"] *= LONG
    memory["on_minute"] *= LONG


@stage
def are_bars(memory: np.void) -> bool:
    """Their noise is slight, and their returns are what a user will meet."""
    return memory["on_minute"] > _BAR_SHARE * memory["ticks"]


@stage
def widest_lane(memory: np.void, minutes: float, ticks: float) -> int:
    """The widest lane that spans no more than this many minutes, or else ticks, and that history can support."""
    lane, most = 0, min(max(minutes * memory["ticks"] / memory["minutes"], ticks), memory["ticks"] / 16)
    while lane + 1 < LANES and WIDTHS[lane + 1] <= most:
        lane += 1
    return lane
