"""Weeks of real one-minute closes as tables of returns, and the plain recipe that forecasts are scored against."""

from functools import cache
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

from validation.runner import DATA

NEW_YORK = {"hours": "09:30-16:00", "tz": "America/New_York"}
MARKETS = {"sp_nq": NEW_YORK, "us_stocks": NEW_YORK, "qqq_tqqq": NEW_YORK}
UNSCORED_DAYS = 10
MINUTE = 60 * 10**9


class Days(NamedTuple):
    """`levels` has the last log price at each of `times`, shape (days, minutes + 1, symbols), from open to close."""

    symbols: list[str]
    times: np.ndarray
    levels: np.ndarray
    always_open: bool

    @property
    def returns(self) -> np.ndarray:
        return np.diff(self.levels, axis=1)

    def scored(self) -> tuple[np.ndarray, np.ndarray]:
        """The day and minute of each half hour, after the first ten days, that has an hour of its day left."""
        days, minutes = self.returns.shape[:2]
        grid = np.meshgrid(np.arange(UNSCORED_DAYS, days), np.arange(0, minutes - 59, 30), indexing="ij")
        return grid[0].ravel(), grid[1].ravel()

    def next_hour(self, values: np.ndarray) -> np.ndarray:
        """The sum of per-minute `values` over the hour after each scored time."""
        return np.array(
            [values[day, minute : minute + 60].sum(axis=0) for day, minute in zip(*self.scored(), strict=True)]
        )

    def before(self, running: np.ndarray) -> np.ndarray:
        """At each scored time, a per-minute series as it stood after the minute that ends there."""
        day, minute = self.scored()
        return running.reshape(-1, *running.shape[2:])[day * running.shape[1] + minute - 1]


@cache
def ticks(file: str) -> pl.DataFrame:
    return pl.read_parquet(DATA / "days" / f"{file}.parquet").with_columns(pl.col("symbol").cast(pl.String))


def busiest(file: str, count: int = 1000) -> list[str]:
    return (
        ticks(file)["symbol"]
        .value_counts()
        .sort(["count", "symbol"], descending=[True, False])["symbol"]
        .to_list()[:count]
    )


def days_of(file: str, symbols: list[str]) -> Days:
    """The days on which all these symbols trade. In a session, prices before a symbol's first stand at that first."""
    zone, (opens, length) = ("America/New_York", (570, 390)) if file in MARKETS else ("UTC", (0, 1440))
    frame = ticks(file).filter(pl.col("symbol").is_in(symbols))
    local = pl.col("ts").dt.convert_time_zone(zone)
    minute = local.dt.hour().cast(int) * 60 + local.dt.minute() - opens
    frame = frame.with_columns(day=local.dt.truncate("1d")).filter(minute.is_between(0, length))
    whole = frame.group_by("day").agg(names=pl.col("symbol").n_unique(), stamps=pl.col("ts").n_unique())
    starts = (
        whole.filter(pl.col("names") == len(symbols), pl.col("stamps") > length // 2)["day"]
        .sort()
        .dt.epoch("ns")
        .to_numpy()
    )
    times = starts[:, None] + (opens + np.arange(length + 1)) * MINUTE
    levels = []
    for name in symbols:
        own = frame.filter(pl.col("symbol") == name).sort("ts")
        stamps = own["ts"].dt.epoch("ns").to_numpy()
        last = np.maximum(stamps.searchsorted(times, "right") - 1, 0)
        last = np.maximum(last, stamps.searchsorted(times[:, :1])) if file in MARKETS else last
        levels.append(np.log(own["price"].to_numpy())[last])
    return Days(symbols, times, np.stack(levels, axis=-1), file not in MARKETS)


def faded(values: np.ndarray, half_life: float) -> np.ndarray:
    """The exponential mean of a table of days and minutes, after each minute."""
    keep, flat = 0.5 ** (1 / half_life), values.reshape(-1, *values.shape[2:])
    weights = (1 - keep ** np.arange(1, len(flat) + 1)).reshape(-1, *[1] * (flat.ndim - 1))
    return (lfilter([1 - keep], [1, -keep], flat, axis=0) / weights).reshape(values.shape)


def profile(days: Days) -> np.ndarray:
    """Each minute's mean share of its day's variance over the days before, smoothed. Its mean is 1."""
    squares = days.returns**2
    shares = squares / np.maximum(squares.mean(axis=1, keepdims=True), 1e-300)
    earlier = np.concatenate([np.ones_like(shares[:1]), np.cumsum(shares, axis=0)[:-1]])
    width, mode = (61, "wrap") if days.always_open else (15, "nearest")
    smooth = np.maximum(uniform_filter1d(earlier, width, axis=1, mode=mode), 0) + 1e-3
    return smooth / smooth.mean(axis=1, keepdims=True)


def recipe_variances(days: Days) -> np.ndarray:
    shape, day = profile(days), days.returns.shape[1]
    z = days.returns**2 / shape
    level = 0.35 * faded(z, 10) + 0.35 * faded(z, 90) + 0.3 * faded(z, 3 * day)
    return days.before(level) * days.next_hour(shape)


def recipe_ratios(days: Days) -> np.ndarray:
    """Of the first symbol on the second."""
    (asset, hedge), day = np.moveaxis(days.returns, -1, 0), days.returns.shape[1]
    current = np.maximum(faded(hedge**2, 30), 1e-14)
    slopes = [
        faded(asset * hedge / current, h) / np.maximum(faded(hedge**2 / current, h), 1e-300) for h in (45, day, 5 * day)
    ]
    return days.before(np.mean(slopes, axis=0))


def qlike(realised: np.ndarray, forecast: np.ndarray) -> float:
    """An hour in which the price never moved cannot be scored."""
    surprise = (realised / forecast)[realised > 0]
    return float(np.mean(surprise - np.log(surprise) - 1))
