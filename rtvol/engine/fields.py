"""From fits to the numbers of updates. What cannot be estimated stays null."""

import math

import numpy as np

from rtvol.base.jit import kernel, stage
from rtvol.base.times import SECOND
from rtvol.estimators.intervals import corr_bounds, corr_of, ratio_bounds, smooth_quantiles, variance_bounds


@stage
def _volatilities(
    variance: float, error: tuple[float, ...], exact: tuple[float, float], scale: float, confidence: float, z: float
) -> tuple[float, float, float]:
    """`error` is the standard error, its degrees of freedom, the bias, and the shifts of the interval's ends."""
    se, dof, bias, shift_low, shift_high = error
    if not math.isfinite(se):
        return math.sqrt(variance * scale), np.nan, np.nan
    low, high = exact
    if not low:
        low, high, _ = smooth_quantiles(dof, confidence, z)
    low, high = variance_bounds(variance, se, dof, bias, (low, high), (shift_low, shift_high))
    return math.sqrt(variance * scale), math.sqrt(low * scale), math.sqrt(high * scale)


@kernel
def fill(numbers: np.ndarray, fits: np.ndarray, paired: np.ndarray, year: int, confidence: float, z: float) -> None:
    """Write each fit that is `ready` into its row. `z` is the normal quantile of `confidence`."""
    for place in range(len(fits)):
        fit, row = fits[place], numbers[place]
        if fit["n"] >= 0:
            row["n"], row["span_s"] = fit["n"], fit["span"] / SECOND if fit["n"] and fit["span"] else np.nan
        if not fit["ready"]:
            continue
        asset, cov, hedge = fit["asset"], fit["cov"], fit["hedge"]
        row["bandwidth"], row["asset_noise"], row["asset_jump_share"] = (
            fit["bandwidth"],
            fit["asset_noise"],
            fit["asset_jump_share"],
        )
        if fit["asset_jump_share"] >= 0:
            row["jump"] = fit["asset_jump_share"] > 0 or fit["hedge_jump_share"] > 0
        if 0 < asset < np.inf:
            error = (
                fit["asset_se"],
                fit["asset_dof"],
                fit["asset_bias"],
                fit["asset_shift_low"],
                fit["asset_shift_high"],
            )
            scale = year / (fit["asset_span"] or fit["span"])
            found = _volatilities(asset, error, (fit["asset_low"], fit["asset_high"]), scale, confidence, z)
            row["asset_var"], (row["asset_vol"], row["asset_vol_lo"], row["asset_vol_hi"]) = asset, found
        elif asset == 0:
            row["asset_var"] = row["asset_vol"] = 0.0
        if not paired[place]:
            continue

        row["cov"] = cov if math.isfinite(cov) else np.nan
        row["hedge_noise"], row["hedge_jump_share"] = fit["hedge_noise"], fit["hedge_jump_share"]
        if not (hedge > 0 and math.isfinite(hedge + cov)):
            if hedge == 0:
                row["hedge_var"] = row["hedge_vol"] = 0.0
            continue
        error = fit["hedge_se"], fit["hedge_dof"], fit["hedge_bias"], fit["hedge_shift_low"], fit["hedge_shift_high"]
        scale = year / (fit["hedge_span"] or fit["span"])
        found = _volatilities(hedge, error, (fit["hedge_low"], fit["hedge_high"]), scale, confidence, z)
        row["hedge_var"], (row["hedge_vol"], row["hedge_vol_lo"], row["hedge_vol_hi"]) = hedge, found
        row["hedge_ratio"] = cov / hedge
        if not 0 < asset < np.inf:
            continue

        row["corr"] = corr_of(asset, cov, hedge)
        if math.isfinite(fit["ratio_se"] + fit["odds_se"] + fit["odds_slope"]):
            moments, bias = (asset, cov, hedge), (fit["asset_bias"], fit["cov_bias"], fit["hedge_bias"])
            row["corr_lo"], row["corr_hi"] = corr_bounds(moments, bias, fit["odds_se"], fit["odds_slope"], z)
            t = fit["ratio_t"] or smooth_quantiles(fit["ratio_dof"], confidence, z)[2]
            row["hedge_ratio_lo"], row["hedge_ratio_hi"] = ratio_bounds(moments, bias, t * fit["ratio_se"])
        if math.isfinite(fit["lag"]):
            row["lag_s"] = fit["lag"] * fit["span"] / fit["n"] / SECOND
