"""The forecast series of a run, and the memories that they share."""

from typing import Any

import numpy as np

from rtvol.base.times import DAY, MINUTE
from rtvol.config.horizons import Horizon
from rtvol.config.settings import Series
from rtvol.engine.arena import carry_over, lengthened
from rtvol.engine.grid import ELAPSED, Grids
from rtvol.engine.prices import PriceStream
from rtvol.engine.status import freeze_doubt
from rtvol.estimators.intervals import normal_quantile
from rtvol.forecast import outlook, ratio, variance
from rtvol.forecast.horizon import plan
from rtvol.forecast.profile import new_profiles, shape_of

_SERIES = np.dtype([(name, "<i8") for name in ["row", "asset", "hedge", "pair"]])
_SEASONED = 0.9  # of a session: with less history, the profile is still only the prior
_IDLE_REMEMBERED = 10 * DAY


class Forecasts:
    def __init__(self, prices: PriceStream, grids: Grids) -> None:
        self._prices, self._grids, self._settings = prices, grids, prices.settings
        self._shape = shape_of(self._settings.hours)
        self._symbols: dict[str, int] = {}
        self._pairs: dict[tuple[str, str], int] = {}
        self._codes, self._grid_places = np.zeros(0, np.int64), np.zeros(0, np.int64)
        self._variances, self._ratios = np.zeros(0, variance.MEMORY), np.zeros(0, ratio.MEMORY)
        self._profiles, self._outlooks = new_profiles(0, self._shape), np.zeros(0, outlook.OUTLOOK)
        self._series: dict[Horizon, np.ndarray] = {}

    def add(self, series: dict[int, Series]) -> None:
        """`series` is by row."""
        legs = [leg for one in series.values() for leg in (one.asset, one.hedge) if leg is not None]
        symbols = [name for name in dict.fromkeys(legs) if name not in self._symbols]
        pairs = dict.fromkeys((one.asset, one.hedge) for one in series.values() if one.hedge is not None)
        new = [pair for pair in pairs if pair not in self._pairs]
        self._symbols |= {name: len(self._symbols) + place for place, name in enumerate(symbols)}
        self._pairs |= {pair: len(self._pairs) + place for place, pair in enumerate(new)}
        self._codes = np.array([self._prices.codes[name] for name in self._symbols], np.int64)
        self._grid_places = np.array(
            self._grids.add([(*pair, 0) for pair in self._pairs], self._prices.codes), np.int64
        )
        self._variances, self._ratios = lengthened(self._variances, len(symbols)), lengthened(self._ratios, len(new))
        self._profiles = np.concatenate([self._profiles, new_profiles(len(symbols), self._shape)])
        self._outlooks = lengthened(self._outlooks, len(symbols))
        for horizon in {one.window.horizon for one in series.values() if one.window.horizon}:
            records = [
                (row, self._symbols[a], self._symbols[h or a], -1 if h is None else self._pairs[a, h])
                for row, (a, h, window, _) in series.items()
                if window.horizon == horizon
            ]
            self._series[horizon] = np.append(
                self._series.get(horizon, np.zeros(0, _SERIES)), np.array(records, _SERIES)
            )

    def learn(self) -> None:
        """Take the prices and points that are new."""
        prices, points = self._prices, self._grids.points
        variance.take_prices(self._variances, self._codes, self._profiles, self._shape, prices.columns, prices.breaks)
        if self._pairs:
            columns = points.slots, points.columns[0].reshape(-1)[ELAPSED::2], points.columns[1]
            ratio.take_points(self._ratios, self._grid_places, self._grids.marks["points"].copy(), columns)

    def fill(self, numbers: np.ndarray, time: int) -> None:
        hours, z = self._settings.hours, normal_quantile(self._settings.confidence)
        for horizon, series in self._series.items():
            ahead = plan(hours, time, horizon)
            outlook.foresee_variances(self._outlooks, self._variances, self._profiles, self._shape, tuple(ahead), z)
            blend = ratio.blend(ahead.span // MINUTE)
            outlook.fill_forecasts(numbers, series, self._outlooks, self._ratios, blend, (ahead.span, hours.year, z))

    def doubts(self, time: int) -> dict[int, str]:
        """By row, why a forecast deserves doubt."""
        minutes, frozen, idle_at = self._outlooks["minutes"], self._outlooks["frozen"], self._variances["idle_at"]
        young, idle = minutes < _SEASONED * self._settings.hours.day / MINUTE, idle_at > time - _IDLE_REMEMBERED
        if not (doubted := young | idle | frozen).any():
            return {}
        names, found = list(self._symbols), {}
        for series in self._series.values():
            for row, asset, hedge, _ in series[doubted[series["asset"]] | doubted[series["hedge"]]].tolist():
                if frozen[leg := asset] or frozen[leg := hedge]:
                    found[row] = freeze_doubt(names[leg], int(self._variances["moved_at"][leg]))
                elif idle[asset] or idle[hedge]:
                    found[row] = (
                        f"{names[asset if idle[asset] else hedge]} stops trading for hours, and the forecast knows "
                        "nothing of its closes: give --hours or --calendar"
                    )
                else:
                    least = min(minutes[asset], minutes[hedge])
                    found[row] = f"the forecast has only {least:.0f} minutes of history; --warm-start can give it more"
        return found

    def rewind(self, instant: int) -> None:
        """What was learnt stays. Each memory goes on as after a break."""
        lists, variances, ratios = self._prices.clean.slots[self._codes], self._variances, self._ratios
        variances["read"] = lists["origin"] + lists["size"]
        variances["at"] = variances["began"] = variances["moved_at"] = np.minimum(variances["at"], instant)
        variances["block"] = variances["until"] = ratios["at"] = ratios["block_end"] = ratios["block"] = 0
        ratios["read"], ratios["began"] = self._grids.marks["points"][self._grid_places], 0

    def save(self) -> dict[str, Any]:
        symbols = {
            "symbols": list(self._symbols),
            "variances": self._variances.copy(),
            "profiles": self._profiles.copy(),
        }
        return symbols | {"pairs": list(self._pairs), "ratios": self._ratios.copy()}

    def load(self, saved: dict[str, Any]) -> None:
        places = np.array([self._symbols.get(name, -1) for name in saved["symbols"]], np.int64)
        carry_over(self._variances, saved["variances"], places)
        carry_over(self._profiles, saved["profiles"], places)
        carry_over(
            self._ratios, saved["ratios"], np.array([self._pairs.get(tuple(p), -1) for p in saved["pairs"]], int)
        )
        self._prices.next_breaks(self._variances["until"], self._codes)
