"""Every series of a run: the state behind each, and the updates that they give at a due time."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from rtvol.base.errors import TooFewReturns
from rtvol.base.times import DAY, FOREVER, HOUR
from rtvol.config.settings import Series, Window
from rtvol.engine import status
from rtvol.engine.arena import lengthened
from rtvol.engine.fields import fill
from rtvol.engine.forecasts import Forecasts
from rtvol.engine.grid import AT, ELAPSED, Grids
from rtvol.engine.prices import PriceStream
from rtvol.engine.rolling import RollingSums
from rtvol.engine.trackers import Tracker, tracker_of
from rtvol.engine.windows import Windows
from rtvol.estimators.auto.ladder import FEWEST
from rtvol.estimators.auto.rule import mended_fit
from rtvol.estimators.disturbances import moved_points
from rtvol.estimators.intervals import normal_quantile
from rtvol.estimators.leaps import lone_leaps_in
from rtvol.estimators.result import FIT, Fit, record_of
from rtvol.forecast import outlook
from rtvol.records.table import Key, UpdateTable, null_numbers

_FORECAST_WAIT = HOUR  # for a late leg; a trailing window waits its own length


class PairEstimates:
    def __init__(self, prices: PriceStream) -> None:
        self._prices, self._settings = prices, prices.settings
        self.keys: list[Key] = []
        self._series: list[Series] = []
        self._rows: dict[Key, int] = {}
        self._grids = Grids()
        self._windows = Windows(self._grids)
        self._forecasts: Forecasts | None = None
        self._kinds: list[Window] = []
        self._lengths, self._views = np.zeros(0, np.int64), np.zeros(0, np.int64)  # a forecast's view is −1
        self._trackers: dict[int, Tracker] = {}
        self._records, self._fits, self._paired = np.zeros(0, status.SERIES), np.zeros(0, FIT), np.zeros(0, bool)
        self._mended: list[int] = []
        self._wait, self._keeps_ticks = 0, False

    def add(self, wanted: Iterable[Series]) -> np.ndarray:
        """The rows of these series in each table. Those that are new start empty."""
        wanted, settings, codes = list(wanted), self._settings, self._prices.codes
        fresh = {one.key: one for one in wanted if one.key not in self._rows}
        new = dict(enumerate(fresh.values(), len(self.keys)))
        self._prices.watch(leg for one in new.values() for leg in one[:2] if isinstance(leg, str))
        self._rows |= {one.key: row for row, one in new.items()}
        self.keys, self._series = self.keys + list(fresh), self._series + list(new.values())
        records = np.zeros(len(new), status.SERIES)
        records["asset"] = [codes[one.asset] for one in new.values()]
        records["hedge"] = [-1 if one.hedge is None else codes[one.hedge] for one in new.values()]
        records["multiplier_ratio"] = [settings.multiplier_ratio(one.asset, one.hedge) for one in new.values()]
        records["fewest_steps"] = [status.FEWEST_STEPS[one.method.name == "auto"] for one in new.values()]
        records["ahead"] = [bool(one.window.horizon) for one in new.values()]
        self._records, self._fits = np.append(self._records, records), lengthened(self._fits, len(new))
        self._paired, self._views = self._records["hedge"] >= 0, np.append(self._views, np.full(len(new), -1))
        if ahead := {row: one for row, one in new.items() if one.window.horizon}:
            self._forecasts = self._forecasts or Forecasts(self._prices, self._grids)
            self._forecasts.add(ahead)
            self._fits["n"][list(ahead)] = -1
        self._add_trailing({row: one for row, one in new.items() if not one.window.horizon})
        return np.array([self._rows[one.key] for one in wanted], np.int64)

    def _add_trailing(self, new: dict[int, Series]) -> None:
        prices = self._prices
        self._kinds = list(dict.fromkeys([*self._kinds, *(one.window for one in new.values())]))
        self._lengths = np.array([window.span or HOUR for window in self._kinds], np.int64)
        self._wait = max([_FORECAST_WAIT * bool(self._forecasts), *(window.span or DAY for window in self._kinds)])
        keys = [(one.asset, one.hedge or one.asset, self._settings.sample) for one in new.values()]
        grids = self._grids.add(keys, prices.codes)
        views = [
            (grid, self._kinds.index(one.window), one.window.label)
            for grid, one in zip(grids, new.values(), strict=True)
        ]
        autos = {which: row for which, (row, one) in enumerate(new.items()) if one.method.name == "auto"}
        self._views[list(new)] = self._windows.add(views, autos)
        self._trackers |= {row: tracker_of(one, prices) for row, one in new.items() if one.method.name != "auto"}
        self._keeps_ticks |= any(one.method.name == "hy" for one in new.values())

    def horizon(self, due: int, published: int) -> int:
        """No window, and no rolling sum, still needs a point stamped at or before this."""
        horizon, start_of = due, self._settings.window_start
        for window in self._kinds:
            start = start_of(window, due)
            horizon = min(horizon, start_of(window, published) if start < published else start)
        return horizon

    def extend(self, horizon: int, end: int) -> None:
        """Take the prices that have been cleaned, up to `end`."""
        prices = self._prices
        prices.needed.fill(FOREVER)
        prices.kept_after = horizon if self._keeps_ticks else FOREVER
        self._grids.extend(prices.columns, prices.breaks, prices.needed, (horizon, self._wait, end))
        if self._forecasts:
            self._forecasts.learn()

    def updates(self, time: int) -> UpdateTable:
        settings, prices, fits, numbers = self._settings, self._prices, self._fits, null_numbers(len(self.keys))
        starts = np.array([*(settings.window_start(window, time) for window in self._kinds), time - HOUR])
        short: dict[int, str] = {}
        if self._kinds:
            self._fit(starts, short)
            fill(
                numbers,
                fits,
                self._paired,
                settings.hours.year,
                settings.confidence,
                normal_quantile(settings.confidence),
            )
        if self._forecasts:
            self._forecasts.fill(numbers, time)
        given = time, status.stale_before(prices, time), settings.differences
        state = self._windows.views, self._views, starts, prices.legs, prices.admission.symbols
        flagged = status.judge(numbers, self._records, state, given)
        doubts = self._forecasts.doubts(time) if self._forecasts else {}
        doubts |= {row: doubt for row, tracker in self._trackers.items() if (doubt := tracker.doubt)}
        closed = None if settings.hours.is_open(time) else "the market is closed"
        words = {row: ("ok", None, doubt) for row, doubt in doubts.items()}
        table = UpdateTable(time, self.keys, numbers, words)  # type: ignore[arg-type]
        for row in (
            range(len(numbers)) if closed else np.flatnonzero(self._records["flags"]).tolist() if flagged else ()
        ):
            table.words[row] = self._words(row, numbers[row], given[:2], closed, short.get(row), doubts.get(row))
        return table

    def _fit(self, starts: np.ndarray, short: dict[int, str]) -> None:
        fits, views = self._fits, self._windows.views
        if self._mended:
            fits[self._mended], self._mended = 0, []
        for row in [*self._trackers, *self._windows.fit(starts, self._lengths, fits)]:
            view = views[self._views[row]]
            grid, first, n, span = self._grids[view["grid"]], int(view["first"]), int(view["n"]), int(view["span"])
            try:
                if row in self._trackers:
                    if n >= FEWEST and self._flipped(row, starts[view["kind"]]):
                        view["flags"] |= status.LEAPS
                    fit: Fit | None = self._trackers[row].fit(grid, first, int(starts[view["kind"]]))
                else:
                    self._mended.append(row)
                    fit = mended_fit(grid.y[first:], grid.times[first:, ELAPSED]) if n >= FEWEST else None
                    if not fit:  # they proved harmless
                        view["flags"] &= ~(status.TREND | status.LONE_JUMP | status.LEAPS)
                if fit:
                    fits[row] = record_of(fit, n, span, self._settings.confidence)
            except TooFewReturns as error:
                short[row], fits[row] = str(error), record_of(None, n, span, 0)

    def _flipped(self, row: int, since: int) -> bool:
        """Whether a leg of this pair has leapt and come back. Only `auto` has the sums to look for itself."""
        (asset, hedge), flipped_at = self._records[row].item()[:2], self._prices.legs["flipped_at"]
        return hedge >= 0 and max(flipped_at[asset], flipped_at[hedge]) > since

    def _words(
        self, row: int, numbers: np.void, now: tuple[int, int], closed: str | None, short: str | None, doubt: str | None
    ) -> tuple[str, str | None, str | None]:
        (time, stale_before), prices, record, series = now, self._prices, self._records[row], self._series[row]
        flags, stale, absent, unsound = int(record["flags"]), None, None, None
        for code in (record["asset"], record["hedge"]) if flags & status.STALE else ():
            if code >= 0 and (stamp := int(prices.legs[code]["ts"])) < stale_before:
                why = status.silence(prices, code, stamp, time)
                stale, absent = (status.either(stale, why), absent) if stamp else (stale, status.either(absent, why))
        if flags & status.UNUSABLE:
            fit, ahead = self._fits[row], series.window.horizon
            if absent or short or not (numbers["asset_var"] >= 0 if ahead else fit["ready"]):
                need, what = (outlook.FEWEST, "a forecast") if ahead else (FEWEST, "auto")
                short = absent or short or str(TooFewReturns(int(numbers["n"]), need, what))
            else:
                asset, hedge = (
                    (numbers["asset_var"], numbers["hedge_var"])
                    if ahead
                    else (fit["asset"], fit["hedge"] + 0 * fit["cov"])
                )
                unsound = status.either(
                    series.hedge and status.trouble(series.hedge, hedge), status.trouble(series.asset, asset)
                )
                unsound = unsound or "the legs have not yet moved at the same times"
        doubts = [status.skew_doubt(prices, record)]  # even with no numbers, as it may be why there are none
        if not short:
            doubts += [*status.leg_doubts(prices, record, numbers), *self._window_doubts(row, flags), doubt]
        return *status.status_of(closed, stale, short or absent, unsound), status.either(*doubts)

    def _window_doubts(self, row: int, flags: int) -> list[str | None]:
        if not flags & (status.NEARLY_EMPTY | status.DISTURBED):
            return []
        view, is_auto, found = self._windows.views[self._views[row]], row not in self._trackers, list[str | None]()
        if flags & (status.GAP | status.STICKY | status.FROZEN | status.LEAPS):
            grid = self._grids[view["grid"]]
            times, y = grid.times[view["first"] :], grid.y[view["first"] :]
            if flags & status.STICKY and (is_auto or grid.single or moved_points(y) is None):
                flags ^= status.STICKY
            # A leap across a gap is that gap's to explain.
            if flags & (status.LEAPS | status.GAP | status.LONE_JUMP) == status.LEAPS and lone_leaps_in(y):
                flags |= status.LONE_JUMP
            if flags & status.GAP:
                found.append(status.gap_doubt(times[:, AT], times[:, ELAPSED], y, self._settings))
            if flags & status.FROZEN:
                found.append(status.freeze_doubts(times[:, AT], times[:, ELAPSED], y, self.keys[row][:2]))
        return [*found, *status.window_doubts(flags, int(view["span"]), is_auto)]

    def rehearse(self) -> None:
        """Call each kernel of an update, from the last to the first."""
        if self._kinds:
            self._windows.rehearse(self._fits)
        if self._forecasts:
            self._forecasts.fill(null_numbers(len(self.keys)), DAY)
        else:
            fill(null_numbers(0), self._fits[:0], self._paired, DAY, 0.5, 1.0)
            self.updates(DAY)

    def rewind(self, instant: int) -> None:
        lists = self._prices.clean.slots
        self._grids.rewind(instant, lists["origin"] + lists["size"])
        if self._forecasts:
            self._forecasts.rewind(instant)

    def _rolling(self) -> dict[Key, RollingSums]:
        return {self.keys[row]: one for row, one in self._trackers.items() if isinstance(one, RollingSums)}

    def save(self, horizon: int) -> dict[str, Any]:
        return {
            "grids": self._grids.save(horizon),
            "autos": self._windows.save(),
            "sums": [[key, sums.save()] for key, sums in self._rolling().items()],
            "forecasts": self._forecasts and self._forecasts.save(),
        }

    def load(self, saved: dict[str, Any]) -> None:
        """Series that were saved carry on warm. Others start empty."""
        grids, rolling = self._grids, self._rolling()
        grids.load(saved["grids"])
        for walks in (grids.walks, grids.marks):
            self._prices.next_breaks(walks["until"], grids.grids["asset"], grids.grids["hedge"])
        if saved["autos"]:
            self._windows.load(saved["autos"])
        for key, sums in saved["sums"]:
            if tuple(key) in rolling:
                rolling[tuple(key)].load(sums)
        if self._forecasts and saved["forecasts"]:
            self._forecasts.load(saved["forecasts"])
