"""The multivariate realized kernel of Barndorff-Nielsen, Hansen, Lunde and Shephard."""

import math

import numpy as np
from numpy.typing import ArrayLike

from rtvol.estimators.intervals import Spread, kernel_spread
from rtvol.estimators.multiscale import noise_ratio
from rtvol.estimators.prices import as_prices, two_columns, whole
from rtvol.estimators.result import Estimate, Fit, moments_of, quadratic_fit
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
    are not averaged. The kernel has no flat top, so noise leaves a small upward bias. The
    intervals lie about the estimate less that bias.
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
    # Noise leaks in through the shortfall of the first lag's weight from 1. Taking it out gives a flat top.
    kept = 2 * (n - 1) * weights[1]
    noise = (scale_sum(y, 1) - cov) / kept
    bias = (2 * n - kept) * noise
    unit = kernel_spread(np.append(1.0, weights[1:] * 2 * n / kept))
    spread = Spread(unit.signal / n, unit.cross, unit.noise * n + 2)

    def fit(asset: int, hedge: int) -> Fit:
        moments, unbiased = moments_of(cov, asset, hedge), moments_of(cov - bias, asset, hedge)
        if min(unbiased[0], unbiased[2]) <= 0:  # all noise: there is no other centre to be had
            unbiased = moments
        errors = quadratic_fit(
            two_columns(y, asset, hedge), unbiased, lags, spread, moments_of(noise, asset, hedge)
        ).errors
        shift = moments[0] - unbiased[0], moments[1] - unbiased[1], moments[2] - unbiased[2]
        return Fit(moments, lags, errors and errors._replace(bias=shift))

    return Estimate(cov, n, lags, fit, lambda: noise)
