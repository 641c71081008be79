"""The schedule in event time, which drives everything else in the engine."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rtvol.base.errors import RtvolError, log
from rtvol.base.jit import on_first_compile
from rtvol.base.times import FOREVER, HOUR, NEVER, SECOND, ceil_to, iso, spell
from rtvol.config.settings import Settings
from rtvol.engine import ahead, status
from rtvol.engine.admission import CROWDED, ENDED, MISLED
from rtvol.engine.migration import from_format_1
from rtvol.engine.pairs import PairEstimates
from rtvol.engine.prices import PriceStream
from rtvol.estimators.catalog import AUTO
from rtvol.records.table import UpdateTable, null_numbers
from rtvol.ticks.batch import Ticks

QUIET = 2 * HOUR  # after this long with no tick at all, the schedule rests until the next one
_NOT_YET = "no update has fallen due yet"


class Scheduler:
    """`feed` and `finish` yield a table of every series for each due time; run each to its end."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.prices = PriceStream(settings)
        self.estimates = PairEstimates(self.prices)
        self.estimates.add(settings.series(settings.pairs))
        kinds = {
            "next:1h" if window.horizon else "1h"
            for window in settings.windows
            if window.horizon or AUTO in settings.methods
        }
        on_first_compile.append(partial(ahead.start, *sorted(kinds)) if kinds else bool)
        self.on_prices: list[Callable[[], None]] = []  # called when there are new clean prices
        self.on_rewind: list[Callable[[int], None]] = []
        self.published, self._warned = NEVER, False
        self.latest: UpdateTable | None = None
        self.due: int | None = None  # None until a tick starts the schedule, and while it rests

    def feed(self, ticks: Ticks) -> Iterator[UpdateTable]:
        (ticks, codes), admission, place = self.prices.screen(ticks), self.prices.admission, (0, 0)
        while True:
            place, why = admission.admit(ticks, codes, place, self.due or FOREVER, self.prices.breaks[0])
            if why == ENDED:
                return
            if why == CROWDED:
                self._release(admission.spill_point(self.due or NEVER))
                admission.make_space()
            elif why == MISLED:
                self._rewind(int(admission.clock["hole_from"]))
            elif table := self._step():
                yield table

    def run(self, batches: Iterable[Ticks]) -> Iterator[UpdateTable]:
        for ticks in batches:
            yield from self.feed(ticks)
        yield from self.finish()

    def finish(self) -> Iterator[UpdateTable]:
        """Publish up to the first due time at or after the last tick."""
        if (front := self.prices.admission.end()) != NEVER:
            last = ceil_to(front, self.settings.every)
            while (self.due or self.prices.admission.earliest()) <= last:
                if table := self._step():
                    yield table
            self._release(last)
        self.prices.settle()

    def _step(self) -> UpdateTable | None:
        """The due time has passed; or while the schedule rests, the first stamp that waits has."""
        prices, every, time = self.prices, self.settings.every, self.due
        if time is None:
            first = prices.admission.earliest()
            if first - prices.latest > QUIET and self.published != NEVER and self.settings.hours.always_open:
                log.warning(
                    "no ticks for %.1f hours, from %s to %s; if the market was closed, give --hours or --calendar",
                    *((first - prices.latest) / HOUR, iso(prices.latest), iso(first)),
                )
            self.due = self._after(max(first - 1, self.published))
            return None
        self._release(time)
        if time - prices.latest > max(QUIET, 2 * every):
            self._rest()
            return None
        if not self._warned and (warning := self.settings.hours.warning(time)):
            self._warned = True
            log.warning("%s", warning)
        self.latest = self.estimates.updates(time)
        self.published, self.due = time, ceil_to(max(time + 1, self.settings.hours.stretch(time).first), every)
        return self.latest

    def _after(self, instant: int) -> int:
        """The first due time after `instant`. After a close, one update says so and the next comes at the open."""
        return ceil_to(max(instant + 1, self.settings.hours.stretch(instant + 1).first), self.settings.every)

    def _rest(self) -> None:
        self.due, self.prices.admission.clock["earliest"] = None, self.prices.admission.earliest()

    def _release(self, upto: int) -> None:
        if upto > NEVER:
            horizon = self._horizon(upto)
            for end in self.prices.release(upto):
                self.estimates.extend(horizon, end)
                for listener in self.on_prices:
                    listener()

    def _horizon(self, otherwise: int) -> int:
        due = self.due or otherwise
        return NEVER if due == NEVER else self.estimates.horizon(due, self.published)

    def _rewind(self, instant: int) -> None:
        log.warning(
            "the clock had leapt to %s on wrong stamps, and is set back to %s, where the feed really is",
            *(iso(int(self.prices.admission.clock["front"])), iso(instant)),
        )
        for rewind in (self.prices.rewind, self.estimates.rewind, *self.on_rewind):
            rewind(instant)
        self.published, self.latest = min(self.published, instant), None
        self._rest()

    def repeat(self, time: int) -> UpdateTable:
        """The last estimates as they stand at `time` on a silent feed: not final, and older."""
        prices, keys = self.prices, self.estimates.keys
        table = self._widened(self.latest)
        table = replace(table, time=time, final=False, numbers=table.numbers.copy(), words=dict(table.words))
        (stamps, levels), numbers = prices.newest(time), table.numbers
        heard, before = np.maximum(stamps, prices.admission.symbols["clock"]), status.stale_before(prices, time)
        legs = np.array([[prices.codes[key[0]], prices.codes[key[1] or key[0]]] for key in keys], np.int64).reshape(
            -1, 2
        )
        paired, was = legs[:, 0] != legs[:, 1], numbers["asset_price"] / numbers["hedge_price"].clip(1e-300)
        for side, codes, shown in (("asset", legs[:, 0], True), ("hedge", legs[:, 1], paired)):
            numbers[f"{side}_age_s"] = np.where(shown & (stamps[codes] > 0), (time - stamps[codes]) / SECOND, np.nan)
            numbers[f"{side}_price"] = np.where(shown & (stamps[codes] > 0), levels[codes], np.nan)
        if not self.settings.differences:
            numbers["hedge_units"] *= numbers["asset_price"] / numbers["hedge_price"] / was
        why = {
            code: status.silence(prices, code, int(heard[code]), time)
            for code in np.flatnonzero(heard < before).tolist()
        }
        closed = not self.settings.hours.is_open(time)
        for row, pair in enumerate(legs.tolist()):
            state, reason, caution = table.words_of(row)
            if closed:
                table.words[row] = "closed", "the market is closed", caution
            elif stale := status.either(*(why.get(code) for code in pair if heard[code])):
                table.words[row] = "stale", stale, caution
            elif state == "closed" or reason == _NOT_YET:
                table.words[row] = "warming_up", status.either(*map(why.get, pair)) or _NOT_YET, caution
        return table

    def _widened(self, table: UpdateTable | None) -> UpdateTable:
        """With a row for each series that there is now."""
        keys = self.estimates.keys
        if table and table.series is keys:
            return table
        known = {tuple(key): row for row, key in enumerate(table.series)} if table else {}
        wide = UpdateTable(self.published, keys, null_numbers(len(keys)), {})
        for row, key in enumerate(keys):
            if table and key in known:
                wide.numbers[row], wide.words[row] = table.numbers[known[key]], table.words_of(known[key])
            else:
                wide.words[row] = "warming_up", _NOT_YET, None
        return wide

    def save(self) -> dict[str, Any]:
        """A copy of the whole state, as plain values and arrays."""
        latest = self.latest
        return {
            "settings": dict(self.settings.fingerprint),
            "every": spell(self.settings.every),
            "published": self.published,
            "due": self.due,
            "latest": latest and [latest.series, latest.numbers.copy(), list(latest.words.items())],
            "prices": self.prices.save(),
            "estimates": self.estimates.save(self._horizon(self.prices.released)),
        }

    def load(self, saved: dict[str, Any]) -> None:
        if "tape" in saved:
            saved = from_format_1(saved, self.settings)
        for name, value in self.settings.fingerprint.items():
            if saved["settings"][name] != value:
                raise RtvolError(
                    f"the state was kept with {name} = {saved['settings'][name]}, and now it is {value}; "
                    "that changes which prices count, so put the setting back or use a new --state folder"
                )
        self.prices.load(saved["prices"])
        self.estimates.load(saved["estimates"])
        self.published, self.due = saved["published"], saved["due"]
        if self.due is None:
            self._rest()
        elif saved["every"] != spell(self.settings.every):
            self.due = ceil_to(max(self.published, self.prices.released) + 1, self.settings.every)
        if saved["latest"]:
            series, numbers, words = saved["latest"]
            table = UpdateTable(self.published, series, numbers, {row: tuple(said) for row, said in words})
            self.latest = self._widened(table)
