"""The scoreboard's parts on forecasts: of variance, of hedge ratios, and of value at risk."""

import warnings
from typing import Any

import numpy as np
import polars as pl

import rtvol
from rtvol.base.times import HOUR, SECOND
from rtvol.forecast.tails import tail_factors
from rtvol.research import hedging
from rtvol.ticks.batch import Ticks
from validation import days as daily
from validation.days import MARKETS, MINUTE, NEW_YORK, Days, busiest, days_of, qlike
from validation.runner import DATA, generator, in_parallel, marked, table
from validation.twins import REAL_PAIRS, TWINS, real, rmse

# The constants were fitted on the 16 busiest stocks and the 8 busiest perpetuals. The rest is held out.
FITTED = {"us_stocks": 16, "crypto_perps": 8}
FILES = ["sp_nq", "us_stocks", "crypto_perps"]
_MOST_STOCKS = 60


def names_of(file: str) -> list[str]:
    return busiest(file, _MOST_STOCKS)


def replayed(file: str, **options: Any) -> pl.DataFrame:
    frame = rtvol.replay(daily.ticks(file), **{"every": "30m", **MARKETS.get(file, {}), **options}).to_polars()
    return frame.with_columns(pl.col("time").dt.epoch("ns"))


def at_scored(frame: pl.DataFrame, days: Days, *fields: str) -> list[np.ndarray]:
    found = pl.DataFrame({"time": days.times[days.scored()]}).join(frame, "time", "left", maintain_order="left")
    return [found[field].to_numpy() for field in fields]


def _garch(days: Days) -> np.ndarray:
    """GARCH(1, 1) on returns over the profile's root, fitted again each ten days on all that came before."""
    from arch import arch_model

    shape, (count, length) = daily.profile(days), days.returns.shape[:2]
    z = (days.returns / np.sqrt(shape)).ravel()
    scale, (day, minute) = z[: daily.UNSCORED_DAYS * length].std(), days.scored()
    model, found = arch_model(z / scale, mean="Zero", rescale=False), np.zeros(len(day))
    for first in range(daily.UNSCORED_DAYS, count, 10):
        with warnings.catch_warnings(action="ignore"):
            omega, alpha, beta = model.fit(last_obs=first * length, disp="off", show_warning=False).params
        own, state = (day >= first) & (day < first + 10), model.fix([omega, alpha, beta]).conditional_volatility ** 2
        level = state[day[own] * length + minute[own]]
        for ahead in range(60):
            found[own] += level * scale**2 * shape[day[own], minute[own] + ahead, 0]
            level = omega + (alpha + beta) * level
    return found


def _har(days: Days) -> np.ndarray:
    """Least squares in logs on the last hour, day and five days, less the profile, fitted each day on those before."""
    shape, length = daily.profile(days)[..., 0], days.returns.shape[1]
    sums = np.append(0, np.cumsum(days.returns[..., 0] ** 2 / shape))
    day, minute = (
        part.ravel() for part in np.meshgrid(np.arange(5, len(shape)), np.arange(0, length - 59, 30), indexing="ij")
    )
    at, floor = day * length + minute, sums[5 * length] / (5 * length) / 100
    x = np.column_stack(
        [at * 0 + 1, *(np.log((sums[at] - sums[at - n]) / n + floor) for n in (60, length, 5 * length))]
    )
    y, found = np.log((sums[at + 60] - sums[at]) / 60 + floor), []
    for today in range(daily.UNSCORED_DAYS, len(shape)):
        slopes = np.linalg.lstsq(x[day < today], y[day < today])[0]
        found.append(np.exp(x[day == today] @ slopes) * np.mean(np.exp((y - x @ slopes)[day < today])))
    return np.concatenate(found) * days.next_hour(shape)


def variance_scores(file: str, peers: bool = True) -> np.ndarray:
    """For each symbol: our QLIKE, the recipe's, GARCH's and HAR's, and how often our interval covers."""
    frame, found = replayed(file, symbols=names_of(file), windows="next:1h"), []
    for name in names_of(file):
        days = days_of(file, [name])
        ours, vol, low, high = at_scored(
            frame.filter(asset=name), days, "asset_var", "asset_vol", "asset_vol_lo", "asset_vol_hi"
        )
        realised = days.next_hour(days.returns**2)[:, 0]
        others = [daily.recipe_variances(days)[:, 0], *((_garch(days), _har(days)) if peers else (ours, ours))]
        inside = (ours * (low / vol) ** 2 <= realised) & (realised <= ours * (high / vol) ** 2)
        realised = np.where(np.isnan(ours), 0, realised)  # no update comes before a session's first tick
        found.append([*(qlike(realised, forecast) for forecast in (ours, *others)), inside[realised > 0].mean()])
    return np.array(found)


def variances() -> None:
    rows, shares = [], []
    for file, scores in zip(FILES, in_parallel(variance_scores, [(file,) for file in FILES]), strict=True):
        (ours, recipe, garch, har, covers), held = scores.mean(axis=0), scores[FITTED.get(file, 0) :].mean(axis=0)
        shares.append(ours / recipe)
        rows.append([file, len(scores), *(f"{loss:.3f}" for loss in (ours, recipe, garch, har))])
        rows[-1] += [
            marked(shares[-1], ".3f", shares[-1] <= 1.05),
            f"{held[0] / held[1]:.3f}",
            marked(covers, ".1%", 0.9 <= covers <= 0.98),
        ]
    mean = float(np.prod(shares) ** (1 / len(shares)))
    rows.append(["geometric mean", *[""] * 5, marked(mean, ".3f", mean <= 0.95), "", ""])
    heads = ["file", "symbols", "next:1h", "recipe", "GARCH", "HAR", "over the recipe", "that, held out", "95% covers"]
    table(
        "The next hour's variance: QLIKE (targets: 0.95 of the recipe's, and 1.05 on each; cover 90 to 98%)",
        heads,
        rows,
    )


def pairs_of(file: str) -> list[tuple[str, str]]:
    names = names_of(file)[:31]
    hedge = next((name for name in names if name.startswith("BTC")), names[0])
    return [(name, hedge) for name in names if name != hedge]


def hedge_scores(file: str) -> np.ndarray:
    """For each pair: hedged variance over the recipe's, the trailing hour's over it, and how often we cover."""
    frame, found = replayed(file, pairs=pairs_of(file), windows=["next:1h", "1h"]), []
    for asset, hedge in pairs_of(file):
        days, own = days_of(file, [asset, hedge]), frame.filter(asset=asset)
        ours, low, high = at_scored(
            own.filter(window="next:1h"), days, "hedge_ratio", "hedge_ratio_lo", "hedge_ratio_hi"
        )
        (trailing,) = at_scored(
            own.filter(window="1h").with_columns(pl.col("hedge_ratio").forward_fill()), days, "hedge_ratio"
        )
        a, h = np.moveaxis(days.returns, -1, 0)
        aa, ah, hh = (days.next_hour(product) for product in (a * a, a * h, h * h))
        hh = np.where(np.isnan(ours + trailing), np.nan, hh)
        left = [np.nansum(aa - 2 * ratio * ah + ratio**2 * hh) for ratio in (ours, trailing, daily.recipe_ratios(days))]
        found.append([left[0] / left[2], left[1] / left[2], np.mean(((low * hh <= ah) & (ah <= high * hh))[hh > 0])])
    return np.array(found)


def tick_scores(file: str, asset: str, hedge: str) -> list[float]:
    """The forecast's hedged variance over the 5-minute regression's; and its RMSE from 1, and the trailing hour's."""
    options = {"windows": ["next:1h", "1h"], **(NEW_YORK if file == "us_equities" else {})}
    path = DATA / "pairs" / f"{file}.parquet"
    left = {
        row["estimator"]: row["residual_var"]
        for row in rtvol.backtest(path, [(asset, hedge)], **options | {"windows": "next:1h"})
    }
    data = real(file, asset, hedge, **options)
    hours = [
        one.end
        for one in hedging.periods(data, [asset, hedge], data.settings.windows[1], 5 * MINUTE)
        if len(one.points.y) > 300
    ]
    frame = (
        rtvol.replay(path, [(asset, hedge)], every="1h", **options)
        .to_polars()
        .filter(pl.col("time").dt.epoch("ns").is_in(hours[1:-1]))
    )
    return [
        left["auto"] / left["5m regression"],
        *(rmse(frame.filter(window=name)["hedge_ratio"].drop_nulls(), 1) for name in options["windows"]),
    ]


def hedges() -> None:
    files, rows = [*FILES, "qqq_tqqq"], []
    for file, scores in zip(files, in_parallel(hedge_scores, [(file,) for file in files]), strict=True):
        ours, trailing, covers = scores.mean(axis=0)
        rows.append([file, len(scores), marked(ours, ".3f", ours <= 1), f"{trailing:.3f}", f"{covers:.1%}"])
    table(
        "The next hour's hedged variance on bars, over the recipe's (target 1)",
        ["file", "pairs", "next:1h", "1h", "95% covers"],
        rows,
    )
    rows = []
    for pair, (left, ours, trailing) in zip(REAL_PAIRS, in_parallel(tick_scores, REAL_PAIRS), strict=True):
        errors = (
            [f"{ours:.4f}", f"{trailing:.4f}", marked(ours / trailing, ".2f", ours <= 0.6 * trailing)]
            if pair in TWINS
            else [""] * 3
        )
        rows.append([f"{pair[1]} on {pair[2]}", marked(left, ".2f", left < 1), *errors])
    heads = ["pair", "hedged variance over the 5-minute regression's", "next:1h, RMSE from 1", "1h", "ratio"]
    table("The next hour's hedge on ticks (targets: below 1; 0.6 of the trailing hour's error)", heads, rows)


def breaches(file: str, horizon: str) -> np.ndarray:
    """Rows of the time of day, and whether a long, a short and a hedged position's 99% VaR was breached."""
    frame, found, factor = replayed(file, pairs=pairs_of(file), windows=f"next:{horizon}"), [], tail_factors(0.99)[0]
    for asset, hedge in pairs_of(file):
        days = days_of(file, [asset, hedge])
        (day, minute), own = days.scored(), frame.filter(asset=asset)
        a, c, h, ratio = at_scored(own, days, "asset_var", "cov", "hedge_var", "hedge_ratio")
        later = (day, minute + 60) if horizon == "1h" else (np.minimum(day + 1, len(days.times) - 1), minute)
        moves = np.expm1(days.levels[later] - days.levels[day, minute])
        var, hedged = factor * np.sqrt(a), factor * np.sqrt(a - 2 * ratio * c + ratio**2 * h)
        residual = moves[:, 0] - ratio * moves[:, 1]
        rows = [
            np.where(np.isnan(var), np.nan, minute // 60),
            -moves[:, 0] > var,
            moves[:, 0] > var,
            (np.abs(residual) > hedged) / 2,
        ]
        found.append(
            np.column_stack(rows)[
                (days.times[later] - days.times[day, minute] > 0)
                & (days.times[later] - days.times[day, minute] <= 96 * HOUR)
            ]
        )
    return np.concatenate([rows[~np.isnan(rows[:, 0])] for rows in found])


def value_at_risk() -> None:
    cells, rows = [(file, horizon) for file in FILES for horizon in ("1h", "1d")], []
    for cell, found in zip(cells, in_parallel(breaches, cells), strict=True):
        worst = max(found[found[:, 0] == hour, 1:].mean() for hour in np.unique(found[:, 0]))
        rates = [marked(rate, ".2%", 0.004 <= rate <= 0.02) for rate in found[:, 1:].mean(axis=0)]
        rows.append([*cell, f"{len(found):,}", *rates, marked(worst, ".2%", worst <= 0.03)])
    heads = ["file", "horizon", "scored", "long", "short", "hedged", "worst hour of the day"]
    table("Breaches of the 99% VaR (targets: 0.4 to 2%; at most 3% at any hour)", heads, rows)


_TRAILING = ["2m", "5m", "10m", "15m", "20m", "30m", "1h", "2h", "4h"]


def spot_errors(memory_hours: float, noise: float, days: int = 13) -> list[float]:
    """The RMSE of log volatility, of `now` and each trailing window, after ten days of a tick each two seconds."""
    from scipy.signal import lfilter

    rng, count, keep = generator("spot", memory_hours, noise), days * 43_200, np.exp(-1 / (1800 * memory_hours))
    log_vol = np.log(0.3) + 0.4 * lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.standard_normal(count))
    step = 0.3 / np.sqrt(365 * 43_200)
    y = np.cumsum(np.exp(log_vol) / 0.3 * step * rng.standard_normal(count)) + noise * step * rng.standard_normal(count)
    start, engine = 1_772_409_600 * SECOND, rtvol.Engine(symbols=["A"], windows=["now", *_TRAILING], every="10m")
    updates = engine.push(Ticks.of(start + np.arange(1, count + 1) * 2 * SECOND, 0, 100 * np.exp(y), ["A"]))
    vols = np.array([update.asset_vol for update in updates], float).reshape(-1, 1 + len(_TRAILING))
    errors = np.log(vols) - log_vol[299::300][: len(vols), None]
    return np.sqrt(np.nanmean(errors[1440:] ** 2, axis=0)).tolist()


def spot() -> None:
    cells, rows = [(hours, noise) for hours in (1, 6, 48) for noise in (0.5, 2)], []
    for cell, (ours, *others) in zip(cells, in_parallel(spot_errors, cells), strict=True):
        best = min(others)
        rows.append(
            [
                f"{cell[0]}h",
                cell[1],
                f"{ours:.3f}",
                f"{best:.3f} ({_TRAILING[others.index(best)]})",
                marked(ours / best, ".2f", ours <= 1.1 * best),
            ]
        )
    heads = ["memory of volatility", "noise over a tick's move", "now", "best trailing window", "ratio"]
    table("Spot volatility: RMSE of its log, under stochastic volatility (target 1.1)", heads, rows)


def depeg() -> None:
    names = busiest("btc_depeg")
    asset, hedge = (next(name for name in names if name.endswith(coin)) for coin in ("USDC", "USD"))
    windows = ["now", "next:1h", "1h", "1d"]
    frame = replayed("btc_depeg", pairs=[(asset, hedge)], windows=windows, every="30m")
    start, rows = int(np.datetime64("2023-03-11T00:00", "ns").astype(np.int64)), []
    for minutes in (0, 120, 180, 240, 270, 300, 420, 450, 480, 720):
        own = frame.filter(time=start + minutes * MINUTE)
        rows.append(
            [
                f"{minutes // 60:02d}:{minutes % 60:02d}",
                *(f"{vol:.0%}, {corr:.2f}" for vol, corr in own["asset_vol", "corr"].rows()),
            ]
        )
    table(f"Through the break of 2023-03-11: volatility and correlation of {asset} on {hedge}", ["UTC", *windows], rows)
