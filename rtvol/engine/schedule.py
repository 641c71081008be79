"""The schedule in event time, which drives the tape and the book."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from rtvol.base.errors import RtvolError, log
from rtvol.base.times import FOREVER, HOUR, NEVER, ceil_to, iso, spell
from rtvol.config.settings import Settings
from rtvol.engine.pairs import PairEstimates, either, leg_states
from rtvol.engine.prices import PriceStream
from rtvol.records.update import Update, update_of
from rtvol.ticks.batch import Ticks

QUIET = 2 * HOUR  # after this long with no tick at all, the schedule rests until the next one


class Scheduler:
    """`feed` and `finish` yield one list of updates for each due time; run each to its end."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.prices = PriceStream(settings)
        self.estimates = PairEstimates(settings, self.prices.codes)
        self.published = NEVER
        self.latest: list[Update] = []
        self._due: int | None = None  # None until a tick starts the schedule, and while it rests

    def feed(self, ticks: Ticks) -> Iterator[list[Update]]:
        return self._admit(self.prices.screen(ticks))

    def run(self, batches: Iterable[Ticks]) -> Iterator[list[Update]]:
        for ticks in batches:
            yield from self.feed(ticks)
        yield from self.finish()

    def finish(self) -> Iterator[list[Update]]:
        """Publish up to the first due time at or after the last tick."""
        yield from self._admit(self.prices.last_rows())
        if self.prices.gate.clock != NEVER:
            last = ceil_to(self.prices.gate.clock, self.settings.every)
            yield from self._publish(last)
            self._release(last)
        self.prices.settle()

    def _admit(self, rows: np.ndarray) -> Iterator[list[Update]]:
        gate, at = self.prices.gate, 0
        while at < len(rows):
            wake = self._due
            if wake is None:
                wake = int(gate.waiting[0]["ts"]) if len(gate.waiting) else NEVER
            at = gate.admit(rows, at, wake + gate.lateness)
            settled = gate.clock - gate.lateness - 1
            yield from self._publish(settled)
            if gate.full:
                self._release(settled)
                gate.hold(gate.waiting)

    def _publish(self, settled: int) -> Iterator[list[Update]]:
        """Everything stamped up to `settled` has come."""
        prices, every = self.prices, self.settings.every
        while self._start(settled) and self._due is not None and self._due <= settled:
            time = self._due
            self._release(time)
            if time - prices.latest > max(QUIET, 2 * every):
                self._due = None
                continue
            self.latest = self.estimates.updates(time, leg_states(prices, time, prices.legs["ts"].tolist()))
            self.published, self._due = time, self._after(time)
            yield self.latest

    def _start(self, settled: int) -> bool:
        if self._due is None:
            waiting = self.prices.gate.waiting
            if not len(waiting) or (first := int(waiting[0]["ts"])) > settled:
                return False
            if self.published != NEVER and self.settings.hours.always_open:
                log.warning(
                    "no ticks for %.1f hours, from %s to %s; if the market was closed, give --hours or --calendar",
                    *((first - self.prices.latest) / HOUR, iso(self.prices.latest), iso(first)),
                )
            self._due = ceil_to(max(first, self.settings.hours.stretch(first).first), self.settings.every)
        return True

    def _after(self, time: int) -> int:
        """One update says that the market has closed. The next comes when it has opened."""
        return ceil_to(max(time + 1, self.settings.hours.stretch(time).first), self.settings.every)

    def _release(self, upto: int) -> None:
        horizon = self._horizon()
        for piece in self.prices.release(upto):
            self.estimates.extend(piece, horizon)

    def _horizon(self) -> int:
        """No window, and no rolling sum, still needs a point stamped at or before this."""
        due = self._due or self.prices.released
        if due == NEVER:
            return NEVER
        horizon, start_of = FOREVER, self.settings.window_start
        for window in self.settings.windows:
            start = start_of(window, due)
            horizon = min(horizon, start_of(window, self.published) if start < self.published else start)
        return horizon

    def repeat(self, time: int) -> list[Update]:
        """The last estimates as they stand at `time` on a silent feed: not final, and older."""
        arrivals = np.maximum(self.prices.gate.arrivals["latest"], self.prices.legs["ts"])
        legs, codes = leg_states(self.prices, time, np.minimum(arrivals, time).tolist()), self.prices.codes
        closed, updates = not self.settings.hours.is_open(time), []
        for row in [update.to_dict() for update in self.latest] or self.estimates.blank_rows():
            asset, hedge = legs[codes[row["asset"]]], legs[codes[row["hedge"] or row["asset"]]]
            row.update(time=iso(time), final=False, asset_age_s=asset.age_s)
            row["hedge_age_s"] = hedge.age_s if row["hedge"] else None
            if closed:
                row["status"], row["reason"] = "closed", "the market is closed"
            elif stale := either(asset.stale, hedge.stale):
                row["status"], row["reason"] = "stale", stale
            elif row["status"] in (None, "closed"):
                absent = either(asset.absent, hedge.absent)
                row["status"], row["reason"] = "warming_up", absent or "no update has fallen due yet"
            updates.append(update_of(row))
        return updates

    def save(self) -> dict[str, Any]:
        """A copy of the whole state, as plain values and arrays."""
        return {
            "settings": dict(self.settings.fingerprint),
            "every": spell(self.settings.every),
            "published": self.published,
            "due": self._due,
            "latest": [update.to_dict() for update in self.latest],
            "tape": self.prices.save(),
            "book": self.estimates.save(self._horizon()),
        }

    def load(self, saved: dict[str, Any]) -> None:
        for name, value in self.settings.fingerprint.items():
            if saved["settings"][name] != value:
                raise RtvolError(
                    f"the state was kept with {name} = {saved['settings'][name]}, and now it is {value}; "
                    "that changes which prices count, so put the setting back or use a new --state folder"
                )
        self.prices.load(saved["tape"])
        self.estimates.load(saved["book"], saved["tape"]["symbols"])
        self.published, self._due = saved["published"], saved["due"]
        if self._due is not None and saved["every"] != spell(self.settings.every):
            self._due = ceil_to(max(self.published, self.prices.released) + 1, self.settings.every)
        known = {update_of(row).series: row for row in saved["latest"]}
        if known:
            new = {"time": iso(self.published), "status": "warming_up", "reason": "no update has fallen due yet"}
            rows = self.estimates.blank_rows()
            self.latest = [update_of(row | known.get(update_of(row).series, new)) for row in rows]
