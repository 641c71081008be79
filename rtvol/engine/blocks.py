"""Rolling SIML: each full block of returns is replaced, once, by its weights at Chebyshev nodes.

SIML's cosines change with n, so no sum can be added to or taken from. But its m low frequencies are smooth
over a block, so a block's nodes stand for its returns at any n, k and start. Blocks double in size up a
binary tree, and a window is covered by the largest that are still smooth, with smaller ones at its ends.
"""

import math

import numpy as np

from rtvol.base.jit import kernel, vector_kernel
from rtvol.engine.grid import Grid
from rtvol.estimators.result import Fit, pair_fit
from rtvol.estimators.separating import SimlRule, siml, siml_fit

NODES = 32
SMALLEST = 64
_RADIANS = 20  # the most that the highest frequency may turn over one block

_ANGLES = np.pi * (np.arange(NODES) + 0.5) / NODES
_PLACES = (1 + np.cos(_ANGLES)) / 2


def _basis(places: np.ndarray) -> np.ndarray:
    """Each node's Lagrange polynomial (columns) at these places in (0, 1) (rows)."""
    degrees = np.arange(1, NODES)
    at_places = np.cos(np.outer(np.arccos(2 * places - 1), degrees))
    return (1 + 2 * at_places @ np.cos(np.outer(degrees, _ANGLES))) / NODES


_FROM_RETURNS = _basis((np.arange(SMALLEST) + 0.5) / SMALLEST)
_FROM_HALVES = _basis(np.concatenate((_PLACES, 1 + _PLACES)) / 2)


@kernel
def _block(tree: np.ndarray, start: int, size: int) -> np.ndarray:
    """Each block is kept in a ring, at the slot of its middle, which no other block shares."""
    return tree[(2 * start + size) // SMALLEST % len(tree)]


@vector_kernel
def _build(tree: np.ndarray, y: np.ndarray, origin: int, first: int, built: int, stop: int) -> int:
    """Make the blocks that end after `built` and lie within returns first..stop−1. Returns the new `built`."""
    start = max(built, -(-first // SMALLEST) * SMALLEST)
    while start + SMALLEST <= stop:
        block, end = _block(tree, start, SMALLEST), start + SMALLEST
        block[:] = 0.0
        for leg in range(2):
            for j in range(SMALLEST):
                step = y[start - origin + j + 1, leg] - y[start - origin + j, leg]
                for node in range(NODES):
                    block[leg, node] += step * _FROM_RETURNS[j, node]
        size = 2 * SMALLEST
        while end % size == 0 and end - size >= first:
            block = _block(tree, end - size, size)
            block[:] = 0.0
            for half in range(2):
                child = _block(tree, end - size + half * (size // 2), size // 2)
                for leg in range(2):
                    for j in range(NODES):
                        for node in range(NODES):
                            block[leg, node] += child[leg, j] * _FROM_HALVES[half * NODES + j, node]
            size *= 2
        start = built = end
    return built


@kernel
def _cover(tree: np.ndarray, y: np.ndarray, origin: int, first: int, stop: int, largest: float) -> np.ndarray:
    """Rows of places, asset weights and hedge weights that stand for the returns first..stop−1."""
    most = stop - first if largest < SMALLEST else NODES * (int(2 * (stop - first) / largest) + 64) + 2 * SMALLEST
    points, count, start = np.empty((3, most)), 0, first
    while start < stop:
        size = SMALLEST // 2
        while start % (2 * size) == 0 and start + 2 * size <= stop and 2 * size <= largest:
            size *= 2
        if size < SMALLEST:
            points[0, count] = start - first + 0.5
            for leg in range(2):
                points[1 + leg, count] = y[start - origin + 1, leg] - y[start - origin, leg]
            start, count = start + 1, count + 1
            continue
        block = _block(tree, start, size)
        for node in range(NODES):
            points[0, count] = start - first + size * _PLACES[node]
            points[1, count], points[2, count] = block[0, node], block[1, node]
            count += 1
        start += size
    return points[:, :count].copy()


@vector_kernel
def _moments(points: np.ndarray, n: int, m: int) -> tuple[float, float, float]:
    """(1/m) Σ z_k z_k′, with cos((2k − 1)θ) from the three-term recurrence in k."""
    places, assets, hedges = points[0], points[1], points[2]
    now, before, twice = np.empty(len(places)), np.empty(len(places)), np.empty(len(places))
    for i in range(len(places)):
        now[i] = before[i] = math.cos(math.pi * places[i] / (2 * n + 1))
        twice[i] = 4 * now[i] * now[i] - 2
    asset = cross = hedge = 0.0
    for _ in range(m):
        z_asset = z_hedge = 0.0
        for i in range(len(places)):
            z_asset += assets[i] * now[i]
            z_hedge += hedges[i] * now[i]
            before[i] = twice[i] * now[i] - before[i]
        now, before = before, now
        asset, cross, hedge = asset + z_asset * z_asset, cross + z_asset * z_hedge, hedge + z_hedge * z_hedge
    scale = 2 * n / (n + 0.5) / m
    return asset * scale, cross * scale, hedge * scale


class RollingSiml:
    """One window's SIML. An update costs O(new points + m²). The blocks depend on the data alone."""

    doubt: str | None = None

    def __init__(self, rule: SimlRule) -> None:
        self._rule, self._revision = rule, 0
        self._tree = np.empty((0, 2, NODES))
        self._first = self._built = 0

    def fit(self, grid: Grid, first: int, start: int) -> Fit:
        if grid.revision != self._revision:
            self._revision, self._built = grid.revision, 0
        n = max(grid.size - first - 1, 0)
        m = self._rule.frequencies(n)
        largest = _RADIANS * n / (math.pi * m)
        if largest < SMALLEST and m > 256:  # too many frequencies for any block to be smooth
            return pair_fit(siml(grid.y[first : grid.size], m=m), 0, 1)
        first, slots = first + grid.origin, 2 * n // SMALLEST + 4
        if first < self._first or not slots <= len(self._tree) <= 8 * slots:
            self._tree, self._built = np.empty((slots * 3 // 2, 2, NODES)), 0
        self._first = first
        self._built = _build(self._tree, grid.y, grid.origin, first, self._built, first + n)
        return siml_fit(_moments(_cover(self._tree, grid.y, grid.origin, first, first + n, largest), n, m), m)
