"""What makes a sample unlike the steady trading that estimators assume: gaps, lone jumps, repeats, trends."""

import math

import numpy as np

from rtvol.base.jit import kernel, stage
from rtvol.base.times import HOUR, MINUTE
from rtvol.estimators.profile import block_edge, block_returns, is_jump, usual_move

# A gap is one return that takes a tenth of the sample's time (or an hour), and far longer than chance allows.
_GAP_SHARE, _SHORTEST_GAP, _GAP_WAITS = 0.1, 2 * MINUTE, 20
PROBES = 64
STICKY = 0.9  # a leg that is unchanged at this share of its ticks may be a last price sent again and again
MAYBE_STICKY = 0.8  # in the probes, which see only some of them
LARGE = 0.2  # of the rest of its leg's variance: a smaller jump cannot move a ratio by much
REACH = 8  # returns on each side in which the other leg may follow a jump: cleaning alone can delay one by four
LASTS = 8  # half of a lone jump must still be there over this part of the sample on each side, or it was a lag
ORDINARY = 4.0  # standard deviations within which a move is no jump
MOST_CUTS = 16
_TREND = 2.5  # standard deviations of a sample's net move, which chance reaches once in a hundred


@stage
def shortest_gap(span: int) -> float:
    return min(max(_GAP_SHARE * span, _SHORTEST_GAP), HOUR)


@stage
def is_gap(wait: int, span: int, n: int) -> bool:
    return wait >= shortest_gap(span) and wait * (n - 1.0) >= _GAP_WAITS * float(span - wait)


@stage
def gap_stride(elapsed: np.ndarray) -> int:
    """The points in half of the shortest gap, at the usual pace."""
    span = elapsed[-1] - elapsed[0]
    return int((len(elapsed) - 1) * min(shortest_gap(span) / max(span, 1), 1.0) / 2) + 1


@kernel
def next_gap(elapsed: np.ndarray, after: int) -> int:
    """The first point from `after` on that a gap follows, or −1. Stretches too brief to hold one are stepped over."""
    n, span, stride = len(elapsed) - 1, elapsed[-1] - elapsed[0], gap_stride(elapsed)
    for start in range(after, n if n >= _GAP_WAITS else 0, stride):
        stop = min(start + stride, n)
        if is_gap(elapsed[stop] - elapsed[start], span, n):
            for i in range(start, stop):
                if is_gap(elapsed[i + 1] - elapsed[i], span, n):
                    return i
    return -1


@kernel
def still_shares(y: np.ndarray) -> tuple[float, float]:
    """The share of each leg's returns that are zero, from an even spread of them."""
    n, asset, hedge = len(y) - 1, 0, 0
    probes = min(n, PROBES)
    for probe in range(probes):
        i = probe * n // probes
        asset += y[i + 1, 0] == y[i, 0]
        hedge += y[i + 1, 1] == y[i, 1]
    return asset / max(probes, 1), hedge / max(probes, 1)


@kernel
def next_lone_jump(blocks: np.ndarray, n: int, after: int) -> tuple[int, int]:
    """The blocks about the first large jump in one leg alone, from the block `after` on; or −1.

    `blocks` are the `block_returns` of n returns.
    """
    count = blocks.shape[1]
    reach, usual = max(REACH * count // max(n, 1), 1), (usual_move(blocks[0]), usual_move(blocks[1]))
    for i in range(after, count):
        for leg in range(2):
            if not is_jump(blocks[leg], i, usual[leg]):
                continue
            first, stop = max(i - reach, after), min(i + reach + 1, count)
            asset = hedge = asset_var = cov = hedge_var = 0.0
            for j in range(count):
                a, h = blocks[0, j], blocks[1, j]
                if first <= j < stop:
                    asset, hedge = asset + a, hedge + h
                else:
                    asset_var, cov, hedge_var = asset_var + a * a, cov + a * h, hedge_var + h * h
            ordinary, expected = ORDINARY**2 * (stop - first) / count, cov / hedge_var * hedge if hedge_var else 0.0
            if leg == 0:
                lone = hedge * hedge < ordinary * hedge_var and abs(asset - expected) > abs(asset) / 2
            else:  # an asset that hardly follows its hedge has not failed to
                lone = abs(asset) < abs(expected) / 2 and (asset - expected) ** 2 > ordinary * (
                    asset_var - cov * cov / hedge_var
                )
                lone = lone and asset * asset < ordinary * asset_var
            if lone and (hedge * hedge > LARGE * hedge_var if leg else asset * asset > LARGE * asset_var):
                ratio, lasting = cov / hedge_var if hedge_var else 0.0, 0.0
                for j in range(max(first - count // LASTS, 0), min(stop + count // LASTS, count)):
                    lasting += blocks[0, j] - ratio * blocks[1, j]
                if lasting / (asset - expected) > 0.5:
                    return first, stop
    return -1, 0


@kernel
def is_trending(blocks: np.ndarray) -> bool:
    trending = True
    for leg in range(2):
        net = squares = 0.0
        for move in blocks[leg]:
            net, squares = net + move, squares + move * move
        trending = trending and net * net > _TREND**2 * squares
    return trending


def gaps_in(elapsed: np.ndarray) -> list[int]:
    found = [next_gap(elapsed, 0)]
    while found[-1] >= 0:
        found.append(next_gap(elapsed, found[-1] + 1))
    return found[:-1]


def lone_jumps_in(y: np.ndarray) -> list[tuple[int, int]]:
    """The points that each lies between."""
    blocks, n, found, after = block_returns(y), len(y) - 1, list[tuple[int, int]](), 0
    while len(found) < MOST_CUTS and (jump := next_lone_jump(blocks, n, after))[0] >= 0:
        first, after = jump
        found.append((block_edge(n, first)[0], sum(block_edge(n, after)) - 1))
    return found


def _are_uneven(sizes: np.ndarray) -> bool:
    """Whether fewer than half are within a tenth of their median."""
    ordered = np.sort(sizes)
    median = (ordered[len(sizes) // 2] + ordered[(len(sizes) - 1) // 2]) / 2
    return bool(2 * np.count_nonzero(np.abs(sizes - median) <= 0.1 * median) < len(sizes))


def moved_points(y: np.ndarray) -> np.ndarray | None:
    """The refresh points that would be left if a sticky leg's repeated prices had never come; None if there is none.

    A price that moves by one step at a time is a quote that was truly unchanged, and its repeats are news.
    """
    steps, sticky = np.diff(y, axis=0), []
    for leg in range(2):
        moves = np.flatnonzero(steps[:, leg])
        sizes = np.abs(steps[moves, leg])
        if 2 <= len(moves) <= (1 - STICKY) * len(steps) and _are_uneven(sizes):
            sticky.append(moves + 1)
    if len(sticky) < 2:
        return sticky[0] if sticky else None
    points = [max(sticky[0][0], sticky[1][0])]
    while points[-1] < min(sticky[0][-1], sticky[1][-1]):
        points.append(max(moves[moves.searchsorted(points[-1], "right")] for moves in sticky))
    return np.array(points)


def is_news(move: float, variance: float) -> bool:
    return abs(move) > ORDINARY * math.sqrt(variance)
