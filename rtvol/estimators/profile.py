"""How variance is spread along a sample, read from a fixed number of blocks so that the cost is flat in n."""

import math

import numpy as np

from rtvol.base.jit import kernel, stage, vector_stage
from rtvol.estimators.intervals import Moments

BLOCKS = 256
_AVERAGED = 8  # prices averaged at each block edge, to damp noise
_NEIGHBOURS = 12  # blocks on each side that tell a block's local variance
_JUMP_SIZE = 5.5  # local standard deviations


@kernel
def block_returns(y: np.ndarray) -> np.ndarray:
    """Returns between locally averaged prices at evenly spaced points: shape (2, blocks)."""
    n = len(y) - 1
    blocks = max(min(BLOCKS, n // 2), 1)
    width = max(min(_AVERAGED, n // (2 * blocks)), 1)
    returns = np.empty((2, blocks))
    before_asset = before_hedge = 0.0
    for edge in range(blocks + 1):
        start = edge * (n + 1 - width) // blocks
        asset = hedge = 0.0
        for i in range(start, start + width):
            asset += y[i, 0] - y[0, 0]
            hedge += y[i, 1] - y[0, 1]
        if edge:
            returns[0, edge - 1] = (asset - before_asset) / width
            returns[1, edge - 1] = (hedge - before_hedge) / width
        before_asset, before_hedge = asset, hedge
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


@kernel
def jump_variation(returns: np.ndarray) -> tuple[float, float]:
    """The sum of squares of the block returns that are jumps, and of all of them.

    A jump stands out from the mean absolute return both of its neighbours and of the whole sample.
    Prices that rest and then move by one tick are not jumps, so only blocks that moved set the scale.
    """
    blocks = len(returns)
    total = size = 0.0
    moved = 0
    for value in returns:
        total += value * value
        size += abs(value)
        moved += value != 0
    jumps = 0.0
    limit = _JUMP_SIZE * math.sqrt(math.pi / 2)
    for i in range(blocks):
        if moved < 16 or abs(returns[i]) <= limit * (size - abs(returns[i])) / (moved - 1):
            continue
        near, count = 0.0, 0
        for j in range(max(i - _NEIGHBOURS, 0), min(i + _NEIGHBOURS + 1, blocks)):
            if abs(j - i) > 1:
                near += abs(returns[j])
                count += 1
        # A lone outlier among the averaged prices is undone by the next block; a jump is not.
        lasting = returns[i]
        for j in (i - 1, i + 1):
            if 0 <= j < blocks and returns[j] * returns[i] < 0:
                lasting += returns[j]
        if abs(returns[i]) > limit * near / count and lasting / returns[i] > 0.4:
            jumps += returns[i] ** 2
    return jumps, total
