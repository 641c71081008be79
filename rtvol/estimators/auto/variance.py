"""Stage 4, for one leg: its variance."""

import math
from typing import NamedTuple

import numpy as np

from rtvol.base.jit import stage
from rtvol.estimators.auto.bias import bias_left, squared_biases, step_wider
from rtvol.estimators.auto.ladder import CROSS, NOISE, SIGNAL, Terms, gap_variances, mean, shared_spread
from rtvol.estimators.auto.weights import choose
from rtvol.estimators.intervals import variance_error

_SLACK = 1.06  # the risk paid for width in a long sample, which keeps the error near the Cramér–Rao bound
_SHORT_SLACK = 30.0  # over √n, more: a short sample cannot reveal dependent noise
_PILOT_ROUNDS, _PILOT_SLACK = 3, 2.0  # the level that risks are judged at starts too high, so it is found widely
_BEHIND = 2  # rungs: a level that the candidate of half the bandwidth bears out is no fluke


class Variance(NamedTuple):
    """`se` holds the bias that is left."""

    value: float
    se: float
    dof: float
    weights: np.ndarray


@stage
def _sizes(signal: float, noise: float, unevenness: float) -> Terms:
    return 2 * unevenness * signal * signal, 4 * signal * noise, 2 * noise * noise


@stage
def settle_variance(
    n: int, values: np.ndarray, plain: float, spreads: np.ndarray, present: np.ndarray, unevenness: float
) -> Variance:
    """`values` are the candidates, and `plain` is the sum of squared returns."""
    count, slack = len(values), _SLACK + _SHORT_SLACK / math.sqrt(n)
    risks, gaps = np.empty(count), np.empty((count, count))
    # One signal level serves every candidate: judging each by its own would favour those that fell low.
    signal = plain
    for _ in range(_PILOT_ROUNDS):
        noise = max(plain - signal, 0.0) / (2 * n)
        sizes = _sizes(signal, noise, unevenness)
        for k in range(count):
            risks[k] = sizes[0] * spreads[SIGNAL, k, k] + sizes[1] * spreads[CROSS, k, k]
            risks[k] += sizes[2] * spreads[NOISE, k, k]
        signal = max(mean(choose(risks, present, _PILOT_SLACK * slack, 0.0), values), plain / n)
    for j in range(count):
        local = max(signal, min(values[j], values[max(j - _BEHIND, 0)]))
        gap_variances(spreads, j, _sizes(local, noise, unevenness), gaps)
    biases = squared_biases(values, gaps, present)
    for k in range(count):
        risks[k] += biases[k]
    weights = choose(risks, present, slack, 0.0)

    value, step = mean(weights, values), step_wider(weights, present)
    signal, noise = max(value, 0.0), max(plain - value, 0.0) / (2 * n)
    level, cross, pure = shared_spread(spreads, weights)
    se, dof = variance_error((level * unevenness, cross, pure), signal, noise)
    (level, cross, pure), sizes = shared_spread(spreads, step), _sizes(signal, noise, unevenness)
    bias = bias_left(mean(weights, biases), mean(step, values), sizes[0] * level + sizes[1] * cross + sizes[2] * pure)
    return Variance(value, math.sqrt(se * se + bias), dof, weights)
