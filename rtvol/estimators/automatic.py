"""The default estimator: no tuning, positive semi-definite, with intervals that allow for bias."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtvol.base.jit import kernel
from rtvol.estimators import ladder
from rtvol.estimators.intervals import Errors, Moments, odds_error, product_variance, residual_moments, variance_error
from rtvol.estimators.ladder import choose, mean, same, shared_spread, weigh_variance
from rtvol.estimators.lagsums import LADDER, LEAD_MOMENT, PLAIN
from rtvol.estimators.prices import as_prices
from rtvol.estimators.profile import block_returns, block_unevenness, jump_variation
from rtvol.estimators.result import Diagnosis, Estimate, Fit, nearest_psd, pair_fit
from rtvol.estimators.scales import apply_rule, need_returns, pairwise

FEWEST = 20
_CAUTION = 1.0  # standard deviations added to a candidate's estimated risk, so that luck does not win
_CHANCE = 1.3  # times its variance that a step to wider rungs may move the estimate before it counts as bias
# Risk is discounted by a power of M below 1: it still rises with M, unless the residual is mean-reverting.
_DISCOUNT = 0.3
_FASTEST_FALL = 0.55  # of the residual variance, from one rung to the next
_LAG_EVIDENCE = 9.0  # times its variance that the lag's sum must reach, squared

_Parts = tuple[float, Moments, Moments]


@kernel
def _slope_slack(n: int) -> float:
    return 1.65 + 5 / math.sqrt(n)


@kernel
def _variance_slack(n: int) -> float:
    """A short sample cannot reveal dependent noise, so it pays more for width."""
    return 1.06 + 30 / math.sqrt(n)


@kernel
def _noise_under(plain: Moments, signal: Moments, n: int) -> Moments:
    """The white noise that would lift `signal` to the plain sums of squares."""
    asset, hedge = max(plain[0] - signal[0], 0.0) / (2 * n), max(plain[2] - signal[2], 0.0) / (2 * n)
    bound = math.sqrt(asset * hedge)
    return asset, min(max((plain[1] - signal[1]) / (2 * n), -bound), bound), hedge


@kernel
def _slope_parts(moments: Moments, plain: Moments, n: int, hedge_var: float) -> _Parts:
    """The slope of some moments, and the signal and noise moments of its residual and the hedge."""
    hedge = max(moments[2], 0.05 * hedge_var)
    ratio = moments[1] / hedge
    signal = abs(moments[0] - ratio * moments[1]), 0.0, hedge
    # Rotating first lets unsynchronised trading show as noise in the residual, though neither leg has any.
    return ratio, signal, _noise_under(residual_moments(plain, ratio), signal, n)


@kernel
def _mixed(weights: np.ndarray, moments: np.ndarray) -> Moments:
    asset = cross = hedge = 0.0
    for k in range(len(weights)):
        asset += weights[k] * moments[k, 0]
        cross += weights[k] * moments[k, 1]
        hedge += weights[k] * moments[k, 2]
    return asset, cross, hedge


@kernel
def _weigh_slope(
    n: int, moments: np.ndarray, plain: Moments, spreads: np.ndarray, unevenness: float, trusted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Weights and squared biases for the hedge ratio.

    Each candidate is judged by the residual variance at its own scale. For two prices of one asset that
    falls as the bandwidth grows, so width is free; for loosely related ones it does not. Candidates
    narrower than the variances' `trusted` weights drown in noise, and are judged at those weights.
    `spreads` has already been widened by `unevenness`.
    """
    count = len(moments)
    ratios, risks, gaps = np.empty(count), np.empty(count), np.empty((count, count))
    judged, hedge_var, earlier = trusted.copy(), _mixed(trusted, moments)[2], 0.0
    for j in range(count):
        if j:
            judged[j], judged[j - 1] = judged[j] + judged[j - 1], 0.0
        ratio, signal, noise = _slope_parts(_mixed(judged, moments), plain, n, hedge_var)
        ratios[j] = ratio + (moments[j, 1] - ratio * moments[j, 2]) / signal[2]
        # A residual variance near zero is luck if the narrower candidate's was far higher.
        earlier = max(signal[0] / signal[2], _FASTEST_FALL * earlier)
        signal = earlier * signal[2], 0.0, signal[2]
        risks[j] = product_variance(ladder.spread_of(spreads, j), signal, noise) / signal[2] ** 2
        even = spreads[0, j, j] / unevenness
        risks[j] *= math.exp(_CAUTION * math.sqrt(even))
        for k in range(j):
            gaps[k, j] = product_variance(ladder.gap_spread(spreads, k, j), signal, noise) / signal[2] ** 2
            gaps[k, j] *= 1 + 6 * even
    biases = ladder.squared_biases(n, ratios, gaps)
    for k in range(count):
        risks[k] = risks[k] + biases[k]
    return choose(n, risks, _slope_slack(n), _DISCOUNT), biases


@kernel
def _settle(
    n: int, moments: np.ndarray, column: int, plain: float, spreads: np.ndarray, unevenness: float
) -> tuple[float, float, float, np.ndarray]:
    """One series' variance, its standard error with the bias left in it, degrees of freedom and weights."""
    values = np.empty(len(moments))
    for k in range(len(moments)):
        values[k] = moments[k, column]
    weights, biases = weigh_variance(n, values, plain, spreads, unevenness, _variance_slack(n))
    value = mean(weights, values)
    signal, noise = max(value, 0.0), max(plain - value, 0.0) / (2 * n)
    level, cross, pure = shared_spread(spreads, weights, weights)
    se, dof = variance_error((level * unevenness, cross, pure), signal, noise)
    step = ladder.step_wider(n, weights)
    level, cross, pure = shared_spread(spreads, step, step)
    chance = product_variance((level * unevenness, cross, pure), same(signal), same(noise))
    bias = max(mean(weights, biases), mean(step, values) ** 2 - _CHANCE * chance)
    return value, math.sqrt(se * se + bias), dof, weights


@kernel
def _jump_share(returns: np.ndarray, variance: float) -> float:
    jumps, total = jump_variation(returns)
    return min(jumps / max(variance, jumps), 1.0) if jumps and total else 0.0


@kernel
def _lag(n: int, sums: np.ndarray, signal: Moments, noise: Moments) -> float:
    """Σ h·(γ_h − γ_−h) over the lags at which it stands out from chance: the covariance times the mean lag.

    `signal` and `noise` are the moments of the residual and the hedge. Each further lag adds more error than
    the last, so the sum stops two rungs past the clearest, and goes on only while it still clearly grows.
    """
    variances, best, clearest = np.empty(len(sums)), 0, _LAG_EVIDENCE
    for rung in range(1, len(sums)):
        m = float(LADDER[rung] - 1)
        spread = m * (m + 1) * (2 * m + 1) / (3 * n), 2 * m * (m + 1), 4 * n * (m * m + m + 1)
        variances[rung] = product_variance(spread, signal, noise)
        if sums[rung, LEAD_MOMENT] ** 2 > clearest * variances[rung]:
            best, clearest = rung, sums[rung, LEAD_MOMENT] ** 2 / variances[rung]
    chosen = min(best + 2 if best else 1, len(sums) - 1)
    while best and chosen + 2 < len(sums):
        gain = (sums[chosen + 2, LEAD_MOMENT] - sums[chosen, LEAD_MOMENT]) * np.sign(sums[best, LEAD_MOMENT])
        if gain < 2 * math.sqrt(variances[chosen + 2] - variances[chosen]):
            break
        chosen += 1
    return sums[chosen, LEAD_MOMENT]


@kernel
def _slope_error(
    n: int, moments: np.ndarray, weights: np.ndarray, biases: np.ndarray, spreads: np.ndarray, parts: _Parts
) -> tuple[float, float]:
    """The hedge ratio's sampling variance and its squared bias. `spreads` allows for varying volatility."""
    ratio, signal, noise = parts
    step = ladder.step_wider(n, weights)
    moved, chance = _mixed(step, moments), product_variance(shared_spread(spreads, step, step), signal, noise)
    unexplained = ((moved[1] - ratio * moved[2]) ** 2 - _CHANCE * chance) / signal[2] ** 2
    sampling = product_variance(shared_spread(spreads, weights, weights), signal, noise) / signal[2] ** 2
    return sampling, max(mean(weights, biases), unexplained)


@kernel
def _fit(y: np.ndarray, sums: np.ndarray, unit: np.ndarray) -> tuple[float, ...]:
    """The three moments and the bandwidth, then the fields of Errors, then those of Diagnosis."""
    n, plain = len(y) - 1, (sums[0, PLAIN], sums[0, PLAIN + 1], sums[0, PLAIN + 2])
    moments, spreads, blocks = ladder.candidates(sums, n), ladder.spreads_at(n, unit), block_returns(y)
    middle = len(moments) // 2
    uneven = block_unevenness(blocks, moments[middle, 1] / moments[middle, 2] if moments[middle, 2] > 0 else 0.0)
    direct, direct_se, direct_dof, of_asset = _settle(n, moments, 0, plain[0], spreads, uneven[0])
    hedge, hedge_se, hedge_dof, of_hedge = _settle(n, moments, 2, plain[2], spreads, uneven[2])
    asset, asset_se, asset_dof, of_slope = direct, direct_se, direct_dof, of_asset
    cov = cov_se = ratio_se = ratio_dof = odds_se = odds_slope = lag = 0.0
    if abs(plain[0] - plain[1]) + abs(plain[2] - plain[1]) <= 1e-11 * plain[0]:  # one series as both legs
        cov, cov_se, ratio_dof, odds_slope = hedge, hedge_se, hedge_dof, 1.0
    elif direct > 0 and hedge > 0:
        trusted = np.empty(len(moments))
        for k in range(len(moments)):
            trusted[k] = (of_asset[k] + of_hedge[k]) / 2
            for j in range(len(moments)):
                spreads[0, k, j] *= uneven[1]
        of_slope, biases = _weigh_slope(n, moments, plain, spreads, uneven[1], trusted)
        ratio, signal, noise = parts = _slope_parts(_mixed(of_slope, moments), plain, n, hedge)
        sampling, bias = _slope_error(n, moments, of_slope, biases, spreads, parts)
        spread = shared_spread(spreads, of_slope, of_slope)
        ratio_dof = max(1 / spread[0] - 1, 2.0)
        ratio_se = math.sqrt(sampling * (1 + 2 / ratio_dof) + bias)
        cov, cov_se = ratio * hedge, math.hypot(hedge * ratio_se, ratio * hedge_se)

        # The tighter the pair, the more the asset's variance follows the hedge's, which keeps corr true.
        wide = signal[0] + ratio * ratio * signal[2], ratio * signal[2], signal[2]
        own = signal[0] / wide[0] if wide[0] > 0 else 1.0
        tied = (1 - own) ** 1.5
        asset = max(direct + tied * (wide[0] * hedge / wide[2] - direct), ratio * cov + 0.25 * own * direct)
        for k in range(len(moments)):
            trusted[k] -= of_slope[k]
        apart = min(shared_spread(spreads, trusted, trusted)[0] / spread[0], 1.0)
        asset_se = math.sqrt((direct_se * asset / direct) ** 2 + 4 * tied**2 * apart * ratio_se**2 * hedge * asset)
        asset_dof = own * direct_dof + (1 - own) * hedge_dof
        if wide[0] > 0:
            odds_se, odds_slope = odds_error(spread, wide, residual_moments(noise, -ratio))
            mismatch = (1 - own) * (1 - tied) ** 2 / max(own, 1e-9) * apart
            odds_se *= math.sqrt(1 + mismatch + 2 / ratio_dof + (bias / sampling if sampling > 0 else 0.0))
            odds_slope *= math.sqrt(1 + 2 / ratio_dof)
        # Legs that are not clearly related have no lag to speak of.
        residual = max(signal[0], 0.01 * wide[0]) * uneven[1], 0.0, signal[2]
        lag = _lag(n, sums, residual, noise) / cov if abs(ratio) > 2 * ratio_se else math.nan
    bandwidth = math.exp(mean(of_slope, ladder.LOG_LADDER))
    noise = _noise_under(plain, (asset, cov, hedge), n)
    return (
        asset, cov, hedge, bandwidth,
        asset_se, asset_dof, hedge_se, hedge_dof, cov_se, ratio_se, ratio_dof, odds_se, odds_slope,
        math.sqrt(noise[0]), math.sqrt(noise[2]), lag, _jump_share(blocks[0], asset), _jump_share(blocks[1], hedge),
    )  # fmt: skip


_RUNGS = [tuple(LADDER[:count].tolist()) for count in range(len(LADDER))]


class AutoRule:
    def rungs(self, n: int) -> tuple[int, ...]:
        need_returns(n, FEWEST, "auto")
        return _RUNGS[int(LADDER.searchsorted(ladder.reach(n)))]

    def fit(self, y: np.ndarray, rungs: tuple[int, ...], sums: np.ndarray) -> Fit:
        out: Any = _fit(y, sums, ladder.overlaps(len(rungs)))
        return Fit((out[0], out[1], out[2]), round(out[3]), Errors(*out[4:13]), Diagnosis._make(out[13:]))


def auto(log_prices: ArrayLike) -> Estimate:
    """MSRV with its bandwidths read from the data: no tuning, and intervals that allow for bias. O(n log n).

    The hedge's variance, the slope on it and the asset's variance each take their own weighted mean of
    MSRV estimates on a ladder of M, and are composed into a positive semi-definite matrix. The first of
    two columns is the asset, and the second the hedge. With more, the variances are each column's own,
    the correlations are each pair's, and the matrix is then made positive semi-definite.
    `bandwidth` is the weighted mean M of the slope. docs/auto.md gives the rule and its scores.
    """
    y = as_prices(log_prices, FEWEST, "auto")
    found = apply_rule(AutoRule(), y)
    if y.shape[1] <= 2:
        return found
    own = [max(pair_fit(found, i, i).moments[2], 0.0) for i in range(y.shape[1])]

    def entry(i: int, j: int) -> Moments:
        asset, cov, hedge = pair_fit(found, i, j).moments
        return own[i], cov * math.sqrt(own[i] * own[j] / (asset * hedge)) if cov else 0.0, own[j]

    return replace(found, cov=nearest_psd(pairwise(y.shape[1], entry)))
