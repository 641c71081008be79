"""`auto` on one sample."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rtvol.base.jit import kernel
from rtvol.estimators.auto.compose import compose
from rtvol.estimators.auto.ladder import FEWEST, overlaps, rung_count
from rtvol.estimators.intervals import Moments
from rtvol.estimators.lagsums import LADDER
from rtvol.estimators.prices import as_prices
from rtvol.estimators.profile import block_returns
from rtvol.estimators.result import FIT, Estimate, Fit, fit_of, nearest_psd, pair_fit
from rtvol.estimators.scales import apply_rule, need_returns, pairwise


@kernel
def fit_sample(fits: np.ndarray, y: np.ndarray, sums: np.ndarray, unit: np.ndarray) -> None:
    compose(fits[0], len(y) - 1, sums, block_returns(y), unit)


class AutoRule:
    def rungs(self, n: int) -> tuple[int, ...]:
        need_returns(n, FEWEST, "auto")
        return tuple(LADDER[: rung_count(n)].tolist())

    def fit(self, y: np.ndarray, rungs: tuple[int, ...], sums: np.ndarray) -> Fit:
        fit_sample(fits := np.zeros(1, FIT), y, sums, overlaps())
        return fit_of(fits[0])


def auto(log_prices: ArrayLike) -> Estimate:
    """MSRV with its bandwidths read from the data: no tuning, and intervals that allow for bias. O(n log n).

    The hedge's variance, the slope on it and the asset's variance each take their own weighted mean of
    MSRV estimates on a ladder of M, and are composed into a positive semi-definite matrix. The first of
    two columns is the asset, and the second the hedge. With more, the variances are each column's own,
    the correlations are each pair's, and the matrix is then made positive semi-definite.
    `bandwidth` is the weighted mean M of the slope. docs/auto.md gives the rule and its scores.
    """
    y = as_prices(log_prices, FEWEST, "auto")
    found = apply_rule(AutoRule(), y)
    if y.shape[1] <= 2:
        return found
    own = [max(pair_fit(found, i, i).moments[2], 0.0) for i in range(y.shape[1])]

    def entry(i: int, j: int) -> Moments:
        asset, cov, hedge = pair_fit(found, i, j).moments
        return own[i], cov * math.sqrt(own[i] * own[j] / (asset * hedge)) if cov else 0.0, own[j]

    return replace(found, cov=nearest_psd(pairwise(y.shape[1], entry)))
