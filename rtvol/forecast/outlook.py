"""From the memories to a forecast's numbers. Intervals are for what the horizon will realise."""

import math
from typing import Any

import numpy as np

from rtvol.base.jit import kernel, stage
from rtvol.base.times import HOUR, MINUTE, SECOND
from rtvol.forecast import ratio as ratios
from rtvol.forecast import variance as variances
from rtvol.forecast.profile import SLOTS, Shape, exposure

FEWEST = 5  # returns
_SHORT, _SHORTEST = 0.15, 5 * MINUTE  # errors grow as this power of a shrinking horizon, as fewer returns make it up
_TIE = 4.0  # the asset's variance follows the hedge's by this power of corr², which keeps a tight pair's corr true
_GAP_TAIL = 1.3  # times a normal quantile, for a close's move, which has fat tails

# `low` and `high` are the interval's ends over `variance`. `minutes` is how much trading it rests on.
OUTLOOK = np.dtype([*((name, "<f8") for name in ["variance", "low", "high", "returns", "minutes"]), ("frozen", "?")])


@stage
def _spread(span: int) -> float:
    """How much wider than an hour's the errors of this horizon are. A spot value is itself never realised."""
    return 1.0 if span <= SECOND else max(HOUR / max(span, _SHORTEST), 1.0) ** _SHORT


@kernel
def foresee_variances(
    outlooks: np.ndarray, memories: np.ndarray, profiles: np.ndarray, shape: Shape, plan: Any, z: float
) -> None:
    (pieces, span, closes, pauses, _), scratch = plan, np.empty(1, variances.MEMORY)
    for place in range(len(memories)):
        scratch[0] = memories[place]
        memory, profile, outlook = scratch[0], profiles[place], outlooks[place]
        outlook["returns"], outlook["minutes"], outlook["variance"] = memory["returns"], memory["minutes"], np.nan
        outlook["frozen"] = variances.is_frozen(memory, profile, shape)
        if memory["returns"] < FEWEST:
            continue
        variances.close_block(memory, profile, shape, np.False_)
        open_time, level, lead, jumps = 0.0, 0.0, -1, variances.with_jumps(memory) * variances.calibration(memory)
        for piece in pieces:
            if piece["lead"] != lead:
                lead = piece["lead"]
                level = (
                    variances.blended(memory, variances.BLENDS[lead]) * jumps if lead else variances.spot_level(memory)
                )
            open_time += level * exposure(profile, shape, piece["start"], piece["stop"])
        gaps = closes * variances.gap_share(memory, 0) + pauses * variances.gap_share(memory, 1)
        gaps *= variances.gap_level(memory) * SLOTS * shape.slot
        errors = memory["errors"] + variances.ERROR_WEIGHT
        bias = memory["error_sum"] / errors
        scatter = (memory["error_squares"] + variances.ERROR_WEIGHT * variances.ERROR_PRIOR) / errors - bias * bias
        width = z * math.sqrt(scatter * _spread(span) ** 2 + 2 / min(memory["returns"], 10 * memory["blocks"]))
        bias -= math.log(variances.calibration(memory))
        outlook["variance"] = total = open_time + gaps
        # Many closes' moves even out as the root of their number.
        luck = min(((_GAP_TAIL * z) ** 2 - 1) / math.sqrt(max(closes + pauses, 1)), 1e3)
        least = open_time + gaps * max(1 - z / math.sqrt(max(closes, 1) / 2), 0.0)
        outlook["low"] = min(least * math.exp(bias - width) / total, 1.0)
        outlook["high"] = 1 + math.hypot(max(math.expm1(bias + width), 0.0), gaps * luck / total)


@stage
def _leg(variance: float, outlook: np.void, scale: float) -> tuple[float, float, float]:
    vol = math.sqrt(variance * scale)
    return (vol, vol * math.sqrt(outlook["low"]), vol * math.sqrt(outlook["high"])) if vol else (0.0, np.nan, np.nan)


@kernel
def fill_forecasts(
    numbers: np.ndarray, series: np.ndarray, outlooks: np.ndarray, pairs: np.ndarray, blend: np.ndarray, given: Any
) -> None:
    """`series` has each forecast's row among `numbers`, and its places among `outlooks` and `pairs`."""
    (span, year, z), scratch = given, np.empty(1, ratios.MEMORY)
    for one in series:
        row, asset = numbers[one["row"]], outlooks[one["asset"]]
        row["n"], row["span_s"], variance = asset["returns"], span / SECOND, asset["variance"]
        if one["pair"] >= 0:
            scratch[0] = pairs[one["pair"]]
            memory, hedge = scratch[0], outlooks[one["hedge"]]
            row["n"] = memory["returns"]
            if memory["returns"] < FEWEST or not variance + hedge["variance"] >= 0:
                row["n"] = min(row["n"], min(asset["returns"], hedge["returns"]))
                continue
            ratios.close_block(memory, np.False_)
            ratio, share = ratios.relation(memory, blend)
            row["hedge_var"] = hedge["variance"]
            row["hedge_vol"], row["hedge_vol_lo"], row["hedge_vol_hi"] = _leg(hedge["variance"], hedge, year / span)
            if hedge["variance"] > 0 and variance > 0 and ratio * ratio + share > 0:
                explained, whole = ratio * ratio * hedge["variance"], (ratio * ratio + share) * hedge["variance"]
                variance += (explained / whole) ** _TIE * (whole - variance)
                variance = max(variance, explained + 0.5 * (whole - explained) * min(variance / whole, 1.0))
                row["cov"], row["hedge_ratio"] = ratio * hedge["variance"], ratio
                row["corr"] = corr = min(max(ratio * math.sqrt(hedge["variance"] / variance), -1.0), 1.0)
                errors, young = (
                    memory["errors"] + ratios.ERROR_WEIGHT,
                    1 / min(memory["returns"] - 3, 3 * memory["blocks"]),
                )
                wider = _spread(span) ** 4
                missed = (memory["ratio_errors"] + ratios.ERROR_WEIGHT * ratios.RATIO_PRIOR) / errors
                width = z * math.sqrt(share * (missed * wider + young))
                row["hedge_ratio_lo"], row["hedge_ratio_hi"] = ratio - width, ratio + width
                missed = (memory["corr_errors"] + ratios.ERROR_WEIGHT * ratios.CORR_PRIOR) / errors
                width = math.tanh(z * math.sqrt(missed * wider + young))
                row["corr_lo"] = min((corr - width) / (1 - corr * width), corr) if corr * width < 1 else -1.0
                row["corr_hi"] = max((corr + width) / (1 + corr * width), corr) if corr * width > -1 else 1.0
        row["asset_var"] = variance
        row["asset_vol"], row["asset_vol_lo"], row["asset_vol_hi"] = _leg(variance, asset, year / span)
