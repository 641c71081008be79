"""All pairs' grids and rolling state, and the updates that they give at a due time."""

from typing import Any, NamedTuple

from rtvol.base.errors import TooFewReturns
from rtvol.base.times import SECOND, iso
from rtvol.config.settings import Settings
from rtvol.engine.fields import add_units, fill
from rtvol.engine.grid import Grid
from rtvol.engine.history import History
from rtvol.engine.prices import PriceStream, Slice
from rtvol.engine.rolling import RollingSums
from rtvol.engine.trackers import Tracker, tracker_of
from rtvol.records.counts import seconds
from rtvol.records.update import BLANK, Update, update_of


class _Series(NamedTuple):
    names: dict[str, Any]
    tracker: Tracker | None  # None for `hy`


class _Pair(NamedTuple):
    asset: str
    hedge: str | None
    grid: Grid
    multiplier_ratio: float
    windows: list[list[_Series]]


class LegState(NamedTuple):
    price: float | None
    age_s: float | None
    stale: str | None
    absent: str | None


def leg_states(prices: PriceStream, time: int, stamps: list[int]) -> list[LegState]:
    """Each symbol's last price and age at `time`, given its last stamp, and what is wrong with its feed."""
    settings = prices.settings
    stale_before = time - settings.stale_after
    if settings.hours.stretch(time).first >= stale_before:  # the night is no fault of the feed's
        stale_before = 0
    states = []
    for code, (stamp, price) in enumerate(zip(stamps, prices.legs["price"].tolist(), strict=True)):
        age_s = (time - stamp) / SECOND
        if stamp and stamp >= stale_before:
            states.append(LegState(price, age_s, None, None))
            continue
        name, (_, late_at, late_by) = settings.symbols[code], prices.gate.arrivals[code].item()
        why = f"no tick from {name} " + (f"for {seconds(age_s)}" if stamp else "yet")
        if late_at > stamp:
            needed = seconds(late_by / SECOND)
            why += f": its ticks come {needed} behind the other legs' and are dropped; --lateness {needed} keeps them"
        states.append(LegState(price, age_s, why, None) if stamp else LegState(None, None, None, why))
    return states


class PairEstimates:
    def __init__(self, settings: Settings, codes: dict[str, int]) -> None:
        self._settings = settings
        self._codes = codes
        self._pairs = [self._pair(asset, hedge) for asset, hedge in settings.pairs]
        self._history = History(len(codes)) if any(m.name == "hy" for m in settings.methods) else None

    def _pair(self, asset: str, hedge: str | None) -> _Pair:
        settings, other = self._settings, asset if hedge is None else hedge
        windows = [
            [
                _Series(
                    BLANK | {"asset": asset, "hedge": hedge, "window": window.label, "estimator": method.label},
                    None if method.name == "hy" else tracker_of(method),
                )
                for method in settings.methods
            ]
            for window in settings.windows
        ]
        ratio = settings.multiplier_ratio(asset, hedge)
        return _Pair(asset, hedge, Grid(self._codes[asset], self._codes[other], settings.sample), ratio, windows)

    def blank_rows(self) -> list[dict[str, Any]]:
        return [dict(series.names) for pair in self._pairs for window in pair.windows for series in window]

    def extend(self, piece: Slice, horizon: int) -> None:
        ticks = piece[:3]
        for pair in self._pairs:
            if piece.restarted and not piece.restarted.isdisjoint(pair.grid.legs):
                pair.grid.restart()
            pair.grid.extend(ticks, horizon, piece.end)
        if self._history:
            self._history.extend(piece, horizon)

    def updates(self, time: int, legs: list[LegState]) -> list[Update]:
        settings, stamp, updates = self._settings, iso(time), []
        closed = None if settings.hours.is_open(time) else "the market is closed"
        starts = [settings.window_start(window, time) for window in settings.windows]
        for pair in self._pairs:
            grid = pair.grid
            asset, hedge = legs[grid.legs[0]], legs[grid.legs[1]]
            shared = {"time": stamp, "asset_price": asset.price, "asset_age_s": asset.age_s}
            if pair.hedge is not None:
                shared["hedge_price"], shared["hedge_age_s"] = hedge.price, hedge.age_s
            stale, absent = either(asset.stale, hedge.stale), either(asset.absent, hedge.absent)
            for start, window in zip(starts, pair.windows, strict=True):
                first, span = grid.first_after(start)
                shared["n"] = n = max(grid.size - first - 1, 0)
                shared["span_s"] = span / SECOND if n else None
                for names, tracker in window:
                    row, short, trouble = names | shared, absent, None
                    try:
                        if tracker:
                            fit = tracker.fit(grid, first)
                        elif self._history and n:
                            fit = self._history.fit(grid.legs, start)
                        else:
                            raise TooFewReturns(n, 2, "hy")
                        trouble = fill(row, fit, span, settings.hours.year, settings.confidence)
                        add_units(row, pair.multiplier_ratio)
                    except TooFewReturns as error:
                        short = absent or str(error)
                    row["status"], row["reason"] = status_of(closed, stale, short, trouble)
                    updates.append(update_of(row))
        return updates

    def _sums(self, pair: _Pair) -> dict[str, RollingSums]:
        return {
            f"{names['window']} {names['estimator']}": tracker
            for window in pair.windows
            for names, tracker in window
            if isinstance(tracker, RollingSums)
        }

    def save(self, horizon: int) -> dict[str, Any]:
        pairs = [
            {
                "legs": [pair.asset, pair.hedge],
                "grid": pair.grid.save(horizon),
                "sums": {key: sums.save() for key, sums in self._sums(pair).items()},
            }
            for pair in self._pairs
        ]
        return {"pairs": pairs, "history": self._history.save(horizon) if self._history else []}

    def load(self, saved: dict[str, Any], symbols: list[str]) -> None:
        """Pairs that were saved carry on warm. Others start empty."""
        known = {tuple(pair["legs"]): pair for pair in saved["pairs"]}
        for pair in self._pairs:
            if found := known.get((pair.asset, pair.hedge)):
                pair.grid.load(found["grid"])
                for key, sums in self._sums(pair).items():
                    if key in found["sums"]:
                        sums.load(found["sums"][key])
        if self._history:
            self._history.load(saved["history"], [self._codes.get(name) for name in symbols])


def either(first: str | None, second: str | None) -> str | None:
    return f"{first}; {second}" if first and second and first != second else first or second


def status_of(closed: str | None, stale: str | None, short: str | None, trouble: str | None) -> tuple[str, str | None]:
    """The status that matters most, with every reason for a null."""
    if closed or stale:
        return "closed" if closed else "stale", either(closed or stale, short or trouble)
    if short or trouble:
        return "warming_up" if short else "degenerate", short or trouble
    return "ok", None
