"""`auto` on one sample."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from rtvol.estimators.auto.compose import compose
from rtvol.estimators.auto.ladder import FEWEST, overlaps, rung_count
from rtvol.estimators.auto.mending import mended
from rtvol.estimators.lagsums import LADDER, lag_sums
from rtvol.estimators.matrix.compose import synchronous
from rtvol.estimators.prices import as_prices, two_columns
from rtvol.estimators.profile import block_returns
from rtvol.estimators.result import FIT, Estimate, Fit, fit_of
from rtvol.estimators.scales import apply_rule, need_returns, scale_sum


class AutoRule:
    def rungs(self, n: int) -> tuple[int, ...]:
        need_returns(n, FEWEST, "auto")
        return tuple(LADDER[: rung_count(n)].tolist())

    def fit(self, y: np.ndarray, rungs: tuple[int, ...], sums: np.ndarray) -> Fit:
        return mended_fit(y, None) or _steady_fit(y, sums)


def _steady_fit(y: np.ndarray, sums: np.ndarray | None = None) -> Fit:
    sums = lag_sums(y, LADDER[: rung_count(len(y) - 1)]) if sums is None else sums
    compose(fit := np.zeros(1, FIT)[0], len(y) - 1, sums, block_returns(y), overlaps())
    return fit_of(fit)


def mended_fit(y: np.ndarray, elapsed: np.ndarray | None) -> Fit | None:
    """For two columns that hold a gap, a lone jump or repeated prices, and else None. Gaps show only in `elapsed`."""
    return mended(y, elapsed, _steady_fit)


def timed_fit(y: np.ndarray, elapsed: np.ndarray) -> Fit:
    """`auto` on two columns, as the engine gives it: knowing each point's time."""
    need_returns(max(len(y) - 1, 0), FEWEST, "auto")
    return mended_fit(y, elapsed) or _steady_fit(y)


def auto(log_prices: ArrayLike) -> Estimate:
    """MSRV with its bandwidths read from the data: no tuning, and intervals that allow for bias. O(n log n).

    The hedge's variance, the slope on it and the asset's variance each take their own weighted mean of
    MSRV estimates on a ladder of M, and are composed into a positive semi-definite matrix. The first of
    two columns is the asset, and the second the hedge. With more, the variances are each column's own,
    and the correlations are conditioned as docs/matrix.md describes, so the matrix is fit to invert.
    `bandwidth` is the weighted mean M of the slope. docs/auto.md gives the rule and its scores.
    """
    y = as_prices(log_prices, FEWEST, "auto")
    if (p := y.shape[1]) <= 2:
        return apply_rule(AutoRule(), y)

    @cache
    def fit(asset: int, hedge: int) -> Fit:
        pair = two_columns(y, asset, hedge)
        return mended_fit(pair, None) or _steady_fit(pair)

    own = np.array([max(fit(i, i).moments[2], 0.0) for i in range(p)])
    width = np.median([fit(i, i + 1).bandwidth or 1 for i in range(p - 1)])
    cov = synchronous(y, own, float(width))
    return Estimate(cov, len(y) - 1, fit(0, 1).bandwidth, fit, lambda: (scale_sum(y, 1) - cov) / (2 * (len(y) - 1)))
