"""From ticks in time order to each symbol's usable log prices: one for each stamp, and no spikes."""

import math

import numpy as np

from rtvol.base.jit import inlined, kernel
from rtvol.base.times import SECOND
from rtvol.ticks.batch import NO_ID

# A move is suspect beyond this many of the symbol's usual moves, or more after a long wait for a tick.
_USUAL_MOVES, _PER_ROOT_WAIT = 12.0, 4.0
_LEAST_SUSPECT = 5e-4
_UNTAUGHT, _FIRST_SUSPECT = 8, 0.02  # until it has seen this many moves, only one this large is suspect
_MEMORY = 50
# A suspect move is real once this many ticks in a row show it, or two that lie this far apart.
_WITNESSES, _PATIENCE = 5, 2 * SECOND
_MOST_REFUSED = 10  # in a row: past that, the market is simply this wild

LEG = np.dtype(
    [("ts", "<i8"), ("price", "<f8"), ("log_price", "<f8"), ("anchored", "<i8")]
    + [("usual_move", "<f8"), ("usual_wait", "<f8"), ("moves", "<i8"), ("moved_at", "<i8")]
    + [("suspects", "<i8"), ("suspect_since", "<i8"), ("suspect_move", "<f8"), ("refused", "<i8")]
    + [("id", "<i8"), ("id_steps", "<i8"), ("id_gaps", "<i8"), ("ids_missing", "<i8")]
)
TALLY = np.dtype([(name, "<i8") for name in ["used", "same_stamp", "spike", "unconfirmed_jump"]])


@inlined
def _learn(leg: np.void, ts: int, size: float) -> None:
    leg["moves"] += 1
    share = 1 / _MEMORY if leg["moves"] >= _MEMORY else 1 / leg["moves"]
    leg["usual_move"] += share * (size - leg["usual_move"])
    leg["usual_wait"] += share * (ts - leg["moved_at"] - leg["usual_wait"])
    leg["moved_at"] = ts


@inlined
def _credible(leg: np.void, tally: np.void, ts: int, log_price: float) -> bool:
    """Whether to use this price. It looks only back, so the first ticks of a real jump are passed over."""
    move = log_price - leg["log_price"]
    if not leg["suspects"] and abs(move) <= _LEAST_SUSPECT:  # nearly every tick
        if move != 0:
            _learn(leg, ts, abs(move))
        return True
    waits = (ts - leg["ts"]) / max(leg["usual_wait"], 1.0)
    limit = leg["usual_move"] * math.sqrt(_USUAL_MOVES**2 + _PER_ROOT_WAIT**2 * waits)
    limit = max(limit, _FIRST_SUSPECT if leg["moves"] < _UNTAUGHT else _LEAST_SUSPECT)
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


@kernel
def _count_ids(leg: np.void, highest: int, ticks: int) -> None:
    if highest > leg["id"] >= 0:
        missing = highest - leg["id"] - ticks
        leg["id_steps"] += ticks if missing == 0 else ticks - 1
        if missing > 0:
            leg["id_gaps"] += 1
            leg["ids_missing"] += min(missing, 1 << 32)
    leg["id"] = highest


@kernel
def _by_symbol(rows: np.ndarray, symbols: int) -> tuple[np.ndarray, np.ndarray]:
    """Row numbers grouped by symbol, and where each symbol's group ends."""
    ends, order = np.zeros(symbols + 1, np.int64), np.empty(len(rows), np.int64)
    for i in range(len(rows)):
        ends[rows[i]["symbol"] + 1] += 1
    for symbol in range(symbols):
        ends[symbol + 1] += ends[symbol]
    for i in range(len(rows)):
        order[ends[rows[i]["symbol"]]] = i
        ends[rows[i]["symbol"]] += 1
    return order, ends


@kernel
def clean(
    rows: np.ndarray, legs: np.ndarray, tallies: np.ndarray, filtered: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times and log prices grouped by symbol, and the offsets at which the groups start."""
    order, ends = _by_symbol(rows, len(legs))
    times, log_prices = np.empty(len(rows), np.int64), np.empty(len(rows))
    starts, tally, at, kept = np.zeros(len(legs) + 1, np.int64), tallies[0], 0, 0
    for symbol in range(len(legs)):
        leg = legs[symbol]
        while at < ends[symbol]:
            first, last = at, rows[order[at]]
            ts = last["ts"]
            at += 1
            while at < ends[symbol] and rows[order[at]]["ts"] == ts:
                if not 0 <= rows[order[at]]["id"] < last["id"]:
                    last = rows[order[at]]
                at += 1
            tally["same_stamp"] += at - first - 1
            if last["id"] != NO_ID:
                _count_ids(leg, last["id"], at - first)
            log_price = leg["log_price"] if last["price"] == leg["price"] else math.log(last["price"])
            if not leg["anchored"]:
                leg["anchored"], leg["moved_at"] = 1, ts
            elif filtered and not _credible(leg, tally, ts, log_price):
                leg["refused"] += 1
                continue
            leg["refused"] = 0
            leg["ts"], leg["price"], leg["log_price"] = ts, last["price"], log_price
            times[kept], log_prices[kept] = ts, log_price
            kept += 1
        starts[symbol + 1] = kept
    tally["used"] += kept
    return times, log_prices, starts


def new_legs(count: int) -> np.ndarray:
    legs = np.zeros(count, LEG)
    legs["id"] = -1
    return legs


def restart(legs: np.ndarray, tallies: np.ndarray, which: int | slice) -> None:
    """After a close or a roll the last price says nothing about the next."""
    tallies["spike"] += np.sum(legs["suspects"][which])
    legs["suspects"][which] = legs["anchored"][which] = 0
    legs["id"][which] = -1
