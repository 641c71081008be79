"""From each symbol's ticks in time order to its usable levels: one for each stamp, and no spikes."""

import math
from typing import Any

import numpy as np

from rtvol.base.jit import kernel, stage
from rtvol.base.times import SECOND
from rtvol.config.breaks import Breaks, stretch_of, unbroken
from rtvol.config.hours import FIRST, LAST
from rtvol.ticks.batch import NO_ID

# A move is suspect beyond this many of the symbol's usual moves, or more after a long wait for a tick.
USUAL_MOVES, _PER_ROOT_WAIT = 12.0, 4.0
_LEAST_SUSPECT = 5e-4
_UNTAUGHT, _FIRST_SUSPECT = 8, 0.02  # until it has seen this many moves, only one this large is suspect
_MEMORY = 50
# A suspect move is real once this many ticks in a row show it, or two that lie this far apart.
_WITNESSES, _PATIENCE = 5, 2 * SECOND
_MOST_REFUSED = 10  # in a row: past that, the market is simply this wild

_STEP_MEMORY = 200  # moves for which the smallest counts as the price's step
# A flip is a move of this size that undoes the last such to within this share. Their count halves in so many ticks.
_FLIP, _UNDONE, _FLIP_MEMORY = 0.003, 0.1, 100

# `until` is the last instant before a close or a roll. `raw` is the last level, whether it was used or not.
LEG = np.dtype(
    [("ts", "<i8"), ("price", "<f8"), ("level", "<f8"), ("until", "<i8")]
    + [("usual_move", "<f8"), ("usual_wait", "<f8"), ("moves", "<i8"), ("moved_at", "<i8")]
    + [("suspects", "<i8"), ("suspect_since", "<i8"), ("suspect_move", "<f8"), ("refused", "<i8")]
    + [("id", "<i8"), ("id_steps", "<i8"), ("id_gaps", "<i8"), ("ids_missing", "<i8")]
    + [("step", "<f8"), ("step_age", "<i8")]
    + [("raw", "<f8"), ("flip", "<f8"), ("flips", "<f8"), ("flip_age", "<i8"), ("flipped_at", "<i8")]
)
TALLY = np.dtype(
    [(name, "<i8") for name in ["used", "same_stamp", "spike", "unconfirmed_jump", "closed", "pulses", "latest"]]
)


@stage
def _learn(leg: np.void, ts: int, size: float) -> None:
    leg["moves"] += 1
    share = 1 / _MEMORY if leg["moves"] >= _MEMORY else 1 / leg["moves"]
    leg["usual_move"] += share * (size - leg["usual_move"])
    leg["usual_wait"] += share * (ts - leg["moved_at"] - leg["usual_wait"])
    leg["moved_at"] = ts


@stage
def _credible(leg: np.void, tally: np.void, ts: int, level: float, differences: bool) -> bool:
    """Whether to use this price. It looks only back, so the first ticks of a real jump are passed over.

    Differences have no natural size, so only the symbol's own moves can make one suspect.
    """
    move, least = level - leg["level"], 0.0 if differences else _LEAST_SUSPECT
    if not leg["suspects"] and abs(move) <= least:  # nearly every tick
        if move != 0:
            _learn(leg, ts, abs(move))
        return True
    waits = (ts - leg["ts"]) / max(leg["usual_wait"], 1.0)
    limit = leg["usual_move"] * math.sqrt(USUAL_MOVES**2 + _PER_ROOT_WAIT**2 * waits)
    limit = max(limit, least if leg["moves"] >= _UNTAUGHT else np.inf if differences else _FIRST_SUSPECT)
    follows = leg["suspects"] > 0 and move * leg["suspect_move"] > 0
    if follows and abs(move) > 0.5 * min(abs(leg["suspect_move"]), 2 * limit):
        if leg["suspects"] + 1 < _WITNESSES and ts - leg["suspect_since"] < _PATIENCE:
            leg["suspects"] += 1
            return False
        if abs(move) < 4 * abs(leg["suspect_move"]) + limit:
            tally["unconfirmed_jump"] += leg["suspects"]
            leg["suspects"] = 0
            _learn(leg, ts, min(abs(move), 4 * limit))
            return True
    tally["spike"] += leg["suspects"]
    leg["suspects"] = 0
    if abs(move) > limit and leg["refused"] < _MOST_REFUSED:
        leg["suspects"], leg["suspect_since"], leg["suspect_move"] = 1, ts, move
        return False
    if move != 0:
        _learn(leg, ts, abs(move))
    return True


@stage
def _count_ids(leg: np.void, highest: int, ticks: int) -> None:
    if highest > leg["id"] >= 0:
        missing = highest - leg["id"] - ticks
        leg["id_steps"] += ticks if missing == 0 else ticks - 1
        if missing > 0:
            leg["id_gaps"] += 1
            leg["ids_missing"] += min(missing, 1 << 32)
    leg["id"] = highest


@stage
def _note_habits(leg: np.void, ts: int, price: float, level: float, differences: bool) -> None:
    """Keep the price's smallest step, and count its leaps to and fro between two levels."""
    change, move = abs(price - leg["price"]), level - leg["raw"]
    if change:
        leg["step_age"] += 1
        if change < 1.001 * leg["step"] or leg["step_age"] > _STEP_MEMORY or not leg["step"]:
            leg["step"], leg["step_age"] = change, 0
    leg["flip_age"] += 1
    if abs(move) > _FLIP and not differences:
        if abs(move + leg["flip"]) < _UNDONE * abs(move):
            leg["flips"] = 1 + leg["flips"] * 0.5 ** (leg["flip_age"] / _FLIP_MEMORY)
            leg["flip_age"], leg["flipped_at"] = 0, ts
        leg["flip"] = move


@kernel
def clean(
    first: int, waiting: Any, legs: np.ndarray, tallies: np.ndarray, prices: Any, breaks: Breaks, rules: Any
) -> tuple[int, int]:
    """Move ticks from the queues to the lists of prices, from the `first` symbol on.

    Returns a symbol whose list lacks room and the room that it needs, or else −1.
    """
    (clocks, symbols, queues, queue), (lists, stamps, levels) = waiting, prices
    (upto, pulse, filtered, differences), tally, stretches = rules, tallies[0], breaks[0]
    for code in range(first, len(legs)):
        symbol, leg, kept = symbols[code], legs[code], lists[code]
        begin = at = stop = queues[code]["start"] + symbol["taken"]
        while stop < queues[code]["start"] + queues[code]["size"] and queue[stop]["ts"] <= upto:
            stop += 1
        if stop == begin:
            continue
        if kept["size"] + stop - begin > kept["room"]:
            return code, stop - begin
        symbol["taken"] += stop - begin
        clocks[0]["waiting"] -= stop - begin
        symbol["floor"] = queue[stop - 1]["ts"]
        symbol["clock"], tally["latest"] = max(symbol["clock"], symbol["floor"]), max(tally["latest"], symbol["floor"])
        if code == pulse:
            tally["pulses"] += stop - begin
            continue
        row = kept["start"] + kept["size"]
        while at < stop:
            group, last, ts = at, at, queue[at]["ts"]
            at += 1
            while at < stop and queue[at]["ts"] == ts:
                if not 0 <= queue[at]["id"] < queue[last]["id"]:
                    last = at
                at += 1
            opening = ts > leg["until"]
            if opening:  # after a close or a roll the last price says nothing about the next
                stretch = stretches[stretch_of(stretches, ts)]
                if not stretch[FIRST] <= ts <= stretch[LAST]:
                    tally["closed"] += at - group
                    continue
                tally["spike"] += leg["suspects"]
                leg["until"], leg["suspects"], leg["id"], leg["moved_at"] = unbroken(breaks, ts, code, code), 0, -1, ts
            tally["same_stamp"] += at - group - 1
            if queue[last]["id"] != NO_ID:
                _count_ids(leg, queue[last]["id"], at - group)
            price = queue[last]["price"]
            level = price if differences else leg["level"] if price == leg["price"] else math.log(price)
            if not opening:
                _note_habits(leg, ts, price, level, differences)
            leg["raw"] = level
            if filtered and not opening and not _credible(leg, tally, ts, level, differences):
                leg["refused"] += 1
                continue
            leg["refused"], leg["ts"], leg["price"], leg["level"] = 0, ts, price, level
            stamps[row], levels[row] = ts, level
            row += 1
        tally["used"] += row - kept["start"] - kept["size"]
        kept["size"] = row - kept["start"]
    return -1, 0
