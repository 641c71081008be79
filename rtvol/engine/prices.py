"""The way from raw ticks to clean prices in time order: screening, reordering, trading hours, cleaning."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from rtvol.base.jit import kernel
from rtvol.base.times import FOREVER, NEVER, SECOND
from rtvol.config.settings import PULSE, Settings
from rtvol.engine import cleaning
from rtvol.engine.leaps import Quarantine
from rtvol.engine.ordering import Reorderer
from rtvol.engine.repeats import Repeats
from rtvol.records.counts import Counts
from rtvol.ticks.batch import TICK, Ticks

_OTHERS_LISTED = 200


class Slice(NamedTuple):
    """Clean prices from `begin` to `end`, both included. Symbol s has the entries from starts[s] to starts[s + 1].

    No return may reach back past this slice for the symbols in `restarted`.
    """

    times: np.ndarray
    log_prices: np.ndarray
    starts: np.ndarray
    begin: int
    end: int
    restarted: frozenset[int]


@kernel
def _recode(rows: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, int, int]:
    """The usable rows of watched symbols, under our own codes; how many had a bad price, and a bad time."""
    kept, count, bad_prices, bad_times = np.empty_like(rows), 0, 0, 0
    for i in range(len(rows)):
        code = codes[rows[i]["symbol"]]
        if code < 0:
            continue
        if not 0 < rows[i]["price"] < np.inf:
            bad_prices += 1
        elif not 0 < rows[i]["ts"] < FOREVER:
            bad_times += 1
        else:
            kept[count] = rows[i]
            kept[count]["symbol"] = code
            count += 1
    return kept[:count], bad_prices, bad_times


class PriceStream:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.codes = {name: code for code, name in enumerate(settings.symbols)}
        self.quarantine = Quarantine()
        self.repeats = Repeats(settings.symbols)
        self.gate = Reorderer(len(self.codes), settings.lateness)
        self.legs = cleaning.new_legs(len(self.codes))
        self.tallies = np.zeros(1, cleaning.TALLY)
        self.read = 0
        self.dropped: Counter[str] = Counter()
        self.others: set[str] = set()  # some of the symbols seen and not asked for
        self.released = NEVER
        self.latest = NEVER  # the stamp of the last tick released
        self._opened = NEVER
        self._restarted: frozenset[int] = frozenset()
        self._rolls = [(instant, self.codes[name]) for instant, name in settings.rolls if name in self.codes]
        self._names: Sequence[str] = ()
        self._recoding = np.empty(0, np.int64)

    def screen(self, ticks: Ticks) -> np.ndarray:
        """The rows that may go on to the gate."""
        self.read += len(ticks) + ticks.dropped.total()
        self.dropped.update(ticks.dropped)
        if ticks.names is not self._names or len(ticks.names) != len(self._recoding):
            self._names = ticks.names
            self._recoding = np.array([self.codes.get(name, -1) for name in ticks.names], np.int64)
            if len(self.others) < _OTHERS_LISTED:
                self.others.update([name for name in ticks.names if name not in self.codes][:_OTHERS_LISTED])
        rows, bad_prices, bad_times = _recode(np.ascontiguousarray(ticks.rows), self._recoding)
        if len(rows) < len(ticks):
            others = len(ticks) - len(rows) - bad_prices - bad_times
            self.dropped.update(bad_price=bad_prices, bad_time=bad_times, other_symbol=others)
        return self.repeats.screen(self.quarantine.screen(rows))

    def last_rows(self) -> np.ndarray:
        return self.repeats.screen(self.quarantine.flush())

    def release(self, upto: int) -> Iterator[Slice]:
        """Everything up to and including `upto`, cut at each open, close and roll."""
        if self.released == NEVER:
            if not len(waiting := self.gate.waiting) or waiting[0]["ts"] > upto:
                return
            self.released = int(waiting[0]["ts"]) - 1
        while self.released < upto:
            begin = self.released + 1
            stretch = self.settings.hours.stretch(begin)
            is_open = stretch.first <= begin
            if is_open and stretch.first != self._opened:
                self._opened = stretch.first
                self._restart(slice(None), range(len(self.legs)))
            while self._rolls and self._rolls[0][0] <= begin:
                code = self._rolls.pop(0)[1]
                self._restart(code, [code])
            end = min(upto, stretch.last if is_open else stretch.first - 1)
            self.released = end = min(end, self._rolls[0][0] - 1) if self._rolls else end
            rows = self.gate.take(end)
            if len(rows):
                self.latest = int(rows[-1]["ts"])
            if PULSE in self.codes:
                self.read -= len(rows) - len(rows := rows[rows["symbol"] != self.codes[PULSE]])
            if is_open:
                restarted, self._restarted = self._restarted, frozenset()
                prices = cleaning.clean(rows, self.legs, self.tallies, self.settings.clean)
                yield Slice(*prices, begin, end, restarted)
            else:
                self.dropped["closed"] += len(rows)

    def _restart(self, which: int | slice, codes: Sequence[int]) -> None:
        cleaning.restart(self.legs, self.tallies, which)
        self._restarted |= frozenset(codes)

    def settle(self) -> None:
        """At the end of the data, a move that nothing bore out is a spike."""
        self.tallies["spike"] += self.legs["suspects"].sum()
        self.legs["suspects"] = 0

    def counts(self) -> Counts:
        settled = dict(zip(cleaning.TALLY.names or (), self.tallies[0].item(), strict=True))
        used, state = settled.pop("used"), self.gate.state
        settled.update(future=self.quarantine.dropped, duplicate=self.repeats.dropped, late=int(state["late"]))
        dropped = dict(self.dropped + Counter(settled))
        steps = self.legs["id_steps"]  # only ids that nearly always count by one can have gaps
        counted = self.legs[(steps > 0) & (self.legs["id_gaps"] <= 1 + steps // 5)]
        return Counts(
            read=self.read,
            used=used,
            waiting=int(state["size"] - state["head"] + self.legs["suspects"].sum()) + len(self.quarantine.held),
            dropped=dropped,
            lateness_needed_s=int(state["worst"]) / SECOND if state["worst"] > self.gate.lateness else None,
            id_gaps=int(counted["id_gaps"].sum()),
            ids_missing=int(counted["ids_missing"].sum()),
        )

    def unseen(self) -> list[str]:
        silent = (self.gate.arrivals["latest"] == 0) & (self.gate.arrivals["late_at"] == 0)
        return [self.settings.symbols[code] for code in np.flatnonzero(silent)]

    def save(self) -> dict[str, Any]:
        return {
            "symbols": self.settings.symbols,
            "read": self.read,
            "dropped": dict(self.dropped),
            "released": self.released,
            "latest": self.latest,
            "opened": self._opened,
            "restarted": sorted(self._restarted),
            "legs": self.legs.copy(),
            "tallies": self.tallies.copy(),
            "waiting": self.gate.waiting.copy(),
            "gate": self.gate.states.copy(),
            "arrivals": self.gate.arrivals.copy(),
            "ids": [self.repeats.tables.copy(), self.repeats.fills.copy(), self.repeats.dropped],
            "leaps": [np.array(self.quarantine.held, TICK), self.quarantine.clock, self.quarantine.dropped],
        }

    def load(self, saved: dict[str, Any]) -> None:
        """Carry on from `save`, whose symbols may differ from ours."""
        codes = np.array([self.codes.get(name, -1) for name in saved["symbols"]], np.int64)
        self.read, self.dropped = saved["read"], Counter(saved["dropped"])
        self.released, self.latest, self._opened = saved["released"], saved["latest"], saved["opened"]
        self._restarted = frozenset(codes[saved["restarted"]].tolist()) - {-1}
        self._rolls = [roll for roll in self._rolls if roll[0] > self.released]
        self.legs[codes[codes >= 0]] = saved["legs"][codes >= 0]
        self.gate.arrivals[codes[codes >= 0]] = saved["arrivals"][codes >= 0]
        self.tallies[:], self.gate.states[:] = saved["tallies"], saved["gate"]
        self.repeats.tables, self.repeats.fills, self.repeats.dropped = saved["ids"]
        held, self.quarantine.clock, self.quarantine.dropped = saved["leaps"]
        waiting, still_held = (_recode(rows, codes)[0] for rows in (saved["waiting"], held))
        self.dropped["other_symbol"] += len(saved["waiting"]) + len(held) - len(waiting) - len(still_held)
        self.dropped["other_symbol"] += int(saved["legs"]["suspects"][codes < 0].sum())
        self.quarantine.held = still_held.tolist()
        self.gate.hold(waiting)
        self.gate.clock = int(self.gate.state["clock"])
