"""The scores of the default estimator, the forecasts and the matrix. Run: python -m validation.scoreboard [PART...]"""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from rtvol import estimators
from rtvol.base.times import MINUTE
from rtvol.estimators.lagsums import LADDER
from rtvol.research import hedging
from rtvol.research.simulation import Model, simulate
from validation import books, disturbed, forecasts
from validation.coverage import covered
from validation.days import NEW_YORK
from validation.runner import DATA, generator, in_parallel, marked, parts_asked, table
from validation.twins import REAL_PAIRS, TWINS, real, rmse


def cramer_rao(n: int, ratio: float) -> float:
    roots = 4 * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2)) ** 2
    slopes = np.stack([np.full(n, 1 / n), roots]) / (1 / n + ratio * roots)
    return float(np.sqrt(np.linalg.inv(slopes @ slopes.T / 2)[0, 0]))


def over_the_bound(ratio: float, runs: int, n: int = 20_000) -> list[float]:
    """The RMSE of auto and of SIML, over the Cramér–Rao bound."""
    rng, found = generator("white", ratio), []
    for _ in range(runs):
        y = rng.normal(0, n**-0.5, n + 1).cumsum() + rng.normal(0, ratio**0.5, n + 1)
        found.append([estimators.auto(y).variance, estimators.siml(y).variance])
    return [rmse(column, 1) / cramer_rao(n, ratio) for column in np.transpose(found)]


def white_noise() -> None:
    ratios = [1e-5, 1e-4, 1e-3, 1e-2]
    scores = in_parallel(over_the_bound, [(ratio, 1000) for ratio in ratios])
    rows = [
        [f"{r:g}", marked(auto, ".2f", auto <= 1.3), f"{siml:.1f}"]
        for r, (auto, siml) in zip(ratios, scores, strict=True)
    ]
    table(
        "White noise: variance RMSE over the Cramér–Rao bound (n = 20,000, 1,000 runs; target 1.3)",
        ["noise ratio", "auto", "SIML"],
        rows,
    )


def twin_scores(file: str, asset: str, hedge: str, clean: bool = False) -> dict[str, float]:
    """Over the clock hours with 300 returns, less the file's first and last.

    `regression` takes every 5-minute return in the hour. `gapless` leaves out one that spans a weekend.
    """
    data, found = real(file, asset, hedge, clean=clean), []
    ((times, y),) = data.stretches([asset, hedge], 5 * MINUTE)
    hours = hedging.periods(data, [asset, hedge], data.settings.windows[0], 5 * MINUTE)
    for hour in [hour for hour in hours if len(hour.points.y) > 300][1:-1]:
        auto, gapless = estimators.auto(hour.points.y), hedging.regression(hour, 5 * MINUTE)
        low, high = auto.hedge_ratio_interval()
        slow = estimators.rv(y[(times >= hour.start) & (times <= hour.end)])
        ratios = [one.hedge_ratio for one in (auto, estimators.siml(hour.points.y), slow)]
        found.append([*ratios, gapless.ratio if gapless else np.nan, low <= 1 <= high])
    *ratios, covers = np.transpose(found)
    scores = {
        name: rmse(column, 1) for name, column in zip(["auto", "siml", "regression", "gapless"], ratios, strict=True)
    }
    return scores | {"hours": len(found), "covers": float(np.mean(covers))}


def twins() -> None:
    scores, rows = [twin_scores(*twin) for twin in TWINS], []
    for (_, asset, hedge), s in zip(TWINS, scores, strict=True):
        others = [f"{s[name]:.3f}" for name in ("siml", "regression", "gapless")]
        ours, covers = marked(s["auto"], ".3f", s["auto"] <= s["siml"]), marked(s["covers"], ".0%", s["covers"] >= 0.88)
        rows.append([f"{asset} on {hedge}", s["hours"], ours, *others, covers])
    shares = [float(np.prod([s["auto"] / s[name] for s in scores]) ** (1 / 3)) for name in ("regression", "gapless")]
    rows.append(["auto over each, in geometric mean", "", "", "", *(marked(x, ".2f", x <= 0.6) for x in shares), ""])
    heads = ["pair", "hours", "auto", "SIML", "5-minute regression", "that, less the weekend", "auto covers 1"]
    title = "Real twins: RMSE of the hourly hedge ratio from 1 (targets: SIML's; 0.6 of the regression's; cover 88%)"
    table(title, heads, rows)


def against_hindsight(ratio: float, corr: float, n: int, runs: int) -> tuple[float, float]:
    """auto's bias in its own standard deviations, and its RMSE over that of the best fixed M."""
    rng, found = generator("pairs", ratio, corr, n), []
    model = Model(n=n, hedge_ratio=ratio, corr=corr, noise=0.5 / n, random_times=True)
    for _ in range(runs):
        y = simulate(model, rng).on_grid()
        found.append([estimators.auto(y).hedge_ratio, *(estimators.msrv(y, int(M)).hedge_ratio for M in LADDER[1:12])])
    auto, *fixed = np.transpose(found)
    return float((auto.mean() - ratio) / auto.std()), rmse(auto, ratio) / min(rmse(column, ratio) for column in fixed)


def simulated_pairs() -> None:
    sizes, pairs = [2500, 20_000], list(product([-0.5, 0.5, 2.0], [0.3, 0.6, 0.95]))
    scores = iter(in_parallel(against_hindsight, [(*pair, n, 600) for pair in pairs for n in sizes]))
    rows = [
        [
            *pair,
            *(
                cell
                for _ in sizes
                for bias, loss in [next(scores)]
                for cell in (f"{bias:+.2f}", marked(loss, ".2f", loss <= 1.75))
            ),
        ]
        for pair in pairs
    ]
    heads = [
        "hedge ratio",
        "size of corr",
        *(head for n in sizes for head in (f"bias / SD, {n:,} ticks", "RMSE / best")),
    ]
    table(
        "Unsynchronised pairs: hedge ratio against the best fixed M in hindsight (600 runs; target 1.75)", heads, rows
    )


def scenario(name: str, n: int) -> Model:
    """Noise is as large as one return. Rounding is to three returns' size, and the lag is three ticks."""
    plain = Model(n=n, hedge_ratio=1.0, corr=0.8, noise=1 / n)
    changes: dict[str, dict[str, Any]] = {
        "stochastic volatility": {"volatility": "clustered"},
        "rounding": {"tick": 3 * plain.price * (plain.variance / n) ** 0.5},
        "dependent noise": {"noise_kind": "ma1"},
        "random times": {"random_times": True},
        "lagging leg": {"lag": 3 / n},
    }
    return replace(
        plain, **(changes.get(name) or {key: value for part in changes.values() for key, value in part.items()})
    )


SCENARIOS = ["stochastic volatility", "rounding", "dependent noise", "random times", "lagging leg", "all five"]


def scenario_coverage(name: str, n: int, runs: int) -> np.ndarray:
    rng, model = generator("scenario", name, n), scenario(name, n)
    samples = (simulate(model, rng) for _ in range(runs))
    return np.mean([covered(estimators.auto(sample.on_grid()), sample.cov)[:4] for sample in samples], axis=0)


def coverage() -> None:
    sizes = [300, 2000, 20_000]
    found = iter(in_parallel(scenario_coverage, [(name, n, 2000) for name in SCENARIOS for n in sizes]))
    rows = [
        [name, *(" ".join(marked(100 * c, ".1f", 0.92 <= c <= 0.98) for c in next(found)) for _ in sizes)]
        for name in SCENARIOS
    ]
    title = "Coverage of 95% intervals: asset vol, hedge vol, corr, hedge ratio (2,000 runs; target 92 to 98)"
    table(title, ["model", *(f"n = {n:,}" for n in sizes)], rows)


def hedged(file: str, asset: str, hedge: str) -> dict[str, float]:
    data = real(file, asset, hedge, estimators=["auto", "siml"], **(NEW_YORK if file == "us_equities" else {}))
    return {row["estimator"]: row["residual_var"] for row in hedging.backtest(data, 5 * MINUTE)}


def next_window() -> None:
    rows = []
    for file, asset, hedge in REAL_PAIRS:
        found = hedged(file, asset, hedge)
        auto, siml, one = (found[name] / found["5m regression"] for name in ("auto", "siml", "ratio 1"))
        rows.append([f"{asset} on {hedge}", marked(auto, ".2f", auto < 1), f"{siml:.2f}", f"{one:.2f}"])
    table(
        "The next hour's residual variance, over the 5-minute regression's (target below 1)",
        ["pair", "auto", "SIML", "ratio 1"],
        rows,
    )


SIMULATED = {"white": white_noise, "pairs": simulated_pairs, "coverage": coverage, "disturbed": disturbed.simulated}
SIMULATED |= {"spot": forecasts.spot, "books": books.simulated_books}
ON_REAL_DATA = {"twins": twins, "hedging": next_window, "halts": disturbed.real_markets}
ON_REAL_DATA |= {"variances": forecasts.variances, "hedges": forecasts.hedges, "var": forecasts.value_at_risk}
ON_REAL_DATA |= {"depeg": forecasts.depeg, "least": books.least_variance, "relations": books.exact_relations}

if __name__ == "__main__":
    if not DATA.is_dir():
        print(f"{DATA} is missing, so the parts on real data are left out; RTVOL_DATA names the folder")
    parts_asked(SIMULATED | (ON_REAL_DATA if DATA.is_dir() else {}))
