"""From each instrument's own ticks to one synchronous grid, in batch."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from rtvol.base.errors import RtvolError
from rtvol.base.jit import kernel
from rtvol.estimators.prices import as_prices

Leg = tuple[np.ndarray, np.ndarray]


def as_legs(times: Sequence[ArrayLike], log_prices: Sequence[ArrayLike], what: str) -> list[Leg]:
    """Each instrument's increasing times and its prices; of equal times the last counts."""
    if len(times) != len(log_prices) or not len(times):
        raise RtvolError(f"{what} takes one array of times and one of log prices for each instrument")
    legs = []
    for number, (stamps, prices) in enumerate(zip(times, log_prices, strict=True)):
        t, y = np.asarray(stamps), as_prices(prices, 0, what)
        t = t.astype("M8[ns]").astype(np.int64) if t.dtype.kind == "M" else t
        if t.dtype.kind not in "iuf" or t.shape != (len(y),) or y.shape[1] != 1:
            raise RtvolError(f"{what}: instrument {number} needs one numeric time for each log price")
        if not (np.isfinite(t).all() and (t[1:] >= t[:-1]).all()):
            raise RtvolError(f"{what}: the times of instrument {number} must be finite and in order")
        last = np.append(t[1:] != t[:-1], True)
        legs.append((t[last], y[last, 0]))
    return legs


@kernel
def _refresh(times: np.ndarray, starts: np.ndarray) -> np.ndarray:
    cursors, found, count = starts[:-1].copy(), np.empty(starts[1], times.dtype), 0
    while True:
        latest = times[cursors[0]]
        for cursor in cursors:
            latest = max(latest, times[cursor])
        found[count] = latest
        count += 1
        for leg in range(len(cursors)):
            while times[cursors[leg]] <= latest:
                cursors[leg] += 1
                if cursors[leg] == starts[leg + 1]:
                    return found[:count]


def last_prices(legs: list[Leg], grid: np.ndarray) -> np.ndarray:
    return np.column_stack([y[np.searchsorted(t, grid, side="right") - 1] for t, y in legs])


def refresh_times(times: Sequence[ArrayLike], log_prices: Sequence[ArrayLike]) -> Leg:
    """Refresh times and each instrument's last log price at them (Shin and Hwang 2016, section 2).

    The next refresh time is the first instant at which every instrument has ticked strictly after the last.

    >>> refresh_times([[1, 2, 5], [3, 4, 6]], [[0.1, 0.2, 0.5], [0.3, 0.4, 0.6]])[0].tolist()
    [3, 5]
    """
    legs = as_legs(times, log_prices, "refresh_times")
    starts = np.cumsum([0] + [len(t) for t, _ in legs])
    grid = _refresh(np.concatenate([t for t, _ in legs]), starts)
    return grid, last_prices(legs, grid)


def clock_grid(times: Sequence[ArrayLike], log_prices: Sequence[ArrayLike], step: float) -> Leg:
    """Multiples of `step` (in the unit of `times`) and each instrument's last log price at them.

    The grid runs from the first multiple at which every instrument has a price to the first at or
    after the last tick.

    >>> clock_grid([[1, 12, 25]], [[0.1, 0.2, 0.3]], 10)[0].tolist()
    [10, 20, 30]
    """
    legs = as_legs(times, log_prices, "clock_grid")
    if not step > 0:
        raise RtvolError(f"clock_grid: the step must be above zero, not {step!r}")
    first, last = max(t[0] for t, _ in legs).item(), max(t[-1] for t, _ in legs).item()
    grid = np.arange(-(-first // step), -(-last // step) + 1) * step
    return grid, last_prices(legs, grid)
