"""The hedging experiment of Kunitomo and Sato 2008b: estimate on one window, hedge the next."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rtvol.base.errors import RtvolError, TooFewReturns
from rtvol.base.times import DAY, HOUR, ceil_to, spell
from rtvol.config.settings import Window
from rtvol.engine.schedule import Scheduler
from rtvol.estimators.auto.rule import timed_fit
from rtvol.estimators.catalog import Method
from rtvol.estimators.overlap import hy_between
from rtvol.research.clean import CleanTicks, Points
from rtvol.ticks.batch import Ticks

COLUMNS = {"schema": int, "asset": str, "hedge": str, "window": str, "estimator": str, "windows": int}
COLUMNS |= dict.fromkeys(["residual_var", "residual_vol", "residual_share", "turnover", "qlike"], float)
_FEWEST_RETURNS, _FEWEST_SLOW = 20, 3


class Period(NamedTuple):
    """One window: its synchronous points, and its returns on the slow clock that hedges are scored on."""

    start: int
    end: int
    points: Points
    slow: np.ndarray
    begins: int  # when the first of those starts


class Forecast(NamedTuple):
    ratio: float
    variance_rate: float | None  # the asset's, for each nanosecond


def _slow_returns(data: CleanTicks, pair: list[str], interval: int) -> tuple[np.ndarray, np.ndarray]:
    """Their end times and values. None starts from a price that is hours old, as over an undeclared weekend."""
    ends, returns = [np.empty(0, np.int64)], [np.empty((0, 2))]
    for times, y in data.stretches(pair, interval):
        oldest = np.min(
            [t[t.searchsorted(times[:-1], "right") - 1] for t, _ in map(data.legs.__getitem__, pair)], axis=0
        )
        fresh = times[:-1] - oldest <= max(HOUR, interval)
        ends.append(times[1:][fresh])
        returns.append(np.diff(y, axis=0)[fresh])
    return np.concatenate(ends), np.concatenate(returns)


def periods(data: CleanTicks, pair: list[str], window: Window, interval: int) -> Iterator[Period]:
    """Back-to-back windows that hold enough trading both to estimate on and to score."""
    points, (ends, slow), hours = data.points(pair), _slow_returns(data, pair, interval), data.settings.hours
    first = 0
    while first < len(points.times):
        at = int(points.times[first])
        end = ceil_to(at, window.span or DAY)
        if window.span is None and not hours.always_open:
            stretch = hours.stretch(at)
            while (following := hours.stretch(stretch.last + 1)).session == stretch.session:
                stretch = following
            end = stretch.last
        start, stop = data.settings.window_start(window, end), int(points.times.searchsorted(end, "right"))
        inside = slow[(begin := ends.searchsorted(start + interval)) : ends.searchsorted(end, "right")]
        if stop - first > _FEWEST_RETURNS and len(inside) >= _FEWEST_SLOW:
            rows = slice(first, stop)
            own = Points(points.times[rows], points.elapsed[rows], points.y[rows])
            yield Period(start, end, own, inside, int(ends[begin]) - interval)
        first = stop


def _estimated(data: CleanTicks, pair: list[str], method: Method, period: Period) -> Forecast | None:
    try:
        if method.name == "hy":
            cuts = [slice(*data.legs[name][0].searchsorted([period.start, period.end], "right")) for name in pair]
            legs = [(data.legs[name][0][cut], data.legs[name][1][cut]) for name, cut in zip(pair, cuts, strict=True)]
            asset, cov, hedge = hy_between(legs[0], legs[1], data.breaks_of(pair)).moments
        elif method.name == "auto":
            asset, cov, hedge = timed_fit(period.points.y, period.points.elapsed).moments
        else:
            (asset, cov), (_, hedge) = method.estimate(period.points.y).cov.tolist()
    except TooFewReturns:
        return None
    return Forecast(cov / hedge, asset / period.points.span) if hedge > 0 and asset > 0 else None


def regression(period: Period, interval: int) -> Forecast | None:
    (asset, cov), (_, hedge) = (period.slow.T @ period.slow).tolist()
    return Forecast(cov / hedge, asset / (len(period.slow) * interval)) if hedge > 0 and asset > 0 else None


def _score(forecasts: list[Forecast | None], found: list[Period], interval: int, year: int) -> dict[str, Any]:
    """Each window is hedged by the last forecast made before it; until there is one, it is not hedged."""
    held, ratios, losses, squares, unhedged = Forecast(0.0, None), [], [], 0.0, 0.0
    for forecast, period in zip(forecasts, found[1:], strict=False):
        held = forecast or held
        own = float(np.sum(period.slow[:, 0] ** 2))
        squares, unhedged = squares + float(np.sum((period.slow @ [1, -held.ratio]) ** 2)), unhedged + own
        ratios.append(held.ratio)
        if held.variance_rate and own:
            surprise = own / (len(period.slow) * interval) / held.variance_rate
            losses.append(surprise - math.log(surprise) - 1)
    variance = squares / sum(len(period.slow) for period in found[1:])
    return {
        "windows": len(ratios),
        "residual_var": variance,
        "residual_vol": math.sqrt(variance * year / interval),
        "residual_share": squares / unhedged if unhedged else None,
        "turnover": float(np.mean(np.abs(np.diff(ratios)))) if len(ratios) > 1 else None,
        "qlike": float(np.mean(losses)) if losses else None,
    }


class _Foreseen:
    """What the engine forecast for each pair, at each multiple of the scoring interval."""

    def __init__(self, data: CleanTicks, interval: int, ticks: Iterable[Ticks]) -> None:
        windows, self._times, self._numbers = tuple(one for one in data.settings.windows if one.horizon), [], []
        if windows:
            scheduler = Scheduler(replace(data.settings, windows=windows, every=interval))
            self._rows = {key[:3]: row for row, key in enumerate(scheduler.estimates.keys)}
            for table in scheduler.run(ticks):
                self._times.append(table.time)
                self._numbers.append((table.numbers["hedge_ratio"].copy(), table.numbers["asset_vol"].copy()))
        self._year = data.settings.hours.year

    def before(self, pair: list[str], window: Window, period: Period) -> Forecast | None:
        place, row = bisect_right(self._times, period.begins) - 1, self._rows[pair[0], pair[1], window.label]
        ratio, vol = (float(column[row]) for column in self._numbers[place])
        return Forecast(ratio, vol**2 / self._year) if place >= 0 and math.isfinite(ratio + vol) else None


def _scored_on(window: Window, interval: int) -> Window:
    """The back-to-back windows that a forecast is held for: its horizon, a session, or the least that can be scored."""
    if not (horizon := window.horizon):
        return window
    return Window(
        window.label, None if horizon.sessions or horizon.to_close else max(horizon.span, _FEWEST_SLOW * interval)
    )


def backtest(data: CleanTicks, interval: int, ticks: Iterable[Ticks] = ()) -> list[dict[str, Any]]:
    """A row for each pair, window and way to hedge. Forecasts need the `ticks` again."""
    rows, foreseen = [], _Foreseen(data, interval, ticks)
    for asset, hedge in data.settings.pairs:
        for window in data.settings.windows:
            pair = [asset, str(hedge)]
            found = list(periods(data, pair, _scored_on(window, interval), interval))
            if len(found) < 2:
                raise RtvolError(
                    f"a backtest of {asset} on {hedge} needs two windows of {window.label}, each with "
                    f"{_FEWEST_RETURNS} returns and {_FEWEST_SLOW} spans of {spell(interval)}; there are {len(found)}. "
                    "Shorten --window or --interval"
                )
            if window.horizon:
                ways = {"auto": [foreseen.before(pair, window, period) for period in found[1:]]}
            else:
                ways = {m.label: [_estimated(data, pair, m, one) for one in found[:-1]] for m in data.settings.methods}
            ways[f"{spell(interval)} regression"] = [regression(period, interval) for period in found[:-1]]
            ways["ratio 1"] = [Forecast(1.0, None)] * len(found)
            ways["no hedge"] = [Forecast(0.0, None)] * len(found)
            names = {"schema": 1, "asset": asset, "hedge": hedge, "window": window.label}
            for label, forecasts in ways.items():
                rows.append(names | {"estimator": label} | _score(forecasts, found, interval, data.settings.hours.year))
    return rows
