"""Stage 1: the candidates, which are MSRV estimates on a ladder of bandwidths, and how they vary together."""

import math
from functools import cache

import numpy as np

from rtvol.base.jit import kernel, stage, vector_stage
from rtvol.estimators.lagsums import LADDER, band_estimate

FEWEST = 20  # returns: with fewer, the ladder has too few rungs to tell noise from signal
WIDEST = 4096  # past this, a rung's trail no longer fits the processor's cache
_PER_ROOT_N = 6.0  # the best M is 3.7·√(n·noise ratio), so this covers noise above the signal itself
_FEWEST_SPANS = 4  # of a bandwidth in the sample, or its estimate has no precision left
_FIRST_SKIPPING = 3  # the rung of M = 4: narrower ones have no scale to spare
_SKIPPED_BEHIND = 9  # rungs, so a candidate leaves out the narrowest 1/23 of its scales, where dependent noise lies

MOST_RUNGS = int(LADDER.searchsorted(WIDEST, "right"))
LOG_BANDWIDTHS = np.log(LADDER[1:MOST_RUNGS])  # candidate k is the rung k + 1
# For each rung, the rung whose scales it leaves out; −1 for none.
_SKIPPED = np.array([-1 if rung < _FIRST_SKIPPING else max(rung - _SKIPPED_BEHIND, 0) for rung in range(MOST_RUNGS)])
# The planes of a table of spreads: the three terms of `intervals.Spread`, and the noise at the sample's ends.
SIGNAL, CROSS, NOISE, ENDS = range(4)

Terms = tuple[float, float, float]


@stage
def reach(n: int) -> float:
    """The widest bandwidth worth having for n returns."""
    return min(_PER_ROOT_N * math.sqrt(n), n / _FEWEST_SPANS, WIDEST + 0.4096)


@kernel
def rung_count(n: int) -> int:
    count, widest = 0, reach(n)
    while LADDER[count] < widest:
        count += 1
    return count


@cache
def overlaps() -> np.ndarray:
    """Inner products of the candidates' weights on autocovariances, and of their differences.

    Entry [:, k, l] gives the covariance of candidates k and l, in the planes SIGNAL (× n), CROSS, NOISE (/ n), ENDS.
    """
    beyond = np.zeros((MOST_RUNGS - 1, WIDEST + 2))
    for rung in range(1, MOST_RUNGS):
        below = _SKIPPED[rung]
        scales = np.arange(LADDER[below] + 1 if below >= 0 else 1, LADDER[rung] + 1)
        beyond[rung - 1, scales - 1] = (scales - scales.mean()) / (len(scales) * scales.var())
    beyond = np.cumsum(beyond[:, ::-1], axis=1)[:, ::-1]
    on_lags = np.cumsum(beyond[:, ::-1], axis=1)[:, ::-1]
    both = np.hstack((on_lags[:, :0:-1], on_lags))
    shapes = [np.diff(both, order, axis=1) for order in range(3)] + [math.sqrt(2) * beyond]
    return np.array([np.einsum("kh,lh->kl", shape, shape) for shape in shapes])


@stage
def spreads_at(n: int, count: int, unit: np.ndarray) -> np.ndarray:
    """`overlaps` scaled to n returns: shape (3, candidates, candidates)."""
    spreads = np.empty((3, count, count))
    for k in range(count):
        usable = 1 / (n - 0.5 * LADDER[k + 1])  # returns near the ends enter fewer terms
        for j in range(k, count):
            spreads[SIGNAL, k, j] = spreads[SIGNAL, j, k] = unit[SIGNAL, k, j] * usable
        for j in range(count):
            spreads[CROSS, k, j] = unit[CROSS, k, j]
            spreads[NOISE, k, j] = unit[NOISE, k, j] * n + unit[ENDS, k, j]
    return spreads


@stage
def candidates(sums: np.ndarray, n: int) -> np.ndarray:
    """Rows of the asset's, the cross and the hedge's moment, with a column for each candidate."""
    moments, nothing = np.empty((3, len(sums) - 1)), np.zeros(sums.shape[1])
    for rung in range(1, len(sums)):
        below = _SKIPPED[rung]
        first = LADDER[below] + 1 if below >= 0 else 1
        estimate = band_estimate(sums[below] if below >= 0 else nothing, sums[rung], n, first, LADDER[rung])
        moments[0, rung - 1], moments[1, rung - 1], moments[2, rung - 1] = estimate
    return moments


@stage
def presences(n: int, count: int) -> np.ndarray:
    """From 0 to 1 as the reach passes a candidate by half its bandwidth, so that its joining moves nothing."""
    present, widest = np.empty(count), reach(n)
    for k in range(count):
        present[k] = min(max(2 * (widest / LADDER[k + 1] - 1), 0.0), 1.0) if k else 1.0
    return present


@vector_stage
def shared_spread(spreads: np.ndarray, weights: np.ndarray) -> Terms:
    """The Spread of a weighted sum of the candidates."""
    signal = cross = noise = 0.0
    for k in range(len(weights)):
        for j in range(len(weights)):
            weight = weights[k] * weights[j]
            signal += weight * spreads[SIGNAL, k, j]
            cross += weight * spreads[CROSS, k, j]
            noise += weight * spreads[NOISE, k, j]
    return signal, cross, noise


@vector_stage
def gap_variances(spreads: np.ndarray, j: int, sizes: Terms, into: np.ndarray) -> None:
    """The variance of candidate j less each narrower one. `sizes` is what multiplies each term of a Spread."""
    own = sizes[0] * spreads[SIGNAL, j, j] + sizes[1] * spreads[CROSS, j, j] + sizes[2] * spreads[NOISE, j, j]
    for k in range(j):
        into[k, j] = (
            own
            + sizes[0] * (spreads[SIGNAL, k, k] - 2 * spreads[SIGNAL, j, k])
            + sizes[1] * (spreads[CROSS, k, k] - 2 * spreads[CROSS, j, k])
            + sizes[2] * (spreads[NOISE, k, k] - 2 * spreads[NOISE, j, k])
        )


@stage
def mean(weights: np.ndarray, values: np.ndarray) -> float:
    total = 0.0
    for k in range(len(weights)):
        total += weights[k] * values[k]
    return total
