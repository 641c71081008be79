"""The way from raw ticks to each symbol's clean prices, with an account of every tick."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rtvol.base.times import DAY, FOREVER, NEVER, SECOND
from rtvol.config.breaks import Breaks
from rtvol.config.settings import PULSE, Settings
from rtvol.engine import cleaning
from rtvol.engine.admission import Admission
from rtvol.engine.arena import Arena, carry_over, lengthened
from rtvol.engine.clock import STEADY
from rtvol.engine.repeats import Repeats, salt_of
from rtvol.estimators.sampling import Leg
from rtvol.records.counts import Counts
from rtvol.ticks.batch import Ticks

_OTHERS_LISTED = 200
_STRIDE = 10 * DAY


class PriceStream:
    """Attributes:
    clean: each symbol's recent stamps and levels, which are log prices, or prices under `--returns diff`.
    needed: the first of each symbol's clean prices that is still needed, counted from its very first.
    released: the instant up to which the ticks that have come are cleaned.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.names: list[str] = []
        self.codes: dict[str, int] = {}
        self.admission, self.repeats = Admission(settings), Repeats()
        self.legs, self.tallies = np.zeros(0, cleaning.LEG), np.zeros(1, cleaning.TALLY)
        self.clean, self.needed = Arena(np.int64, np.float64), np.zeros(0, np.int64)
        self.kept_after = FOREVER  # prices after this are kept even if no grid needs them
        self.read = 0
        self.dropped: Counter[str] = Counter()
        self.others: set[str] = set()  # some of the symbols seen and not asked for
        self.released = NEVER
        self.breaks: Breaks = settings.hours.table(None), np.zeros((0, 2), np.int64)
        self._feed_names: Sequence[str] = ()
        self._recoding, self._salts = np.zeros(0, np.int64), np.zeros(0, np.int64)
        self.watch(settings.symbols)

    def watch(self, symbols: Iterable[str]) -> None:
        if not (new := [name for name in dict.fromkeys(symbols) if name not in self.codes]):
            return
        self.codes |= {name: len(self.names) + place for place, name in enumerate(new)}
        self.names += new
        self.admission.add(new)
        self.clean.add(len(new))
        self.legs, self.needed = lengthened(self.legs, len(new)), lengthened(self.needed, len(new))
        self.legs["id"][-len(new) :] = -1
        rolls = [(instant, self.codes[name]) for instant, name in self.settings.rolls if name in self.codes]
        self.breaks, self._feed_names = (self.breaks[0], np.array(rolls, np.int64).reshape(-1, 2)), ()

    def unmet(self, names: Sequence[str]) -> Sequence[str]:
        """Those of a batch's names that have not been looked at. A feed's list only ever grows."""
        return names[len(self._recoding) :] if names is self._feed_names else names

    def screen(self, ticks: Ticks) -> tuple[Ticks, np.ndarray]:
        """The ticks that are no repeats, and our code for each of their names."""
        self.read += len(ticks) + ticks.dropped.total()
        self.dropped.update(ticks.dropped)
        if new := list(self.unmet(ticks.names)):
            known = len(self._recoding) if ticks.names is self._feed_names else 0
            self._recoding = np.append(self._recoding[:known], [self.codes.get(name, -1) for name in new])
            self._salts = np.append(self._salts[:known], [salt_of(name) if name in self.codes else 0 for name in new])
            self._feed_names = ticks.names
            if len(self.others) < _OTHERS_LISTED:
                self.others.update([name for name in new if name not in self.codes][:_OTHERS_LISTED])
        if not ticks.rows.flags.c_contiguous or not ticks.rows.flags.writeable:
            ticks = replace(ticks, rows=ticks.rows.copy())
        return self.repeats.screen(ticks, self._salts), self._recoding

    @property
    def columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The clean prices as kernels take them."""
        return self.clean.slots, self.clean.columns[0], self.clean.columns[1]

    @property
    def latest(self) -> int:
        """The last stamp released."""
        return int(self.tallies[0]["latest"]) or NEVER

    def leg(self, name: str) -> Leg:
        return self.clean.rows(self.codes[name], 0), self.clean.rows(self.codes[name], 1)

    def newest(self, time: int) -> tuple[np.ndarray, np.ndarray]:
        """Each symbol's last stamp and price by `time`, counting a tick that still waits if it is plainly no spike."""
        stamps, prices, (codes, last) = (
            self.legs["ts"].copy(),
            self.legs["price"].copy(),
            self.admission.ends(last=True),
        )
        legs = self.legs[codes]
        move = np.abs(last["price"] - legs["price"]) / (1 if self.settings.differences else last["price"])
        sound = (last["ts"] <= time) & (
            (move <= np.maximum(cleaning.USUAL_MOVES * legs["usual_move"], 1e-3)) | (legs["ts"] == 0)
        )
        stamps[codes[sound]], prices[codes[sound]] = last["ts"][sound], last["price"][sound]
        return np.minimum(stamps, time), prices

    def release(self, upto: int) -> Iterator[int]:
        """Clean every tick that waits and is stamped up to `upto`. Yields each instant that it has reached."""
        # The table of trading hours reaches back only some weeks.
        while upto - self.released > _STRIDE and (first := self.admission.earliest()) + _STRIDE < upto:
            self._clean(first + _STRIDE)
            yield self.released
        self._clean(upto)
        yield self.released

    def _clean(self, upto: int) -> None:
        self.admission.clock["started"] = 1
        admission, settings, code = self.admission, self.settings, 0
        self.breaks, self.released = (settings.hours.table(upto), self.breaks[1]), max(upto, self.released)
        waiting = admission.clocks, admission.symbols, admission.queues.slots, admission.queues.columns[0]
        rules = upto, self.codes.get(PULSE, -1), settings.clean, settings.differences
        while True:
            code, more = cleaning.clean(code, waiting, self.legs, self.tallies, self.columns, self.breaks, rules)
            if code < 0:
                return
            self.clean.make_room(code, more + 256, self._spent(code))

    def _spent(self, code: int) -> int:
        """The last price always stays, as its stamp is how far its symbol has come."""
        stamps = self.clean.rows(code)
        unneeded = int(self.needed[code]) - int(self.clean.slots[code]["origin"])
        return max(min(unneeded, int(stamps.searchsorted(self.kept_after, "right")), len(stamps) - 1), 0)

    def rewind(self, instant: int) -> None:
        """Take back the prices after `instant`."""
        self.admission.rewind(instant)
        for code, leg in enumerate(self.legs):
            stamps = self.clean.rows(code)
            wrong = len(stamps) - int(stamps.searchsorted(instant, "right"))
            self.clean.slots[code]["size"] -= wrong
            self.tallies["used"] -= wrong
            self.admission.clock["future"] += wrong
            leg["ts"], leg["until"] = min(leg["ts"], instant), 0
        self.released = self.tallies["latest"] = instant

    def settle(self) -> None:
        """At the end of the data, a move that nothing bore out is a spike."""
        self.tallies["spike"] += self.legs["suspects"].sum()
        self.legs["suspects"] = 0

    def counts(self) -> Counts:
        clock, tally = self.admission.clock, self.tallies[0]
        settled = {name: int(tally[name]) for name in ("same_stamp", "spike", "unconfirmed_jump", "closed")}
        settled |= {name: int(clock[name]) for name in ("late", "future", "bad_price", "bad_time", "other_symbol")}
        steps = self.legs["id_steps"]  # only ids that nearly always count by one can have gaps
        counted = (steps > 0) & (self.legs["id_gaps"] <= 1 + steps // 5)
        symbols = self.admission.symbols
        behind = np.flatnonzero(symbols["behind"] >= STEADY)[:_OTHERS_LISTED]
        return Counts(
            read=self.read - int(tally["pulses"]),
            used=int(tally["used"]),
            waiting=int(clock["waiting"] + self.legs["suspects"].sum()),
            dropped=dict(self.dropped + Counter(settled | {"duplicate": self.repeats.dropped})),
            lateness_needed_s=int(clock["worst"]) / SECOND if clock["worst"] > self.settings.lateness else None,
            id_gaps=int(self.legs["id_gaps"][counted].sum()),
            ids_missing=int(self.legs["ids_missing"][counted].sum()),
            delays_s={self.names[code]: int(symbols["delay"][code]) / SECOND for code in behind},
        )

    def unseen(self) -> list[str]:
        symbols = self.admission.symbols
        return [self.names[code] for code in np.flatnonzero((symbols["heard"] == 0) & (symbols["late_at"] == 0))]

    def save(self) -> dict[str, Any]:
        return {
            "symbols": list(self.names),
            "read": self.read,
            "dropped": dict(self.dropped),
            "released": self.released,
            "admission": self.admission.save(),
            "legs": self.legs.copy(),
            "tallies": self.tallies.copy(),
            "clean": self.clean.save(np.array([self._spent(code) for code in range(len(self.names))], np.int64)),
            "ids": [self.repeats.tables.copy(), self.repeats.fills.copy(), self.repeats.dropped],
        }

    def load(self, saved: dict[str, Any]) -> np.ndarray:
        """Carry on from `save`, whose symbols may differ from ours. Returns our code for each of them, or −1."""
        codes = np.array([self.codes.get(name, -1) for name in saved["symbols"]], np.int64)
        self.read, self.dropped, self.released = saved["read"], Counter(saved["dropped"]), saved["released"]
        self.admission.load(saved["admission"], codes)
        carry_over(self.legs, saved["legs"], codes)
        self.clean.load(saved["clean"], codes)
        self.tallies[:] = saved["tallies"]
        self.repeats.tables, self.repeats.fills, self.repeats.dropped = saved["ids"]
        self.dropped["other_symbol"] += int(saved["legs"]["suspects"][codes < 0].sum())
        if self.released != NEVER:
            self.breaks = self.settings.hours.table(self.released), self.breaks[1]
        self.next_breaks(self.legs["until"], np.arange(len(self.legs)))
        return codes

    def next_breaks(self, until: np.ndarray, *legs: np.ndarray) -> None:
        """Set anew, in place, when each unbroken stretch that is still going ends: --roll may have changed."""
        going = until >= max(self.released, 1)
        if going.any():
            until[going] = self.settings.hours.stretch(self.released).last
            for instant, code in self.breaks[1][self.breaks[1][:, 0] > self.released][::-1].tolist():
                until[going & np.logical_or.reduce([leg == code for leg in legs]) & (until >= instant)] = instant - 1
