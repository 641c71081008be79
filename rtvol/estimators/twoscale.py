"""The two-scale estimator."""

import numpy as np
from numpy.typing import ArrayLike

from rtvol.base.errors import RtvolError
from rtvol.estimators.lagsums import PLAIN, nearest_rung
from rtvol.estimators.prices import as_prices, whole
from rtvol.estimators.result import Estimate, Fit, quadratic_fit
from rtvol.estimators.scales import apply_rule, band_spread, need_returns


class TsrvRule:
    def __init__(self, K: int | None = None, J: int = 1) -> None:
        self.fast = whole(J, "J")
        self.slow = None if K is None else whole(K, "K", 2)
        if self.slow is not None and self.slow <= self.fast:
            raise RtvolError(f"tsrv needs K above J, not K={K} and J={J}")

    def rungs(self, n: int) -> tuple[int, ...]:
        slow = self.slow or max(nearest_rung(max(n, 1) ** (2 / 3) / 2), 2 * self.fast)
        need_returns(n, max(slow + 1, 4), f"tsrv with K={slow}")
        return self.fast - 1, self.fast, slow - 1, slow

    def fit(self, y: np.ndarray, rungs: tuple[int, ...], sums: np.ndarray) -> Fit:
        n, fast, slow = len(y) - 1, rungs[1], rungs[3]
        mean_fast = (sums[1, PLAIN : PLAIN + 3] - sums[0, PLAIN : PLAIN + 3]) / (n - fast + 1)
        mean_slow = (sums[3, PLAIN : PLAIN + 3] - sums[2, PLAIN : PLAIN + 3]) / (n - slow + 1)
        signal = (mean_slow - mean_fast) * (n / (slow - fast))
        noise = (mean_fast - signal * (fast / n)) / 2
        spread = band_spread(n, fast, slow, ends_only=True)
        return quadratic_fit(y, tuple(signal.tolist()), slow, spread, tuple(noise.tolist()))


def tsrv(log_prices: ArrayLike, K: int | None = None, J: int = 1) -> Estimate:
    """Two-scale realized covariance (Zhang 2004, eq. 6, without its stray factor 2).

    n · (Q_K / (n − K + 1) − Q_J / (n − J + 1)) / (K − J), exactly unbiased under white noise.
    K defaults to about n^(2/3) / 2. For noise dependent over q lags, take J = q + 1.
    """
    return apply_rule(TsrvRule(K, J), as_prices(log_prices, 1, "tsrv"))
