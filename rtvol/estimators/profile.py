"""How variance is spread along a sample, read from a fixed number of blocks so that the cost is flat in n."""

import math

import numpy as np

from rtvol.base.jit import inlined, kernel, shared, stage, vector_stage
from rtvol.estimators.intervals import Moments

BLOCKS = 256
_AVERAGED = 8  # prices averaged at each block edge, to damp noise
_NEIGHBOURS = 12  # blocks on each side that tell a block's local variance
_LIMIT = 5.5 * math.sqrt(math.pi / 2)  # mean absolute returns in 5.5 standard deviations, which chance never reaches
_FEWEST_MOVES = 16  # blocks: fewer give no scale to judge by
_LASTING = 0.4  # of a jump that must be left after the blocks beside it


@shared
def _layout(n: int) -> tuple[int, int]:
    blocks = max(min(BLOCKS, n // 2), 1)
    return blocks, max(min(_AVERAGED, n // (2 * blocks)), 1)


def block_edge(n: int, edge: int) -> tuple[int, int]:
    """The first of the points that are averaged at this edge of a block, and their number."""
    blocks, width = _layout(n)
    return edge * (n + 1 - width) // blocks, width


@kernel
def block_returns(y: np.ndarray) -> np.ndarray:
    """Returns between locally averaged prices at evenly spaced points: shape (2, blocks)."""
    n = len(y) - 1
    blocks, width = _layout(n)
    returns, stride, extra = np.empty((2, blocks)), (n + 1 - width) // blocks, (n + 1 - width) % blocks
    start = carried = 0
    before_asset = before_hedge = 0.0
    for edge in range(blocks + 1):
        asset = hedge = 0.0
        for i in range(np.uint64(start), np.uint64(start + width)):
            asset += y[i, 0] - y[0, 0]
            hedge += y[i, 1] - y[0, 1]
        if edge:
            returns[0, edge - 1] = (asset - before_asset) / width
            returns[1, edge - 1] = (hedge - before_hedge) / width
        before_asset, before_hedge, start, carried = asset, hedge, start + stride, carried + extra
        if carried >= blocks:  # as `block_edge`, without a division for each
            start, carried = start + 1, carried - blocks
    return returns


@vector_stage
def _clustering(first: np.ndarray, second: np.ndarray) -> float:
    """∫σ₁²σ₂² / (∫σ₁² ∫σ₂²), from products of squared returns two to five blocks apart.

    Leaving out a block's own square keeps a jump from counting as quarticity, and leaving out
    the next block keeps out the noise that the two share.
    """
    blocks = len(first)
    total_first = total_second = own = products = 0.0
    count = 0
    for i in range(blocks):
        total_first += first[i]
        total_second += second[i]
        own += first[i] * second[i]
    for gap in range(2, min(6, blocks)):
        later_first, later_second = first[gap:], second[gap:]
        for i in range(blocks - gap):
            products += first[i] * later_second[i] + second[i] * later_first[i]
        count += 2 * (blocks - gap)
    if count == 0 or products == 0:
        return 1.0
    apart = max(total_first * total_second - own, products) / (blocks * (blocks - 1))
    return max(products / count / apart, 1.0)


@stage
def block_unevenness(returns: np.ndarray, ratio: float) -> Moments:
    squares = np.empty((3, returns.shape[1]))
    asset, residual, hedge = squares[0], squares[1], squares[2]
    for i in range(len(asset)):
        a, h = returns[0, i], returns[1, i]
        asset[i], residual[i], hedge[i] = a * a, (a - ratio * h) * (a - ratio * h), h * h
    return _clustering(asset, asset), _clustering(residual, hedge), _clustering(hedge, hedge)


@kernel
def unevenness(y: np.ndarray, ratio: float) -> Moments:
    """The factors by which varying volatility widens the asset's, the slope's and the hedge's variance."""
    return block_unevenness(block_returns(y), ratio)


@vector_stage
def usual_move(returns: np.ndarray) -> tuple[float, int]:
    """The sum of absolute returns, and how many blocks moved at all.

    Prices that rest and then move by one tick are not jumps, so only blocks that moved set the scale.
    """
    size, moved = 0.0, 0
    for i in range(len(returns)):
        size += abs(returns[i])
        moved += returns[i] != 0
    return size, moved


@inlined
def is_jump(returns: np.ndarray, i: int, usual: tuple[float, int]) -> bool:
    """A jump stands out from the mean absolute return both of the whole sample and of its neighbours."""
    (size, moved), own = usual, abs(returns[i])
    return moved >= _FEWEST_MOVES and own * (moved - 1) > _LIMIT * (size - own) and _stands_out(returns, i)


@stage
def _stands_out(returns: np.ndarray, i: int) -> bool:
    near, count, lasting = 0.0, 0, returns[i]
    for j in range(max(i - _NEIGHBOURS, 0), min(i + _NEIGHBOURS + 1, len(returns))):
        if abs(j - i) > 1:
            near += abs(returns[j])
            count += 1
        elif returns[j] * returns[i] < 0:  # a lone outlier among the averaged prices is undone by the next block
            lasting += returns[j]
    return abs(returns[i]) > _LIMIT * near / count and lasting / returns[i] > _LASTING


@stage
def jump_variation(returns: np.ndarray) -> float:
    """The sum of squares of the block returns that are jumps."""
    usual, jumps = usual_move(returns), 0.0
    for i in range(len(returns)):
        if is_jump(returns, i, usual):
            jumps += returns[i] * returns[i]
    return jumps
