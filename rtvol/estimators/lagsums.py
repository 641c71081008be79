"""Sums over all scales up to M in O(1) a point, the raw material of every multi-scale estimator.

With Q_K = Σ_i (Y_i − Y_{i−K})(Y_i − Y_{i−K})′, a rung holds Σ_{K≤M} Q_K and Σ_{K≤M} K·Q_K. A point's
terms come from running first and second moments of the M prices behind it.
"""

import math

import numpy as np

from rtvol.base.jit import kernel

# Columns of a rung's sums. PLAIN and WEIGHTED each start three: asset, cross, hedge.
PLAIN, WEIGHTED = 0, 3
# With d_h the cross-autocovariance of returns at lag h minus that at −h: Σ_{h<M} h·d_h.
LEAD_MOMENT = 6
WIDTH = 7

LADDER = np.unique(np.rint(2.0 ** (np.arange(41) / 2)).astype(np.int64))  # 1, 2, 3, 4, 6, 8, 11, 16, ...

# Moments of the `count` prices behind a point, about (centre_a, centre_h). `k` ones are weighted by lag.
TRAIL = np.dtype(
    [(name, "f8") for name in ["centre_a", "centre_h", "a", "h", "aa", "ah", "hh"]]
    + [(name, "f8") for name in ["ka", "kh", "kaa", "kah", "khh"]]
    + [("count", "i8"), ("age", "i8")]
)


def nearest_rung(bandwidth: float) -> int:
    """The ladder's M nearest to `bandwidth` in ratio, and at least 2."""
    return max(round(2.0 ** (round(2 * math.log2(bandwidth)) / 2)), 2)


@kernel
def recentre(trail: np.void, y: np.ndarray, i: int, nearest: int, back: int) -> None:
    """Take the moments afresh about the price at i, so that neither drift nor rounding builds up.

    The prices run from the one at `nearest`, in the direction `back`.
    """
    centre_a, centre_h = y[i, 0], y[i, 1]
    a = h = aa = ah = hh = ka = kh = kaa = kah = khh = 0.0
    for lag in range(1, trail["count"] + 1):
        row = nearest + back * (lag - 1)
        u, v = y[row, 0] - centre_a, y[row, 1] - centre_h
        a, h, aa, ah, hh = a + u, h + v, aa + u * u, ah + u * v, hh + v * v
        ka, kh = ka + lag * u, kh + lag * v
        kaa, kah, khh = kaa + lag * u * u, kah + lag * u * v, khh + lag * v * v
    trail["centre_a"], trail["centre_h"], trail["age"] = centre_a, centre_h, 0
    trail["a"], trail["h"], trail["aa"], trail["ah"], trail["hh"] = a, h, aa, ah, hh
    trail["ka"], trail["kh"], trail["kaa"], trail["kah"], trail["khh"] = ka, kh, kaa, kah, khh


@kernel
def lifetime(scale: int) -> int:
    return 64 + 8 * scale


@kernel
def add_points(sums: np.ndarray, trail: np.void, y: np.ndarray, first: int, stop: int, scale: int) -> None:
    """Add points first..stop−1, each paired with the up to `scale` points before it that `trail` holds."""
    while first < stop:
        if trail["count"] == 0 or trail["age"] >= lifetime(scale):
            recentre(trail, y, first, first - 1, -1)
        end = min(stop, first + lifetime(scale) - trail["age"])
        centre_a, centre_h, count = trail["centre_a"], trail["centre_h"], trail["count"]
        a, h, aa, ah, hh = trail["a"], trail["h"], trail["aa"], trail["ah"], trail["hh"]
        ka, kh, kaa, kah, khh = trail["ka"], trail["kh"], trail["kaa"], trail["kah"], trail["khh"]
        p0 = p1 = p2 = w0 = w1 = w2 = moment = 0.0
        for i in range(first, end):
            u, v = y[i, 0] - centre_a, y[i, 1] - centre_h
            far_u, far_v = y[i - count, 0] - centre_a, y[i - count, 1] - centre_h
            lags = count * (count + 1) / 2
            p0 += u * (count * u - 2 * a) + aa
            p1 += u * (count * v - h) - v * a + ah
            p2 += v * (count * v - 2 * h) + hh
            w0 += u * (lags * u - 2 * ka) + kaa
            w1 += u * (lags * v - kh) - v * ka + kah
            w2 += v * (lags * v - 2 * kh) + khh
            if count:
                near_u, near_v = y[i - 1, 0] - centre_a, y[i - 1, 1] - centre_h
                moment += (u - near_u) * (h - count * far_v) - (v - near_v) * (a - count * far_u)
            if count == scale:
                far_uu, far_uv, far_vv = far_u * far_u, far_u * far_v, far_v * far_v
                a, h, aa, ah, hh = a - far_u, h - far_v, aa - far_uu, ah - far_uv, hh - far_vv
                ka, kh = ka - scale * far_u, kh - scale * far_v
                kaa, kah, khh = kaa - scale * far_uu, kah - scale * far_uv, khh - scale * far_vv
            else:
                count += 1
            a, h, aa, ah, hh = a + u, h + v, aa + u * u, ah + u * v, hh + v * v
            ka, kh, kaa, kah, khh = ka + a, kh + h, kaa + aa, kah + ah, khh + hh
        for column, value in enumerate((p0, p1, p2, w0, w1, w2, moment)):
            sums[column] += value
        trail["count"], trail["age"] = count, trail["age"] + end - first
        trail["a"], trail["h"], trail["aa"], trail["ah"], trail["hh"] = a, h, aa, ah, hh
        trail["ka"], trail["kh"], trail["kaa"], trail["kah"], trail["khh"] = ka, kh, kaa, kah, khh
        first = end


@kernel
def _fill(sums: np.ndarray, trails: np.ndarray, y: np.ndarray, scales: np.ndarray) -> None:
    for rung in range(len(scales)):
        if scales[rung]:
            add_points(sums[rung], trails[rung], y, np.int64(0), len(y), scales[rung])  # type: ignore[arg-type]


def lag_sums(y: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The sums of a two-column sample, a row for each M in `scales`. M = 0 gives zeros."""
    sums = np.zeros((len(scales), WIDTH))
    _fill(sums, np.zeros(len(scales), TRAIL), y, scales)
    return sums


@kernel
def band_weights(n: int, first: int, last: int) -> tuple[float, float]:
    """α and β that make Σ (α + βK) Q_K over K = first..last unbiased under white noise."""
    count, mean = float(last - first + 1), (first + last) / 2
    variance, terms = (count * count - 1) / 12, n + 1 - mean
    # Under the weights n − K + 1, the scales have this mean and variance.
    centre, spread = mean - variance / terms, variance - (variance / terms) ** 2
    slope = n / (count * terms * spread)
    return -slope * centre, slope


@kernel
def band_estimate(below: np.ndarray, upto: np.ndarray, n: int, first: int, last: int) -> tuple[float, float, float]:
    """MSRV on scales first..last, from the rungs at first − 1 and at last."""
    alpha, beta = band_weights(n, first, last)
    return (
        alpha * (upto[PLAIN] - below[PLAIN]) + beta * (upto[WEIGHTED] - below[WEIGHTED]),
        alpha * (upto[PLAIN + 1] - below[PLAIN + 1]) + beta * (upto[WEIGHTED + 1] - below[WEIGHTED + 1]),
        alpha * (upto[PLAIN + 2] - below[PLAIN + 2]) + beta * (upto[WEIGHTED + 2] - below[WEIGHTED + 2]),
    )
