"""A whole recording as one window: what `rtvol estimate` prints."""

from collections.abc import Sequence
from itertools import combinations

from rtvol.base.errors import TooFewReturns
from rtvol.base.times import SECOND, iso
from rtvol.config.settings import Pair
from rtvol.engine.fields import add_units, fill
from rtvol.engine.history import hy_between
from rtvol.engine.pairs import status_of
from rtvol.estimators.catalog import Method
from rtvol.estimators.result import Fit, moments_of, nearest_psd, pair_fit
from rtvol.estimators.scales import pairwise
from rtvol.records.update import BLANK, Update, update_of
from rtvol.research.clean import CleanTicks, Points

WINDOW = "all"


def estimate_all(data: CleanTicks) -> list[Update]:
    """An update for each pair and single instrument.

    Three or more single instruments also give each pair among them. All those share one grid, and are
    the entries of one positive semi-definite matrix.
    """
    singles = [asset for asset, hedge in data.settings.pairs if hedge is None]
    joint = len(singles) >= 3
    updates = []
    for asset, hedge in data.settings.pairs:
        if hedge is not None:
            updates += _group(data, [asset, hedge], [(0, 1)])
        elif not joint:
            updates += _group(data, [asset], [(0, 0)])
    if joint:
        entries = [(i, i) for i in range(len(singles))] + list(combinations(range(len(singles)), 2))
        updates += _group(data, singles, entries)
    return updates


def _fits(data: CleanTicks, symbols: Sequence[str], points: Points, method: Method) -> dict[tuple[int, int], Fit]:
    p = len(symbols)
    entries = [(i, j) for i in range(p) for j in range(i, p)] if p > 2 else [(0, p - 1)]
    if method.name == "hy":
        breaks = data.breaks_of(symbols)
        fits = {(i, j): hy_between(data.legs[symbols[i]], data.legs[symbols[j]], breaks) for i, j in entries}
        cov = pairwise(p, lambda i, j: fits[i, j].moments)
    else:
        estimate = method.estimate(points.y)
        fits, cov = {entry: pair_fit(estimate, *entry) for entry in entries}, estimate.cov
    if p <= 2:
        return fits
    cov = nearest_psd(cov)
    return {entry: fit._replace(moments=moments_of(cov, *entry)) for entry, fit in fits.items()}


def _group(data: CleanTicks, symbols: Sequence[str], entries: list[tuple[int, int]]) -> list[Update]:
    points, updates = data.points(symbols), []
    for method in data.settings.methods:
        try:
            fits, short = _fits(data, symbols, points, method), None
        except TooFewReturns as error:
            fits, short = {}, str(error)
        for i, j in entries:
            pair = symbols[i], symbols[j] if i != j else None
            updates.append(_update(data, pair, points, method.label, fits.get((i, j)), short))
    return updates


def _update(data: CleanTicks, pair: Pair, points: Points, label: str, fit: Fit | None, short: str | None) -> Update:
    settings, (asset, hedge) = data.settings, pair
    time = max((int(times[-1]) for times, _ in data.legs.values() if len(times)), default=0)
    time = max(time, int(points.times[-1]) if len(points.times) else 0)
    row = BLANK | {"time": iso(time), "asset": asset, "hedge": hedge, "window": WINDOW, "estimator": label}
    row["n"], row["span_s"] = max(len(points.y) - 1, 0), points.span / SECOND or None
    for leg, name in (("asset", asset), ("hedge", hedge)):
        if name is not None and len(times := data.legs[name][0]):
            row[f"{leg}_price"], row[f"{leg}_age_s"] = (data.last_prices[name], (time - int(times[-1])) / SECOND)
    trouble = None
    if fit and points.span:
        trouble = fill(row, fit, points.span, settings.hours.year, settings.confidence)
        add_units(row, settings.multiplier_ratio(asset, hedge))
    else:
        short = short or "too few returns: the legs never trade at the same time"
    row["status"], row["reason"] = status_of(None, None, short, trouble)
    return update_of(row)
