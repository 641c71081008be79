"""The scoreboard's parts on markets that misbehave: halts, thin legs and coarse ticks."""

from collections.abc import Callable

import numpy as np
import polars as pl

import rtvol
from rtvol.base.times import HOUR, MINUTE, SECOND
from rtvol.research.simulation import Model, simulate
from rtvol.ticks.batch import Ticks
from validation.books import START
from validation.days import NEW_YORK
from validation.runner import DATA, generator, in_parallel, marked, table
from validation.twins import rmse

Made = tuple[Ticks, np.ndarray, int]  # the ticks, their true covariance, and their span
_DAY = 390 * MINUTE


def _hour(rng: np.random.Generator) -> tuple[Ticks, np.ndarray, np.ndarray]:
    """The ticks, their true covariance, and each one's time since the first quarter ended."""
    sample = simulate(Model(n=3000, variance=1e-5, corr=0.7, noise=1e-4, random_times=True), rng)
    ticks = sample.ticks(["A", "H"], START, HOUR)
    return ticks, sample.cov, ticks.rows["ts"] - START - 15 * MINUTE


def _halted(rng: np.random.Generator, drop: float = 0.0, repeated: bool = False) -> Made:
    ticks, cov, since = _hour(rng)
    prices, asset = ticks.rows["price"], ticks.rows["symbol"] == 0
    prices[asset & (since > 0)] *= 1 - drop
    halt = asset & (since > 0) & (since < 30 * MINUTE)
    prices[halt] = prices[asset & (since <= 0)][-1]
    return ticks if repeated else ticks[~halt], cov, HOUR


def _flash(rng: np.random.Generator) -> Made:
    ticks, cov, since = _hour(rng)
    ticks.rows["price"][(ticks.rows["symbol"] == 1) & (since > 0) & (since < 20 * SECOND)] *= 0.97
    return ticks, cov, HOUR


def _thin(rng: np.random.Generator) -> Made:
    sample = simulate(Model(n=23_400, corr=0.8, noise=1e-6), rng)
    traded = np.where(rng.random(23_401) < 80 / 23_400, np.arange(23_401), 0)
    sample.log_prices[0] = sample.log_prices[0][np.maximum.accumulate(traded)]
    return sample.ticks(["A", "H"], START, _DAY), sample.cov, _DAY


def _coarse(price: float) -> Callable[[np.random.Generator], Made]:
    def make(rng: np.random.Generator) -> Made:
        sample = simulate(Model(n=3600, variance=0.5**2 / 252 / 6.5, corr=0.8, noise=0, price=price), rng)
        sample.log_prices[0] = np.log(np.floor(np.exp(sample.log_prices[0]) * 100 + rng.random()) / 100 + 0.005)
        return sample.ticks(["A", "H"], START, HOUR), sample.cov, HOUR

    return make


CASES: dict[str, Callable[[np.random.Generator], Made]] = {
    "a halt of 30 minutes in the hour, with no news": _halted,
    "that, reopening 8% lower": lambda rng: _halted(rng, 0.08),
    "a halt with no news, in which the last price is sent again": lambda rng: _halted(rng, repeated=True),
    "the hedge alone 3% lower for 20 seconds": _flash,
    "80 trades a day, the last repeated each second": _thin,
    **{f"a mid of ${price:.2f} on a one-cent grid": _coarse(price) for price in (0.8, 2, 3.5, 5)},
}


def scores(case: str, runs: int = 400) -> list[float]:
    """The median ratio and variance over their truths; the coverage of each; and how often it covers or cautions."""
    rng, found = generator("disturbed", case), []
    for _ in range(runs):
        ticks, cov, span = CASES[case](rng)
        engine = rtvol.Engine([("A", "H")], windows=[span / SECOND], every=span / SECOND / 13 if span == _DAY else "1h")
        update = [*engine.push(ticks), *engine.flush()][-1]
        vol, ratio = np.sqrt(cov[0, 0] * 365 * 24 * HOUR / span), cov[0, 1] / cov[1, 1]
        if update.hedge_ratio_lo is not None:
            covers = (
                update.asset_vol_lo <= vol <= update.asset_vol_hi,
                update.hedge_ratio_lo <= ratio <= update.hedge_ratio_hi,
            )
            found.append(
                [
                    update.hedge_ratio / ratio,
                    (update.asset_vol / vol) ** 2,
                    *covers,
                    bool(update.caution),
                    covers[0] or bool(update.caution),
                ]
            )
    return [*np.median(found, axis=0)[:2], *np.mean(found, axis=0)[2:]]


def simulated() -> None:
    rows = []
    for case, (ratio, variance, vol_covers, ratio_covers, cautions, either) in zip(
        CASES, in_parallel(scores, [(case,) for case in CASES]), strict=True
    ):
        rows.append(
            [
                case,
                f"{ratio:.2f}",
                f"{variance:.2f}",
                f"{vol_covers:.0%}",
                f"{ratio_covers:.0%}",
                f"{cautions:.0%}",
                marked(either, ".0%", either >= 0.9),
            ]
        )
    heads = [
        "case",
        "median ratio / truth",
        "variance / truth",
        "vol covered",
        "ratio covered",
        "caution",
        "vol covered or a caution",
    ]
    table("Halts, thin legs and coarse ticks (400 runs; the truth leaves out the 8%)", heads, rows)


def real_markets() -> None:
    ticks = pl.read_parquet(DATA / "pairs" / "us_equities.parquet")
    halt, ibm, rows = pl.datetime(2013, 10, 8, 16, time_zone="UTC"), pl.col("symbol") == "IBM", []
    after = ibm & (pl.col("ts") > halt)
    halted = ticks.filter(~(after & (pl.col("ts") < halt + pl.duration(minutes=30)))).with_columns(
        pl.when(after).then(pl.col("price") * 0.92).otherwise("price").alias("price")
    )
    frames = [
        rtvol.replay(one, [("IBM", "SPY")], windows=["1h", "next:1h"], **NEW_YORK).to_polars()
        for one in (ticks, halted)
    ]
    for window in ("1h", "next:1h"):
        plain, ours = (
            frame.filter(pl.col("time").is_between(halt, halt + pl.duration(hours=3)), window=window)
            .select(pl.when(status="ok").then("hedge_ratio"))
            .to_series()
            for frame in frames
        )
        worst = (ours - plain).abs().max()
        rows.append(
            [
                f"IBM halted for 30 minutes, reopening 8% lower: the most that `{window}` moves the ratio on SPY",
                marked(worst, ".3f", worst <= 0.2),
                "0.2",
            ]
        )
    names = (
        pl.read_parquet(DATA / "pairs" / "taifex_futures.parquet")["symbol"]
        .cast(pl.String)
        .value_counts(sort=True)["symbol"]
    )
    pair = [next(name for name in names if name.startswith(root)) for root in ("MTX", "TX")]
    for every in ("1h", "10m"):
        found = rtvol.replay(
            DATA / "pairs" / "taifex_futures.parquet", [pair], estimators=["auto", "siml"], every=every
        )
        sound = found.to_polars().filter(status="ok")
        auto, siml = (rmse(sound.filter(estimator=name)["hedge_ratio"], 1) for name in ("auto", "siml"))
        what = f"MTX on TX over 1h, every {every}: `auto`'s RMSE from 1"
        rows.append([what, marked(auto, ".3f", auto <= siml), f"{siml:.3f}, SIML's"])
    table("Real markets, disturbed", ["figure", "measured", "target"], rows)
