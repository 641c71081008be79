"""One symbol's memory of its variance, kept from its own ticks a minute at a time."""

import math
from typing import Any

import numpy as np

from rtvol.base.jit import kernel, stage
from rtvol.base.times import DAY, FOREVER, HOUR, MINUTE, SECOND
from rtvol.config.breaks import Breaks, stretch_of, unbroken
from rtvol.config.hours import FIRST, INTO_SESSION, LAST, SESSION
from rtvol.estimators.disturbances import ORDINARY
from rtvol.estimators.freezes import SHORTEST_HALT
from rtvol.forecast import profile as profiles
from rtvol.forecast.horizon import LEADS
from rtvol.forecast.profile import Shape
from rtvol.forecast.scales import (
    ERROR,
    GAINS,
    KEPT,
    LANES,
    LONG,
    PACE,
    WIDTHS,
    are_bars,
    corrected,
    fade_pace,
    note_tick,
    widest_lane,
)

HALF_LIVES = 2.0 ** np.arange(13)  # in minutes of trading: from one to about ten sessions
_RATES = 1 - 0.5 ** (1 / HALF_LIVES)
_MEMORIES = len(HALF_LIVES)
_ROUGHNESS, _LASTING = 0.6, 0.06  # fitted; see `_blend`

_CLOSEST = SECOND // 10  # ticks closer than this add nothing to a forecast
_UNDECLARED_CLOSE = 2 * HOUR
_JUMP = 10.0  # times the level that one minute may count for. If more follow, the level grows by that each time
_MOST_SURPRISE, _SURPRISE_PRIOR = 100.0, 500.0  # for the long-run share of jumps; minutes of belief that it is nil
_MOVE_RATE = 0.02  # the usual move is a mean of about fifty
_USEFUL_MINUTES = 30.0  # the memory for which a lane's bias is weighed against its noise
_LOSS_KEPT, _LEARNING = 0.5 ** (1 / 1000), 0.25  # for `now`: a half-life of days, and a quarter of a likelihood's pace
_ERRORS_KEPT = 0.5 ** (1 / 100)  # hours
_MOST_EXCESS, _FEWEST_HOURS = 6.0, 40.0  # times its forecast that one hour may count for, and the least mean of them
_GAPS_KEPT, _MOST_GAP = 0.5 ** (1 / 40), 16.0  # closes; and times what was expected that one may count for
# Priors, each with the weight of evidence that it stands for.
ERROR_PRIOR, ERROR_WEIGHT = 0.45, 4.0  # the squared log error of an hour's forecast
CLOSE_PRIOR, PAUSE_PRIOR, GAP_WEIGHT = 0.8, 0.03, 8.0  # variance across a close or a lunch break, over a session's


def _blend(lead: float) -> np.ndarray:
    """Volatility is rough: short memories weigh most, and each fades once the lead passes its half-life.

    The longest stands for all that are longer still, and so weighs more.
    """
    weights = (HALF_LIVES**-_ROUGHNESS + _LASTING * (_RATES.min() == _RATES)) / (1 + lead / (2 * HALF_LIVES)) ** 2
    return weights / weights.sum()


BLENDS = np.array([_blend((near + far) / 2) for near, far in zip(LEADS, [*LEADS[1:], 3 * LEADS[-1]], strict=True)])
_HOUR_BLEND = _blend(30.0)

# The open block runs from the tick at `began` to the one `at`. Minute 0 of the session is the instant `zero`.
# A memory's level is its `sums` over its `weights`. `scoring` fields follow an hour's forecast until it is known.
MEMORY = np.dtype(
    [(name, "<i8") for name in "read at began block_end until close session zero returns days idle_at".split()]
    + PACE
    + [(name, "<f8") for name in "level surprise blocks scatter errors error_sum error_squares excess".split()]
    + [(name, "<f8") for name in "scoring_level scoring_variance scoring_exposure scoring_minutes".split()]
    + [(name, "<f8", (LANES,)) for name in ["filters", "block", "totals"]]
    + [(name, "<f8", (_MEMORIES,)) for name in ["sums", "weights", "losses"]]
    + [(name, "<f8", (2,)) for name in ["gap_shares", "gaps"]]
    + [("moved_at", "<i8"), ("usual_move", "<f8")]
)


@stage
def blended(memory: np.void, blend: np.ndarray) -> float:
    total, sums, weights = 0.0, memory["sums"], memory["weights"]
    for k in range(_MEMORIES):
        total += blend[k] * sums[k] / weights[k]
    return total if total > 0 else 0.0


@stage
def spot_level(memory: np.void) -> float:
    """The memories weighted by how well each has lately foreseen the next minute."""
    losses, least, total, weight = memory["losses"], np.inf, 0.0, 0.0
    pace = _LEARNING * (memory["blocks"] + 1) / (memory["scatter"] + 2)
    for k in range(_MEMORIES):
        least = min(least, losses[k])
    for k in range(_MEMORIES):
        share = math.exp(pace * (least - losses[k]))
        total += share * max(memory["sums"][k] / memory["weights"][k], 0.0)
        weight += share
    return total / weight


@stage
def with_jumps(memory: np.void) -> float:
    """The factor by which jumps, which the level leaves out, add to variance in the long run."""
    return (memory["surprise"] + _SURPRISE_PRIOR) / (memory["blocks"] + _SURPRISE_PRIOR)


@stage
def calibration(memory: np.void) -> float:
    """How far hours have exceeded their forecasts on average: volatility rises faster than it falls."""
    return 1 + memory["excess"] / max(memory["errors"], _FEWEST_HOURS)


@stage
def gap_share(memory: np.void, kind: int) -> float:
    prior = PAUSE_PRIOR if kind else CLOSE_PRIOR
    return (memory["gap_shares"][kind] + GAP_WEIGHT * prior) / (memory["gaps"][kind] + GAP_WEIGHT)


@stage
def is_frozen(memory: np.void, profile: np.ndarray, shape: Shape) -> bool:
    """Whether the price has rested for so long that, at its volatility, it would have gone several of its moves."""
    if memory["at"] - memory["moved_at"] < SHORTEST_HALT or not memory["usual_move"] or memory["blocks"] < 3:
        return False
    start, stop = (memory["moved_at"] - memory["zero"]) / MINUTE, (memory["at"] - memory["zero"]) / MINUTE
    expected = blended(memory, _HOUR_BLEND) * profiles.exposure(profile, shape, start, stop)
    return expected > (ORDINARY * memory["usual_move"]) ** 2


@stage
def _note_move(memory: np.void, ts: int, size: float) -> None:
    usual = memory["usual_move"] or size
    memory["moved_at"], memory["usual_move"] = ts, usual + _MOVE_RATE * (min(size, ORDINARY * usual) - usual)


@stage
def _lane(memory: np.void) -> int:
    """The narrowest lane that wider ones do not show to be biased, and that is as wide as the noise."""
    widest, totals, ticks = 0 if are_bars(memory) else widest_lane(memory, 1.0, 2.0), memory["totals"], memory["ticks"]
    useful = min(ticks, _USEFUL_MINUTES * ticks / memory["minutes"])
    for lane in range(widest):
        own = corrected(totals, lane)
        sound = own > 0 and totals[0] - own <= 2 * WIDTHS[lane] ** 2 * own
        for other in range(lane + 1, widest + 1):
            wider = corrected(totals, other)
            allowed = ERROR * (4 * WIDTHS[other] / ticks + WIDTHS[lane] / (4 * useful))
            sound = sound and (own - wider) ** 2 <= allowed * wider * wider
        if sound:
            return lane
    return widest


@stage
def _score(memory: np.void, variance: float, exposed: float, minutes: float, level: float, usual: float) -> None:
    """Learn how far off the forecasts have been, over the last minute and the last hour."""
    losses, sums, weights = memory["losses"], memory["sums"], memory["weights"]
    for k in range(_MEMORIES):
        own = max(sums[k] / weights[k], usual / _JUMP)
        losses[k] = losses[k] * _LOSS_KEPT + min(minutes, 1.0) * (level / own + math.log(own / usual))
    if not memory["scoring_minutes"]:
        memory["scoring_level"] = usual * with_jumps(memory)
    memory["scoring_variance"] += variance
    memory["scoring_exposure"] += exposed
    memory["scoring_minutes"] += minutes
    if memory["scoring_minutes"] >= 60:
        if memory["scoring_variance"] > 0:
            error = math.log(memory["scoring_variance"] / (memory["scoring_exposure"] * memory["scoring_level"]))
            memory["errors"] = memory["errors"] * _ERRORS_KEPT + 1
            memory["excess"] = memory["excess"] * _ERRORS_KEPT + min(math.exp(error), _MOST_EXCESS) - 1
            memory["error_sum"] = memory["error_sum"] * _ERRORS_KEPT + error
            memory["error_squares"] = memory["error_squares"] * _ERRORS_KEPT + error * error
        memory["scoring_variance"] = memory["scoring_exposure"] = memory["scoring_minutes"] = 0.0


@stage
def _add_to_totals(memory: np.void) -> None:
    """The lane is chosen from these. A jump holds no noise, so at full weight it would hide the noise for days."""
    block, totals, excess = memory["block"], memory["totals"], 0.0
    for lane in range(LANES):
        block[lane] *= GAINS[lane]
        if totals[lane] > 0 and memory["blocks"] >= 3:
            excess = max(excess, block[lane] * memory["blocks"] / totals[lane])
    for lane in range(LANES):
        totals[lane] = totals[lane] * LONG + block[lane] * _JUMP / max(excess, _JUMP)
        if excess > _MOST_SURPRISE:  # or it would ring on in the wide lanes
            memory["filters"][lane] = 0.0


@stage
def close_block(memory: np.void, profile: np.ndarray, shape: Shape, learning: np.bool_) -> None:
    """Take the open block into the memories. Only a `learning` close touches the profile and the scores."""
    if memory["at"] == memory["began"]:
        return
    start, stop = (memory["began"] - memory["zero"]) / MINUTE, (memory["at"] - memory["zero"]) / MINUTE
    block, sums, weights = memory["block"], memory["sums"], memory["weights"]
    _add_to_totals(memory)
    variance, exposed = corrected(block, _lane(memory)), profiles.exposure(profile, shape, start, stop)
    # A long silence is still one return, and weighs no more than a few of the usual ones.
    level, weight = variance / exposed, min(stop - start, 3 * max(memory["minutes"] / memory["ticks"], 1.0))
    usual = blended(memory, _HOUR_BLEND) if memory["blocks"] >= 3 else 0.0
    if usual > 0:
        surprise = min(max(level / usual, 0.0), _MOST_SURPRISE)
        level = min(max(level, -usual), usual * (1 + (_JUMP - 1) / max(weight, 1.0)))
        memory["scatter"] = memory["scatter"] * LONG + (level / usual - 1) ** 2
        if learning:
            _score(memory, variance, exposed, stop - start, level, usual)
    else:
        surprise = 1.0
    memory["surprise"], memory["blocks"] = memory["surprise"] * LONG + surprise, memory["blocks"] * LONG + 1
    if learning:
        profiles.note(profile, shape, start, stop, level)
    for k in range(_MEMORIES):
        kept = 1 - _RATES[k] * min(weight, 1.0)
        sums[k], weights[k] = sums[k] * kept + level * weight, weights[k] * kept + weight
    for lane in range(LANES):
        block[lane] = 0.0
    fade_pace(memory)
    memory["began"] = memory["at"]


@stage
def _learn_gap(memory: np.void, kind: int, move: float, session: float) -> None:
    """`session` is the variance of an ordinary session."""
    if session > 0:
        share = min(move * move / session, _MOST_GAP * gap_share(memory, kind))
        memory["gap_shares"][kind] = memory["gap_shares"][kind] * _GAPS_KEPT + share
        memory["gaps"][kind] = memory["gaps"][kind] * _GAPS_KEPT + 1


@stage
def gap_level(memory: np.void) -> float:
    """What a close brings follows the last days more than the last minutes."""
    return blended(memory, BLENDS[-1]) * with_jumps(memory)


@kernel
def take_prices(
    memories: np.ndarray, codes: np.ndarray, all_profiles: np.ndarray, shape: Shape, prices: Any, breaks: Breaks
) -> None:
    """A block is closed only by its symbol's next tick, so a memory depends on the ticks alone, however late."""
    (lists, stamps, levels), stretches = prices, breaks[0]
    always_open = stretches[0, LAST] == FOREVER
    for place in range(len(memories)):
        memory, profile, code = memories[place], all_profiles[place], codes[place]
        one, filters, block = lists[code], memory["filters"], memory["block"]
        first = one["start"] + max(memory["read"] - one["origin"], 0)
        memory["read"] = one["origin"] + one["size"]
        for row in range(first, one["start"] + one["size"]):
            ts = stamps[row]
            waited, broken = ts - memory["at"], ts > memory["until"]
            if ts // _CLOSEST == memory["at"] // _CLOSEST and not broken:
                continue
            if ts > memory["block_end"] or broken:
                if not broken and levels[row] == memory["level"] and is_frozen(memory, profile, shape):
                    continue
                close_block(memory, profile, shape, np.True_)
                memory["block_end"] = -(-ts // MINUTE) * MINUTE
                stretch = stretches[stretch_of(stretches, ts)]
                session = (ts - 1) // DAY * DAY if always_open else stretch[SESSION]
                if ts > memory["close"] and memory["blocks"]:
                    usual = gap_level(memory) * profiles.SLOTS * shape.slot
                    rolled = unbroken((stretches[-1:], breaks[1]), memory["at"], code, code) < ts
                    _learn_gap(
                        memory,
                        int(session == memory["session"]),
                        levels[row] - memory["level"],
                        0.0 if rolled else usual,
                    )
                if session != memory["session"] and memory["blocks"]:
                    memory["days"] += 1
                    profiles.end_day(profile, shape, memory["days"])
                memory["session"], memory["close"] = session, stretch[LAST]
                memory["zero"] = session if always_open else stretch[FIRST] - stretch[INTO_SESSION]
                if (
                    always_open
                    and not broken
                    and waited > max(_UNDECLARED_CLOSE, 20 * MINUTE * memory["minutes"] / max(memory["ticks"], 1.0))
                    and memory["returns"]
                ):
                    memory["idle_at"], broken = ts, True
            if broken:
                memory["until"], memory["began"], memory["moved_at"] = unbroken(breaks, ts, code, code), ts, ts
            else:
                move = levels[row] - memory["level"]
                for lane in range(LANES):
                    filters[lane] = KEPT[lane] * filters[lane] + move
                    block[lane] += filters[lane] * filters[lane]
                note_tick(memory, waited)
                if move:
                    _note_move(memory, ts, abs(move))
            memory["at"], memory["level"] = ts, levels[row]
