"""Stage 4, for the pair: the slope of the asset on the hedge. Nothing is shrunk toward 1 or any other ratio."""

import math
from typing import NamedTuple

import numpy as np

from rtvol.base.jit import stage
from rtvol.estimators.auto.bias import bias_left, squared_biases, step_wider
from rtvol.estimators.auto.diagnosis import noise_under
from rtvol.estimators.auto.ladder import CROSS, LOG_BANDWIDTHS, NOISE, SIGNAL, Terms, gap_variances, mean, shared_spread
from rtvol.estimators.auto.weights import choose
from rtvol.estimators.intervals import Moments, product_variance, residual_moments

_SLACK, _SHORT_SLACK = 1.65, 5.0  # as for a variance, but more: a lag that is too small to see biases a slope
_LEAST_HEDGE = 0.05  # of the hedge's variance: a candidate's own may be near zero or negative by chance
_FASTEST_FALL = 0.55  # of the residual variance from rung to rung; pure noise falls by 0.5, so faster is luck
_CAUTION = 1.0  # standard deviations added to a candidate's estimated risk, so that luck does not win
_HEAVY_TAILS = 6.0  # over its degrees of freedom, widens a gap whose variance is itself estimated, as Student's t does
_DISCOUNT = 0.3  # risk is divided by this power of M: it still rises with M, unless the residual is mean-reverting
_FEWEST_DOF = 2.0

_DISCOUNTS = np.exp(-_DISCOUNT * LOG_BANDWIDTHS)


class Slope(NamedTuple):
    """`signal` and `noise` are the moments of the residual and the hedge. `bias` is squared, as `sampling` is."""

    ratio: float
    signal: Moments
    noise: Moments
    spread: Terms
    sampling: float
    bias: float
    dof: float
    weights: np.ndarray


@stage
def _mixed(weights: np.ndarray, moments: np.ndarray) -> Moments:
    asset = cross = hedge = 0.0
    for k in range(len(weights)):
        asset += weights[k] * moments[0, k]
        cross += weights[k] * moments[1, k]
        hedge += weights[k] * moments[2, k]
    return asset, cross, hedge


@stage
def _rotated(moments: Moments, plain: Moments, n: int, hedge_var: float) -> tuple[float, Moments, Moments]:
    """The slope of some moments, and the signal and noise moments of its residual and the hedge."""
    hedge = max(moments[2], _LEAST_HEDGE * hedge_var)
    ratio = moments[1] / hedge
    signal = abs(moments[0] - ratio * moments[1]), 0.0, hedge
    # Rotating first lets unsynchronised trading show as noise in the residual, though neither leg has any.
    return ratio, signal, noise_under(residual_moments(plain, ratio), signal, n)


@stage
def _risks(
    n: int, moments: np.ndarray, plain: Moments, spreads: np.ndarray, unevenness: float, trusted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each candidate's slope and sampling variance, and the variances of the gaps between them.

    Each is judged by the residual variance at its own scale. For two prices of one asset that falls as the
    bandwidth grows, so width is free; for loosely related ones it does not. Candidates narrower than the
    variances' `trusted` weights drown in noise, and are judged at those weights.
    """
    count = len(trusted)
    ratios, risks, gaps = np.empty(count), np.empty(count), np.empty((count, count))
    judged, hedge_var, share = np.empty(count), _mixed(trusted, moments)[2], 0.0
    for j in range(count):
        judged[j] = trusted[j]
    for j in range(count):
        if j:
            judged[j], judged[j - 1] = judged[j] + judged[j - 1], 0.0
        ratio, signal, noise = _rotated(_mixed(judged, moments), plain, n, hedge_var)
        hedge = signal[2]
        ratios[j] = ratio + (moments[1, j] - ratio * moments[2, j]) / hedge
        share = max(signal[0] / hedge, _FASTEST_FALL * share)
        cross, pure = (share * noise[2] + noise[0]) / hedge, (noise[0] * noise[2] + noise[1] ** 2) / hedge**2
        level, own = share * unevenness, spreads[SIGNAL, j, j]
        risks[j] = level * own + cross * spreads[CROSS, j, j] + pure * spreads[NOISE, j, j]
        risks[j] *= math.exp(_CAUTION * math.sqrt(own))
        wider = 1 + _HEAVY_TAILS * own
        gap_variances(spreads, j, (level * wider, cross * wider, pure * wider), gaps)
    return ratios, risks, gaps


@stage
def settle_slope(
    n: int,
    moments: np.ndarray,
    plain: Moments,
    spreads: np.ndarray,
    present: np.ndarray,
    unevenness: float,
    trusted: np.ndarray,
    hedge_var: float,
) -> Slope:
    ratios, risks, gaps = _risks(n, moments, plain, spreads, unevenness, trusted)
    biases = squared_biases(ratios, gaps, present)
    for k in range(len(risks)):
        risks[k] = (risks[k] + biases[k]) * _DISCOUNTS[k]
    weights = choose(risks, present, _SLACK + _SHORT_SLACK / math.sqrt(n), _DISCOUNT)

    ratio, signal, noise = _rotated(_mixed(weights, moments), plain, n, hedge_var)
    step, squared = step_wider(weights, present), signal[2] ** 2
    moved, (level, cross, pure) = _mixed(step, moments), shared_spread(spreads, step)
    chance = product_variance((level * unevenness, cross, pure), signal, noise) / squared
    bias = bias_left(mean(weights, biases), (moved[1] - ratio * moved[2]) / signal[2], chance)
    level, cross, pure = shared_spread(spreads, weights)
    spread = level * unevenness, cross, pure
    sampling = product_variance(spread, signal, noise) / squared
    return Slope(ratio, signal, noise, spread, sampling, bias, max(1 / spread[0] - 1, _FEWEST_DOF), weights)
