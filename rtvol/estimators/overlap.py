"""The Hayashi–Yoshida covariance, which needs no common grid."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from rtvol.estimators.intervals import delta_errors
from rtvol.estimators.result import Estimate, Fit
from rtvol.estimators.sampling import Leg, as_legs
from rtvol.estimators.scales import need_returns, pairwise


def _sums(asset: Leg, hedge: Leg) -> np.ndarray:
    """The three moments, then the sums of products of durations that give their variances."""
    (s, x), (t, y) = asset, hedge
    # The hedge's intervals that overlap (s[i], s[i+1]] run from its tick at or before to its tick at or after.
    first = np.clip(np.searchsorted(t, s[:-1], side="right") - 1, 0, None)
    last = np.clip(np.searchsorted(t, s[1:], side="left"), None, len(t) - 1)
    dx, dy = np.diff(x), np.diff(y)
    ds, dt = np.diff(s).astype(float), np.diff(t).astype(float)
    shared = np.diff(np.union1d(s, t)).astype(float)
    reach = (t[last] - t[first]).astype(float)
    span = shared.sum()
    return np.array([dx @ dx, dx @ (y[last] - y[first]), dy @ dy, ds @ ds, dt @ dt, shared @ shared, ds @ reach, span])


def hy_fit(sessions: Sequence[tuple[Leg, Leg]]) -> Fit:
    """The estimate over stretches of trading that no return may span."""
    parts = [_sums(asset, hedge) for asset, hedge in sessions if len(asset[0]) and len(hedge[0])]
    sums = np.sum(parts, axis=0) if parts else np.zeros(8)
    a, c, h = sums[:3].tolist()
    if not (sums[3] and sums[4]):
        return Fit((a, c, h), None, None)
    own_a, own_h, shared, overlap = sums[3:7] / sums[7] ** 2

    def sampling_at(c: float) -> np.ndarray:
        of_cov = a * h * overlap + c * c * (own_a + own_h - shared)
        return np.array(
            [
                [2 * a * a * own_a, 2 * a * c * own_a, 2 * c * c * shared],
                [2 * a * c * own_a, of_cov, 2 * c * h * own_h],
                [2 * c * c * shared, 2 * c * h * own_h, 2 * h * h * own_h],
            ]
        )

    return Fit((a, c, h), None, delta_errors((a, c, h), sampling_at, float(1 / own_a), float(1 / own_h)))


def hy(times: Sequence[ArrayLike], log_prices: Sequence[ArrayLike]) -> Estimate:
    """The sum of the products of all returns whose intervals overlap (Hayashi and Yoshida). O(n log n).

    It takes each instrument's own times and log prices. It cures unsynchronised trading but not noise:
    its variances are plain ones. The intervals assume no noise and constant volatility.

    >>> float(hy([[0, 2, 4], [0, 1, 4]], [[0, 1, 3], [0, 5, 6]]).cov[0, 1])
    8.0
    """
    legs = as_legs(times, log_prices, "hy")
    n = min(len(t) for t, _ in legs) - 1
    need_returns(n, 2, "hy")
    fit = cache(lambda i, j: hy_fit([(legs[i], legs[j])]))
    return Estimate(pairwise(len(legs), lambda i, j: fit(i, j).moments), n, None, fit)


def split(leg: Leg, breaks: Sequence[int]) -> list[Leg]:
    """A leg's stretches. Each break is the last instant of one."""
    cuts = np.searchsorted(leg[0], np.array(breaks, np.int64), side="right")
    return list(zip(np.split(leg[0], cuts), np.split(leg[1], cuts), strict=True))


def hy_between(asset: Leg, hedge: Leg, breaks: Sequence[int]) -> Fit:
    """With no return across a break. Each leg's variance covers the time of its own ticks."""
    need_returns(max(min(len(asset[0]), len(hedge[0])) - 1, 0), 2, "hy")
    legs = split(asset, breaks), split(hedge, breaks)
    spans = [sum(int(times[-1] - times[0]) for times, _ in leg if len(times)) for leg in legs]
    return hy_fit(list(zip(*legs, strict=True)))._replace(spans=(spans[0], spans[1]))


def uneven_spans(fit: Fit) -> str | None:
    if min(fit.spans) >= 0.8 * max(fit.spans):
        return None
    return "one leg trades over much less of the window than the other, which pulls hy's correlation toward zero"
