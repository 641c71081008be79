"""The status of an update, and in words why it is not `ok` or deserves doubt."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rtvol.base.jit import kernel, shared, stage
from rtvol.base.times import HOUR, MINUTE, SECOND, iso
from rtvol.config.settings import Settings
from rtvol.engine.prices import PriceStream
from rtvol.estimators.disturbances import gaps_in
from rtvol.estimators.freezes import freezes_in
from rtvol.records.counts import seconds

# What may be wrong with a series: with its window, with its numbers, and with its legs.
NEARLY_EMPTY, GAP, LONE_JUMP, STICKY, TREND, FROZEN, LEAPS = (1 << np.arange(7)).tolist()
UNUSABLE, WILD = (1 << np.arange(7, 9)).tolist()
STALE, SKEWED, NEGATIVE, FLIPPING, COARSE = (1 << np.arange(9, 14)).tolist()
DISTURBED = GAP | LONE_JUMP | STICKY | TREND | FROZEN | LEAPS

# `hedge` is −1 for a single instrument. `since` is the start of the window, or for a forecast an hour ago.
SERIES = np.dtype(
    [(name, "<i8") for name in ["asset", "hedge", "since", "flags", "ahead"]]
    + [(name, "<f8") for name in ["multiplier_ratio", "fewest_steps", "asset_still", "hedge_still"]]
)

_FILLED, _FILLED_ENOUGH = 0.2, 15 * MINUTE  # a window is nearly empty until it covers this share, or this long
_WILDEST = 20.0  # annual volatility: no traded market has held 2,000% for long
_FLIPS = 12.0  # recent ones; chance gives a volatile price about four
_BOUNCE, _LARGEST_TICK = 3.5, 0.05  # a flip of so few steps, each under this share of the price, is the tick's doing
_SKEW_SEEN = 8  # ticks in a row
_COARSE_STILL = 0.5  # rounding misleads only where a price mostly rests
FEWEST_STEPS = 12.0, 4.0  # and ranges over fewer steps than this; under `auto`, which treats it as noise, than that
_SPLIT = 0.3  # a gap's move in log price that is more likely a split than news


@shared
def is_nearly_empty(span: int, window: int) -> bool:
    return span < min(_FILLED * window, _FILLED_ENOUGH)


@shared
def _leg_flags(leg: np.void, symbol: np.void, one: np.void, variance: float, still: float, differences: bool) -> int:
    since = one["since"]
    flags = NEGATIVE if symbol["negative_at"] > since else 0
    step = leg["step"] if differences else leg["step"] / leg["price"]
    if leg["flipped_at"] > since and leg["flips"] > _FLIPS:
        flags |= COARSE if abs(leg["flip"]) < _BOUNCE * step and step < _LARGEST_TICK else FLIPPING
    resting = still >= _COARSE_STILL or one["ahead"] != 0  # a forecast has no window in which to see that
    return flags | (COARSE if resting and 0 < variance < (one["fewest_steps"] * step) ** 2 else 0)


@shared
def _covered(one: np.void, row: np.void) -> float:
    """The share of a row's variances that the tick is held against: for a forecast, an hour's."""
    return HOUR / SECOND / row["span_s"] if one["ahead"] else 1.0


@stage
def _is_off(symbol: np.void) -> bool:
    return symbol["behind"] >= _SKEW_SEEN or symbol["lead"] > 0


@kernel
def judge(numbers: np.ndarray, series: np.ndarray, state: Any, given: Any) -> int:
    """Write each series' prices, ages and units, and add to its flags. Returns how many have any."""
    (time, stale_before, differences), flagged = given, 0
    views, view_of, starts, legs, symbols = state
    for place in range(len(series)):
        one, row = series[place], numbers[place]
        asset, own, flags, one["since"] = legs[one["asset"]], symbols[one["asset"]], 0, starts[-1]
        if view_of[place] >= 0:
            view = views[view_of[place]]
            flags, one["since"] = view["flags"], starts[view["kind"]]
            one["asset_still"], one["hedge_still"] = view["asset_still"], view["hedge_still"]
        if asset["ts"]:
            row["asset_price"], row["asset_age_s"] = asset["price"], (time - asset["ts"]) / SECOND
        share = _covered(one, row)
        flags |= _leg_flags(asset, own, one, share * row["asset_var"], one["asset_still"], differences)
        flags |= STALE if asset["ts"] < stale_before else 0
        flags |= 0 if row["asset_var"] > 0 else UNUSABLE
        flags |= WILD if not differences and (row["asset_vol"] > _WILDEST or row["hedge_vol"] > _WILDEST) else 0
        if one["hedge"] < 0:
            flags |= SKEWED if own["lead"] > 0 and own["offset"] else 0
        else:
            hedge, other = legs[one["hedge"]], symbols[one["hedge"]]
            if hedge["ts"]:
                row["hedge_price"], row["hedge_age_s"] = hedge["price"], (time - hedge["ts"]) / SECOND
            units = row["hedge_ratio"] if differences else row["hedge_ratio"] * asset["price"] / hedge["price"]
            row["hedge_units"] = (
                units * one["multiplier_ratio"] if abs(units * one["multiplier_ratio"]) < np.inf else np.nan
            )
            flags |= _leg_flags(hedge, other, one, share * row["hedge_var"], one["hedge_still"], differences)
            flags |= STALE if hedge["ts"] < stale_before else 0
            flags |= 0 if abs(row["corr"]) <= 1 else UNUSABLE
            apart = abs(own["offset"] - other["offset"]) - max(abs(own["offset"]), abs(other["offset"])) // 4
            flags |= SKEWED if apart > SECOND and (_is_off(own) or _is_off(other)) else 0
        one["flags"] = flags
        flagged += flags != 0
    return flagged


def either(*texts: str | None) -> str | None:
    return "; ".join(dict.fromkeys(filter(None, texts))) if any(texts) else None


def stale_before(prices: PriceStream, time: int) -> int:
    """A leg whose last stamp is before this is stale. The night is no fault of the feed's."""
    before = time - prices.settings.stale_after
    return 1 if prices.settings.hours.stretch(time).first >= before else before


def silence(prices: PriceStream, code: int, stamp: int, time: int) -> str:
    symbol, name = prices.admission.symbols[code], prices.names[code]
    why = f"no tick from {name} " + (f"for {seconds((time - stamp) / SECOND)}" if stamp else "yet")
    if symbol["late_at"] > stamp:
        needed = seconds(int(symbol["late_by"]) / SECOND)
        why += f": its ticks come {needed} out of their own order and are dropped; --lateness {needed} keeps them"
    return why


def trouble(name: str, variance: float) -> str | None:
    if variance == 0:
        return f"{name} is flat: its price shows no variance in the window"
    if variance < 0:
        return f"the variance estimate of {name} is negative ({variance:.2g}): noise swamps it at this bandwidth"
    return None if variance < np.inf else f"the variance estimate of {name} is not a finite number"


def status_of(closed: str | None, stale: str | None, short: str | None, unsound: str | None) -> tuple[str, str | None]:
    """The status that matters most, with every reason for a null."""
    if closed or stale:
        return "closed" if closed else "stale", either(closed or stale, short or unsound)
    if short or unsound:
        return "warming_up" if short else "degenerate", short or unsound
    return "ok", None


def _legs_of(one: np.void) -> list[int]:
    return [int(code) for code in (one["asset"], one["hedge"]) if code >= 0]


def skew_doubt(prices: PriceStream, one: np.void) -> str | None:
    if not int(one["flags"]) & SKEWED:
        return None
    symbols = prices.admission.symbols
    codes = sorted(_legs_of(one), key=lambda code: symbols[code]["offset"])
    fast, slow = codes[0], codes[-1]
    by = (int(symbols[slow]["most"] if slow != fast else 0) - int(symbols[fast]["most"])) / SECOND
    name, size = prices.names[fast], seconds(round(by, 1 if by < 10 else 0))
    mend = f"--skew {name}={seconds(round(by + int(symbols[fast]['skew']) / SECOND, 1 if by < 10 else 0))} corrects it"
    if abs(symbols[fast]["early"] / SECOND - by) < by / 2:
        return f"clock skew: {name}'s stamps are {size} ahead of their arrival, so its clock is fast; {mend}"
    others = f"{prices.names[slow]}'s ticks" if slow != fast else "the other ticks"
    return (
        f"{others} come {size} behind {name}'s. If that is a delay, it costs only freshness. "
        f"If it is clock skew, these numbers are wrong, and {mend}"
    )


def leg_doubts(prices: PriceStream, one: np.void, row: np.void) -> list[str]:
    """What the flags on a series' legs mean."""
    flags, found = int(one["flags"]), []
    codes = _legs_of(one) if flags & (NEGATIVE | FLIPPING | COARSE) else []
    for code, side in zip(codes, ("asset", "hedge"), strict=False):
        leg, name = prices.legs[code], prices.names[code]
        with np.errstate(all="ignore"):
            given = one, _covered(one, row) * row[f"{side}_var"], one[f"{side}_still"], prices.settings.differences
            own = _leg_flags(leg, prices.admission.symbols[code], *given)
        if own & NEGATIVE:
            found.append(f"{name}'s prices below zero are dropped; for a spread or a rate, give --returns diff")
        if own & FLIPPING:
            found.append(f"{name} keeps leaping between two prices {abs(leg['flip']):.1%} apart: is it one instrument?")
        if own & COARSE:
            found.append(
                f"{name}'s tick of {leg['step']:.3g} is large beside its moves, so rounding distorts its variance"
            )
    if flags & WILD:
        found.append("no market is this volatile: check the prices, their units and their stamps")
    return found


def _length(span: int) -> str:
    return f"{span / HOUR:.1f} hours" if span >= HOUR else f"{span // MINUTE} minutes"


def freeze_doubt(name: str, since: int, span: int | None = None) -> str:
    lasted = f"for {_length(span)} from" if span else "since"
    return f"the price of {name} is unchanged {lasted} {iso(since // SECOND * SECOND)}, as in a halt"


def freeze_doubts(times: np.ndarray, elapsed: np.ndarray, y: np.ndarray, legs: Sequence[str | None]) -> str | None:
    """On the longest freeze among these points."""
    found = [(int(elapsed[last] - elapsed[first]), leg, first) for leg, first, last in freezes_in(elapsed, y)]
    if not found:
        return None
    span, leg, first = max(found)
    return freeze_doubt(str(legs[leg] or legs[0]), int(times[first]), span)


def gap_doubt(times: np.ndarray, elapsed: np.ndarray, y: np.ndarray, settings: Settings) -> str:
    """On the longest gap among these points, unless another looks like a split."""
    moves = {at: 0.0 if settings.differences else np.abs(y[at + 1] - y[at]).max() for at in gaps_in(elapsed)}
    at = max(moves, key=lambda at: (moves[at] > _SPLIT, elapsed[at + 1] - elapsed[at]))
    begin, length = int(times[at]), int(elapsed[at + 1] - elapsed[at])
    text = f"a gap of {_length(length)} from {iso(begin // SECOND * SECOND)} has no prices"
    if moves[at] > _SPLIT:
        factor = np.exp(min(moves[at], 700))
        text += f", and a price moves by a factor of {factor:.3g} across it (for a split, give --roll)"
    return text + ("; if the market was closed, give --hours or --calendar" if settings.hours.always_open else "")


def window_doubts(flags: int, span: int, is_auto: bool) -> list[str]:
    found = [f"the window is nearly empty: it covers only {span / SECOND:.0f}s"] if flags & NEARLY_EMPTY else []
    if flags & LONE_JUMP:
        found.append(
            "one leg jumped alone, which "
            + ("is kept from bending the ratio" if is_auto else "distorts this estimator")
        )
    if flags & TREND and is_auto:
        found.append("both legs trend, and the estimate is of their moves about that trend")
    if flags & STICKY and not is_auto:
        found.append("a leg's price is mostly repeated, which pulls this estimator's ratio toward zero")
    return found
