"""Zhou's (1994) moment estimator."""

import math

import numpy as np
from numpy.typing import ArrayLike

from rtvol.estimators.intervals import Spread
from rtvol.estimators.multiscale import noise_ratio
from rtvol.estimators.prices import as_prices, whole
from rtvol.estimators.result import Estimate, quadratic_estimate
from rtvol.estimators.scales import scale_sum


def zhou(log_prices: ArrayLike, k: int | None = None) -> Estimate:
    """Σ (X_i² + 2 X_i X_{i−1}) over the returns of every k-th price (Zhou 1994, eq. 24). O(n).

    By default k brings the number of returns to the optimal √(3/4) / γ, where γ is the estimated
    noise-to-signal ratio. The prices are spaced evenly from the first to the last, so no tail is lost.
    The form is bilinear, so its covariance is that of the legs' sum and difference.
    """
    y = as_prices(log_prices, 8 if k is None else 2 * whole(k, "k"), "zhou" if k is None else f"zhou with k={k}")
    n = len(y) - 1
    if k is None:
        k = max(min(round(n * noise_ratio(y) / math.sqrt(0.75)), n // 8), 1)
    count = n // k
    returns = np.diff(y[np.arange(count + 1) * n // count], axis=0)
    lagged = returns[1:].T @ returns[:-1]
    cov = returns.T @ returns + lagged + lagged.T
    # Eq. 27 prints the middle term as 16σ²η²; it is 8σ²η².
    return quadratic_estimate(y, cov, k, Spread(3 / count, 2.0, 4.0 * count), (scale_sum(y, 1) - cov) / (2 * n))
