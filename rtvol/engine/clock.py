"""Is T due? No single tick, symbol or feed decides that. docs/clocks.md gives the rules.

The `front` is the latest stamp that is believed. A tick that leaps far past it waits to be borne out, and symbols
that steadily come behind it are waited for.
"""

import numpy as np

from rtvol.base.jit import inlined, stage
from rtvol.base.times import FOREVER, MINUTE, NEVER, SECOND
from rtvol.config.breaks import stretch_of
from rtvol.config.hours import FIRST, LAST

WITNESSES = 8  # ticks in a row that make a leap real: more than a stray burst, and only moments of a live feed
_WITNESS_SPAN = 10 * SECOND  # and they must cover this long, so that other symbols have had their turn
LEAST_LEAP = 2 * SECOND
_PEAKS = 4  # a leap is this many times the longest recent gap between ticks
_PEAK_MEMORY = 64  # ticks
_FIRST_LEAP = 5 * MINUTE  # before the feed has shown its pace
IMPOSSIBLE = 5 * MINUTE  # past its own arrival: no clock that is merely fast is this far off
STEADY = 3  # ticks in a row that make a symbol's delay a habit
MOST_WAITING = 4_000_000  # ticks; past this the schedule waits for no one, so that memory stays bounded


def _integers(names: str) -> np.dtype:
    return np.dtype([(name, "<i8") for name in names.split()])


RULES = _integers("lateness patience signed")
# `peak` is the longest recent gap, `steps` counts moves of the front, and `front_arrived` is when the last came.
# The `run` is of leaping ticks in a row. The `hole` is the last leap that was believed: `beyond` counts the ticks
# since, and `within` those that came late from inside it. `limit` is how far the slowest feed has come.
# `earliest` is the first stamp to have come since the schedule rested.
CLOCK = _integers(
    "front front_arrived peak steps run run_first run_last run_gap hole_from hole_to beyond within "
    "earliest arrived limit behind_at recheck started waiting spill_at "
    "late worst future bad_price bad_time other_symbol"
)
# A symbol's `clock` is its latest stamp that is believed, and `floor` the last that was cleaned. At its last tick
# the front stood at `heard`, and the tick was `delay` behind that, `lead` beyond it, or `early` for its own arrival.
# `behind` and `leaps` count such ticks in a row. `skew` is taken off its stamps. `taken` rows of its queue are gone.
# `offset` is how far behind the front it has lately been on average, and `most` at most: the front is a tick old.
SYMBOL = _integers(
    "clock floor heard delay lead early offset most behind leaps leap_first leap_last skew taken "
    "late_at late_by negative_at"
)


def new_clock() -> np.ndarray:
    clock = np.zeros(1, CLOCK)
    clock["front"] = clock["behind_at"] = clock["recheck"] = NEVER
    clock["peak"], clock["limit"], clock["earliest"] = _FIRST_LEAP // _PEAKS, FOREVER, FOREVER
    return clock


@stage
def leap_size(clock: np.void, lateness: int) -> int:
    usual = _PEAKS * min(clock["peak"], FOREVER // 8)
    return lateness + max(usual, LEAST_LEAP)


@inlined
def next_peak(peak: int, steps: int, gap: int) -> int:
    """One long gap can only double the peak, so a night does not excuse the next wild stamp."""
    faded = peak - (peak // _PEAK_MEMORY if steps >= _PEAK_MEMORY else peak // (steps + 1))
    return max(faded, min(gap, 2 * peak + SECOND))


@stage
def advance(clock: np.void, ts: int) -> None:
    if clock["front"] != NEVER:
        clock["steps"] += 1
        clock["peak"] = next_peak(clock["peak"], clock["steps"], ts - clock["front"])
    clock["front"], clock["front_arrived"] = ts, clock["arrived"]


@stage
def is_explained(clock: np.void, ts: int, leap: int, stretches: np.ndarray) -> bool:
    """Whether as much time has really passed, or the market was closed in between."""
    front = clock["front"]
    if clock["front_arrived"] and ts - front <= clock["arrived"] - clock["front_arrived"] + leap:
        return True
    row = stretch_of(stretches, ts)
    if not row or not stretches[row, FIRST] <= ts <= stretches[row, LAST]:
        return False
    return ts - stretches[row, FIRST] + max(stretches[row - 1, LAST] - front, 0) <= leap


@stage
def is_impossible(clock: np.void, ts: int) -> bool:
    """Arrival times are trusted only while the feed has agreed with them: our own clock may be the wrong one."""
    agreed = clock["front_arrived"] and clock["front"] <= clock["front_arrived"] + IMPOSSIBLE
    return bool(agreed) and ts > clock["arrived"] + IMPOSSIBLE


@stage
def witness(clock: np.void, symbol: np.void, ts: int) -> None:
    """Count a leaping tick. A symbol that keeps leaping has a clock of its own; if all do, the front follows."""
    if not symbol["leaps"]:
        symbol["leap_first"] = ts
    elif symbol["leaps"] >= WITNESSES and ts - symbol["leap_first"] >= _WITNESS_SPAN:
        symbol["clock"] = max(symbol["clock"], min(ts, symbol["leap_last"]))
        passed_by = clock["front"] - clock["behind_at"] <= _WITNESS_SPAN  # else the others have merely been quiet
        symbol["lead"] = ts - clock["front"] if passed_by else 0
    symbol["leaps"] += 1
    symbol["leap_last"] = ts
    if not clock["run"]:
        clock["run_first"], clock["run_last"], clock["run_gap"] = ts, ts, FOREVER
    borne_out = min(ts, clock["run_last"])  # so that one wild stamp among the witnesses decides nothing
    if ts > clock["run_last"]:
        clock["run_gap"] = min(clock["run_gap"], ts - clock["run_last"])
    clock["run"] += 1
    clock["run_first"], clock["run_last"] = min(clock["run_first"], ts), ts
    if clock["run"] >= WITNESSES and borne_out - clock["run_first"] >= _WITNESS_SPAN:
        clock["hole_from"], clock["hole_to"], clock["beyond"] = clock["front"], clock["run_first"], clock["run"]
        clock["peak"], clock["run"] = max(clock["peak"], clock["run_gap"]), 0
        clock["front"], clock["front_arrived"] = borne_out, clock["arrived"]


@stage
def has_passed(clock: np.void, symbols: np.ndarray, rules: np.void, instant: int) -> bool:
    """Whether everything stamped up to `instant` has come, as far as it is worth waiting for.

    Symbols that are steadily behind are waited for if the delay is short, if they keep to the wall clock, or if they
    are half of all that trade: then it is the others that are ahead.
    """
    front, until, patience = clock["front"], instant + rules["lateness"], rules["patience"]
    if front <= until or clock["waiting"] > MOST_WAITING:
        return front > until
    if clock["limit"] <= instant:
        return False
    if front - clock["behind_at"] > patience:
        return True
    active = slow = 0
    for code in range(len(symbols)):
        symbol = symbols[code]
        if not symbol["heard"] or front - symbol["heard"] > patience:
            continue
        active += 1
        delay = symbol["delay"]
        steady = symbol["behind"] >= STEADY and delay > rules["lateness"]
        if steady and symbol["clock"] <= until and front - delay <= until + rules["lateness"]:
            slow += 1
            if delay <= patience or (clock["arrived"] and front - delay >= clock["arrived"] - patience):
                return False
    return 2 * slow < max(active, 1)
