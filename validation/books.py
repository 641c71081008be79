"""The scoreboard's parts on matrices and portfolios."""

import numpy as np
import polars as pl

import rtvol
from rtvol.base.times import SECOND
from rtvol.ticks.batch import Ticks, by_time
from validation import days as daily
from validation.days import MARKETS, busiest, days_of
from validation.runner import DATA, generator, in_parallel, marked, table

START = 1_772_460_000 * SECOND
TAIPEI = {"hours": "08:45-13:45", "tz": "Asia/Taipei"}
_YEAR_S = 365 * 86_400


def factor_market(
    rng: np.random.Generator, loads: np.ndarray, own: np.ndarray, waits: np.ndarray, seconds: int
) -> Ticks:
    """S0, S1, ... at random times, with noise of two seconds' moves. Loads and `own` are annual volatilities."""
    factors, parts = rng.standard_normal((4 * seconds, loads.shape[1])).cumsum(axis=0), []
    for code, wait in enumerate(waits):
        at = np.flatnonzero(rng.random(4 * seconds) < 0.25 / wait)
        y = factors[at] @ loads[code] + own[code] * rng.standard_normal(4 * seconds).cumsum()[at]
        y += np.sqrt(8 * (loads[code] @ loads[code] + own[code] ** 2)) * rng.standard_normal(len(at))
        parts.append(Ticks.of(START + (at + 1) * (SECOND // 4), code, 100 * np.exp(y / np.sqrt(4 * _YEAR_S)), ()).rows)
    return Ticks(by_time(np.concatenate(parts)), [f"S{code}" for code in range(len(waits))])


def _least_variance(cov: np.ndarray, realised: np.ndarray) -> tuple[float, float]:
    """What that portfolio realises, and what was predicted of it."""
    weights = np.linalg.solve(cov, np.ones(len(cov)))
    weights /= weights.sum()
    return float(np.sum((realised @ weights) ** 2)), float(weights @ cov @ weights)


def _shrunk_to_the_mean(returns: np.ndarray) -> np.ndarray:
    """With Ledoit and Wolf's intensity for a target of equal correlations."""
    scale = np.sqrt(np.mean(returns**2, axis=0))
    z, off = returns / scale, ~np.eye(len(scale), dtype=bool)
    corr, chance = z.T @ z / len(z), (z * z).T @ (z * z) / len(z)
    mean = corr[off].mean()
    share = min(np.sum((chance - corr**2)[off]) / len(z) / np.sum((corr[off] - mean) ** 2), 1.0)
    return np.where(off, (1 - share) * corr + share * mean, 1.0) * np.outer(scale, scale)


def least_variance_scores(file: str) -> list[float]:
    """Realised over the baseline's, and realised over predicted: ours, the baseline, and Ledoit–Wolf."""
    from sklearn.covariance import LedoitWolf

    days, matrices, found = days_of(file, busiest(file, 60)), {}, []
    options = {"matrix": days.symbols, "windows": "next:1h", "every": "30m", **MARKETS.get(file, {})}
    for row in rtvol.replay(daily.ticks(file), **options).events:
        matrices[int(np.datetime64(row["time"][:-1], "ns").astype(np.int64))] = row["cov"]
    returns, length = days.returns.reshape(-1, len(days.symbols)), days.returns.shape[1]
    for day, minute in zip(*days.scored(), strict=True):
        at = day * length + minute
        past, coming = returns[at - 5 * length : at], returns[at : at + 60]
        peers = (
            60 * _shrunk_to_the_mean(past),
            60 * LedoitWolf(store_precision=False, assume_centered=True).fit(past).covariance_,
        )
        found.append([_least_variance(np.array(cov), coming) for cov in (matrices[days.times[day, minute]], *peers)])
    realised, predicted = np.sum(found, axis=0).T
    return [len(days.symbols), *(realised / realised[1]), *(realised / predicted)]


def least_variance() -> None:
    files, rows = ["us_stocks", "crypto_perps"], []
    for file, (count, ours, _, peer, true, *others) in zip(
        files, in_parallel(least_variance_scores, [(f,) for f in files]), strict=True
    ):
        rows.append(
            [file, count, marked(ours, ".3f", ours <= 0.93), f"{peer:.3f}", marked(true, ".2f", 0.75 <= true <= 1.33)]
        )
        rows[-1] += [f"{share:.2f}" for share in others]
    heads = [
        "file",
        "symbols",
        "next:1h over the baseline",
        "Ledoit–Wolf over it",
        "realised over predicted",
        "the baseline's",
        "Ledoit–Wolf's",
    ]
    table(
        "The least-variance portfolio's next hour (targets: 1, and aim for 0.93; 0.75 to 1.33 of its prediction)",
        heads,
        rows,
    )


def correlation_errors(run: int) -> list[float]:
    """The bias and RMSE among 99 names, beside one that trades every 200 s."""
    rng = generator("hundred", run)
    loads, own = (
        np.column_stack([rng.uniform(0.12, 0.26, 100), rng.normal(0, 0.05, (100, 2))]),
        rng.uniform(0.15, 0.3, 100),
    )
    ticks = factor_market(rng, loads, own, np.append(rng.uniform(1, 10, 99), 200), 7200)
    with rtvol.Engine(matrix=ticks.names, windows="2h", every="2h") as engine:
        engine.push(ticks)
        engine.flush()
    found, true = np.array(engine.events[-1]["cov"])[:99, :99], (loads @ loads.T + np.diag(own**2))[:99, :99]
    errors = np.subtract(*(cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov))) for cov in (found, true)))[
        np.triu_indices(99, 1)
    ]
    return [errors.mean(), np.sqrt(np.mean(errors**2))]


def hedged_vol_error(run: int) -> float:
    """Of 50 names hedged with the market, over the truth at the same hedge."""
    rng = generator("fifty", run)
    loads, own = np.append(rng.uniform(0.1, 0.3, 50), 0.2)[:, None], np.append(rng.uniform(0.15, 0.35, 50), 0)
    ticks = factor_market(rng, loads, own, np.append(rng.uniform(1, 10, 50), 0.5), 3600)
    book = {"positions": dict.fromkeys(ticks.names[:50], 1000), "hedge": "S50", "member_pairs": False}
    with rtvol.Engine(portfolio=book, every="1h") as engine:
        engine.push(ticks)
        engine.flush()
    values = 100 * np.append(np.full(50, 1000), engine.events[-1]["hedge_contracts"])
    return engine.events[-1]["hedged_vol"] / np.sqrt(values @ (loads @ loads.T + np.diag(own**2)) @ values) - 1


def simulated_books() -> None:
    (bias, error), hedged = (
        np.transpose(in_parallel(correlation_errors, [(run,) for run in range(10)])),
        np.array(in_parallel(hedged_vol_error, [(run,) for run in range(40)])),
    )
    rows = [
        [
            "100 names over 2h, one trading every 200 s: bias of the other correlations",
            10,
            marked(bias.mean(), "+.3f", abs(bias.mean()) <= 0.04),
            f"{bias.min():+.3f} to {bias.max():+.3f}",
            "0.04",
        ],
        [
            "their RMSE",
            10,
            marked(error.mean(), ".3f", error.mean() <= 0.07),
            f"{error.min():.3f} to {error.max():.3f}",
            "0.07",
        ],
        [
            "50 names over 1h: error of the hedged volatility",
            40,
            marked(hedged.mean(), "+.1%", abs(hedged.mean()) <= 0.15),
            f"{hedged.min():+.1%} to {hedged.max():+.1%}",
            "15%",
        ],
    ]
    table("Simulated books, noisy and trading every 1 to 10 s", ["figure", "runs", "mean", "range", "target"], rows)


def triangle_errors(coin: str) -> list[float]:
    """The RMSE from (1, −1) of each day's hedge: from the matrix of all nine, and by regression on 5-minute returns."""
    legs, found = [f"{coin}BTC", f"{coin}USDT", "BTCUSDT"], []
    days = days_of("crypto_triangles", legs)
    traded = np.mean(days.returns != 0, axis=1).min(axis=1) > 0.5  # on one day the coins' BTC prices are only padding
    events = rtvol.replay(daily.ticks("crypto_triangles"), matrix="*", windows="1d", every="1d").events
    matrices = {int(np.datetime64(row["time"][:-1], "ns").astype(np.int64)): row for row in events}
    for times, levels in zip(days.times[traded], days.levels[traded], strict=True):
        row, slow = matrices[times[-1]], np.diff(levels[::5], axis=0)
        places = [row["symbols"].index(name) for name in legs]
        found.append(
            [
                np.linalg.solve(cov[1:, 1:], cov[1:, 0]) - [1, -1]
                for cov in (np.array(row["cov"])[np.ix_(places, places)], slow.T @ slow)
            ]
        )
    return np.sqrt(np.mean(np.square(found), axis=(0, 2))).tolist()


def exact_relations() -> None:
    coins = [name.removesuffix("BTC") for name in sorted(busiest("crypto_triangles")) if name.endswith("BTC")]
    scores = zip(coins, in_parallel(triangle_errors, [(coin,) for coin in coins]), strict=True)
    rows = [
        [
            f"{coin}BTC on {coin}USDT and BTCUSDT: RMSE from (1, −1)",
            marked(ours, ".4f", ours < slow),
            f"{slow:.4f}, by 5-minute regression",
        ]
        for coin, (ours, slow) in scores
    ]
    futures = pl.read_parquet(DATA / "pairs" / "taifex_futures.parquet")
    names = (
        futures["symbol"]
        .cast(pl.String)
        .value_counts()
        .sort(["count", "symbol"], descending=[True, False])["symbol"][:80]
        .to_list()
    )
    small, large = (next(name for name in names if name.startswith(root)) for root in ("MTX", "TX"))
    among, alone = (
        rtvol.covariance(futures, symbols=names, **TAIPEI).to_pandas(),
        rtvol.estimate(futures, [(small, large)], **TAIPEI)[0].hedge_ratio,
    )
    ratio = among[small][large] / among[large][large]
    rows.append(
        [
            "MTX on TX, among 80 Taiwan futures",
            marked(ratio, ".4f", abs(ratio - alone) <= 0.02),
            f"{alone:.4f}, as a pair alone",
        ]
    )
    table(
        "Relations that are nearly exact (targets: below the regression's; within 0.02)",
        ["relation", "from the matrix", "beside"],
        rows,
    )
