"""Rolling lag sums: points are added at a window's head and taken out at its tail."""

from typing import Any

import numpy as np

from rtvol.base.jit import kernel, stage
from rtvol.engine.grid import Grid
from rtvol.engine.lanes import EXPIRED, TRAIL, sweep
from rtvol.estimators.lagsums import HEAD, PLAIN, TAIL, WIDTH, add_points
from rtvol.estimators.result import Fit
from rtvol.estimators.scales import ScaleRule

# Subtraction leaves rounding as large as the sums once were. They are taken afresh when they have fallen
# to this share of their peak, and anyway after this many windows.
_FALLEN = 1e-3
_WINDOWS = 64
_FEW = 64  # points, which are quicker to take by trails however narrow the rungs

# `moved` counts points since the sums were taken afresh, and is -1 until they first are.
RUNG = np.dtype([("scale", "<i8"), ("moved", "<i8"), ("asset_peak", "<f8"), ("hedge_peak", "<f8")])


@stage
def _move(scales: np.ndarray, sums: np.ndarray, trails: np.ndarray, y: np.ndarray, points: Any, side: int) -> None:
    """`add_points` is the quicker for each point, but must first read as many as the widest scale."""
    rolling, count, widest = np.empty(len(scales), np.int64), 0, _FEW
    for k in range(len(scales)):
        if scales[k]:
            rolling[count], count, widest = k, count + 1, max(widest, scales[k])
    if points[1] - points[0] < widest:
        sweep(rolling[:count], sums, trails, y, points, side)
    else:
        add_points(sums, scales, y, points[0], points[1], side, np.False_)  # type: ignore[arg-type]
        for k in range(len(scales)):
            trails[k]["age"] = EXPIRED


@stage
def roll(
    y: np.ndarray, was: tuple[int, int], now: tuple[int, int], rungs: np.ndarray, sums: np.ndarray, trails: np.ndarray
) -> None:
    """Move each rung's sums from the rows `was` of y to the rows `now`."""
    (old_first, old_stop), (first, stop) = was, now
    overlaps = 0 <= old_first <= first < old_stop - 1 and first - old_first <= stop - first
    heads, tails, scales = trails[0], trails[1], np.empty(len(rungs), np.int64)
    for k in range(len(rungs)):
        rung = rungs[k]
        fits = 0 < rung["scale"] < min(stop - first, old_stop - old_first)
        rolls = overlaps and fits and 0 <= rung["moved"] < _WINDOWS * (stop - first)
        scales[k], rung["moved"] = (rung["scale"], rung["moved"] + first - old_first) if rolls else (0, -1)
    head, tail, afresh = np.int64(HEAD), np.int64(TAIL), 0
    _move(scales, sums, heads, y, (old_stop, stop), head)  # type: ignore[arg-type]
    for k in range(len(rungs)):
        rungs[k]["asset_peak"] = max(rungs[k]["asset_peak"], sums[k, PLAIN])
        rungs[k]["hedge_peak"] = max(rungs[k]["hedge_peak"], sums[k, PLAIN + 2])
    _move(scales, sums, tails, y, (old_first, first), tail)  # type: ignore[arg-type]
    for k in range(len(rungs)):
        rung = rungs[k]
        fallen = sums[k, PLAIN] < _FALLEN * rung["asset_peak"] or sums[k, PLAIN + 2] < _FALLEN * rung["hedge_peak"]
        scales[k] = rung["scale"] if rung["moved"] < 0 or fallen else 0
        afresh += scales[k]
        for column in range(WIDTH if scales[k] else 0):
            sums[k, column] = 0.0
    if afresh:
        add_points(sums, scales, y, first, stop, head, np.True_)  # type: ignore[arg-type]
        for k in range(len(rungs)):
            if scales[k]:
                heads[k]["count"] = tails[k]["count"] = scales[k]
                heads[k]["age"] = tails[k]["age"] = EXPIRED
                rung = rungs[k]
                rung["moved"], rung["asset_peak"], rung["hedge_peak"] = 0, sums[k, PLAIN], sums[k, PLAIN + 2]


@kernel
def _roll_alone(y: np.ndarray, was: tuple[int, int], now: tuple[int, int], state: tuple[np.ndarray, ...]) -> None:
    roll(y, was, now, state[0], state[1], state[2])


class RollingSums:
    """One window's state for an estimator built on lag sums. An update costs O(new points × rungs)."""

    doubt: str | None = None

    def __init__(self, rule: ScaleRule) -> None:
        self._rule, self._revision = rule, 0
        self._covers = 0, 0  # counted from the start of the data
        self._wanted: tuple[int, ...] = ()
        self._unwanted_since: dict[int, int] = {}
        self._rungs, self._sums, self._trails = (np.zeros(0, RUNG), np.zeros((0, WIDTH)), np.zeros((2, 0), TRAIL))

    def fit(self, grid: Grid, first: int, start: int) -> Fit:
        if grid.revision != self._revision:
            self._revision, self._rungs["moved"] = grid.revision, -1
        origin, stop = grid.origin, grid.size
        was, self._covers = (self._covers[0] - origin, self._covers[1] - origin), (0, 0)  # if too few, start afresh
        wanted = self._rule.rungs(max(stop - first - 1, 0))
        spare = self._unwanted_since
        if wanted != self._wanted or (spare and min(spare.values()) < origin + first):
            self._arrange(wanted, origin + first, origin + stop)
        _roll_alone(grid.y, was, (first, stop), (self._rungs, self._sums, self._trails))
        self._covers = origin + first, origin + stop
        return self._rule.fit(grid.y[first:stop], wanted, self._sums[: len(wanted)])

    def _arrange(self, wanted: tuple[int, ...], first: int, stop: int) -> None:
        """Put the wanted rungs first. Others roll on for a window, as n may hover about a change of rungs."""
        rows = {scale: row for row, scale in enumerate(self._rungs["scale"].tolist())}
        spare = {scale: self._unwanted_since.get(scale, stop) for scale in rows if scale not in wanted}
        self._wanted = wanted
        self._unwanted_since = {scale: since for scale, since in spare.items() if since >= first}
        scales = [*wanted, *self._unwanted_since]
        rungs, sums, trails = self._rungs, self._sums, self._trails
        self._rungs = np.array([(scale, -1, 0.0, 0.0) for scale in scales], RUNG)
        self._sums, self._trails = np.zeros((len(scales), WIDTH)), np.zeros((2, len(scales)), TRAIL)
        new = [row for row, scale in enumerate(scales) if scale in rows]
        old = [rows[scales[row]] for row in new]
        self._rungs[new], self._sums[new], self._trails[:, new] = rungs[old], sums[old], trails[:, old]

    def save(self) -> dict[str, Any]:
        """The sums could be taken afresh, but would then differ in their last digits from an unbroken run's."""
        return {
            "revision": self._revision,
            "covers": self._covers,
            "wanted": self._wanted,
            "spare": list(self._unwanted_since.items()),
            "arrays": [self._rungs.copy(), self._sums.copy(), self._trails.copy()],
        }

    def load(self, saved: dict[str, Any]) -> None:
        self._covers, self._wanted = tuple(saved["covers"]), tuple(saved["wanted"])
        self._unwanted_since = dict(saved["spare"])
        self._revision = saved["revision"]
        self._rungs, self._sums, self._trails = saved["arrays"]
