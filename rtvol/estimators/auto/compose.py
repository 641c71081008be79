"""Stages 5 and 6: the two variances and the slope as one positive semi-definite matrix, with its errors."""

import math

import numpy as np

from rtvol.base.jit import kernel, stage
from rtvol.estimators.auto import ladder
from rtvol.estimators.auto.diagnosis import jump_share, lead_moment, noise_under
from rtvol.estimators.auto.slope import Slope, settle_slope
from rtvol.estimators.auto.variance import Variance, settle_variance
from rtvol.estimators.intervals import odds_error, residual_moments
from rtvol.estimators.lagsums import PLAIN
from rtvol.estimators.profile import block_unevenness

_SAME_SERIES = 1e-11  # legs whose plain moments differ by less are one series, but for rounding
_TIE = 1.5  # the asset's variance follows the hedge's by this power of corr², which keeps a tight pair's corr true
_LEAST_OWN = 0.25  # of its own variance that the asset keeps, so that two estimates' errors cannot make corr 1
_RELATED = 2.0  # standard errors from zero that the slope must lie for a lag to mean anything
_LEAST_RESIDUAL = 0.01  # of the asset's variance, in the lag's error: twins' residual is too small to judge by


@stage
def _join(fit: np.void, slope: Slope, asset: Variance, hedge: Variance, apart: float) -> float:
    """Returns the asset's variance at the slope's bandwidth.

    `apart` is the share of sampling error by which that bandwidth differs from the variances'.
    """
    ratio, signal, direct, small_sample = slope.ratio, slope.signal, asset.value, 1 + 2 / slope.dof
    ratio_se = math.sqrt(slope.sampling * small_sample + slope.bias)
    fit["ratio_se"], fit["ratio_dof"] = ratio_se, slope.dof
    fit["cov"], fit["cov_se"] = ratio * hedge.value, math.hypot(hedge.value * ratio_se, ratio * hedge.se)

    wide = signal[0] + ratio * ratio * signal[2], ratio * signal[2], signal[2]
    own = signal[0] / wide[0] if wide[0] > 0 else 1.0
    tied = (1 - own) ** _TIE
    following = direct + tied * (wide[0] * hedge.value / wide[2] - direct)
    fit["asset"] = variance = max(following, ratio * fit["cov"] + _LEAST_OWN * own * direct)
    from_slope = 4 * tied * tied * apart * ratio_se * ratio_se * hedge.value * variance
    fit["asset_se"] = math.sqrt((asset.se * variance / direct) ** 2 + from_slope)
    fit["asset_dof"] = own * asset.dof + (1 - own) * hedge.dof
    if wide[0] > 0:
        odds_se, odds_slope = odds_error(slope.spread, wide, residual_moments(slope.noise, -ratio))
        mismatch = (1 - own) * (1 - tied) ** 2 / max(own, 1e-9) * apart
        biased = slope.bias / slope.sampling if slope.sampling > 0 else 0.0
        fit["odds_se"] = odds_se * math.sqrt(small_sample + mismatch + biased)
        fit["odds_slope"] = odds_slope * math.sqrt(small_sample)
    return wide[0]


@kernel
def compose(fit: np.void, n: int, sums: np.ndarray, blocks: np.ndarray, unit: np.ndarray) -> None:
    """Fill a FIT from the lag sums of n returns, their `profile.block_returns`, and `ladder.overlaps`."""
    plain, count = (sums[0, PLAIN], sums[0, PLAIN + 1], sums[0, PLAIN + 2]), len(sums) - 1
    moments, spreads, present = (
        ladder.candidates(sums, n),
        ladder.spreads_at(n, count, unit),
        ladder.presences(n, count),
    )
    middle = count // 2
    uneven = block_unevenness(blocks, moments[1, middle] / moments[2, middle] if moments[2, middle] > 0 else 0.0)
    one_series = abs(plain[0] - plain[1]) + abs(plain[2] - plain[1]) <= _SAME_SERIES * plain[0]
    asset = settle_variance(n, moments[0], plain[0], spreads, present, uneven[0])
    hedge = asset if one_series else settle_variance(n, moments[2], plain[2], spreads, present, uneven[2])
    fit["asset"], fit["asset_se"], fit["asset_dof"] = asset.value, asset.se, asset.dof
    fit["hedge"], fit["hedge_se"], fit["hedge_dof"] = hedge.value, hedge.se, hedge.dof
    fit["cov"] = fit["cov_se"] = fit["ratio_se"] = fit["ratio_dof"] = fit["odds_se"] = fit["odds_slope"] = 0.0
    fit["lag"], weights = 0.0, asset.weights
    if one_series:
        fit["cov"], fit["cov_se"], fit["ratio_dof"], fit["odds_slope"] = hedge.value, hedge.se, hedge.dof, 1.0
    elif asset.value > 0 and hedge.value > 0:
        trusted = np.empty(count)
        for k in range(count):
            trusted[k] = (asset.weights[k] + hedge.weights[k]) / 2
        slope = settle_slope(n, moments, plain, spreads, present, uneven[1], trusted, hedge.value)
        weights = slope.weights
        for k in range(count):
            trusted[k] -= weights[k]
        apart = min(ladder.shared_spread(spreads, trusted)[0] * uneven[1] / slope.spread[0], 1.0)
        wide = _join(fit, slope, asset, hedge, apart)
        residual = max(slope.signal[0], _LEAST_RESIDUAL * wide) * uneven[1], 0.0, slope.signal[2]
        related = abs(slope.ratio) > _RELATED * fit["ratio_se"]
        fit["lag"] = lead_moment(n, sums, residual, slope.noise) / fit["cov"] if related else math.nan
    log_bandwidth = 0.0
    for k in range(count):
        log_bandwidth += weights[k] * ladder.LOG_BANDWIDTHS[k]
    fit["bandwidth"] = np.rint(math.exp(log_bandwidth))
    noise = noise_under(plain, (fit["asset"], fit["cov"], fit["hedge"]), n)
    fit["asset_noise"], fit["hedge_noise"] = math.sqrt(noise[0]), math.sqrt(noise[2])
    fit["asset_jump_share"] = jump_share(blocks[0], fit["asset"])
    fit["hedge_jump_share"] = jump_share(blocks[1], fit["hedge"])
