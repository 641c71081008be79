"""From an estimator's sampling variance to confidence intervals."""

import math
from collections.abc import Callable
from functools import lru_cache
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from rtvol.base.jit import kernel, shared

Interval = tuple[float, float]
Moments = tuple[float, float, float]  # a symmetric 2×2 matrix: asset, cross, hedge


class Spread(NamedTuple):
    """The sampling variance of a quadratic estimator under Gaussian signal S and white noise N.

    For one instrument it is 2·(signal·S² + 2·cross·S·N + noise·N²).
    """

    signal: float
    cross: float = 0.0
    noise: float = 0.0


class Errors(NamedTuple):
    """Standard errors for a pair, and the degrees of freedom that give each interval its shape."""

    asset_se: float
    asset_dof: float
    hedge_se: float
    hedge_dof: float
    cov_se: float
    ratio_se: float
    ratio_dof: float
    # The error of u = (1 − |corr|) / (1 + |corr|), and how fast that error grows with u
    odds_se: float
    odds_slope: float
    cov_dof: float | None = None  # if the covariance is not estimated in the way that the variances are
    bias: Moments = (0.0, 0.0, 0.0)  # intervals lie about the estimate less this, and stretch to hold the estimate
    # Added to the low and high ends of the asset's and then the hedge's variance, for moves that were set aside.
    shifts: tuple[float, float, float, float] = (0.0, 0.0, 0.0, 0.0)


def kernel_spread(weights: np.ndarray) -> Spread:
    """The Spread at n = 1 of Σ_h w_|h| γ_h, from w_0, w_1, ...; `signal` scales as 1/n and `noise` as n."""
    both = np.concatenate(([0.0, 0.0], weights[:0:-1], weights, [0.0, 0.0]))
    return Spread(*(float(np.sum(np.diff(both, order) ** 2)) for order in range(3)))


@kernel
def product_variance(spread: tuple[float, float, float], signal: Moments, noise: Moments) -> float:
    """The variance of the estimated cross term of two series with these signal and noise moments."""
    return (
        spread[0] * (signal[0] * signal[2] + signal[1] ** 2)
        + spread[1] * (signal[0] * noise[2] + signal[2] * noise[0] + 2 * signal[1] * noise[1])
        + spread[2] * (noise[0] * noise[2] + noise[1] ** 2)
    )


@kernel
def residual_moments(moments: Moments, ratio: float) -> Moments:
    """The moments of (asset − ratio·hedge, hedge)."""
    asset, cross, hedge = moments
    return max(asset - 2 * ratio * cross + ratio * ratio * hedge, 0.0), cross - ratio * hedge, hedge


@kernel
def variance_error(spread: tuple[float, float, float], signal: float, noise: float) -> tuple[float, float]:
    """A variance's standard error, and the χ² degrees of freedom at which it grows as fast with the truth."""
    se = math.sqrt(product_variance(spread, (signal, signal, signal), (noise, noise, noise)))
    slope = 2 * (spread[0] * signal + spread[1] * noise)
    return se, 2 * (se / slope) ** 2 if slope > 0 else 1e9


@kernel
def odds_error(spread: tuple[float, float, float], signal: Moments, noise: Moments) -> tuple[float, float]:
    """The error of u, which is the ratio of the variances of the standardised legs' difference and sum."""
    level, cross, pure = spread
    bound = math.sqrt(signal[0] * signal[2])
    size = min(abs(signal[1]) / bound, 1.0)
    u = (1 - size) / (1 + size)
    own, common = noise[0] / signal[0] + noise[2] / signal[2], math.copysign(2, signal[1]) * noise[1] / bound
    plus, minus = max(own + common, 0.0) / (2 + 2 * size), max(own - common, 0.0) / (2 + 2 * size)
    level += cross * plus + pure * plus**2 / 2
    half = math.sqrt(level * u * u + cross * minus * u + pure * minus**2 / 2)
    small_sample = 1 / math.sqrt(max(1 - 2 * spread[0], 1 / 3))
    slope = (2 * level * u + cross * minus) / half if half > 0 else 2 * math.sqrt(level)
    return 2 * half * small_sample, slope * small_sample


@kernel
def _errors(
    spread: tuple[float, float, float], signal: Moments, noise: Moments, unevenness: Moments
) -> tuple[float, ...]:
    level, cross, pure = spread
    asset, hedge = max(signal[0], 0.0), max(signal[2], 0.0)
    bound = math.sqrt(asset * hedge)
    signal = asset, min(max(signal[1], -bound), bound), hedge
    asset_se, asset_dof = variance_error((level * unevenness[0], cross, pure), asset, noise[0])
    hedge_se, hedge_dof = variance_error((level * unevenness[2], cross, pure), hedge, noise[2])
    shared = level * math.sqrt(unevenness[0] * unevenness[2])
    cov_se = math.sqrt(product_variance((shared, cross, pure), signal, noise))
    if bound == 0:
        return asset_se, asset_dof, hedge_se, hedge_dof, cov_se, math.nan, math.nan, math.nan, math.nan
    of_slope, ratio = (level * unevenness[1], cross, pure), signal[1] / hedge
    residual = product_variance(of_slope, residual_moments(signal, ratio), residual_moments(noise, ratio))
    dof = max(1 / of_slope[0], 3.0)
    ratio_se = math.sqrt(residual * dof / (dof - 1)) / hedge
    odds_se, odds_slope = odds_error(of_slope, signal, noise)
    return asset_se, asset_dof, hedge_se, hedge_dof, cov_se, ratio_se, dof - 1, odds_se, odds_slope


def errors_of(
    spread: Spread, signal: Moments, noise: Moments = (0.0, 0.0, 0.0), unevenness: Moments = (1.0, 1.0, 1.0)
) -> Errors:
    """Plug-in errors. `unevenness` is quarticity over its constant-volatility value (see `profile`)."""
    found: Any = _errors((spread.signal, spread.cross, spread.noise), signal, noise, unevenness)
    return Errors(*found)


@lru_cache(maxsize=64)
def normal_quantile(confidence: float) -> float:
    return NormalDist().inv_cdf((1 + confidence) / 2)


@lru_cache(maxsize=4096)
def _exact_quantiles(dof: int, confidence: float) -> tuple[float, float, float]:
    tail = (1 - confidence) / 2
    from scipy import special

    low, high = special.chdtri(dof, [1 - tail, tail]) / dof
    return float(low), float(high), float(special.stdtrit(dof, 1 - tail))


def quantiles(dof: float, confidence: float) -> tuple[float, float, float]:
    """The two χ²/dof quantiles and Student's t: exact for whole dof."""
    if abs(dof - round(dof)) < 1e-9 and 1 <= round(dof) < 10**6 and round(dof) != 2:
        return _exact_quantiles(round(dof), confidence)
    return smooth_quantiles(dof, confidence, normal_quantile(confidence))


@shared
def smooth_quantiles(dof: float, confidence: float, z: float) -> tuple[float, float, float]:
    """`quantiles` by the usual expansions about the normal quantile z; at the floor of 2, in closed form."""
    if abs(dof - 2) < 1e-9:
        tail = (1 - confidence) / 2
        return -math.log1p(-tail), -math.log(tail), confidence / math.sqrt(2 * tail * (1 - tail))
    dof = max(dof, 2.0)
    centre, width = 1 - 2 / (9 * dof), z * math.sqrt(2 / (9 * dof))  # Wilson and Hilferty
    t = z + (z**3 + z) / (4 * dof) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * dof**2)  # Cornish and Fisher
    return max(centre - width, 0.05) ** 3, (centre + width) ** 3, t


@shared
def variance_bounds(variance: float, se: float, dof: float, bias: float, chi: Interval, shifts: Interval) -> Interval:
    """A shifted χ² interval, cut at zero. With no noise term it is the plain χ² interval."""
    centre, scale = variance - bias, se * math.sqrt(dof / 2)
    least, most = centre + scale * (1 / chi[1] - 1) + shifts[0], centre + scale * (1 / chi[0] - 1) + shifts[1]
    return max(min(least, variance), 0.0), max(max(most, variance), 0.0)


def variance_interval(variance: float, errors: Errors, of_hedge: bool, confidence: float) -> Interval:
    se, dof = (errors.hedge_se, errors.hedge_dof) if of_hedge else (errors.asset_se, errors.asset_dof)
    bias, shifts = (errors.bias[2], errors.shifts[2:]) if of_hedge else (errors.bias[0], errors.shifts[:2])
    return variance_bounds(variance, se, dof, bias, quantiles(dof, confidence)[:2], shifts)


@shared
def ratio_bounds(moments: Moments, bias: Moments, width: float) -> Interval:
    ratio, centre = moments[1] / moments[2], (moments[1] - bias[1]) / (moments[2] - bias[2])
    return min(centre - width, ratio), max(centre + width, ratio)


def ratio_interval(moments: Moments, errors: Errors, confidence: float) -> Interval:
    """Student's t."""
    return ratio_bounds(moments, errors.bias, quantiles(errors.ratio_dof, confidence)[2] * errors.ratio_se)


@shared
def corr_of(asset: float, cov: float, hedge: float) -> float:
    return min(max(cov / (math.sqrt(asset) * math.sqrt(hedge)), -1.0), 1.0)


def corr_interval(moments: Moments, errors: Errors, confidence: float) -> Interval:
    return corr_bounds(moments, errors.bias, errors.odds_se, errors.odds_slope, normal_quantile(confidence))


@shared
def corr_bounds(moments: Moments, bias: Moments, se: float, slope: float, z: float) -> Interval:
    """Normal in log(u + shift). With no noise the shift is zero, and this is Fisher's z interval.

    Noise can put the moments' correlation beyond ±1. The interval is then the likelihood ratio's, which
    narrows but never closes.
    """
    (asset, cov, hedge), corr = moments, corr_of(moments[0], moments[1], moments[2])
    centre = (cov - bias[1]) / (math.sqrt(asset - bias[0]) * math.sqrt(hedge - bias[2]))
    slope, u = max(slope, 1e-9), (1 - abs(centre)) / (1 + abs(centre))
    if u < 0:
        beyond = u / se if se else 0.0
        u, z = 0.0, z * z / (math.hypot(beyond, z) - beyond)
    reach = min(z * slope, 50.0)
    far, near = u + se / slope * math.expm1(reach), max(u + se / slope * math.expm1(-reach), 0.0)
    low, high = (1 - far) / (1 + far), (1 - near) / (1 + near)
    low, high = (low, high) if centre >= 0 else (-high, -low)
    return min(low, corr), max(high, corr)


def cov_interval(moments: Moments, errors: Errors, confidence: float) -> Interval:
    """A covariance is the variance of the legs' sum less that of their difference; join their two χ² intervals.

    That is skewed like a variance's interval when |corr| is 1, and symmetric when it is 0.
    """
    asset, cov, hedge = moments
    centre, corr = cov - errors.bias[1], corr_of(*moments) if asset > 0 and hedge > 0 else 0.0
    dof = errors.cov_dof or (errors.asset_dof + errors.hedge_dof) / 2
    low, high, _ = quantiles(dof, confidence)
    up, down, scale = 1 / low - 1, 1 - 1 / high, errors.cov_se * math.sqrt(dof / (4 + 4 * corr * corr))
    plus, minus = (1 + corr) * scale, (1 - corr) * scale
    return min(centre - math.hypot(plus * down, minus * up), cov), max(
        centre + math.hypot(plus * up, minus * down), cov
    )


def delta_errors(
    signal: Moments, sampling_at: Callable[[float], np.ndarray], asset_dof: float, hedge_dof: float
) -> Errors:
    """Errors by the delta method. `sampling_at` gives the three moments' 3×3 sampling covariance at a true cov."""
    asset, cross, hedge = signal
    sampling = sampling_at(cross)
    asset_se, cov_se, hedge_se = np.sqrt(np.maximum(np.diag(sampling), 0.0)).tolist()
    if asset <= 0 or hedge <= 0:
        return Errors(asset_se, asset_dof, hedge_se, hedge_dof, cov_se, math.nan, math.nan, math.nan, math.nan)
    bound = math.sqrt(asset * hedge)
    of_ratio = np.array([0.0, 1 / hedge, -cross / hedge**2])
    ratio_se = math.sqrt(max(of_ratio @ sampling @ of_ratio, 0.0))

    def error_at(u: float) -> float:
        size = (1 - u) / (1 + u)
        corr = size * math.copysign(1, cross)
        of_corr = np.array([-corr / (2 * asset), 1 / bound, -corr / (2 * hedge)])
        return 2 * math.sqrt(max(of_corr @ sampling_at(corr * bound) @ of_corr, 0.0)) / (1 + size) ** 2

    u = max((bound - abs(cross)) / (bound + abs(cross)), 0.0)
    odds_se = error_at(u)
    step = max(odds_se, 1e-6)
    odds_slope = max(error_at(u + step) - odds_se, 0.0) / step
    return Errors(asset_se, asset_dof, hedge_se, hedge_dof, cov_se, ratio_se, hedge_dof, odds_se, odds_slope)
