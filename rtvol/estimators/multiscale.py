"""The multi-scale estimator (Zhang 2004)."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from rtvol.base.errors import RtvolError
from rtvol.estimators.lagsums import PLAIN, band_estimate, nearest_rung
from rtvol.estimators.prices import as_prices, between, whole
from rtvol.estimators.result import Estimate, Fit, quadratic_estimate, quadratic_fit
from rtvol.estimators.scales import apply_rule, band_spread, need_returns, scale_sum, unbiased_weights, weights_spread


class MsrvRule:
    def __init__(self, M: int | None = None, q: int = 0) -> None:
        self.skipped = whole(q, "q", 0)
        self.widest = None if M is None else whole(M, "M", self.skipped + 2)

    def rungs(self, n: int) -> tuple[int, ...]:
        widest = self.widest or max(nearest_rung(math.sqrt(max(n, 1))), 2 * self.skipped + 2)
        need_returns(n, max(widest + 1, 4), f"msrv with M={widest}")
        return self.skipped, self.skipped + 1, widest

    def fit(self, y: np.ndarray, rungs: tuple[int, ...], sums: np.ndarray) -> Fit:
        n, first, last = len(y) - 1, rungs[1], rungs[2]
        signal = band_estimate(sums[0], sums[2], n, first, last)
        below, upto = sums[0].tolist(), sums[1].tolist()
        a, c, h = (
            ((upto[PLAIN + i] - below[PLAIN + i]) / (n - first + 1) - signal[i] * first / n) / 2 for i in range(3)
        )
        return quadratic_fit(y, signal, last, band_spread(n, first, last), (a, c, h))


def msrv(log_prices: ArrayLike, M: int | str | None = None, q: int = 0) -> Estimate:
    """Multi-scale realized covariance, Σ (α + βK) Q_K over K = q + 1..M, in O(n).

    α and β make it exactly unbiased under white noise and constant volatility. That is Zhang's (15)
    with the number of terms in each Q_K allowed for.

    Args:
        M: the widest scale. By default the number nearest √n among 2, 3, 4, 6, 8, 11, 16, ...;
            "optimal" takes it from the data (see `optimal_bandwidth`).
        q: the number of lags over which the noise is dependent (section 9).
    """
    y = as_prices(log_prices, 1, "msrv")
    if M == "optimal":
        M = optimal_bandwidth(y, q)
    return apply_rule(MsrvRule(M, q), y)  # type: ignore[arg-type]


def noise_ratio(y: np.ndarray, q: int = 0) -> float:
    """Noise variance over integrated variance, for the noisiest column, from a pilot MSRV."""
    n = len(y) - 1
    signal = np.diag(msrv(y, q=q).cov)
    first = np.diag(scale_sum(y, q + 1)) / (n - q)
    signal = np.maximum(signal, first / (q + 1))  # a pilot at or below zero means noise swamps it
    noise = np.maximum(first - signal * (q + 1) / n, 0.0) / 2
    return float(np.max(np.divide(noise, signal, out=np.zeros_like(noise), where=signal > 0)))


def optimal_bandwidth(log_prices: ArrayLike, q: int = 0) -> int:
    """The M that minimises MSRV's variance at the estimated noise level: about 3.7·√(n·ratio)."""
    y = as_prices(log_prices, 2 * whole(q, "q", 0) + 8, "a data-driven M")
    n, ratio = len(y) - 1, noise_ratio(y, q)
    guess = q + 2 + 3.7 * math.sqrt(n * ratio)
    candidates = {min(max(round(guess * factor), q + 2), n // 2) for factor in np.geomspace(0.5, 2, 15)}

    def variance(widest: int) -> float:
        spread = band_spread(n, q + 1, widest)
        return spread.signal + 2 * spread.cross * ratio + spread.noise * ratio**2

    return min(sorted(candidates), key=variance)


def _weighted(y: np.ndarray, scales: np.ndarray, weights: np.ndarray) -> Estimate:
    n, first = len(y) - 1, int(scales[0])
    cov = np.sum([weight * scale_sum(y, scale) for scale, weight in zip(scales, weights, strict=True)], axis=0)
    noise = (scale_sum(y, first) / (n - first + 1) - cov * first / n) / 2
    return quadratic_estimate(y, cov, int(scales[-1]), weights_spread(n, scales, weights), noise)


def msrv_scales(log_prices: ArrayLike, scales: Sequence[int] = (1, 2, 4, 8, 16)) -> Estimate:
    """`msrv` on any set of two or more scales (Zhang 2004, eq. 15). O(n) for each scale."""
    if isinstance(scales, str) or not np.iterable(scales) or len(set(scales)) < 2:
        raise RtvolError(f"scales must be two or more different whole numbers, not {scales!r}")
    chosen = np.unique([whole(scale, "a scale") for scale in scales])
    y = as_prices(log_prices, int(chosen[-1]) + 1, f"a scale of {chosen[-1]}")
    return _weighted(y, chosen, unbiased_weights(len(y) - 1, chosen))


WEIGHT_FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "noise": lambda x: 12 * x * (x - 0.5),  # eq. 27
    "cosine": lambda x: -x * np.cos(np.pi * x) * np.pi**2 / 2,
}


def msrv_weighted(
    log_prices: ArrayLike, M: int | None = None, g: str | Callable[[np.ndarray], np.ndarray] = "optimal"
) -> Estimate:
    """Σ a_K Q_K / K with a_K = g(K / M) / M, for a general weight function (Zhang 2004, section 6). O(nM).

    The weights are then moved by the small α + βK that makes them exactly unbiased at this M and n.

    Args:
        g: a function on (0, 1] with ∫g = 1 and ∫g(x)/x = 0; "noise" for eq. 27; "cosine" for
            −x·cos(πx)·π²/2; or "optimal" for `optimal_weights` at the estimated noise level.
    """
    if not callable(g) and g != "optimal" and g not in WEIGHT_FUNCTIONS:
        raise RtvolError(f"g must be a function, 'optimal', 'noise' or 'cosine', not {g!r}")
    widest = None if M is None else whole(M, "M", 2)
    y = as_prices(log_prices, max((widest or 0) + 1, 8), "msrv_weighted")
    n = len(y) - 1
    widest = widest or nearest_rung(math.sqrt(n))
    scales = np.arange(1, widest + 1)
    if g == "optimal":
        return _weighted(y, scales, optimal_weights(n, widest, noise_ratio(y)) / scales)
    function = g if callable(g) else WEIGHT_FUNCTIONS[g]
    grid = (np.arange(4000) + 0.5) / 4000
    area, over_x = float(np.mean(function(grid))), float(np.mean(function(grid) / grid))
    if not (abs(area - 1) < 0.01 and abs(over_x) < 0.01):
        raise RtvolError(f"g must have ∫g = 1 and ∫g(x)/x = 0 on (0, 1]; they are {area:.3f} and {over_x:.3f}")
    return _weighted(y, scales, unbiased_weights(n, scales, function(scales / widest) / (widest * scales)))


def optimal_weights(n: int, M: int, ratio: float) -> np.ndarray:
    """The a_1..a_M of least total variance for noise variance / integrated variance = `ratio`.

    Zhang's section 7 states the conditions and leaves them unsolved. Here the discrete variance (noise,
    cross and discretisation terms) is minimised under the two unbiasedness constraints. In terms of
    the weights on autocovariances that is a five-diagonal linear system, so it takes O(M).
    """
    from scipy.linalg import solveh_banded

    need_returns(n, whole(M, "M", 2) + 1, f"optimal_weights with M={M}")
    between(ratio, "ratio", -1e-300, math.inf)
    on_lags = np.zeros(M + 2)
    on_lags[:2] = 1.0  # a flat top at lags 0 and 1 is what cancels white noise
    if M > 2:
        level, cross, pure = 1 / n, 2 * ratio, n * ratio**2
        diagonals = [pure, -cross - 4 * pure, level + 2 * cross + 6 * pure]
        right = np.zeros(M)
        right[:2] = -diagonals[0] - diagonals[1], -diagonals[0]
        bands = np.repeat(np.array(diagonals)[:, None], M - 2, axis=1)
        on_lags[2:M] = solveh_banded(bands, right[: M - 2]) if M > 3 else right[0] / diagonals[2]
    scales = np.arange(1, M + 1)
    return unbiased_weights(n, scales, np.diff(on_lags, 2)) * scales
