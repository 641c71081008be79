"""Weighted sums of Q_K = Σ_i (Y_i − Y_{i−K})(Y_i − Y_{i−K})′ and their sampling variance (Zhang 2004)."""

from collections.abc import Callable, Iterable
from functools import cache, lru_cache
from typing import Protocol

import numpy as np

from rtvol.base.errors import TooFewReturns
from rtvol.estimators.intervals import Spread, kernel_spread
from rtvol.estimators.lagsums import lag_sums
from rtvol.estimators.prices import two_columns
from rtvol.estimators.result import Estimate, Fit


def scale_sum(y: np.ndarray, scale: int) -> np.ndarray:
    """Q_K, a p×p matrix."""
    steps = y[scale:] - y[:-scale]
    return steps.T @ steps


def unbiased_weights(n: int, scales: np.ndarray, shape: np.ndarray | None = None) -> np.ndarray:
    """Weights shape + α + βK on Q_K that cancel white noise and keep constant volatility exactly."""
    shape = np.zeros(len(scales)) if shape is None else shape
    terms = n - scales + 1.0
    centred = scales - terms @ scales / terms.sum()
    shape = shape - terms @ shape / terms.sum()
    return shape + centred * (n - (terms * scales) @ shape) / (terms @ centred**2)


def lag_weights(scales: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weights that Σ w_K Q_K puts on the autocovariances of returns, from lag 0."""
    return np.cumsum(_beyond(scales, weights)[::-1])[::-1]


def _beyond(scales: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ_{K>h} w_K, the weight that the sample's ends take from noise."""
    dense = np.zeros(int(scales.max()) + 1)
    dense[scales] = weights
    return np.cumsum(dense[::-1])[::-1][1:]


def weights_spread(n: int, scales: np.ndarray, weights: np.ndarray) -> Spread:
    """The sampling variance of Σ w_K Q_K, with the cross and end terms that Zhang's (39) leaves out."""
    beyond, on_lags = _beyond(scales, weights), lag_weights(scales, weights)
    unit = kernel_spread(on_lags / on_lags[0])
    ends = 2 * float(np.sum(beyond**2)) / on_lags[0] ** 2
    # Returns near the ends enter fewer terms, which costs about this much of the sample.
    return Spread(unit.signal / max(n - 0.5 * (len(on_lags) - 1), 1), unit.cross, unit.noise * n + ends)


@lru_cache(maxsize=1024)
def _long_run_spread(first: int, last: int, ends_only: bool) -> tuple[Spread, float]:
    n = 10**9
    scales = np.array([first, last]) if ends_only else np.arange(first, last + 1)
    weights = unbiased_weights(n, scales)
    one, two = weights_spread(last, scales, weights), weights_spread(2 * last, scales, weights)
    per_return = (two.noise - one.noise) / last
    unit = Spread(one.signal * (last - 0.5 * (last - 1)), one.cross, per_return)
    return unit, one.noise - per_return * last


def band_spread(n: int, first: int, last: int, ends_only: bool = False) -> Spread:
    """`weights_spread` in O(1), for the scales first..last or for those two alone."""
    unit, ends = _long_run_spread(first, last, ends_only)
    return Spread(unit.signal / max(n - 0.5 * (last - 1), 1), unit.cross, unit.noise * n + ends)


class ScaleRule(Protocol):
    """An estimator that needs only a few rungs of lag sums, and so can roll."""

    def rungs(self, n: int) -> tuple[int, ...]:
        """The M whose sums it needs for n returns. Raises TooFewReturns."""

    def fit(self, y: np.ndarray, rungs: tuple[int, ...], sums: np.ndarray) -> Fit:
        """The estimate from those sums, a row for each rung."""


def need_returns(n: int, need: int, what: str) -> None:
    if n < need:
        raise TooFewReturns(n, need, what)


def pairwise(p: int, entry: Callable[[int, int], Iterable[float]]) -> np.ndarray:
    """A symmetric matrix from a function that gives each pair's asset, cross and hedge terms."""
    matrix = np.empty((p, p))
    for i, j in [(0, 0)] if p == 1 else zip(*np.triu_indices(p, 1), strict=True):
        matrix[i, i], matrix[i, j], matrix[j, j] = entry(int(i), int(j))
        matrix[j, i] = matrix[i, j]
    return matrix


def apply_rule(rule: ScaleRule, y: np.ndarray) -> Estimate:
    """The batch form of a rolling estimator: O(n) for each pair of columns, whatever the bandwidth."""
    n, p = len(y) - 1, y.shape[1]
    rungs = rule.rungs(n)

    @cache
    def fit(asset: int, hedge: int) -> Fit:
        pair = two_columns(y, asset, hedge)
        return rule.fit(pair, rungs, lag_sums(pair, np.array(rungs)))

    cov = pairwise(p, lambda i, j: fit(i, j).moments)
    bandwidth = fit(0, min(p - 1, 1)).bandwidth
    noise = None if rungs == (1,) else lambda: (scale_sum(y, 1) - cov) / (2 * n)
    return Estimate(cov, n, bandwidth, fit, noise)
