"""From a fit to the numbers of an update. What cannot be estimated stays null, with the reason."""

from math import isfinite, sqrt
from typing import Any

from rtvol.base.times import SECOND
from rtvol.estimators.intervals import corr_interval, corr_of, ratio_interval, variance_interval
from rtvol.estimators.result import Fit


def _trouble(name: str, variance: float) -> str:
    if variance == 0:
        return f"{name} is flat: its price shows no variance in the window"
    if variance < 0:
        return f"the variance estimate of {name} is negative ({variance:.2g}): noise swamps it at this bandwidth"
    return f"the variance estimate of {name} is not a finite number"


def fill(row: dict[str, Any], fit: Fit, span: int, year: int, confidence: float) -> str | None:
    """Write the fit into `row`, which already has its names and n. Returns why it is degenerate, if it is."""
    (asset, cov, hedge), row["bandwidth"], errors, diagnosis = fit
    scale, trouble, paired = year / span, None, row["hedge"] is not None
    if asset > 0 and isfinite(asset):
        row["asset_var"], row["asset_vol"] = asset, sqrt(asset * scale)
        if errors and isfinite(errors.asset_se):
            low, high = variance_interval(asset, errors, False, confidence)
            row["asset_vol_lo"], row["asset_vol_hi"] = sqrt(low * scale), sqrt(high * scale)
    else:
        trouble = _trouble(row["asset"], asset)
        if asset == 0:
            row["asset_var"] = row["asset_vol"] = 0.0
    if diagnosis:
        row["asset_noise"], row["asset_jump_share"] = diagnosis.asset_noise, diagnosis.asset_jump_share
        row["jump"] = diagnosis.asset_jump_share > 0 or diagnosis.hedge_jump_share > 0
    if not paired:
        return trouble

    row["cov"] = cov if isfinite(cov) else None
    if diagnosis:
        row["hedge_noise"], row["hedge_jump_share"] = diagnosis.hedge_noise, diagnosis.hedge_jump_share
    if not (hedge > 0 and isfinite(hedge + cov)):
        if hedge == 0:
            row["hedge_var"] = row["hedge_vol"] = 0.0
        return _trouble(row["hedge"], hedge) + (f"; {trouble}" if trouble else "")
    row["hedge_var"], row["hedge_vol"] = hedge, sqrt(hedge * scale)
    row["hedge_ratio"] = cov / hedge
    if errors and isfinite(errors.hedge_se):
        low, high = variance_interval(hedge, errors, True, confidence)
        row["hedge_vol_lo"], row["hedge_vol_hi"] = sqrt(low * scale), sqrt(high * scale)
    if trouble:
        return trouble

    row["corr"] = corr_of(asset, cov, hedge)
    if errors and isfinite(errors.ratio_se + errors.odds_se + errors.odds_slope):
        row["corr_lo"], row["corr_hi"] = corr_interval(fit.moments, errors, confidence)
        row["hedge_ratio_lo"], row["hedge_ratio_hi"] = ratio_interval(fit.moments, errors, confidence)
    if diagnosis and isfinite(diagnosis.lag):
        row["lag_s"] = diagnosis.lag * span / row["n"] / SECOND
    return None


def add_units(row: dict[str, Any], multiplier_ratio: float) -> None:
    """`multiplier_ratio` is the asset's contract multiplier over the hedge's."""
    if row["hedge_ratio"] is not None:
        units = row["hedge_ratio"] * row["asset_price"] / row["hedge_price"] * multiplier_ratio
        row["hedge_units"] = units if isfinite(units) else None
