"""One pair's synchronous points, extended tick by tick and trimmed as the windows move on."""

from typing import Any

import numpy as np

from rtvol.base import limits
from rtvol.base.errors import RtvolError
from rtvol.base.jit import kernel
from rtvol.base.times import FOREVER, NEVER

# Columns of `times`: a point's instant, and that instant less all the time spliced out before it.
AT, ELAPSED = 0, 1

_STATE = np.dtype(
    [(name, "<i8") for name in ["size", "next", "asset_ticked", "hedge_ticked", "fresh", "spliced"]]
    + [(name, "<f8") for name in ["asset", "hedge", "asset_base", "hedge_base", "asset_level", "hedge_level"]]
)


@kernel
def _add_point(state: np.void, times: np.ndarray, y: np.ndarray, at: int) -> None:
    """The first point after a close or a roll takes the place of the last before it: the gap has no return."""
    size = state["size"]
    if state["fresh"]:
        state["fresh"], state["asset_base"], state["hedge_base"] = 0, state["asset"], state["hedge"]
        if size:
            size -= 1
            state["spliced"] += at - times[size, AT]
            state["asset_level"], state["hedge_level"] = y[size, 0], y[size, 1]
    times[size, AT], times[size, ELAPSED] = at, at - state["spliced"]
    y[size, 0] = state["asset"] - state["asset_base"] + state["asset_level"]
    y[size, 1] = state["hedge"] - state["hedge_base"] + state["hedge_level"]
    state["size"] = size + 1


@kernel
def _extend(
    states: np.ndarray,
    times: np.ndarray,
    y: np.ndarray,
    ticks: tuple[np.ndarray, np.ndarray, np.ndarray],
    legs: tuple[int, int],
    clock: tuple[int, int, int],
) -> int:
    """Add the points that these ticks make and return the new size, or minus the room that it takes.

    `clock` is the step of a clock grid (0 for refresh times), and the first and last instants wanted.
    """
    state, (stamps, log_prices, starts), (step, horizon, end) = states[0], ticks, clock
    i, i_stop, j, j_stop = starts[legs[0]], starts[legs[0] + 1], starts[legs[1]], starts[legs[1] + 1]
    most = min(i_stop - i, j_stop - j) + 1
    if step:
        begin = state["next"] if state["asset_ticked"] and state["hedge_ticked"] else end
        begin = min(begin, stamps[i] if i < i_stop else end, stamps[j] if j < j_stop else end)
        most = max(end - max(begin, horizon), 0) // step + 2
    if state["size"] + most > len(y):
        return -most
    while True:
        now = min(stamps[i] if i < i_stop else FOREVER, stamps[j] if j < j_stop else FOREVER)
        if step and state["asset_ticked"] and state["hedge_ticked"]:
            if state["next"] < horizon:
                state["next"] = -(-horizon // step) * step
            while state["next"] < min(now, end + 1):
                _add_point(state, times, y, state["next"])
                state["next"] += step
        if now == FOREVER:
            return state["size"]
        if i < i_stop and stamps[i] == now:
            state["asset"], state["asset_ticked"] = log_prices[i], 1
            i += 1
        if j < j_stop and stamps[j] == now:
            state["hedge"], state["hedge_ticked"] = log_prices[j], 1
            j += 1
        if step:
            state["next"] = -(-now // step) * step
        elif state["asset_ticked"] and state["hedge_ticked"]:
            _add_point(state, times, y, now)
            state["asset_ticked"] = state["hedge_ticked"] = 0


@kernel
def _first_after(times: np.ndarray, size: int, instant: int) -> tuple[int, int]:
    """The first point after `instant`, and the open time from it to the last point."""
    low, high = 0, size
    while low < high:
        middle = (low + high) // 2
        if times[middle, AT] <= instant:
            low = middle + 1
        else:
            high = middle
    return low, times[size - 1, ELAPSED] - times[low, ELAPSED] if low < size else 0


class Grid:
    """Rows 0..size−1 of `times` and `y` are points; row 0 is the `origin`-th since the data began.

    A single instrument is a pair with itself, which makes each of its ticks a point.
    """

    def __init__(self, asset: int, hedge: int, step: int = 0) -> None:
        self.legs = asset, hedge
        self.step = step
        self.origin = self.size = 0
        self.times, self.y = np.empty((64, 2), np.int64), np.empty((64, 2))
        self._states = np.zeros(1, _STATE)
        self._states["next"] = NEVER
        self.restart()

    def restart(self) -> None:
        self._states["fresh"], self._states["asset_ticked"], self._states["hedge_ticked"] = 1, 0, 0

    def extend(self, ticks: tuple[np.ndarray, np.ndarray, np.ndarray], horizon: int, end: int) -> None:
        """Take a slice of clean prices that ends at `end`. No window will reach back to `horizon`."""
        clock = self.step, horizon, end
        while (size := _extend(self._states, self.times, self.y, ticks, self.legs, clock)) < 0:
            self._make_room(-size, horizon)
        self.size = size

    def first_after(self, instant: int) -> tuple[int, int]:
        return _first_after(self.times, self.size, instant)

    def _make_room(self, more: int, horizon: int) -> None:
        first = max(self.first_after(horizon)[0] - 1, 0)
        kept = self.size - first
        if kept + more > 2 * limits.WINDOW_POINTS or kept > limits.WINDOW_POINTS:
            raise RtvolError(
                f"a window holds over {limits.WINDOW_POINTS:,} points; shorten --window, or thin it with --sample"
            )
        self._keep(self.times[first : self.size], self.y[first : self.size], kept + more)
        self.origin += first

    def _keep(self, times: np.ndarray, y: np.ndarray, needed: int) -> None:
        """A steady window stays in its arrays: new ones at every trim would fragment the heap."""
        if not needed + len(y) // 4 <= len(self.y) <= 2 * needed + 64:
            room = needed + len(y) // 2 + 64
            self.times, self.y = np.empty((room, 2), np.int64), np.empty((room, 2))
        self.size = self._states["size"][0] = len(y)
        # Flat, as numpy then moves overlapping rows without a copy in between.
        self.times.ravel()[: times.size], self.y.ravel()[: y.size] = times.ravel(), y.ravel()

    def save(self, horizon: int) -> dict[str, Any]:
        first = max(self.first_after(horizon)[0] - 1, 0)
        return {
            "origin": self.origin + first,
            "times": self.times[first : self.size].copy(),
            "y": self.y[first : self.size].copy(),
            "state": self._states.copy(),
        }

    def load(self, saved: dict[str, Any]) -> None:
        self.origin, self._states[:] = saved["origin"], saved["state"]
        self._keep(saved["times"], saved["y"], len(saved["y"]))
