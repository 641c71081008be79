"""Zhou's (1994) estimators in the sine basis, where noisy returns are independent: the MLE and the quadratic."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from rtvol.base.errors import RtvolError
from rtvol.estimators.intervals import Spread, delta_errors, variance_error
from rtvol.estimators.multiscale import noise_ratio
from rtvol.estimators.prices import as_prices, between
from rtvol.estimators.result import Estimate, Fit, quadratic_estimate
from rtvol.estimators.scales import pairwise, scale_sum


def _sine_transform(returns: np.ndarray) -> np.ndarray:
    from scipy import fft

    return fft.dst(returns, type=1, norm="ortho", axis=0)


def _eigenvalues(n: int) -> np.ndarray:
    """λ_i of eq. 8, with its missing π."""
    return 4 * np.sin(np.arange(1, n + 1) * np.pi / (2 * (n + 1))) ** 2


def _weights(roots: np.ndarray, r: float) -> np.ndarray:
    """The q_ii of eq. 35: unbiased at any noise level, and of least variance when the noise ratio is r."""
    precision = 1 / (1 / len(roots) + roots * r) ** 2
    centred = roots - precision @ roots / precision.sum()
    shape = precision * (1 - centred * (precision @ roots) / (precision @ centred**2))
    return shape * (len(roots) / shape.sum())


def _spread(weights: np.ndarray, roots: np.ndarray) -> Spread:
    squares, n = weights**2, len(roots)
    return Spread(float(squares.sum()) / n**2, float(squares @ roots) / n, float(squares @ roots**2))


def quadratic(log_prices: ArrayLike, r: float | None = None) -> Estimate:
    """The optimal quadratic estimator, Σ q_ii Y_i² (Zhou 1994, eq. 36). O(n log n).

    `r` is the noise-to-signal ratio that the weights are tuned to: by default a pilot estimate. A larger
    r resists dependent noise. The form is bilinear, so its covariance is that of the sum and difference.
    """
    y = as_prices(log_prices, 8, "quadratic")
    n = len(y) - 1
    r = noise_ratio(y) if r is None else between(r, "r", 0, math.inf)
    roots, sines = _eigenvalues(n), _sine_transform(np.diff(y, axis=0))
    weights = _weights(roots, r)
    cov = (sines.T * weights) @ sines
    cov = (cov + cov.T) / 2
    return quadratic_estimate(y, cov, None, _spread(weights, roots), (scale_sum(y, 1) - cov) / (2 * n))


@dataclass(frozen=True, eq=False)
class Likelihood:
    """One instrument's Gaussian fit. `information` is Fisher's matrix for (drift, variance, noise)."""

    drift: float
    variance: float
    noise: float
    information: np.ndarray
    iterations: int


def _score(power: np.ndarray, roots: np.ndarray) -> tuple[float, float, int]:
    """Fisher scoring (eq. 19), kept inside variance ≥ 0 and noise ≥ 0, halving any step that loses."""
    n, scale = len(power), float(power.mean())
    if scale == 0:
        return 0.0, 0.0, 0
    power, design = power / scale, np.stack([np.ones(n), roots])

    def loss(theta: np.ndarray) -> float:
        spectrum = theta @ design
        return float(np.sum(np.log(spectrum) + power / spectrum))

    # The likelihood can have two modes, so start from the best of a coarse scan of the noise ratio.
    shapes = [np.array([1.0, ratio]) for ratio in (0.0, *np.geomspace(0.1, n * n, 8))]
    theta = min((shape * np.mean(power / (shape @ design)) for shape in shapes), key=loss)
    current, iterations = loss(theta), 0
    while iterations < 200:
        iterations += 1
        weighted = design / (theta @ design) ** 2
        information, moments = weighted @ design.T, weighted @ power
        target = np.linalg.solve(information, moments)
        if target.min() < 0:
            free = int(np.argmax(target))
            target = np.eye(2)[free] * moments[free] / information[free, free]
        step = target - theta
        while (trial := loss(theta + step)) > current and np.abs(step).max() > 1e-14:
            step /= 2
        theta, gain, current = theta + step, current - trial, trial
        if gain < 1e-9:
            break
    return float(theta[0]) * scale * n, float(theta[1]) * scale, iterations


def _detrended_sines(y: np.ndarray) -> np.ndarray:
    return _sine_transform(np.diff(y, axis=0) - (y[-1] - y[0]) / (len(y) - 1))


def mle_fit(log_prices: ArrayLike) -> Likelihood:
    """Zhou's maximum likelihood fit of one instrument, with its information matrix (section 2).

    The drift is the last price minus the first. With no noise in the data the noise estimate stops at
    zero and the variance is the plain one. A flat price gives zeros, and infinite information.
    """
    y = as_prices(log_prices, 8, "mle")
    if y.shape[1] != 1:
        raise RtvolError(f"mle_fit takes one instrument, not {y.shape[1]} columns; `mle` takes several")
    n = len(y) - 1
    roots = _eigenvalues(n)
    variance, noise, iterations = _score(_detrended_sines(y)[:, 0] ** 2, roots)
    information = np.diag([np.inf] * 3)
    if variance or noise:
        spectrum = variance / n + noise * roots
        slopes = np.stack([np.full(n, 1 / n), roots]) / spectrum
        information[1:, 1:] = slopes @ slopes.T / 2
        information[0, 0] = np.sum(_sine_transform(np.full(n, 1 / n)) ** 2 / spectrum)
    return Likelihood(float(y[-1, 0] - y[0, 0]), variance, noise, information, iterations)


def mle(log_prices: ArrayLike) -> Estimate:
    """The variances of `mle_fit`, and covariances from the sum and difference of each two legs.

    The legs are brought to one scale first, so that the larger does not swamp the smaller. The
    intervals assume constant volatility and white noise. O(n log n).
    """
    y = as_prices(log_prices, 8, "mle")
    n, p = len(y) - 1, y.shape[1]
    roots, sines = _eigenvalues(n), _detrended_sines(y)
    own = [_score(sines[:, i] ** 2, roots)[:2] for i in range(p)]

    @cache
    def mixes(i: int, j: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The four series as mixes of the legs, their fits, and the map from those to the three moments."""
        sizes = [own[k][0] or 2 * n * own[k][1] for k in (i, j)]
        unit = math.sqrt(sizes[0] / sizes[1]) if sizes[0] and sizes[1] else 1.0
        loads = np.array([[1, 0], [0, 1], [1, unit], [1, -unit]])
        if i == j:
            fits = [own[i], own[i], (4 * own[i][0], 4 * own[i][1]), (0.0, 0.0)]
        else:
            fits = [own[i], own[j], *(_score((sines[:, [i, j]] @ load) ** 2, roots)[:2] for load in loads[2:])]
        return (loads, np.array(fits), np.array([[1, 0, 0, 0], [0, 0, 0.25 / unit, -0.25 / unit], [0, 1, 0, 0]]))

    def fit(i: int, j: int) -> Fit:
        loads, fits, to_moments = mixes(i, j)
        (asset, cross, hedge), noises = (to_moments @ fits).T.tolist()
        noise = loads @ np.array([noises[:2], noises[1:]]) @ loads.T
        # At its solution each fit is the quadratic estimator tuned to its own noise ratio.
        weights = np.array([_weights(roots, eta / max(sigma, eta / n, 1e-300)) for sigma, eta in fits])
        powers = [(weights * roots**power) @ weights.T for power in range(3)]

        def sampling_at(cov: float) -> np.ndarray:
            signal = loads @ np.array([[asset, cov], [cov, hedge]]) @ loads.T / n
            among = 2 * (powers[0] * signal**2 + 2 * powers[1] * signal * noise + powers[2] * noise**2)
            return to_moments @ among @ to_moments.T

        dofs = [variance_error(tuple(_spread(weights[k], roots)), *fits[k])[1] for k in (0, 1)]  # type: ignore[arg-type]
        return Fit((asset, cross, hedge), None, delta_errors((asset, cross, hedge), sampling_at, *dofs))

    def matrix(column: int) -> np.ndarray:
        return pairwise(p, lambda i, j: mixes(i, j)[2] @ mixes(i, j)[1][:, column])

    return Estimate(matrix(0), n, None, cache(fit), lambda: matrix(1))
