"""The plain realized covariance, on every return or on a subsample. None of these removes noise."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from rtvol.estimators.intervals import Spread
from rtvol.estimators.lagsums import PLAIN
from rtvol.estimators.prices import as_prices, whole
from rtvol.estimators.result import Estimate, Fit, pair_fit, quadratic_estimate, quadratic_fit
from rtvol.estimators.scales import apply_rule, need_returns, scale_sum, weights_spread


class RvRule:
    def rungs(self, n: int) -> tuple[int, ...]:
        need_returns(n, 2, "rv")
        return (1,)

    def fit(self, y: np.ndarray, rungs: tuple[int, ...], sums: np.ndarray) -> Fit:
        asset, cross, hedge = sums[0, PLAIN : PLAIN + 3].tolist()
        return quadratic_fit(y, (asset, cross, hedge), None, Spread(1 / (len(y) - 1)), (0.0, 0.0, 0.0))


def rv(log_prices: ArrayLike) -> Estimate:
    """The sum of squared returns, Σ r r′ (Zhang 2004, eq. 4). Its intervals assume no noise.

    >>> rv([0.0, 0.5, 0.25]).variance
    0.3125
    """
    return apply_rule(RvRule(), as_prices(log_prices, 2, "rv"))


def sparse_rv(log_prices: ArrayLike, K: int = 5) -> Estimate:
    """`rv` on every K-th price, from the first (Zhang 2004, eq. 5). Its intervals assume no noise.

    >>> sparse_rv([0.0, 9.0, 1.0, 9.0, 3.0], K=2).variance
    5.0
    """
    y = as_prices(log_prices, 2 * whole(K, "K"), f"sparse_rv with K={K}")
    kept = y[::K]
    estimate = quadratic_estimate(kept, scale_sum(kept, 1), K, Spread(1 / (len(kept) - 1)))
    return Estimate(estimate.cov, len(y) - 1, K, partial(pair_fit, estimate))


def subsampled(log_prices: ArrayLike, K: int = 5) -> Estimate:
    """The mean of `sparse_rv` over its K starting points, Q_K / K (Zhang 2004, eq. 7).

    As printed, it covers (n − K + 1) / n of the sample. Its intervals assume no noise.
    """
    y = as_prices(log_prices, 2 * whole(K, "K"), f"subsampled with K={K}")
    spread = weights_spread(len(y) - 1, np.array([K]), np.array([1 / K]))
    return quadratic_estimate(y, scale_sum(y, K) / K, K, spread)
