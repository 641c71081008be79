"""How often to sample a realized covariance (Shin and Hwang 2016). The sample's span is T = 1."""

import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from rtvol.base.errors import RtvolError
from rtvol.estimators.intervals import delta_errors
from rtvol.estimators.multiscale import msrv, optimal_bandwidth
from rtvol.estimators.prices import as_prices, two_columns, whole
from rtvol.estimators.result import Estimate, Fit, pair_fit
from rtvol.estimators.scales import lag_weights, need_returns, pairwise, scale_sum, unbiased_weights

_FEWEST = 32


def _as_pair(log_prices: ArrayLike, what: str) -> np.ndarray:
    y = as_prices(log_prices, _FEWEST, what)
    if y.shape[1] != 2:
        raise RtvolError(f"{what} takes two instruments, not {y.shape[1]}")
    return y


def noise_variances(log_prices: ArrayLike, *, as_printed: bool = False) -> np.ndarray:
    """Each column's noise variance, ([Y,Y] − IV) / 2N with IV from MSRV, and never below zero.

    `as_printed` gives Remark 2's [Y,Y] / 2N, which overstates small noise by IV / 2N.
    """
    y = as_prices(log_prices, 8, "noise_variances")
    signal = 0.0 if as_printed else np.diag(msrv(y, "optimal").cov)
    return np.maximum(np.diag(scale_sum(y, 1)) - signal, 0.0) / (2 * (len(y) - 1))


def theta_squared(log_prices: ArrayLike) -> float:
    """ϑ² = ∫(Σ11·Σ22 + Σ12²), by a blockwise plug-in that is unbiased in finite samples.

    Each product takes its two factors from MSRV on neighbouring blocks, so their errors do not multiply.
    """
    y = _as_pair(log_prices, "theta_squared")
    n, widest = len(y) - 1, optimal_bandwidth(y)
    blocks = max(min(n // (20 * widest), round(n**0.33)), 2)
    widest = min(widest, n // blocks // 2)
    edges = np.arange(blocks + 1) * n // blocks
    spot = np.array([msrv(y[a : b + 1], widest).cov * n / (b - a) for a, b in zip(edges, edges[1:], strict=False)])
    early, late = spot[:-1], spot[1:]
    products = (early[:, 0, 0] * late[:, 1, 1] + early[:, 1, 1] * late[:, 0, 0]) / 2
    products += early[:, 0, 1] * late[:, 0, 1]
    value = float(products.sum() + (products[0] + products[-1]) / 2) / blocks
    # Under heavy noise the sum can fall far below its constant-volatility value, which is about its least.
    overall = msrv(y, widest).cov
    return max(value, float(max(overall[0, 0], 0) * max(overall[1, 1], 0) + overall[0, 1] ** 2) * 0.8)


def theta_squared_as_printed(log_prices: ArrayLike, blocks: int = 4) -> float:
    """Eq. 4.6 with b_j = 1 and whole-number scales. It falls far short of ϑ²; use `theta_squared`."""
    y = _as_pair(log_prices, "theta_squared_as_printed")
    n = len(y) - 1
    need_returns(n, (whole(blocks, "blocks", 2) + 1) ** 4, f"eq. 4.6 with {blocks} blocks")
    edges, total = np.arange(blocks + 1) * n // blocks, 0.0
    for start, stop in zip(edges, edges[1:], strict=False):
        block, size = y[start : stop + 1], stop - start
        first, second = (round(factor * size ** (2 / 3)) for factor in (math.sqrt(blocks), blocks))
        total += size ** (1 / 3) * (scale_sum(block, first) / first - scale_sum(block, second) / second)[0, 1] ** 2
    return float(total)


def _best_count(total: int, theta2: float, noise: np.ndarray) -> int:
    product = 6 * float(noise[0] * noise[1])
    return total if product == 0 else round(min(max(math.sqrt(theta2 / product), 8), total))


def optimal_n(log_prices: ArrayLike) -> int:
    """The feasible number of returns n* = √(ϑ² / 6·Eε₁²·Eε₂²) (eq. 3.1), at most all of them."""
    y = _as_pair(log_prices, "optimal_n")
    return _best_count(len(y) - 1, theta_squared(y), noise_variances(y))


def sparse(log_prices: ArrayLike, n: int | None = None) -> Estimate:
    """The realized covariance on a subgrid of about n returns, by default `optimal_n`, with Theorem 1's error.

    The subgrid takes every q-th price and the last, with q the whole number nearest N / n; `bandwidth` is q.
    On that grid a plain variance is about half noise, so the variances are MSRV's at its optimal M.
    """
    y = as_prices(log_prices, max(_FEWEST, 0 if n is None else whole(n, "n", 2)), "sparse")
    total, p = len(y) - 1, y.shape[1]
    pilot = msrv(y, "optimal")
    noise = np.maximum(np.diag(scale_sum(y, 1) - pilot.cov), 0.0) / (2 * total)

    @cache
    def fit(i: int, j: int) -> Fit:
        base = pair_fit(pilot, i, j)
        if i == j:
            return base
        pair = two_columns(y, i, j)
        theta2 = theta_squared(pair)
        step = max(round(total / (n or _best_count(total, theta2, noise[[i, j]]))), 1)
        grid = pair[np.unique(np.append(np.arange(0, total, step), total))]
        count, cov = len(grid) - 1, float(scale_sum(grid, 1)[0, 1])
        asset, _, hedge = base.moments
        of_noise = float(6 * count * noise[i] * noise[j] + 2 * noise[i] * max(hedge, 0) + 2 * noise[j] * max(asset, 0))
        errors = base.errors
        assert errors is not None and base.bandwidth is not None
        level, cross, own = _overlap_with_msrv(total, step, base.bandwidth)

        def sampling_at(c: float) -> np.ndarray:
            sampling = np.diag([errors.asset_se**2, of_noise + theta2 / count, errors.hedge_se**2])
            sampling[0, 1] = sampling[1, 0] = 2 * c * (level * asset + cross * noise[i])
            sampling[2, 1] = sampling[1, 2] = 2 * c * (level * hedge + cross * noise[j])
            sampling[0, 2] = sampling[2, 0] = 2 * own * c**2
            return sampling

        found = delta_errors((asset, cov, hedge), sampling_at, errors.asset_dof, errors.hedge_dof)
        return Fit((asset, cov, hedge), step, found._replace(cov_dof=count))

    cov = pairwise(p, lambda i, j: fit(i, j).moments)
    return Estimate(cov, total, fit(0, min(p - 1, 1)).bandwidth, fit, lambda: np.diag(noise))


def _overlap_with_msrv(n: int, step: int, widest: int) -> tuple[float, float, float]:
    """The signal and cross terms (see Spread) that the subgrid shares with MSRV, and MSRV's own signal term."""
    scales, lags = np.arange(1, widest + 1), np.arange(-max(step, widest), max(step, widest) + 1)
    smooth = np.append(lag_weights(scales, unbiased_weights(n, scales)), np.zeros(step + 1))[np.abs(lags)]
    subgrid = np.maximum(1 - np.abs(lags) / step, 0)
    return float(subgrid @ smooth) / n, float(np.diff(subgrid) @ np.diff(smooth)), float(smooth @ smooth) / n
