"""Choosing among MSRV estimates on a ladder of bandwidths: smooth weights, and the bias that is left.

docs/auto.md explains the rule and its constants.
"""

import math
from functools import cache

import numpy as np

from rtvol.base.jit import kernel
from rtvol.estimators.intervals import Moments, product_variance
from rtvol.estimators.lagsums import LADDER, band_estimate

WIDEST = 4096
_EVIDENCE = 5.0  # a gap between two rungs counts as bias beyond this many times its variance...
_EVIDENCE_PER_RUNG = 1.5  # ...and more for rungs further apart, whose false alarms cost more
_CHEAP_EVIDENCE = 2.5  # among the three narrowest candidates, where a false alarm costs little
# Squared bias from one rung to the next: a fixed lag fades as M⁻², a slowly adjusting price as M^(−1/2).
_FASTEST_FADE, _SLOWEST_FADE = 0.3, 0.7
_CONTINUED_EVIDENCE = 3.0  # for a drift in the direction that narrower rungs have already shown
_MEMORY = 0.9  # how much of that direction carries from one rung to the next
_SHARPNESS = 10.0
_TILT = 1.5


@kernel
def reach(n: int) -> float:
    """The widest bandwidth worth having for n returns."""
    return min(6 * math.sqrt(n), n / 4, WIDEST * 1.0001)


def _skipped(rung: int) -> int:
    """The rung whose scales this one leaves out, to resist dependent noise; −1 for none."""
    return -1 if rung < 3 else max(rung - 9, 0)


_SKIPPED = np.array([_skipped(rung) for rung in range(len(LADDER))])


@cache
def overlaps(rungs: int) -> np.ndarray:
    """Inner products of the candidates' weights on autocovariances, and of their differences.

    Entry [:, k, l] gives the covariance of the candidates at rungs k + 1 and l + 1 as a Spread
    (signal × n, cross, noise / n), followed by the noise's end term.
    """
    widest = int(LADDER[rungs - 1])
    beyond = np.zeros((rungs - 1, widest + 2))
    for rung in range(1, rungs):
        below = _skipped(rung)
        scales = np.arange(LADDER[below] + 1 if below >= 0 else 1, LADDER[rung] + 1)
        beyond[rung - 1, scales - 1] = (scales - scales.mean()) / (len(scales) * scales.var())
    beyond = np.cumsum(beyond[:, ::-1], axis=1)[:, ::-1]
    on_lags = np.cumsum(beyond[:, ::-1], axis=1)[:, ::-1]
    both = np.hstack((on_lags[:, :0:-1], on_lags))
    shapes = [np.diff(both, order, axis=1) for order in range(3)] + [math.sqrt(2) * beyond]
    return np.array([np.einsum("kh,lh->kl", shape, shape) for shape in shapes])


@kernel
def spreads_at(n: int, unit: np.ndarray) -> np.ndarray:
    """`overlaps` scaled to n returns: shape (3, candidates, candidates)."""
    count = unit.shape[1]
    spreads = np.empty((3, count, count))
    for k in range(count):
        for j in range(count):
            spreads[0, k, j] = unit[0, k, j] / (n - 0.5 * LADDER[min(k, j) + 1])
            spreads[1, k, j] = unit[1, k, j]
            spreads[2, k, j] = unit[2, k, j] * n + unit[3, k, j]
    return spreads


@kernel
def candidates(sums: np.ndarray, n: int) -> np.ndarray:
    """The three moments at each rung but the first."""
    moments, nothing = np.empty((len(sums) - 1, 3)), np.zeros(sums.shape[1])
    for rung in range(1, len(sums)):
        below = _SKIPPED[rung]
        first = LADDER[below] + 1 if below >= 0 else 1
        estimate = band_estimate(sums[below] if below >= 0 else nothing, sums[rung], n, first, LADDER[rung])
        moments[rung - 1, 0], moments[rung - 1, 1], moments[rung - 1, 2] = estimate
    return moments


@kernel
def spread_of(spreads: np.ndarray, k: int) -> tuple[float, float, float]:
    return spreads[0, k, k], spreads[1, k, k], spreads[2, k, k]


@kernel
def gap_spread(spreads: np.ndarray, k: int, j: int) -> tuple[float, float, float]:
    """The Spread of the difference of two candidates."""
    return (
        spreads[0, k, k] + spreads[0, j, j] - 2 * spreads[0, k, j],
        spreads[1, k, k] + spreads[1, j, j] - 2 * spreads[1, k, j],
        spreads[2, k, k] + spreads[2, j, j] - 2 * spreads[2, k, j],
    )


@kernel
def shared_spread(spreads: np.ndarray, first: np.ndarray, second: np.ndarray) -> tuple[float, float, float]:
    """The covariance, as a Spread, of two weighted means of the candidates."""
    level = cross = pure = 0.0
    for k in range(len(first)):
        for j in range(len(second)):
            weight = first[k] * second[j]
            level += weight * spreads[0, k, j]
            cross += weight * spreads[1, k, j]
            pure += weight * spreads[2, k, j]
    return level, cross, pure


@kernel
def mean(weights: np.ndarray, values: np.ndarray) -> float:
    total = 0.0
    for k in range(len(weights)):
        total += weights[k] * values[k]
    return total


@kernel
def presence(n: int, k: int) -> float:
    """From 0 to 1 as n grows past the point where candidate k joins, so that joining moves nothing."""
    return min(max(2 * (reach(n) / LADDER[k + 1] - 1), 0.0), 1.0) if k else 1.0


@kernel
def squared_biases(n: int, values: np.ndarray, gap_variances: np.ndarray) -> np.ndarray:
    """For each candidate, how far it lies from the wider ones beyond what chance explains.

    Bias does not end where it stops being visible, so it is carried on at the rate it was last seen to fade.
    """
    biases, drifts, fade, drift = np.zeros(len(values)), np.zeros(len(values)), _FASTEST_FADE, 0.0
    for k in range(len(values)):
        sure, seen, strongest = 0.0, fade, drift * _MEMORY
        for j in range(k + 1, len(values)):
            evidence = _CHEAP_EVIDENCE if j <= 2 else _EVIDENCE + _EVIDENCE_PER_RUNG * (j - k)
            gap = values[j] - values[k]
            if j - k <= 4 and gap * drift > 0:
                evidence *= (_CONTINUED_EVIDENCE / evidence) ** abs(drift)
            chance = evidence * gap_variances[k, j]
            if gap * gap > chance:
                strength = presence(n, j) * (1 - (chance / gap**2) ** 2)
                biases[k] = max(biases[k], strength * gap * gap)
                if j > 2 and strength > abs(strongest):
                    strongest = math.copysign(strength, gap)
                if j > k + 2:
                    sure += strength
                    seen += strength * (((values[j] - values[k + 1]) / gap) ** 2 - seen) / max(sure, 1.0)
        if k:
            biases[k] = max(biases[k], biases[k - 1] * fade)
        fade, drift = min(max(seen, _FASTEST_FADE), _SLOWEST_FADE), strongest
        drifts[k] = abs(drift)
    for k in range(len(values) - 2, -1, -1):  # a drift that resumes further out was there all along
        biases[k] = max(biases[k], drifts[k] * biases[k + 1])
    return biases


LOG_LADDER = np.log(LADDER[1:])
_PREFERENCE = LADDER[1:] ** _TILT


@kernel
def choose(n: int, risks: np.ndarray, slack: float, discount: float) -> np.ndarray:
    """Weights that favour the widest candidates whose risk is within `slack` times the least.

    Bias that the data cannot reveal shrinks with the bandwidth, so some variance is paid to be wide.
    """
    weights, least, risks = np.empty(len(risks)), math.inf, risks.copy()
    for k in range(len(risks)):
        risks[k] *= math.exp(-discount * LOG_LADDER[k])
        weights[k] = presence(n, k)
        if weights[k] > 0:
            least = min(least, risks[k] / weights[k])
    total = 0.0
    for k in range(len(risks)):
        excess = min(risks[k] / (slack * least), 1e3) if least > 0 else 1e3 if risks[k] > 0 else 0.0
        weights[k] *= _PREFERENCE[k] / (1 + excess ** (_SHARPNESS / (1 - discount)))
        total += weights[k]
    for k in range(len(risks)):
        weights[k] /= total
    return weights


@kernel
def step_wider(n: int, weights: np.ndarray) -> np.ndarray:
    """The change in `weights` when each moves two rungs wider, as far as there are rungs."""
    moved = weights.copy()
    for _ in range(2):
        for k in range(len(moved) - 2, -1, -1):
            share = moved[k] * presence(n, k + 1)
            moved[k] -= share
            moved[k + 1] += share
    for k in range(len(moved)):
        moved[k] -= weights[k]
    return moved


@kernel
def same(value: float) -> Moments:
    return value, value, value


@kernel
def weigh_variance(
    n: int, values: np.ndarray, plain: float, spreads: np.ndarray, unevenness: float, slack: float
) -> tuple[np.ndarray, np.ndarray]:
    """Weights and squared biases for one series' variance. `plain` is its sum of squared returns."""
    count = len(values)
    risks, gaps = np.empty(count), np.empty((count, count))
    # One signal level serves every candidate: judging each by its own would favour those that fell low.
    signal = plain
    for _ in range(3):
        noise = max(plain - signal, 0.0) / (2 * n)
        for k in range(count):
            level, cross, pure = spread_of(spreads, k)
            risks[k] = product_variance((level * unevenness, cross, pure), same(signal), same(noise))
        signal = max(mean(choose(n, risks, 2 * slack, 0.0), values), plain / n)
    for j in range(count):
        local = max(signal, min(values[j], values[max(j - 2, 0)]))
        for k in range(j):
            level, cross, pure = gap_spread(spreads, k, j)
            gaps[k, j] = 2 * (level * unevenness * local**2 + 2 * cross * local * noise + pure * noise**2)
    biases = squared_biases(n, values, gaps)
    for k in range(count):
        risks[k] += biases[k]
    return choose(n, risks, slack, 0.0), biases
