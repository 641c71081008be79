"""A whole recording as one window: what `rtvol estimate` prints."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from rtvol.base.errors import TooFewReturns
from rtvol.base.times import NEVER
from rtvol.engine import status
from rtvol.engine.fields import fill
from rtvol.engine.windows import VIEW
from rtvol.estimators import disturbances
from rtvol.estimators.auto.ladder import FEWEST
from rtvol.estimators.auto.rule import timed_fit
from rtvol.estimators.catalog import AUTO, Method
from rtvol.estimators.intervals import normal_quantile
from rtvol.estimators.leaps import lone_leaps_in
from rtvol.estimators.matrix.compose import LEAST_WIDTH, covariance, means_of, relations_within
from rtvol.estimators.matrix.panel import step_for
from rtvol.estimators.overlap import hy_between, uneven_spans
from rtvol.estimators.prices import two_columns
from rtvol.estimators.result import FIT, Fit, moments_of, nearest_psd, pair_fit, record_of
from rtvol.estimators.scales import pairwise
from rtvol.records.table import NUMERIC, Key, UpdateTable, null_numbers
from rtvol.research.clean import CleanTicks, Points
from rtvol.risk.matrix import MUCH, matrix_doubts

WINDOW = "all"
Entries = list[tuple[int, int]]


def estimate_all(data: CleanTicks) -> list[UpdateTable]:
    """An update for each pair and single instrument.

    Three or more single instruments also give each pair among them, as the entries of one matrix.
    """
    singles, tables = data.singles, []
    for asset, hedge in data.settings.pairs:
        if hedge is not None or len(singles) < 3:
            legs = [asset] if hedge is None else [asset, hedge]
            points = data.points(legs)
            tables += [_on_one_grid(data, legs, points, method) for method in data.settings.methods]
    return tables + [joint(data, singles, method) for method in data.settings.methods if len(singles) >= 3]


def joint(data: CleanTicks, symbols: Sequence[str], method: Method) -> UpdateTable:
    """Each symbol, and then each pair among them."""
    if method.name == "auto" and len(symbols) >= 3:
        return _from_panel(data, symbols, method.label)
    return _on_one_grid(data, symbols, data.points(symbols), method, _entries(len(symbols)))


def _entries(p: int) -> Entries:
    return [(i, i) for i in range(p)] + list(combinations(range(p), 2))


def _keys(symbols: Sequence[str], entries: Entries, label: str) -> list[Key]:
    return [(symbols[i], symbols[j] if i != j else None, WINDOW, label) for i, j in entries]


def _fits(data: CleanTicks, symbols: Sequence[str], points: Points, method: Method, entries: Entries) -> list[Fit]:
    if method.name == "hy":
        breaks = data.breaks_of(symbols)
        fits = {(i, j): hy_between(data.legs[symbols[i]], data.legs[symbols[j]], breaks) for i, j in entries}
        cov = pairwise(len(symbols), lambda i, j: fits[i, j].moments)
    elif method.name == "auto":
        fit = timed_fit(two_columns(points.y, 0, len(symbols) - 1), points.elapsed)
        errors = fit.errors
        of_hedge = fit._replace(
            moments=(fit.moments[2],) * 3, errors=errors and errors._replace(asset_se=errors.hedge_se)
        )
        return [of_hedge if i else fit for i, _ in entries]
    else:
        estimate = method.estimate(points.y)
        fits, cov = {entry: pair_fit(estimate, *entry) for entry in entries}, estimate.cov
    if len(symbols) <= 2:
        return list(fits.values())
    cov = nearest_psd(cov)
    return [fit._replace(moments=moments_of(cov, *entry)) for entry, fit in fits.items()]


def _on_one_grid(
    data: CleanTicks, symbols: Sequence[str], points: Points, method: Method, entries: Entries | None = None
) -> UpdateTable:
    entries, settings, n = entries or [(0, len(symbols) - 1)], data.settings, max(len(points.y) - 1, 0)
    fits: Sequence[Fit | None] = [None] * len(entries)
    short = None if points.span else "too few returns: the legs never trade at the same time"
    try:
        found = _fits(data, symbols, points, method, entries)
        fits = fits if short else found
    except TooFewReturns as error:
        short = str(error)
    keys, numbers = _keys(symbols, entries, method.label), null_numbers(len(entries))
    records = np.array([record_of(fit, n, points.span, settings.confidence) for fit in fits], FIT)
    paired, z = np.array([i != j for i, j in entries]), normal_quantile(settings.confidence)
    fill(numbers, records, paired, settings.hours.year, settings.confidence, z)
    table = UpdateTable(max(data.end, int(points.times[-1]) if n else 0), keys, numbers, {})
    columns = [two_columns(points.y, i, j) for i, j in entries]
    series = _judged(data, table, [_view(points, y, i != j) for y, (i, j) in zip(columns, entries, strict=True)])
    slowest = min(symbols, key=lambda name: len(data.legs[name][0]))
    for row, (fit, (asset, hedge, _, _), y) in enumerate(zip(fits, keys, columns, strict=True)):
        if fit is None:
            table.words[row] = (
                "warming_up",
                short,
                status.either(*status.leg_doubts(data.prices, series[row], numbers[row])),
            )
            continue
        flags, doubts = int(series[row]["flags"]), status.leg_doubts(data.prices, series[row], numbers[row])
        doubts += [status.gap_doubt(points.times, points.elapsed, y, settings)] if flags & status.GAP else []
        if len(y) > FEWEST and (frozen := status.freeze_doubts(points.times, points.elapsed, y, (asset, hedge))):
            doubts.append(frozen)
        doubts += status.window_doubts(flags, points.span, method.name == "auto")
        if (
            len(symbols) > 2
            and method.name != "hy"
            and 10 * n < min(len(data.legs[name or asset][0]) for name in (asset, hedge))
        ):
            doubts.append(f"all the symbols share one grid, as slow as {slowest}, which leaves {n} returns")
        unsound = status.either(hedge and status.trouble(hedge, fit.moments[2]), status.trouble(asset, fit.moments[0]))
        table.words[row] = (
            *status.status_of(None, None, None, unsound),
            status.either(*doubts, uneven_spans(fit) if method.name == "hy" else None),
        )
    return table


def _view(points: Points, y: np.ndarray, paired: bool) -> np.ndarray:
    view = np.zeros(1, VIEW)
    if len(y) > FEWEST:
        view["asset_still"], view["hedge_still"] = disturbances.still_shares(y)
        view["flags"] = status.GAP * bool(disturbances.gaps_in(points.elapsed))
        view["flags"] |= status.LONE_JUMP * bool(paired and (disturbances.lone_jumps_in(y) or lone_leaps_in(y)))
        view["flags"] |= status.STICKY * (paired and disturbances.moved_points(y) is not None)
    return view


def _judged(data: CleanTicks, table: UpdateTable, views: list[np.ndarray]) -> np.ndarray:
    """Write the prices, ages and units. Returns each series with its flags."""
    prices, series = data.prices, np.zeros(len(table), status.SERIES)
    series["fewest_steps"] = [status.FEWEST_STEPS[key[3] == "auto"] for key in table.series]
    series["asset"] = [prices.codes[key[0]] for key in table.series]
    series["hedge"] = [-1 if key[1] is None else prices.codes[key[1]] for key in table.series]
    series["multiplier_ratio"] = [data.settings.multiplier_ratio(*key[:2]) for key in table.series]
    view_of = np.arange(len(table)) if views else np.full(len(table), -1)
    state = (
        np.concatenate([np.zeros(0, VIEW), *views]),
        view_of,
        np.zeros(1, np.int64),
        prices.legs,
        prices.admission.symbols,
    )
    status.judge(table.numbers, series, state, (table.time, NEVER, data.settings.differences))
    return series


def _from_panel(data: CleanTicks, symbols: Sequence[str], label: str) -> UpdateTable:
    """Each variance is from its symbol's own ticks, and covers the longest of their spans."""
    points = [data.points([name]) for name in symbols]
    own = [_on_one_grid(data, [name], one, AUTO) for name, one in zip(symbols, points, strict=True)]
    alone, span = np.concatenate([table.numbers for table in own]), max(one.span for one in points)
    means = means_of([(one.times, one.y[:, 0]) for one in points], step := step_for(span))
    found = relations_within(means, int(means.stamps.min(initial=data.end)) - step, data.end + step, LEAST_WIDTH / step)
    entries, p, years = _entries(len(symbols)), len(symbols), span / data.settings.hours.year
    table = UpdateTable(data.end, _keys(symbols, entries, label), null_numbers(len(entries)), {})
    variances = alone["asset_vol"] ** 2
    cov, jumps = covariance(found, variances, holds_jumps=True) if found else (np.diag(variances), np.zeros(p))
    (i, j), numbers, vols = np.array(entries).T, table.numbers, np.sqrt(np.diag(cov))
    with np.errstate(all="ignore"):
        for name in ("asset_vol", "asset_vol_lo", "asset_vol_hi"):
            alone[name] = (
                alone[name] / own_vols * vols
                if (own_vols := np.array([t.numbers["asset_vol"][0] for t in own])).any()
                else alone[name]
            )
        alone["asset_var"], alone["asset_vol"], alone["span_s"] = vols**2 * years, vols, span / 1e9 or np.nan
        numbers[:p] = alone
        pairs, i, j = numbers[p:], i[p:], j[p:]
        for name in (name[5:] for name in NUMERIC if name.startswith("asset_")):
            pairs[f"asset{name}"], pairs[f"hedge{name}"] = alone[f"asset{name}"][i], alone[f"asset{name}"][j]
        pairs["n"], pairs["span_s"] = 0, alone["span_s"][i]
        if found:
            n = np.minimum(found.n, np.minimum(alone["n"][i], alone["n"][j]))
            pairs["n"], pairs["cov"], pairs["corr"] = n.round(), cov[i, j] * years, cov[i, j] / (vols[i] * vols[j])
            pairs["hedge_ratio"], reach = (
                cov[i, j] / cov[j, j],
                normal_quantile(data.settings.confidence) / np.sqrt(np.maximum(n - 3, 1)),
            )
            for end, sign in (("lo", -1), ("hi", 1)):
                pairs[f"corr_{end}"] = np.tanh(np.arctanh(pairs["corr"]) + sign * reach)
                pairs[f"hedge_ratio_{end}"] = (
                    pairs["hedge_ratio"] + sign * reach * np.sqrt(1 - pairs["corr"] ** 2) * vols[i] / vols[j]
                )
    _judged(data, table, [])
    said = [one.words_of(0) for one in own]
    weak, jumped = (found.weak if found else False) & (vols > 0), jumps > MUCH * variances
    in_matrix = [matrix_doubts([name], weak[[at]], jumped[[at]]) for at, name in enumerate(symbols)]
    for row, legs in enumerate(entries):
        worst = min((said[leg] for leg in legs), key=lambda words: words[0] == "ok")
        doubts = [said[leg][2] for leg in legs]
        if row >= p and found:
            doubts += [in_matrix[leg] for leg in legs]
        elif row >= p:
            worst = "warming_up", "too few returns for correlations", None
        table.words[row] = *worst[:2], status.either(*doubts)
    return table
