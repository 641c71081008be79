"""Separating information maximum likelihood (Kunitomo and Sato 2008a, 2008b)."""

import math
from dataclasses import dataclass
from functools import cache, partial
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from rtvol.base.errors import RtvolError
from rtvol.estimators.intervals import Moments, Spread, errors_of
from rtvol.estimators.prices import as_prices, between, whole
from rtvol.estimators.result import Estimate, Fit, moments_of, pair_fit
from rtvol.estimators.scales import need_returns


class SimlRule:
    def __init__(self, m: int | None = None, alpha: float | None = None) -> None:
        if m is not None and alpha is not None:
            raise RtvolError("siml takes m or alpha, not both")
        self.m = None if m is None else whole(m, "m")
        self.alpha = 0.45 if alpha is None else between(alpha, "alpha", 0, 1)

    def frequencies(self, n: int) -> int:
        if self.m:
            need_returns(n, self.m, f"siml with m={self.m}")
        else:  # with fewer than three frequencies a correlation says nothing
            need_returns(n, math.ceil(min(3 ** (1 / max(self.alpha, 0.1)), 1e5)), "siml")
        return self.m or _power(n, self.alpha)


def _power(n: int, exponent: float) -> int:
    return max(int(n**exponent + 1e-9), 1)


def siml_fit(moments: Moments, m: int) -> Fit:
    """m·Σ̂ is Wishart on m degrees of freedom, which gives χ², Student and Fisher intervals."""
    return Fit(moments, m, errors_of(Spread(1 / m), moments) if m >= 3 else None)


def transform(y: np.ndarray) -> np.ndarray:
    """All z_k = √(2n / (n + ½)) Σ_j r_j cos(π(2k − 1)(j − ½) / (2n + 1)), by FFT (eq. 2.12)."""
    from scipy import fft

    n = len(y) - 1
    odd = np.arange(1, 2 * n, 2)
    spectrum = fft.rfft(np.diff(y, axis=0), 4 * n + 2, axis=0)[odd]
    return math.sqrt(2 * n / (n + 0.5)) * (spectrum * np.exp(-1j * np.pi * odd / (4 * n + 2))[:, None]).real


def _top_count(n: int, l: int | None, beta: float) -> int:  # noqa: E741
    count = _power(n, between(beta, "beta", 0, 1)) if l is None else whole(l, "l")
    need_returns(n, count, f"the noise estimate with l={count}")
    return count


def _noise_matrix(z: np.ndarray, count: int) -> np.ndarray:
    n = len(z)
    k = np.arange(n + 1 - count, n + 1)
    scaled = z[n - count :] / (2 * math.sqrt(n) * np.sin(np.pi / 2 * (2 * k - 1) / (2 * n + 1)))[:, None]
    return scaled.T @ scaled / count


def _wishart(cov: np.ndarray, n: int, count: int) -> Estimate:
    return Estimate(cov, n, count, lambda i, j: siml_fit(moments_of(cov, i, j), count))


def siml(log_prices: ArrayLike, m: int | None = None, alpha: float | None = None) -> Estimate:
    """The signal covariance, (1/m) Σ_{k≤m} z_k z_k′ (2008a, eq. 2.18). Always positive semi-definite.

    m defaults to ⌊n^alpha⌋, with alpha = 0.45. `noise_cov` is that of `siml_noise`, computed on request.
    The intervals assume constant volatility, and that noise is small at the m lowest frequencies.

    >>> steps = np.random.default_rng(0).normal(size=(5000, 2)) @ [[1.0, 0.0], [0.8, 1.0]]
    >>> result = siml(steps.cumsum(axis=0))
    >>> low, high = result.hedge_ratio_interval()
    >>> result.bandwidth, low < 0.8 < high
    (46, True)
    """
    rule = SimlRule(m, alpha)
    y = as_prices(log_prices, 1, "siml")
    n = len(y) - 1
    count, z = rule.frequencies(n), transform(y)
    signal = _wishart(z[:count].T @ z[:count] / count, n, count)
    return Estimate(signal.cov, n, count, partial(pair_fit, signal), cache(lambda: _noise_matrix(z, _power(n, 0.8))))


def siml_noise(log_prices: ArrayLike, l: int | None = None, beta: float = 0.8) -> Estimate:  # noqa: E741
    """The noise covariance from the l = ⌊n^beta⌋ highest frequencies, as `cov` (2008a, eq. 2.20).

    As in the papers, it is biased up by about the signal covariance over 4n.
    """
    y = as_prices(log_prices, 2, "siml_noise")
    count = _top_count(len(y) - 1, l, beta)
    return _wishart(_noise_matrix(transform(y), count), len(y) - 1, count)


@dataclass(frozen=True)
class NoiseTest:
    """`statistic` is T₁ of eq. 2.27. `p_value` is one-sided: small values show noise."""

    statistic: float
    p_value: float
    asymptotic_p_value: float
    l: int  # noqa: E741


def noise_test(log_prices: ArrayLike, l: int | None = None, beta: float = 0.8) -> NoiseTest:  # noqa: E741
    """Test one instrument for no noise: do the top l frequencies hold more than their share? (2008a, eq. 2.27)

    With no noise that share has a beta distribution, which gives `p_value` its stated size at any n.
    The paper's N(0, 2) limit gives `asymptotic_p_value`; it rejects too seldom unless l / n is tiny.
    """
    from scipy import special

    y = as_prices(log_prices, 4, "noise_test")
    if y.shape[1] != 1:
        raise RtvolError(f"noise_test takes one instrument, not {y.shape[1]} columns")
    n = len(y) - 1
    count = _top_count(n, l, beta)
    need_returns(n, count + 1, f"noise_test with l={count}")
    power = transform(y)[:, 0] ** 2
    if not power.any():
        raise RtvolError("noise_test: the price never moves")
    share = float(power[n - count :].sum() / power.sum())
    statistic = math.sqrt(count) * (share * n / count - 1)
    exact = float(special.betaincc(count / 2, (n - count) / 2, share))
    return NoiseTest(statistic, exact, NormalDist(0, math.sqrt(2)).cdf(-statistic), count)
