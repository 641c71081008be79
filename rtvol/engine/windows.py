"""Each pair's trailing windows: where they lie on its grid, what disturbs them, and `auto` on all of them at once."""

from typing import Any

import numpy as np

from rtvol.base.jit import kernel
from rtvol.base.threads import in_parts
from rtvol.engine.arena import carry_over, first_after, lengthened
from rtvol.engine.grid import AT, ELAPSED, Grids
from rtvol.engine.lanes import TRAIL
from rtvol.engine.rolling import RUNG, roll
from rtvol.engine.status import DISTURBED, FROZEN, GAP, LEAPS, LONE_JUMP, NEARLY_EMPTY, STICKY, TREND, is_nearly_empty
from rtvol.estimators import disturbances
from rtvol.estimators.auto.compose import compose
from rtvol.estimators.auto.ladder import FEWEST, MOST_RUNGS, overlaps, rung_count
from rtvol.estimators.freezes import next_rest
from rtvol.estimators.lagsums import LADDER, PLAIN, WIDTH
from rtvol.estimators.leaps import leap_size
from rtvol.estimators.profile import block_returns

# `kind` is a place among the run's windows. `first` counts from the grid's first kept point.
VIEW = np.dtype(
    [(name, "<i8") for name in ["grid", "kind", "first", "n", "span", "flags", "check_jumps"]]
    + [(name, "<f8") for name in ["asset_still", "hedge_still"]]
)
# The sums cover the points `first` to `stop` of a grid's `revision`. `active` rungs roll, and `wanted` are used.
_AUTO = np.dtype([(name, "<i8") for name in ["view", "row", "first", "stop", "revision", "active", "wanted"]])
_WORTH_A_THREAD = 64


@kernel
def _survey(
    begin: int, end: int, views: np.ndarray, starts: np.ndarray, lengths: np.ndarray, points: tuple[np.ndarray, ...]
) -> int:
    """Returns how many views want `_check_jumps`."""
    (slots, times, y), wanting = points, 0
    for place in range(begin, end):
        view = views[place]
        start, stop = slots[view["grid"]]["start"], slots[view["grid"]]["start"] + slots[view["grid"]]["size"]
        view["first"] = first = first_after(times[start:stop, AT], starts[view["kind"]])
        view["n"] = n = max(stop - start - first - 1, 0)
        view["span"] = view["flags"] = 0
        view["asset_still"] = view["hedge_still"] = 0.0
        if n:
            elapsed = times[start + first : stop, ELAPSED]
            view["span"] = elapsed[n] - elapsed[0]
            view["asset_still"], view["hedge_still"] = still = disturbances.still_shares(y[start + first : stop])
            view["flags"] = NEARLY_EMPTY if is_nearly_empty(view["span"], lengths[view["kind"]]) else 0
            view["flags"] |= GAP if disturbances.next_gap(elapsed, first - first) >= 0 else 0
            view["flags"] |= STICKY if max(still[0], still[1]) >= disturbances.MAYBE_STICKY and n >= FEWEST else 0
            for leg in range(2 if n >= FEWEST else 0):
                view["flags"] |= FROZEN if next_rest(elapsed, y[start + first : stop], leg, n - n)[0] >= 0 else 0
            wanting += view["check_jumps"]
    return wanting


@kernel
def _check_jumps(views: np.ndarray, slots: np.ndarray, y: np.ndarray) -> None:
    for view in views:
        if view["check_jumps"] and view["n"] >= FEWEST:
            first = slots[view["grid"]]["start"] + view["first"]
            blocks = block_returns(y[first : first + view["n"] + 1])
            view["flags"] |= LONE_JUMP if disturbances.next_lone_jump(blocks, view["n"], first - first)[0] >= 0 else 0


@kernel
def _roll_autos(begin: int, end: int, autos: np.ndarray, views: np.ndarray, points: Any, state: Any) -> None:
    """A rung that is no longer wanted rolls on for a window, as n may hover about a change of rungs."""
    (grids, slots, y), (all_rungs, spare_since, sums, trails) = points, state
    for place in range(begin, end):
        auto, view, rungs, since = autos[place], views[autos[place]["view"]], all_rungs[place], spare_since[place]
        if view["n"] < FEWEST:
            auto["active"] = 0  # whether the points that it covered are still kept would depend on the batches
            continue
        slot, revision = slots[view["grid"]], grids[view["grid"]]["revision"]
        first, stop = slot["origin"] + view["first"], slot["origin"] + slot["size"]
        auto["wanted"] = wanted = rung_count(view["n"])
        for k in range(max(auto["active"], wanted)):
            if k >= auto["active"] or revision != auto["revision"]:
                rungs[k]["scale"], rungs[k]["moved"] = LADDER[k], -1
            since[k] = 0 if k < wanted else since[k] or stop
        active = max(auto["active"], wanted)
        while active > wanted and since[active - 1] < first:
            active -= 1
        was, own = (
            (auto["first"] - slot["origin"], auto["stop"] - slot["origin"]),
            y[slot["start"] : slot["start"] + slot["size"]],
        )
        roll(own, was, (view["first"], slot["size"]), rungs[:active], sums[place], trails[place])
        auto["first"], auto["stop"], auto["revision"], auto["active"] = first, stop, revision, active


@kernel
def _fit_autos(begin: int, end: int, autos: np.ndarray, views: np.ndarray, points: Any, given: Any) -> int:
    """Returns how many are disturbed."""
    (_, slots, y), (sums, unit, fits), disturbed = points, given, 0
    for place in range(begin, end):
        auto, view = autos[place], views[autos[place]["view"]]
        fit, n, first = fits[auto["row"]], view["n"], slots[view["grid"]]["start"] + view["first"]
        fit["n"], fit["span"], fit["ready"] = n, view["span"], n >= FEWEST
        if n >= FEWEST:
            blocks = block_returns(y[first : first + n + 1])
            compose(fit, n, sums[place, : auto["wanted"]], blocks, unit)
            if fit["asset_jump_share"] or fit["hedge_jump_share"]:
                view["flags"] |= LONE_JUMP if disturbances.next_lone_jump(blocks, n, n - n)[0] >= 0 else 0
            for leg in range(2 if fit["cov"] != fit["hedge"] else 0):
                leaping = leap_size(y[first : first + n + 1], blocks, leg, sums[place, 0, PLAIN + 2 * leg])
                view["flags"] |= LEAPS if leaping else 0
            inflated = fit["asset"] > sums[place, 0, PLAIN] or fit["hedge"] > sums[place, 0, PLAIN + 2]
            if inflated and fit["cov"] != fit["hedge"]:
                view["flags"] |= TREND if disturbances.is_trending(blocks) else 0
        disturbed += view["flags"] & DISTURBED != 0
    return disturbed


class Windows:
    """A view is one window on one grid. It is known by the grid's place and the window's label."""

    def __init__(self, grids: Grids) -> None:
        self._grids = grids
        self._places: dict[tuple[int, str], int] = {}
        self.views, self._autos = np.zeros(0, VIEW), np.zeros(0, _AUTO)
        self._state = (
            np.zeros((0, MOST_RUNGS), RUNG),
            np.zeros((0, MOST_RUNGS), np.int64),
            np.zeros((0, MOST_RUNGS, WIDTH)),
            np.zeros((0, 2, MOST_RUNGS), TRAIL),
        )

    def add(self, wanted: list[tuple[int, int, str]], auto_rows: dict[int, int]) -> list[int]:
        """Views by grid, kind and label. `auto_rows` says which of them have `auto`, and the rows of their fits."""
        new = [(grid, kind, label) for grid, kind, label in dict.fromkeys(wanted) if (grid, label) not in self._places]
        self._places |= {(grid, label): len(self._places) + place for place, (grid, _, label) in enumerate(new)}
        self.views = lengthened(self.views, len(new))
        added = self.views[len(self.views) - len(new) :]
        added["grid"], added["kind"] = [one[0] for one in new], [one[1] for one in new]
        added["check_jumps"] = self._grids.grids["asset"][added["grid"]] != self._grids.grids["hedge"][added["grid"]]
        places = [self._places[grid, label] for grid, _, label in wanted]
        autos = np.zeros(len(auto_rows), _AUTO)
        autos["view"], autos["row"] = [places[which] for which in auto_rows], list(auto_rows.values())
        self.views["check_jumps"][autos["view"]] = 0  # `auto` looks for itself
        self._autos = np.append(self._autos, autos)
        self._state = tuple(lengthened(part, len(autos)) for part in self._state)  # type: ignore[assignment]
        return places

    def fit(self, starts: np.ndarray, lengths: np.ndarray, fits: np.ndarray) -> list[int]:
        """`starts` and `lengths` are of each kind of window. Returns the rows of the fits that may need mending."""
        views, autos, slots, (times, y) = self.views, self._autos, self._grids.points.slots, self._grids.points.columns
        if in_parts(_survey, len(views), 8 * _WORTH_A_THREAD, views, starts, lengths, (slots, times, y)):
            _check_jumps(views, slots, y)
        if not in_parts(self._roll_and_fit, len(autos), _WORTH_A_THREAD, (self._grids.grids, slots, y), fits):
            return []
        return autos["row"][views["flags"][autos["view"]] & DISTURBED != 0].tolist()

    def _roll_and_fit(self, begin: int, end: int, points: Any, fits: np.ndarray) -> int:
        _roll_autos(begin, end, self._autos, self.views, points, self._state)
        return _fit_autos(begin, end, self._autos, self.views, points, (self._state[2], overlaps(), fits))

    def rehearse(self, fits: np.ndarray) -> None:
        points = self._grids.grids, self._grids.points.slots, self._grids.points.columns[1]
        _fit_autos(0, 0, self._autos, self.views, points, (self._state[2], overlaps(), fits))

    def _keys(self) -> list[tuple[Any, ...]]:
        grids, views = list(self._grids.places), list(self._places)
        return [(*grids[views[view][0]], views[view][1]) for view in self._autos["view"].tolist()]

    def save(self) -> dict[str, Any]:
        """The sums could be taken afresh, but would then differ in their last digits from an unbroken run's."""
        return {"keys": self._keys(), "autos": self._autos.copy(), "state": [part.copy() for part in self._state]}

    def load(self, saved: dict[str, Any]) -> None:
        known = {key: place for place, key in enumerate(self._keys())}
        places = np.array([known.get(tuple(key), -1) for key in saved["keys"]], np.int64)
        for name in ("first", "stop", "revision", "active"):
            carry_over(self._autos[name], saved["autos"][name], places)
        for ours, theirs in zip(self._state, saved["state"], strict=True):
            carry_over(ours, theirs, places)
