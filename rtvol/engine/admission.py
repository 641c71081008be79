"""May this tick be used? Only its own symbol's order matters. Those that may wait in that symbol's queue."""

from typing import Any

import numpy as np

from rtvol.base.jit import inlined, kernel, stage
from rtvol.base.times import DAY, FOREVER, MINUTE, NEVER, SECOND
from rtvol.config.settings import Settings
from rtvol.engine.arena import Arena, carry_over, lengthened
from rtvol.engine.clock import (
    IMPOSSIBLE,
    LEAST_LEAP,
    RULES,
    SYMBOL,
    WITNESSES,
    advance,
    has_passed,
    is_explained,
    is_impossible,
    leap_size,
    new_clock,
    next_peak,
    witness,
)
from rtvol.ticks.batch import TICK, Ticks

# Why `admit` stopped: the rows ran out; the instant passed; many ticks wait; the front was wrong; a queue is full.
ENDED, PASSED, CROWDED, MISLED, _FULL = range(5)
_CROWD = 1 << 16
_OFFSET_MEMORY = 16  # ticks
_HABIT = 16  # ticks behind in a row, past which a delay is no surer
_HOLIDAY = 10 * DAY
_FEW = 64  # a leap that no more ticks than this have followed can still be taken back
_RECHECK = SECOND // 20  # how far the front moves between looks at symbols that hold the schedule back


@stage
def _drop_unconfirmed(clock: np.void, symbol: np.void, slot: np.void, queue: np.ndarray, after: int) -> None:
    """A symbol that goes on from an earlier time shows that its ticks beyond were stamped wrongly."""
    while slot["size"] > symbol["taken"] and queue[slot["start"] + slot["size"] - 1]["ts"] > after:
        slot["size"] -= 1
        clock["waiting"] -= 1
        clock["future"] += 1
        symbol["leaps"] = 0


@stage
def _note_late(clock: np.void, symbol: np.void, ts: int, lateness: int) -> bool:
    """Returns whether late ticks now show that the last leap was a mistake."""
    by = symbol["clock"] - ts
    clock["late"] += 1
    clock["worst"] = max(clock["worst"], by)
    symbol["late_by"] = max(symbol["late_by"] if symbol["late_at"] > symbol["floor"] else 0, by)
    symbol["late_at"] = ts
    if not clock["hole_from"] - lateness <= ts < clock["hole_to"] - MINUTE:
        return False
    clock["within"] += 1
    unborn = clock["arrived"] and clock["front"] > clock["arrived"] + IMPOSSIBLE >= ts > clock["arrived"] - IMPOSSIBLE
    return clock["within"] >= WITNESSES and (clock["beyond"] <= _FEW or bool(unborn))


@stage
def _doubt_the_start(clock: np.void, symbols: np.ndarray, slots: np.ndarray, ts: int) -> None:
    """The very first stamps had nothing to be checked against. A far earlier one makes them a leap."""
    clock["front"] = ts
    for code in range(len(symbols)):
        if slots[code]["size"] <= WITNESSES and symbols[code]["clock"] > ts:
            symbols[code]["clock"] = 0


@stage
def _believe(clock: np.void, symbol: np.void, ts: int, lateness: int) -> None:
    front = clock["front"]
    if front != NEVER and front - ts > min(lateness, SECOND):
        symbol["behind"] += front > symbol["heard"] or not symbol["behind"]
        symbol["delay"], clock["behind_at"] = front - ts, front
    else:
        # A habit outlasts a tick or two that look prompt only because the other symbols paused.
        symbol["behind"], clock["within"] = min(symbol["behind"], _HABIT) // 2, 0
        symbol["delay"] *= symbol["behind"] > 0
        clock["beyond"] += 1
        if clock["run"] and ts < clock["run_last"]:
            clock["behind_at"] = ts
        if ts > front:
            advance(clock, ts)
    symbol["leaps"] = symbol["lead"] = 0
    if ts >= symbol["clock"]:  # a repeat of an old stamp says nothing against a leap
        symbol["clock"], clock["run"] = ts, 0


@inlined
def _take_orderly(rows: np.ndarray, at: int, stop: int, codes: np.ndarray, until: int, state: Any) -> int:
    """What `_admit` does with a run of prompt, sound ticks in time order, in a third of the time.

    It stops once the front has passed `until`. Returns the next row.
    """
    clock, symbols, slots, queue = state
    front, peak, steps, arrived, first = clock["front"], clock["peak"], clock["steps"], clock["arrived"], at
    while at < stop and front <= until:
        row = rows[np.uint64(at)]
        code, price = codes[np.uint64(row["symbol"])], row["price"]
        if code < 0 or not 0 < price < np.inf:
            break
        symbol, slot = symbols[np.uint64(code)], slots[np.uint64(code)]
        ts, place = row["ts"] - symbol["skew"], slot["start"] + slot["size"]
        unusual = symbol["behind"] | symbol["leaps"] | (slot["size"] == slot["room"]) | (ts <= symbol["floor"])
        if unusual or not max(front, symbol["clock"]) <= ts <= front + LEAST_LEAP:
            break
        if slot["size"] > symbol["taken"] and queue[np.uint64(place - 1)]["ts"] > ts:
            break
        entry = queue[np.uint64(place)]
        entry["ts"], entry["id"], entry["price"] = ts, row["id"], price
        slot["size"] += 1
        if at == first:
            clock["earliest"], clock["within"] = min(clock["earliest"], ts), 0
        if ts > front:
            peak, steps, front = next_peak(peak, steps + 1, ts - front), steps + 1, ts
        symbol["clock"] = symbol["heard"] = ts
        symbol["delay"] = symbol["lead"] = symbol["most"] = 0
        symbol["offset"] -= symbol["offset"] // _OFFSET_MEMORY
        symbol["early"] = ts - arrived if arrived else 0
        at += 1
    clock["front_arrived"] = arrived if front > clock["front"] else clock["front_arrived"]
    clock["front"], clock["peak"], clock["steps"] = front, peak, steps
    clock["waiting"] += at - first
    clock["beyond"] += at - first
    return at


@kernel
def _admit(
    rows: np.ndarray,
    marks: np.ndarray,
    codes: np.ndarray,
    at: int,
    mark: int,
    instant: int,
    state: tuple[np.ndarray, ...],
) -> tuple[int, int, int]:
    """Returns the next row, the next mark, and why it stopped."""
    clocks, all_rules, symbols, slots, queue, stretches = state
    clock, rules = clocks[0], all_rules[0]
    lateness, resting = rules["lateness"], instant == FOREVER
    while True:
        instant = clock["earliest"] if resting else instant
        if clock["front"] - lateness > instant and clock["front"] > clock["recheck"]:
            if has_passed(clock, symbols, rules, instant):
                clock["recheck"] = NEVER
                return at, mark, PASSED
            clock["recheck"] = clock["front"] + _RECHECK
        if clock["waiting"] > clock["spill_at"]:
            return at, mark, CROWDED
        if mark < len(marks) and marks[mark]["row"] <= at:
            clock["arrived"], clock["limit"] = marks[mark]["arrived"], marks[mark]["limit"]
            mark, clock["recheck"] = mark + 1, NEVER
            continue
        if at == len(rows):
            return at, mark, ENDED
        # Neither a leap nor a backlog is being weighed.
        if not (resting or clock["run"] or clock["front"] == NEVER or clock["limit"] < clock["arrived"] - MINUTE):
            stop = min(
                marks[mark]["row"] if mark < len(marks) else len(rows), at + clock["spill_at"] - clock["waiting"]
            )
            was, at = at, _take_orderly(rows, at, stop, codes, instant + lateness, (clock, symbols, slots, queue))
            if at > was:
                continue
        row = rows[at]
        code, price = codes[row["symbol"]], row["price"]
        if code >= 0 and slots[code]["size"] == slots[code]["room"]:
            return at, mark, _FULL
        at += 1
        if code < 0:
            clock["other_symbol"] += 1
            continue
        symbol, slot = symbols[code], slots[code]
        ts = row["ts"] - symbol["skew"]
        if not (abs(price) < np.inf and (price > 0 or rules["signed"])):
            clock["bad_price"] += 1
            symbol["negative_at"] = ts if -np.inf < price < 0 else symbol["negative_at"]
            continue
        if not 0 < ts < FOREVER:
            clock["bad_time"] += 1
            continue

        leap, doubted = leap_size(clock, lateness), False
        if not clock["started"] and ts < clock["front"] - max(leap, MINUTE):
            _doubt_the_start(clock, symbols, slots, ts)
            doubted = True
        if ts < symbol["clock"] - lateness or ts <= symbol["floor"]:
            if _note_late(clock, symbol, ts, lateness):
                return at, mark, MISLED
            continue
        leaping = (
            clock["front"] != NEVER and ts - clock["front"] > leap and not is_explained(clock, ts, leap, stretches)
        )
        if leaping and is_impossible(clock, ts):
            clock["future"] += 1
            continue
        first, place = slot["start"] + symbol["taken"], slot["start"] + slot["size"]
        if place > first and queue[place - 1]["ts"] > ts and ts >= symbol["clock"] and not doubted:
            _drop_unconfirmed(clock, symbol, slot, queue, ts + leap)
            place = slot["start"] + slot["size"]
        while place > first and queue[place - 1]["ts"] > ts:
            queue[place] = queue[place - 1]
            place -= 1
        queue[place]["ts"], queue[place]["id"], queue[place]["price"] = ts, row["id"], price
        slot["size"] += 1
        clock["waiting"] += 1

        clock["earliest"] = min(clock["earliest"], ts)

        behind = min(max(clock["front"] - ts, -_HOLIDAY), _HOLIDAY) if clock["front"] != NEVER else 0
        if leaping:
            witness(clock, symbol, ts)
        else:
            if symbol["behind"] and symbol["clock"] <= instant + lateness < ts:
                clock["recheck"] = NEVER
            _believe(clock, symbol, ts, lateness)
        # Backlogs drain at their own paces, which says nothing of clocks.
        if clock["limit"] < clock["arrived"] - MINUTE:
            symbol["offset"] = symbol["most"] = 0
        elif symbol["behind"] > 1 or symbol["leaps"] > 1:
            symbol["offset"] += (behind - symbol["offset"]) // _OFFSET_MEMORY
            symbol["most"] = max(behind, symbol["most"] + (behind - symbol["most"]) // (4 * _OFFSET_MEMORY))
        else:
            symbol["offset"] -= symbol["offset"] // _OFFSET_MEMORY
            symbol["most"] = behind if symbol["behind"] or leaping else 0
        symbol["heard"], symbol["early"] = clock["front"], ts - clock["arrived"] if clock["arrived"] else 0


class Admission:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._rules = np.array([(settings.lateness, settings.stale_after, settings.differences)], RULES)
        self.clocks = new_clock()
        self.clocks["spill_at"] = _CROWD
        self.clock = self.clocks[0]
        self.symbols = np.zeros(0, SYMBOL)
        self.queues = Arena(TICK)

    def add(self, names: list[str]) -> None:
        self.symbols = lengthened(self.symbols, len(names))
        self.symbols["skew"][len(self.symbols) - len(names) :] = [self._settings.skew(name) for name in names]
        self.queues.add(len(names))

    def admit(
        self, ticks: Ticks, codes: np.ndarray, place: tuple[int, int], instant: int, stretches: np.ndarray
    ) -> tuple[tuple[int, int], int]:
        """Take in rows and marks from `place` on. Returns where and why it stopped.

        It stops as soon as `instant` has passed, so each update leaves at the same tick however the feed was batched.
        """
        (at, mark), queues = place, self.queues
        while True:
            state = self.clocks, self._rules, self.symbols, queues.slots, queues.columns[0], stretches
            at, mark, why = _admit(ticks.rows, ticks.marks, codes, at, mark, instant, state)
            if why != _FULL:
                return (at, mark), why
            symbol = self.symbols[code := codes[ticks.rows[at]["symbol"]]]
            queues.make_room(code, max(min(len(ticks) - at, _CROWD) // len(self.symbols), 64), int(symbol["taken"]))
            symbol["taken"] = 0

    def spill_point(self, due: int) -> int:
        """How far ticks can be cleaned before they are due, to keep the queues short."""
        clock = self.clock
        return min(int(clock["front"]) - self._settings.lateness - 1, int(clock["limit"]), due)

    def make_space(self) -> None:
        self.clock["spill_at"] = self.clock["waiting"] + _CROWD

    def ends(self, last: bool) -> tuple[np.ndarray, np.ndarray]:
        """The symbols that have ticks waiting, and the first or the last of each."""
        slots, taken = self.queues.slots, self.symbols["taken"]
        codes = np.flatnonzero(slots["size"] > taken)
        return codes, self.queues.columns[0][(slots["start"] + (slots["size"] - 1 if last else taken))[codes]]

    def earliest(self) -> int:
        return int(self.ends(last=False)[1]["ts"].min(initial=FOREVER))

    def end(self) -> int:
        """No witness will come now. Returns the last stamp that counts.

        A leap stands if nothing came after it, unless it is a lone tick that is further off than any holiday.
        One that other ticks passed by stands only if its symbol's clock is steadily ahead, or if it is slight.
        """
        clock, front = self.clock, int(self.clock["front"])
        leap = self._settings.lateness + max(MINUTE, 4 * int(clock["peak"]))
        lone = clock["run"] == 1 and clock["run_first"] > front + _HOLIDAY
        for code in np.flatnonzero(self.queues.slots["size"] > self.symbols["taken"]).tolist():
            symbol, stamps = self.symbols[code], self.queues.rows(code)["ts"][self.symbols[code]["taken"] :]
            stands = symbol["leaps"] >= WITNESSES or (clock["run"] and not lone and stamps[-1] >= clock["run_first"])
            wrong = 0 if stands else int(np.sum(stamps > max(front, symbol["clock"]) + leap))
            self.queues.slots[code]["size"] -= wrong
            clock["waiting"] -= wrong
            clock["future"] += wrong
        clock["front"], clock["run"] = max(front, int(self.ends(last=True)[1]["ts"].max(initial=NEVER))), 0
        return int(clock["front"])

    def rewind(self, instant: int) -> None:
        for name in ("clock", "floor", "heard"):
            np.minimum(self.symbols[name], instant, out=self.symbols[name])
        self.symbols["behind"] = self.symbols["delay"] = self.symbols["leaps"] = 0
        clock = self.clock
        clock["front"], clock["behind_at"], clock["recheck"] = instant, NEVER, NEVER
        clock["hole_from"] = clock["hole_to"] = clock["within"] = clock["run"] = clock["front_arrived"] = 0

    def save(self) -> dict[str, Any]:
        symbols, queues = self.symbols.copy(), self.queues.save(self.symbols["taken"])
        symbols["taken"] = queues["columns"][0]["symbol"] = 0  # no queue sets that field, so it holds stray memory
        return {"clock": self.clocks.copy(), "symbols": symbols, "queues": queues}

    def load(self, saved: dict[str, Any], codes: np.ndarray) -> None:
        skews, gone = self.symbols["skew"].copy(), int(saved["queues"]["sizes"][codes < 0].sum())
        self.clocks[:] = saved["clock"]
        carry_over(self.symbols, saved["symbols"], codes)
        self.queues.load(saved["queues"], codes)
        self.clock["waiting"] -= gone
        self.clock["other_symbol"] += gone
        change = skews - self.symbols["skew"]
        for code in np.flatnonzero(change).tolist():  # a new --skew holds for those that wait too
            symbol, rows = self.symbols[code], self.queues.rows(code)
            rows["ts"] -= change[code]
            symbol["taken"] = late = rows["ts"].searchsorted(symbol["floor"], "right")
            self.clock["late"] += late
            self.clock["waiting"] -= late
            symbol["skew"], symbol["leaps"], symbol["lead"] = skews[code], 0, 0
            symbol["clock"] = symbol["clock"] and symbol["clock"] - change[code]
        if change.any() and self.symbols["clock"].any():
            self.clock["front"] = min(self.clock["front"], self.symbols["clock"].max())
