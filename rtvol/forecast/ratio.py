"""One pair's memory of its hedge ratio, kept from its refresh points a minute at a time."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from rtvol.base.jit import kernel, stage
from rtvol.base.times import MINUTE, SECOND
from rtvol.forecast.scales import (
    ERROR,
    GAINS,
    KEPT,
    LANES,
    PACE,
    WIDTHS,
    are_bars,
    corrected,
    fade_pace,
    note_tick,
    widest_lane,
)

HALF_LIVES = np.array([16.0, 90.0, 512.0, 4096.0])  # minutes of trading
_KEPT = 0.5 ** (1 / HALF_LIVES)
_MEMORIES = len(HALF_LIVES)
ASSET, CROSS, HEDGE = range(3)

_CLOSEST = SECOND // 2  # so that the widest lane spans a minute, which covers the lags between venues
_LEAST_MINUTES, _LEAST_TICKS, _WIDEST_MINUTES, _WIDEST_TICKS = 0.5, 4.0, 10.0, 8.0  # what a lane spans
_FALL = 0.1  # a change that is plainly more than chance, once there are hours of history
_EVIDENCE = 9.0  # times its variance that a gap between two lanes' slopes must reach, squared
# A leg counts only when it moves if it usually waits longer than a lane can well span, or has now rested this long.
_THIN, _WAIT_RATE, _HALTED = 30 * SECOND, 0.2, 2 * MINUTE
_SEEN, _MOVED_AT, _WAIT = range(3)
_LEVEL_RATE = 1 - 0.5 ** (1 / 30)
_OUTLIER = 16.0  # a minute's variance past this many times the usual counts for no more: four standard deviations
_LEAST_RESIDUAL = 0.1  # of the uncorrected lane's, as the correction may overshoot when little else is left
_ERRORS_KEPT = 0.5 ** (1 / 100)  # hours
# The squared errors of an hour's forecast: of the ratio, in units of residual over hedge variance; of Fisher's z.
RATIO_PRIOR, CORR_PRIOR, ERROR_WEIGHT = 0.05, 0.06, 4.0


@lru_cache(maxsize=2048)
def blend(minutes: float) -> np.ndarray:
    """The memories' weights for a horizon: each fades once that passes its half-life."""
    weights = np.array([0.6, 0.5, 0.35, 0.3]) / (1 + minutes / (2 * HALF_LIVES))
    return weights / weights.sum()


_HOUR_BLEND = blend(60.0)

# Times are elapsed open time. `asset` and `hedge` are the levels last used.
MEMORY = np.dtype(
    [(name, "<i8") for name in "read at began block_end returns lane".split()]
    + PACE
    + [(name, "<f8") for name in "asset hedge blocks".split()]
    + [(name, "<f8") for name in "ratio share hedge_level residual_level errors ratio_errors corr_errors".split()]
    + [(name, "<f8") for name in "scoring_ratio scoring_corr scoring_scale scoring_minutes".split()]
    + [("scoring", "<f8", (3,)), ("filters", "<f8", (2, LANES)), ("block", "<f8", (3, LANES))]
    + [("sums", "<f8", (_MEMORIES, 3, LANES)), ("moves", "<f8", (2, 3))]
)


@stage
def _residual(moments: np.ndarray, lane: int, ratio: float) -> float:
    return max(moments[ASSET, lane] - 2 * ratio * moments[CROSS, lane] + ratio * ratio * moments[HEDGE, lane], 0.0)


@stage
def _slope(moments: np.ndarray, lane: int) -> float:
    hedge = corrected(moments[HEDGE], lane)
    if hedge > 0.25 * moments[HEDGE, lane]:  # else the correction has taken too much to divide by
        return corrected(moments[CROSS], lane) / hedge
    return moments[CROSS, lane] / moments[HEDGE, lane]


@stage
def _left(moments: np.ndarray, lane: int) -> float:
    """The residual's variance over the hedge's, noise and all."""
    return _residual(moments, lane, moments[CROSS, lane] / moments[HEDGE, lane]) / moments[HEDGE, lane]


@stage
def _lane(memory: np.void) -> int:
    """Wide enough for the usual lags, and wider while the legs are still catching up with each other.

    Then the next lane leaves a smaller residual, or the widest finds another slope.

    Bars are taken as they are, unless they are plainly two noisy prices of one asset.
    """
    totals, widest = memory["sums"][_MEMORIES - 1], widest_lane(memory, _WIDEST_MINUTES, _WIDEST_TICKS)
    if are_bars(memory):
        plain, wide = _slope(totals, 0), _slope(totals, widest)
        return widest if _left(totals, widest) < _left(totals, 0) / 2 and abs(plain - wide) > _FALL * abs(wide) else 0
    lane = widest_lane(memory, _LEAST_MINUTES, _LEAST_TICKS)
    wide, chance = _slope(totals, widest), _left(totals, widest) * ERROR / 2 * WIDTHS[widest] / memory["ticks"]
    allowed = max(_EVIDENCE * chance, (_FALL * wide) ** 2)
    while lane < widest and (
        _left(totals, lane + 1) < (1 - _FALL) * _left(totals, lane) or (wide - _slope(totals, lane)) ** 2 > allowed
    ):
        lane += 1
    return lane


@stage
def relation(memory: np.void, weights: np.ndarray) -> tuple[float, float]:
    """The hedge ratio, and the residual's variance over the hedge's. NaN while the hedge has not moved."""
    sums, lane, ratio, share = memory["sums"], memory["lane"], 0.0, 0.0
    for k in range(_MEMORIES):
        ratio += weights[k] * _slope(sums[k], lane)
    for k in range(_MEMORIES):
        plain = _residual(sums[k], lane, ratio)
        residual = max(2 * plain - _residual(sums[k], lane - 1, ratio), _LEAST_RESIDUAL * plain) if lane else plain
        share += weights[k] * residual / max(corrected(sums[k, HEDGE], lane), 0.25 * sums[k, HEDGE, lane])
    return ratio, share


@stage
def fisher(ratio: float, share: float) -> float:
    return math.asinh(ratio / math.sqrt(max(share, 1e-12 * ratio * ratio))) if ratio else 0.0


@stage
def _score(memory: np.void, minutes: float) -> None:
    """Learn how far each hour's own slope and correlation have been from their forecasts."""
    sums = memory["scoring"]
    if not memory["scoring_minutes"]:
        memory["scoring_ratio"], memory["scoring_scale"] = memory["ratio"], memory["share"]
        memory["scoring_corr"] = fisher(memory["ratio"], memory["share"])
    for moment in range(3):
        sums[moment] += corrected(memory["block"][moment], memory["lane"])
    memory["scoring_minutes"] += minutes
    if memory["scoring_minutes"] >= 60:
        ratio = sums[CROSS] / sums[HEDGE]
        share = sums[ASSET] / sums[HEDGE] - ratio * ratio
        if sums[HEDGE] > 0 and share > 0 and memory["scoring_scale"] > 0:
            missed = min((ratio - memory["scoring_ratio"]) ** 2 / memory["scoring_scale"], 1.0)
            memory["errors"] = memory["errors"] * _ERRORS_KEPT + 1
            memory["ratio_errors"] = memory["ratio_errors"] * _ERRORS_KEPT + missed
            missed = min((fisher(ratio, share) - memory["scoring_corr"]) ** 2, 1.0)
            memory["corr_errors"] = memory["corr_errors"] * _ERRORS_KEPT + missed
        sums[ASSET] = sums[CROSS] = sums[HEDGE] = memory["scoring_minutes"] = 0.0


@stage
def close_block(memory: np.void, learning: np.bool_) -> None:
    """Each block is weighed against the hedge's current variance, so that wild hours do not drown the rest.

    One whose residual is an outlier counts for little: that is a jump in one leg. A jump in both leaves none.
    """
    if memory["at"] == memory["began"]:
        return
    block, sums, used = memory["block"], memory["sums"], memory["lane"]
    for moment in range(3):
        for lane in range(LANES):
            block[moment, lane] *= GAINS[lane]
    hedge, residual, weight = block[HEDGE, used], _residual(block, used, memory["ratio"]), 1.0
    if memory["blocks"] >= 5:
        if learning:
            _score(memory, (memory["at"] - memory["began"]) / MINUTE)
        if 0 < _OUTLIER * memory["residual_level"] < residual:
            most = _OUTLIER * memory["residual_level"]
            weight, residual = (most / residual) ** 2, most
            for lane in range(LANES):  # or the jump would ring on in the wide ones
                memory["filters"][0, lane] = memory["filters"][1, lane] = 0.0
    memory["blocks"] += 1
    rate = max(_LEVEL_RATE, 1 / memory["blocks"])
    memory["residual_level"] += rate * (residual - memory["residual_level"])
    memory["hedge_level"] += rate * (hedge * weight - memory["hedge_level"])
    weight = weight / memory["hedge_level"] if memory["hedge_level"] > 1e-200 else 0.0
    for moment in range(3):
        for lane in range(LANES):
            for k in range(_MEMORIES if weight else 0):
                sums[k, moment, lane] = sums[k, moment, lane] * _KEPT[k] + weight * block[moment, lane]
            block[moment, lane] = 0.0
    if sums[0, HEDGE, 0] > 0:
        memory["lane"] = _lane(memory)
        if learning:
            memory["ratio"], memory["share"] = relation(memory, _HOUR_BLEND)
    fade_pace(memory)
    memory["began"] = memory["at"]


@stage
def _is_repeat(leg: np.ndarray, level: float, used: float, at: int) -> bool:
    """Whether this is the last price of a thin or a halted leg, sent again."""
    if level != leg[_SEEN]:
        waited = at - leg[_MOVED_AT] if leg[_MOVED_AT] else 0.0
        leg[_SEEN], leg[_MOVED_AT], leg[_WAIT] = level, at, leg[_WAIT] + _WAIT_RATE * (waited - leg[_WAIT])
    return level == used and (leg[_WAIT] > _THIN or (leg[_WAIT] > 0 and at - leg[_MOVED_AT] > _HALTED))


@kernel
def take_points(memories: np.ndarray, grids: np.ndarray, sure: np.ndarray, points: Any) -> None:
    """`sure` counts the points of each grid that no late tick can change. Only those are taken."""
    slots, elapsed, y = points
    for place in range(len(memories)):
        memory, slot = memories[place], slots[grids[place]]
        filters, block, zero = memory["filters"], memory["block"], slot["start"] - slot["origin"]
        for row in range(zero + max(memory["read"], slot["origin"]), zero + sure[grids[place]]):
            at, asset, hedge = elapsed[row], y[row, 0], y[row, 1]
            memory["read"] = row - zero + 1
            if not memory["at"]:
                memory["at"], memory["began"], memory["asset"], memory["hedge"] = at, at, asset, hedge
            repeated = _is_repeat(memory["moves"][0], asset, memory["asset"], at)
            repeated |= _is_repeat(memory["moves"][1], hedge, memory["hedge"], at)
            if repeated or at // _CLOSEST <= memory["at"] // _CLOSEST:
                continue
            if at > memory["block_end"]:
                close_block(memory, np.True_)
                memory["block_end"] = -(-at // MINUTE) * MINUTE
            for lane in range(LANES):
                filters[0, lane] = a = KEPT[lane] * filters[0, lane] + (asset - memory["asset"])
                filters[1, lane] = h = KEPT[lane] * filters[1, lane] + (hedge - memory["hedge"])
                block[ASSET, lane] += a * a
                block[CROSS, lane] += a * h
                block[HEDGE, lane] += h * h
            note_tick(memory, at - memory["at"])
            memory["at"], memory["asset"], memory["hedge"] = at, asset, hedge
