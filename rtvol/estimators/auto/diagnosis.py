"""What explains an estimate: the noise, the lag and the jumps."""

import math

import numpy as np

from rtvol.base.jit import stage
from rtvol.estimators.intervals import Moments, product_variance
from rtvol.estimators.lagsums import LADDER, LEAD_MOMENT
from rtvol.estimators.profile import jump_variation

_LAG_EVIDENCE = 9.0  # times its variance that the lag's sum must reach, squared: three standard deviations
_PAST_CLEAREST = 2  # rungs, to twice the lags at which the sum stands out most
_GROWTH_EVIDENCE = 2.0  # standard deviations by which further lags must still add to it


@stage
def noise_under(plain: Moments, signal: Moments, n: int) -> Moments:
    """The white noise that would lift `signal` to the plain sums of squares."""
    asset, hedge = max(plain[0] - signal[0], 0.0) / (2 * n), max(plain[2] - signal[2], 0.0) / (2 * n)
    bound = math.sqrt(asset * hedge)
    return asset, min(max((plain[1] - signal[1]) / (2 * n), -bound), bound), hedge


@stage
def jump_share(returns: np.ndarray, variance: float) -> float:
    jumps = jump_variation(returns)
    return jumps / max(variance, jumps) if jumps else 0.0


@stage
def lead_moment(n: int, sums: np.ndarray, signal: Moments, noise: Moments) -> float:
    """Σ h·(γ_h − γ_−h) over the lags at which it stands out from chance: the covariance times the mean lag.

    `signal` and `noise` are the moments of the residual and the hedge. Each further lag adds more error than
    the last, so the sum stops just past the clearest, and goes on only while it still clearly grows.
    """
    variances, best, clearest = np.empty(len(sums)), 0, _LAG_EVIDENCE
    for rung in range(1, len(sums)):
        m = float(LADDER[rung] - 1)
        spread = m * (m + 1) * (2 * m + 1) / (3 * n), 2 * m * (m + 1), 4 * n * (m * m + m + 1)
        variances[rung] = product_variance(spread, signal, noise)
        if sums[rung, LEAD_MOMENT] ** 2 > clearest * variances[rung]:
            best, clearest = rung, sums[rung, LEAD_MOMENT] ** 2 / variances[rung]
    chosen = min(best + _PAST_CLEAREST if best else 1, len(sums) - 1)
    while best and chosen + _PAST_CLEAREST < len(sums):
        further = chosen + _PAST_CLEAREST
        gain = (sums[further, LEAD_MOMENT] - sums[chosen, LEAD_MOMENT]) * math.copysign(1.0, sums[best, LEAD_MOMENT])
        if gain < _GROWTH_EVIDENCE * math.sqrt(variances[further] - variances[chosen]):
            break
        chosen += 1
    return sums[chosen, LEAD_MOMENT]
