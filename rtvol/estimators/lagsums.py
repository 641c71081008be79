"""Sums over all scales up to M in O(1) a point, the raw material of every multi-scale estimator.

With Q_K = Σ_i (Y_i − Y_{i−K})(Y_i − Y_{i−K})′, a rung holds Σ_{K≤M} Q_K and Σ_{K≤M} K·Q_K. A point's terms come
from the sum of the M prices behind it, and their sum weighted by lag. Those are differences of running totals,
which neighbouring rungs share.
"""

import math

import numpy as np

from rtvol.base.jit import inlined, kernel, stage, vector_stage

# Columns of a rung's sums. PLAIN and WEIGHTED each start three: asset, cross, hedge.
PLAIN, WEIGHTED = 0, 3
# With d_h the cross-autocovariance of returns at lag h minus that at −h: Σ_{h<M} h·d_h.
LEAD_MOMENT = 6
WIDTH = 7

LADDER = np.rint(2.0 ** (np.arange(1, 41) / 2)).astype(np.int64)  # 1, 2, 3, 4, 6, 8, 11, 16, ...

HEAD, TAIL = 1, -1  # at a window's head a point is paired with those before it, and at its tail with those after

# Totals start afresh in each frame, about its first point. Rounding grows as the cube of a frame's length over a rung's
# M, so a frame is only so many times its widest M, and serves only rungs within this factor of that.
_FRAME, _KIN = 4, 16
_SHORTEST_FRAME = 256
_PRICE, _TOTAL, _TOTALS = 0, 2, 4  # a frame's rows. Each starts two: asset, hedge


def nearest_rung(bandwidth: float) -> int:
    """The ladder's M nearest to `bandwidth` in ratio, and at least 2."""
    return max(round(2.0 ** (round(2 * math.log2(bandwidth)) / 2)), 2)


@stage
def _lay_out(frame: np.ndarray, y: np.ndarray, start: int, side: int, before: int, count: int, least: int) -> None:
    """`count` points from `start` on, after the `before` that lead to it. Those below `least` repeat that one."""
    centre_a, centre_h = y[start, 0], y[start, 1]
    a = h = aa = hh = 0.0
    for place in range(before + count):
        at, row = np.uint64(place), np.uint64(max(start + side * (place - before), least))
        u, v = y[row, 0] - centre_a, y[row, 1] - centre_h
        aa, hh = aa + a, hh + h
        frame[_PRICE, at], frame[_TOTAL, at], frame[_TOTALS, at] = u, a, aa
        frame[_PRICE + 1, at], frame[_TOTAL + 1, at], frame[_TOTALS + 1, at] = v, h, hh
        a, h = a + u, h + v


@vector_stage
def _add_products(sums: np.ndarray, frame: np.ndarray, first: int, count: int, scale: int, side: int) -> None:
    """(a − b)² is 2a(a − b) + b² − a². Over a frame those last two cancel, but for what `_add_edge` adds."""
    m, lags = float(scale), scale * (scale + 1) / 2
    p0 = p1 = p2 = w0 = w1 = w2 = moment = 0.0
    for place in range(first, first + count):
        at, near, far = np.uint64(place), np.uint64(place - 1), np.uint64(place - scale)
        u, v, far_a, far_h = frame[_PRICE, at], frame[_PRICE + 1, at], frame[_TOTAL, far], frame[_TOTAL + 1, far]
        a, h = m * u - (frame[_TOTAL, at] - far_a), m * v - (frame[_TOTAL + 1, at] - far_h)
        ka = lags * u - (frame[_TOTALS, at] - frame[_TOTALS, far] - m * far_a)
        kh = lags * v - (frame[_TOTALS + 1, at] - frame[_TOTALS + 1, far] - m * far_h)
        p0, p1, p2 = p0 + u * a, p1 + (u * h + v * a), p2 + v * h
        w0, w1, w2 = w0 + u * ka, w1 + (u * kh + v * ka), w2 + v * kh
        step_a, step_h = u - frame[_PRICE, near], v - frame[_PRICE + 1, near]
        moment += step_a * (m * (v - frame[_PRICE + 1, far]) - h) - step_h * (m * (u - frame[_PRICE, far]) - a)
    for column, value in enumerate((2 * p0, p1, 2 * p2, 2 * w0, w1, 2 * w2, side * moment)):
        sums[column] += side * value


@vector_stage
def _add_edge(sums: np.ndarray, frame: np.ndarray, first: int, count: int, nearest: int, scale: int, sign: int) -> None:
    """The squares of these prices, for each of their pairs that would cross an edge. `nearest` is the one beside it."""
    p0 = p1 = p2 = w0 = w1 = w2 = 0.0
    for place in range(first, first + count):
        at, inside = np.uint64(place), abs(np.int32(place - nearest))
        u, v = frame[_PRICE, at], frame[_PRICE + 1, at]
        pairs = scale - float(inside)
        lags = pairs * (scale + 1.0 + inside) / 2
        p0, p1, p2 = p0 + pairs * u * u, p1 + pairs * u * v, p2 + pairs * v * v
        w0, w1, w2 = w0 + lags * u * u, w1 + lags * u * v, w2 + lags * v * v
    for column, value in enumerate((p0, p1, p2, w0, w1, w2)):
        sums[column] += sign * value


@inlined
def _add_frame(sums: np.ndarray, frame: np.ndarray, first: int, count: int, scale: int, side: int, opens: bool) -> None:
    _add_products(sums, frame, first, count, scale, side)
    _add_edge(sums, frame, first + count - scale, scale, first + count - 1, scale, -side)
    if opens:  # the window's first points were paired with repeats of the very first
        _add_edge(sums, frame, first, min(scale, count), first, scale, -side)
    else:
        _add_edge(sums, frame, first - scale, scale, first - 1, scale, side)


@kernel
def add_points(
    sums: np.ndarray, scales: np.ndarray, y: np.ndarray, first: int, stop: int, side: int, afresh: bool
) -> None:
    """Add points first..stop−1 at the HEAD, or take them out at the TAIL, for each rung whose scale is not zero.

    `afresh` says that a window begins with them. Else each must have as many points to be paired with as its scale.
    """
    low, high, left = 0, _KIN, len(scales)
    while left:
        widest = left = len(scales) * 0  # for a literal 0, numba would compile each stage once more
        for scale in scales:
            widest = scale if widest < scale <= high else widest
            left += scale > high
        if widest > low:
            length = min(max(_FRAME * widest, _SHORTEST_FRAME), stop - first + 1)
            frame = np.empty((6, widest + length))
            for done in range(0, stop - first, length):
                count = min(length, stop - first - done)
                start = first + done if side == HEAD else stop - 1 - done
                _lay_out(frame, y, start, side, widest, count, first * afresh)
                for rung in range(len(scales)):
                    if low < scales[rung] <= high:
                        _add_frame(sums[rung], frame, widest, count, scales[rung], side, afresh & (done == 0))
        low, high = high, high * _KIN


def lag_sums(y: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The sums of a two-column sample, a row for each M in `scales`. M = 0 gives zeros."""
    sums = np.zeros((len(scales), WIDTH))
    add_points(sums, scales, y, 0, len(y), HEAD, True)
    return sums


@kernel
def band_weights(n: int, first: int, last: int) -> tuple[float, float]:
    """α and β that make Σ (α + βK) Q_K over K = first..last unbiased under white noise."""
    count, mean = float(last - first + 1), (first + last) / 2
    variance, terms = (count * count - 1) / 12, n + 1 - mean
    # Under the weights n − K + 1, the scales have this mean and variance.
    centre, spread = mean - variance / terms, variance - (variance / terms) ** 2
    slope = n / (count * terms * spread)
    return -slope * centre, slope


@kernel
def band_estimate(below: np.ndarray, upto: np.ndarray, n: int, first: int, last: int) -> tuple[float, float, float]:
    """MSRV on scales first..last, from the rungs at first − 1 and at last."""
    alpha, beta = band_weights(n, first, last)
    return (
        alpha * (upto[PLAIN] - below[PLAIN]) + beta * (upto[WEIGHTED] - below[WEIGHTED]),
        alpha * (upto[PLAIN + 1] - below[PLAIN + 1]) + beta * (upto[WEIGHTED + 1] - below[WEIGHTED + 1]),
        alpha * (upto[PLAIN + 2] - below[PLAIN + 2]) + beta * (upto[WEIGHTED + 2] - below[WEIGHTED + 2]),
    )
