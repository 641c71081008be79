"""Stage 1: every name's pre-averaged returns on one clock grid, and how much of each is the market's true move."""

import math
from typing import Any, NamedTuple

import numpy as np

from rtvol.base.jit import kernel, stage
from rtvol.base.times import MINUTE, SECOND, ceil_to
from rtvol.estimators.freezes import SHORTEST_HALT

_STEPS = [SECOND // 10, SECOND // 5, SECOND // 2, *(count * SECOND for count in (1, 2, 5, 10, 15, 30, 60))]
_STEPS_WANTED, MOST_STEPS = 1440, 4096
_WIDTHS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128])  # coarse, so that one name seldom changes it
_TICKS_A_WIDTH, _FEWEST_RETURNS = 2.5, 30
_HALT_WAITS, _HALT_WIDTHS = 12.0, 4.0  # a wait past both is a halt, and its move is no part of the correlation
_MOSTLY_MOVING, _UNCHANGED = 0.25, 1e-12  # a name that moves in fewer of its steps is a last price, sent again
_LONE, _COMPANY = 8.0, 4.0  # standard deviations of a jump, and of a move that keeps it company
# A step's mean of k ticks at random times adds 1/5k to its return's variance, and its wait strays by 1/6k, squared.
_STRAY_NOISE = 1.2


class Means(NamedTuple):
    """Each name's mean stamp and mean level in each step, in rows `firsts` to `stops`. Steps end at multiples."""

    firsts: np.ndarray
    stops: np.ndarray
    stamps: np.ndarray
    levels: np.ndarray
    step: int


class Panel(NamedTuple):
    """`returns` has a row for each name, the latest return last. Each spans `width` steps.

    Attributes:
        seen: the share of the market's moves that a name's ticks catch.
        noise: the mean square that noise adds to its returns.
        cut: whether a halt or a lone jump was left out of it.
    """

    returns: np.ndarray
    width: int
    seen: np.ndarray
    noise: np.ndarray
    cut: np.ndarray


class Grid(NamedTuple):
    """`places` has each step's from the `first` on, or −1 where nothing trades, as in a close.

    `counts` are of each name's steps with a tick; for a `sticky` name, with a move.
    """

    first: int
    places: np.ndarray
    counts: np.ndarray
    sticky: np.ndarray

    @property
    def steps(self) -> int:
        return int(self.places.max(initial=-1)) + 1

    @property
    def spacing(self) -> float:
        """The typical name's steps from one tick to the next."""
        return self.steps / float(np.median(self.counts[self.counts > 0])) if self.counts.any() else 1.0


def step_for(span: int) -> int:
    if span > MOST_STEPS * MINUTE:
        return ceil_to(span // MOST_STEPS, MINUTE)
    return max((step for step in _STEPS if step * _STEPS_WANTED <= span), default=_STEPS[0])


def width_for(spacing: float, least: float, steps: int) -> int:
    """Wide enough for a few of the typical name's ticks, and for `least` steps, if that leaves enough returns."""
    wanted = _WIDTHS[np.argmin(np.abs(np.log(_WIDTHS / max(_TICKS_A_WIDTH * spacing, least))))]
    return int(min(wanted, _WIDTHS[max(int(_WIDTHS.searchsorted(steps / _FEWEST_RETURNS, "right")) - 1, 0)]))


@kernel
def _count(means: Any, first: int, used: np.ndarray, counts: np.ndarray, sticky: np.ndarray) -> None:
    firsts, stops, stamps, levels, step = means
    for name in range(len(firsts)):
        moves = 0
        for row in range(firsts[name], stops[name]):
            if 0 <= (stamps[row] - 1) // step - first < len(used):
                used[(stamps[row] - 1) // step - first] = 1
                counts[name] += 1
                # Not from a row before the window, which a restart may have trimmed.
                moves += counts[name] > 1 and abs(levels[row] - levels[row - 1]) > _UNCHANGED
        if moves < _MOSTLY_MOVING * counts[name]:
            counts[name], sticky[name] = moves, True


def grid_of(means: Means, start: int, end: int, most: int = MOST_STEPS) -> Grid:
    first, names = -(-start // means.step), len(means.firsts)
    used, counts, sticky = (
        np.zeros(max(end // means.step - first, 0), np.int64),
        np.zeros(names, np.int64),
        np.zeros(names, bool),
    )
    _count(tuple(means), first, used, counts, sticky)
    if used.sum() > most:
        return grid_of(means, (first + int(np.flatnonzero(used)[-most])) * means.step, end)
    return Grid(first, np.cumsum(used) * used - 1, counts, sticky)


@stage
def _caught(wait: float, width: int) -> float:
    """The share of the moves within a wait that survives when it is bridged by a straight line."""
    if width == 1:  # a busy name's mean stamps stray a little, which is noise and no loss
        return 1 / max(np.rint(wait), 1.0)
    return math.sqrt((2 * width * width + 1) / (2 * width * width + max(wait, 1.0) ** 2))


@stage
def _rest_from(means: Any, grid: Any, row: int, stop: int) -> tuple[int, int]:
    """The last row in the grid that repeats this one's price, and the steps up to it."""
    (_, _, stamps, levels, step), (first, places, _, _), last = means, grid, row
    end = (first + len(places)) * step
    while last + 1 < stop and stamps[last + 1] <= end and abs(levels[last + 1] - levels[row]) <= _UNCHANGED:
        last += 1
    return last, places[(stamps[last] - 1) // step - first] - places[(stamps[row] - 1) // step - first]


@stage
def _take_returns(path: np.ndarray, width: int, returns: np.ndarray) -> None:
    for column in range(len(returns)):
        stop, total = len(path) - (len(returns) - 1 - column) * width, 0.0
        for back in range(1, width + 1):
            total += path[stop - back] - path[stop - back - width]
        returns[column] = total / width


@kernel
def _preaverage(means: Any, grid: Any, width: int, path: np.ndarray, found: Any) -> None:
    """Each name's `path` joins its means by straight lines, and stays level through a halt."""
    (firsts, stops, stamps, levels, step), (first, places, counts, sticky) = means, grid
    (returns, seen, noise, cut), steps = found, len(path)
    for name in range(len(firsts)):
        halt = max(_HALT_WAITS * steps / max(counts[name], 1), _HALT_WIDTHS * width)
        before, level, height, last_move, bounce, spread, at, moves = np.nan, 0.0, 0.0, 0.0, 0.0, 0.0, 0, 0
        stray, repeats, rested, longest = 0.0, -1, 0, max(halt / _MOSTLY_MOVING, SHORTEST_HALT / step)
        for row in range(firsts[name], stops[name]):
            slot = (stamps[row] - 1) // step - first
            if not 0 <= slot < len(places) or (row <= repeats and (sticky[name] or rested > longest)):
                continue
            if repeats < row < stops[name] - 1 and abs(levels[row + 1] - levels[row]) <= _UNCHANGED:
                repeats, rested = _rest_from(means, grid, row, stops[name])
            now = places[slot] + ((stamps[row] - 1) % step + 1) / step - 1
            wait, move = now - before, levels[row] - level
            if wait <= halt:
                caught = _caught(wait, width)
                seen[name] += wait * caught
                spread += caught * min(3 * wait * wait / (width * width), 2.0)
                stray += (wait - np.rint(wait)) ** 2
                bounce, moves = bounce - move * last_move, moves + 1
            else:
                cut[name], wait, move = cut[name] or wait > halt, 1.0, 0.0
            while at < steps and at <= now:
                path[at] = height + move * (1 - (now - at) / wait)
                at += 1
            before, level, height, last_move = now, levels[row], height + move, move
        for rest in range(at, steps):
            path[rest] = height
        seen[name] = min(seen[name] / max(steps - 1, 1), 1.0)
        if width > 1:
            noise[name] = max(bounce, 0.0) / max(moves, 1) * spread / steps * 2 * width / 3
        else:  # as a share of the returns' mean square
            noise[name] = _STRAY_NOISE * stray / max(moves, 1)
        _take_returns(path, width, returns[name])


def panel_of(means: Means, grid: Grid, width: int) -> Panel:
    """Each return is the mean price over `width` steps less that over the `width` before."""
    names, steps = len(means.firsts), grid.steps
    returns = np.zeros((names, max(steps // width - 1, 0)))
    found = returns, np.zeros(names), np.zeros(names), np.zeros(names, bool)
    if returns.size:
        _preaverage(tuple(means), tuple(grid), width, np.zeros(steps), found)
        _trim_lone_jumps(returns, found[3])
        if width == 1:
            found[2][:] *= np.einsum("ij,ij->i", returns, returns) / returns.shape[1]
    return Panel(returns, width, *found[1:])


def _trim_lone_jumps(returns: np.ndarray, cut: np.ndarray) -> None:
    sizes = np.abs(returns)
    usual = 1.25 * sizes.sum(axis=1) / np.maximum(np.count_nonzero(sizes, axis=1), 1)
    jumpers = np.flatnonzero(sizes.max(axis=1) > _LONE * usual)
    for name in jumpers:  # or a large jump would set the scale that it is judged by
        usual[name] = 1.25 * np.mean(sizes[name], where=(sizes[name] > 0) & (sizes[name] <= _LONE * usual[name]))
    for name in jumpers:
        for column in np.flatnonzero(sizes[name] > _LONE * usual[name]):
            size = sizes[name, column] / usual[name]
            if np.count_nonzero(sizes[:, column] > max(_COMPANY, size / _COMPANY) * usual) == 1:
                # A jump shows in the returns that overlap this one too. The larger it is, the less is left of it.
                near, most = returns[name, max(column - 1, 0) : column + 2], _COMPANY * usual[name]
                beyond = np.abs(near) > most
                near[beyond], cut[name] = np.sign(near[beyond]) * most * _LONE / size, True
