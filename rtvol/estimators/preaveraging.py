"""The pre-averaged covariance of Jacod, Li, Mykland, Podolskij and Vetter."""

import math

import numpy as np
from numpy.typing import ArrayLike

from rtvol.base.errors import RtvolError
from rtvol.estimators.intervals import Spread, kernel_spread
from rtvol.estimators.parzen import convolve
from rtvol.estimators.prices import as_prices, between, whole
from rtvol.estimators.result import Estimate, quadratic_estimate
from rtvol.estimators.scales import need_returns


def preaverage(log_prices: ArrayLike, k: int | None = None, theta: float | None = None) -> Estimate:
    """Σ Ȳ Ȳ′ with Ȳ_i = Σ_{j<k} g(j/k) r_{i+j} and g(x) = min(x, 1 − x), less its noise. O(n log n).

    k defaults to ⌊theta · √n⌋, with theta = 0.8. The constants are the finite-sample ones, so it is
    exactly unbiased under white noise and constant volatility.
    """
    if k is not None and theta is not None:
        raise RtvolError("preaverage takes k or theta, not both")
    theta = 0.8 if theta is None else between(theta, "theta", 0, 1000)
    k = None if k is None else whole(k, "k", 3)
    y = as_prices(log_prices, 8, "preaverage")
    n = len(y) - 1
    k = k or max(int(theta * math.sqrt(n)), 3)
    need_returns(n, k + 1, f"preaverage with k={k}")
    x = np.arange(1, k) / k
    g = np.minimum(x, 1 - x)
    returns = np.diff(y, axis=0)
    averaged = convolve(returns, g)[k - 2 : n]
    plain = returns.T @ returns
    signal_gain, half_noise_gain = g @ g, np.sum(np.diff(g, prepend=0, append=0) ** 2) / 2
    cov = (averaged.T @ averaged * (n / len(averaged)) - half_noise_gain * plain) / (signal_gain - half_noise_gain)
    on_lags = convolve(g[:, None], g)[k - 2 :, 0]
    on_lags[0] -= half_noise_gain
    unit = kernel_spread(on_lags / on_lags[0])
    spread = Spread(unit.signal / (n - k / 2), unit.cross, unit.noise * n)
    return quadratic_estimate(y, cov, k, spread, (plain - cov) / (2 * n))
