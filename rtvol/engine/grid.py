"""Each pair's synchronous points, extended tick by tick and trimmed as the windows move on.

A walk through two legs' prices is sure only up to the slower leg's last tick. It is marked there, and goes on
provisionally. If that leg's ticks then turn out to have been merely late, the walk is taken again from the mark.
"""

from typing import Any, NamedTuple

import numpy as np

from rtvol.base import limits
from rtvol.base.errors import RtvolError
from rtvol.base.jit import inlined, kernel, stage
from rtvol.base.times import FOREVER, NEVER
from rtvol.config.breaks import Breaks, unbroken
from rtvol.engine.arena import Arena, carry_over, lengthened

# Columns of `times`: a point's instant, and that instant less all the time spliced out before it.
AT, ELAPSED = 0, 1
Key = tuple[str, str, int]  # the legs, and the step of a clock grid or else 0. A single instrument is both legs.

# `revision` counts the times that published points were changed.
_GRID = np.dtype([(name, "<i8") for name in ["asset", "hedge", "step", "revision"]])
# `points`, `asset_read` and `hedge_read` count from the start of the data. The walk has reached the instant `upto`,
# and no break comes before `until`. The last point is kept here too, as a splice overwrites it.
WALK = np.dtype(
    [(name, "<i8") for name in ["points", "asset_read", "hedge_read", "upto", "until", "next", "spliced"]]
    + [(name, "<i8") for name in ["asset_ticked", "hedge_ticked", "fresh", "last_at", "last_elapsed"]]
    + [(name, "<f8") for name in ["asset", "hedge", "asset_base", "hedge_base", "asset_level", "hedge_level"]]
    + [(name, "<f8") for name in ["last_asset", "last_hedge"]]
)


class Grid(NamedTuple):
    """One pair's points. Row 0 is the `origin`-th since the data began."""

    times: np.ndarray
    y: np.ndarray
    origin: int
    revision: int
    single: bool

    @property
    def size(self) -> int:
        return len(self.y)


@inlined
def _write_last(walk: np.void, times: np.ndarray, y: np.ndarray, zero: int) -> None:
    row = np.uint64(zero + walk["points"] - 1)
    times[row, AT], times[row, ELAPSED] = walk["last_at"], walk["last_elapsed"]
    y[row, 0], y[row, 1] = walk["last_asset"], walk["last_hedge"]


@inlined
def _add_point(walk: np.void, times: np.ndarray, y: np.ndarray, zero: int, at: int) -> None:
    """The first point after a close or a roll takes the place of the last before it: the gap has no return."""
    if walk["fresh"]:
        walk["fresh"], walk["asset_base"], walk["hedge_base"] = 0, walk["asset"], walk["hedge"]
        if walk["points"]:
            walk["points"] -= 1
            walk["spliced"] += at - walk["last_at"]
            walk["asset_level"], walk["hedge_level"] = walk["last_asset"], walk["last_hedge"]
    walk["points"] += 1
    walk["last_at"], walk["last_elapsed"] = at, at - walk["spliced"]
    walk["last_asset"] = walk["asset"] - walk["asset_base"] + walk["asset_level"]
    walk["last_hedge"] = walk["hedge"] - walk["hedge_base"] + walk["hedge_level"]
    _write_last(walk, times, y, zero)


@stage
def _walk(
    walk: np.void, grid: np.void, zero: int, points: Any, prices: Any, breaks: Breaks, horizon: int, end: int
) -> None:
    """Go on to the instant `end`. `zero` is the row that the pair's very first point would have."""
    (times, y), (lists, stamps, levels), step = points, prices, grid["step"]
    assets, hedges = lists[grid["asset"]], lists[grid["hedge"]]
    i_zero, j_zero = assets["start"] - assets["origin"], hedges["start"] - hedges["origin"]
    i, i_stop = max(i_zero + walk["asset_read"], assets["start"]), assets["start"] + assets["size"]
    j, j_stop = max(j_zero + walk["hedge_read"], hedges["start"]), hedges["start"] + hedges["size"]
    while True:
        now = min(stamps[i] if i < i_stop else FOREVER, stamps[j] if j < j_stop else FOREVER)
        if step and walk["asset_ticked"] and walk["hedge_ticked"]:
            if walk["next"] < horizon:
                walk["next"] = -(-horizon // step) * step
            while walk["next"] < min(now, min(end, walk["until"]) + 1):
                _add_point(walk, times, y, zero, walk["next"])
                walk["next"] += step
        if now > end:
            break
        if now > walk["until"]:
            walk["until"] = unbroken(breaks, now, grid["asset"], grid["hedge"])
            walk["fresh"], walk["asset_ticked"], walk["hedge_ticked"] = 1, 0, 0
        if i < i_stop and stamps[i] == now:
            walk["asset"], walk["asset_ticked"] = levels[i], 1
            i += 1
        if j < j_stop and stamps[j] == now:
            walk["hedge"], walk["hedge_ticked"] = levels[j], 1
            j += 1
        if step:
            walk["next"] = -(-max(now, walk["upto"] + 1) // step) * step
        elif walk["asset_ticked"] and walk["hedge_ticked"] and now > walk["upto"]:
            _add_point(walk, times, y, zero, now)
            walk["asset_ticked"] = walk["hedge_ticked"] = 0
    walk["asset_read"], walk["hedge_read"], walk["upto"] = i - i_zero, j - j_zero, max(end, walk["upto"])


@stage
def _leg(one: np.void, stamps: np.ndarray, read: int) -> tuple[int, int, int]:
    """How many of a symbol's prices are unread, the first of their stamps, and its last stamp of all."""
    left, stop = one["size"] - max(read - one["origin"], 0), one["start"] + one["size"]
    return left, stamps[stop - left] if left > 0 else FOREVER, stamps[stop - 1] if one["size"] else NEVER


@kernel
def _extend(
    first: int, state: Any, points: Any, prices: Any, breaks: Breaks, needed: np.ndarray, span: tuple[int, int, int]
) -> tuple[int, int]:
    """Extend each grid from the `first` on. Returns one that lacks room and the room it needs, or else −1.

    `span` is the instant that no window reaches back to, how long a leg is waited for, and the instant to go to.
    `needed` is lowered to the first of each symbol's prices that a walk may still read.
    """
    (grids, walks, marks, slots), (lists, stamps, _), (horizon, wait, end) = state, prices, span
    for place in range(first, len(grids)):
        grid, walk, mark, slot = grids[place], walks[place], marks[place], slots[place]
        assets, hedges, step = lists[grid["asset"]], lists[grid["hedge"]], grid["step"]
        _, next_asset, last_asset = _leg(assets, stamps, walk["asset_read"])
        _, next_hedge, last_hedge = _leg(hedges, stamps, walk["hedge_read"])
        late, sure = min(next_asset, next_hedge) <= walk["upto"], min(last_asset, last_hedge)
        if mark["upto"] < end - wait - wait // 2:  # in strides, so that a dead leg's wait is not walked at every update
            sure = max(sure, end - wait)
        if late or mark["upto"] < sure < walk["upto"]:
            grid["revision"] += late or (step > 0 and mark["upto"] <= horizon + step)
            walks[place] = mark
            slot["origin"] = min(slot["origin"], max(walk["points"] - 1, 0))
            slot["size"] = walk["points"] - slot["origin"]
            if walk["points"]:
                _write_last(walk, points[0], points[1], slot["start"] - slot["origin"])
        left, begin, _ = _leg(assets, stamps, walk["asset_read"])
        other, other_begin, _ = _leg(hedges, stamps, walk["hedge_read"])
        most = min(left, other) + 1
        if step:
            begin = min(min(begin, other_begin), walk["next"] if walk["asset_ticked"] and walk["hedge_ticked"] else end)
            most = max(end - max(begin, horizon), 0) // step + 2
        if slot["size"] + most > slot["room"]:
            return place, most
        for last in range(2):
            if last or sure > mark["upto"]:
                _walk(
                    walk, grid, slot["start"] - slot["origin"], points, prices, breaks, horizon, end if last else sure
                )
                if not last:
                    marks[place] = walk
        slot["size"] = walk["points"] - slot["origin"]
        needed[grid["asset"]] = min(needed[grid["asset"]], mark["asset_read"])
        needed[grid["hedge"]] = min(needed[grid["hedge"]], mark["hedge_read"])
    return -1, 0


class Grids:
    def __init__(self) -> None:
        self.places: dict[Key, int] = {}
        self.grids, self.walks, self.marks = np.zeros(0, _GRID), np.zeros(0, WALK), np.zeros(0, WALK)
        self.points = Arena((np.int64, 2), (np.float64, 2))

    def add(self, keys: list[Key], codes: dict[str, int]) -> list[int]:
        new = [key for key in dict.fromkeys(keys) if key not in self.places]
        self.places |= {key: len(self.places) + place for place, key in enumerate(new)}
        self.grids = np.append(self.grids, np.array([(codes[a], codes[h], step, 0) for a, h, step in new], _GRID))
        self.walks, self.marks = lengthened(self.walks, len(new)), lengthened(self.marks, len(new))
        self.points.add(len(new))
        return [self.places[key] for key in keys]

    def __getitem__(self, place: int) -> Grid:
        (start, size, _, origin), (asset, hedge, _, revision) = (
            self.points.slots[place].item(),
            self.grids[place].item(),
        )
        times, y = self.points.columns
        return Grid(times[start : start + size], y[start : start + size], origin, revision, asset == hedge)

    def extend(self, prices: Any, breaks: Breaks, needed: np.ndarray, span: tuple[int, int, int]) -> None:
        place, points = 0, self.points
        while True:
            state = self.grids, self.walks, self.marks, points.slots
            place, more = _extend(place, state, tuple(points.columns), prices, breaks, needed, span)
            if place < 0:
                return
            drop = self._spent(place, span[0])
            kept = int(points.slots[place]["size"]) - drop
            if kept + more > 2 * limits.WINDOW_POINTS or kept > limits.WINDOW_POINTS:
                raise RtvolError(
                    f"a window holds over {limits.WINDOW_POINTS:,} points; shorten --window, or thin it with --sample"
                )
            points.make_room(place, more, drop)

    def _spent(self, place: int, horizon: int) -> int:
        """How many points are done with. Two are kept before the horizon: the last may yet be taken back."""
        return max(int(self.points.rows(place)[:, AT].searchsorted(horizon, "right")) - 2, 0)

    def rewind(self, instant: int, read: np.ndarray) -> None:
        """Forget the points after `instant`, and go on as after a break. `read` counts each symbol's prices."""
        for place, walk in enumerate(self.walks):
            grid = self[place]
            size = max(int(grid.times[:, AT].searchsorted(instant, "right")), min(grid.size, 1))
            if size:
                (walk["last_at"], walk["last_elapsed"]) = grid.times[size - 1]
                (walk["last_asset"], walk["last_hedge"]) = grid.y[size - 1]
                walk["spliced"] = walk["last_at"] - walk["last_elapsed"]
                grid.times[size - 1, AT] = min(walk["last_at"], instant)
            self.points.slots[place]["size"], walk["points"] = size, grid.origin + size
        self.walks["asset_read"], self.walks["hedge_read"] = read[self.grids["asset"]], read[self.grids["hedge"]]
        self.walks["upto"], self.walks["until"] = instant, 0
        self.marks[:] = self.walks
        self.grids["revision"] += 1

    def save(self, horizon: int) -> dict[str, Any]:
        drops = np.array([self._spent(place, horizon) for place in range(len(self.grids))], np.int64)
        return {
            "keys": list(self.places),
            "revisions": self.grids["revision"].copy(),
            "walks": self.walks.copy(),
            "marks": self.marks.copy(),
            "points": self.points.save(drops),
        }

    def load(self, saved: dict[str, Any]) -> None:
        """Grids that were saved carry on warm. Others start empty."""
        places = np.array([self.places.get(tuple(key), -1) for key in saved["keys"]], np.int64)
        carry_over(self.grids["revision"], saved["revisions"], places)
        carry_over(self.walks, saved["walks"], places)
        carry_over(self.marks, saved["marks"], places)
        self.points.load(saved["points"], places)
