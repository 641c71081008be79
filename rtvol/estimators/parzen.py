"""The multivariate realized kernel of Barndorff-Nielsen, Hansen, Lunde and Shephard."""

import math

import numpy as np
from numpy.typing import ArrayLike

from rtvol.estimators.intervals import Spread, kernel_spread
from rtvol.estimators.multiscale import noise_ratio
from rtvol.estimators.prices import as_prices, whole
from rtvol.estimators.result import Estimate, quadratic_estimate
from rtvol.estimators.scales import scale_sum


def convolve(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The full convolution of each column, by FFT. A column of zeros stays exactly zero."""
    size = len(columns) + len(weights) - 1
    padded = 1 << size.bit_length()
    spectrum = np.fft.rfft(columns, padded, axis=0) * np.fft.rfft(weights, padded)[:, None]
    return np.fft.irfft(spectrum, padded, axis=0)[:size]


def kernel(log_prices: ArrayLike, H: int | None = None) -> Estimate:
    """Σ_{|h|≤H} k(h / (H + 1)) Γ_h with Parzen's k. Always positive semi-definite. O(n log n).

    H defaults to 3.5134 · ξ^(4/5) · n^(3/5), with ξ² the estimated noise-to-signal ratio. The end prices
    are not averaged. The kernel has no flat top, so noise leaves a small upward bias, which the
    intervals allow for.
    """
    y = as_prices(log_prices, 8 if H is None else whole(H, "H") + 1, "kernel" if H is None else f"kernel with H={H}")
    n = len(y) - 1
    # Below a noise of one return's variance the rule would pick a width too narrow for unsynchronised legs.
    lags = H or min(math.ceil(3.5134 * max(noise_ratio(y), 0.5 / n) ** 0.4 * n**0.6), n // 2)
    x = np.arange(lags + 1) / (lags + 1)
    weights = np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3)
    returns = np.diff(y, axis=0)
    cov = returns.T @ convolve(returns, np.concatenate((weights[:0:-1], weights)))[lags : lags + n]
    cov = (cov + cov.T) / 2
    unit, leak = kernel_spread(weights), 2 * n * (1 - weights[1]) + 2 * weights[1]
    spread = Spread(unit.signal / n, unit.cross, unit.noise * n + 2 + leak**2 / 4)
    return quadratic_estimate(y, cov, lags, spread, (scale_sum(y, 1) - cov) / max(2 * n - leak, n))
