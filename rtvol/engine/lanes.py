"""Rolling lag sums by a few points, for eight rungs at once, laid out so that the compiler gives each a SIMD lane.

A rung keeps running moments of the M prices beside each end of its window. At the head a point is paired with the M
before it and then joins them. At the tail a point leaves the M that it was among, and is paired with the M after it.
"""

import numpy as np

from rtvol.base.jit import fused_stage, inlined, stage
from rtvol.estimators.lagsums import HEAD, WIDTH

# Moments of the `count` prices behind a point, about (centre_a, centre_h). `k` ones are weighted by lag.
TRAIL = np.dtype(
    [(name, "f8") for name in ["centre_a", "centre_h", "a", "h", "aa", "ah", "hh"]]
    + [(name, "f8") for name in ["ka", "kh", "kaa", "kah", "khh"]]
    + [("count", "i8"), ("age", "i8")]
)
EXPIRED = 1 << 40  # an age at which a trail is taken afresh before its next use
_WIDE = 8
_RUN = 128  # points between looks at whether a rung needs a new centre
# A trail's moments come first, and then a rung's sums, each in its own order.
_TRAIL = [name for name in TRAIL.names or () if TRAIL[name].kind == "f"]
_MOMENTS = len(_TRAIL)
_FLOATS = [*_TRAIL, "p0", "p1", "p2", "w0", "w1", "w2", "moment", "m"]
_FAR = np.dtype([("y", "f8", (_WIDE, 2))])  # for one point, the prices at the far end of each rung's trail
_LANES = np.dtype([*((name, "f8", _WIDE) for name in _FLOATS), ("far", _FAR), ("back", "i8", _WIDE)])

_Prices = tuple[float, float]


@stage
def _recentre(trail: np.void, y: np.ndarray, i: int, nearest: int, back: int) -> None:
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


@inlined
def _centred(s: np.void, k: int, asset: float, hedge: float) -> tuple[_Prices, _Prices]:
    """The point, and the far end of its trail."""
    a, h, far = s["centre_a"][k], s["centre_h"][k], s["far"]["y"]
    return (asset - a, hedge - h), (far[k, 0] - a, far[k, 1] - h)


@inlined
def _pair(s: np.void, k: int, point: _Prices, far: _Prices, step: _Prices) -> None:
    (u, v), (f, g) = point, far
    m, a, h, ka, kh = s["m"][k], s["a"][k], s["h"][k], s["ka"][k], s["kh"][k]
    lags = m * (m + 1) / 2
    s["p0"][k] += u * (m * u - 2 * a) + s["aa"][k]
    s["p1"][k] += u * (m * v - h) - v * a + s["ah"][k]
    s["p2"][k] += v * (m * v - 2 * h) + s["hh"][k]
    s["w0"][k] += u * (lags * u - 2 * ka) + s["kaa"][k]
    s["w1"][k] += u * (lags * v - kh) - v * ka + s["kah"][k]
    s["w2"][k] += v * (lags * v - 2 * kh) + s["khh"][k]
    s["moment"][k] += step[0] * (h - m * g) - step[1] * (a - m * f)


@inlined
def _swap(s: np.void, k: int, point: _Prices, far: _Prices, side: float) -> None:
    (u, v), (f, g) = point, far
    s["a"][k] += side * (u - f)
    s["h"][k] += side * (v - g)
    s["aa"][k] += side * (u * u - f * f)
    s["ah"][k] += side * (u * v - f * g)
    s["hh"][k] += side * (v * v - g * g)


@inlined
def _age(s: np.void, k: int, far: _Prices, side: float) -> None:
    m, (f, g) = s["m"][k], far
    s["ka"][k] += side * (s["a"][k] - m * f)
    s["kh"][k] += side * (s["h"][k] - m * g)
    s["kaa"][k] += side * (s["aa"][k] - m * (f * f))
    s["kah"][k] += side * (s["ah"][k] - m * (f * g))
    s["khh"][k] += side * (s["hh"][k] - m * (g * g))


@fused_stage
def _run(lanes: np.ndarray, fars: np.ndarray, y: np.ndarray, first: int, stop: int, side: int) -> None:
    """Indices are unsigned, which spares each a test for counting from the end."""
    s, flat, one = lanes[0], y.reshape(-1), np.uint64(1)
    # Gathered in a pass of their own: a wide load stalls on narrow stores that have only just been made.
    for i in range(first, stop):
        gathered = fars[np.uint64(i - first)]["y"]
        for k in range(_WIDE):
            at = np.uint64(2 * (i - s["back"][k]))
            gathered[k, 0], gathered[k, 1] = flat[at], flat[at + one]
    for i in range(first, stop):
        here, near = np.uint64(2 * i), np.uint64(2 * (i - side))
        asset, hedge = flat[here], flat[here + one]
        step_a, step_h = asset - flat[near], hedge - flat[near + one]
        s["far"] = fars[np.uint64(i - first)]  # in one record, the compiler can see that nothing overlaps
        if side == HEAD:
            for k in range(_WIDE):
                point, far = _centred(s, k, asset, hedge)
                _pair(s, k, point, far, (step_a, step_h))
                _swap(s, k, point, far, 1.0)
                _age(s, k, far, 1.0)
        else:
            for k in range(_WIDE):
                point, far = _centred(s, k, asset, hedge)
                _age(s, k, far, -1.0)
                _swap(s, k, point, far, -1.0)
                _pair(s, k, point, far, (-step_a, -step_h))


@stage
def sweep(
    rungs: np.ndarray, sums: np.ndarray, trails: np.ndarray, y: np.ndarray, points: tuple[int, int], side: int
) -> None:
    """Add these points to the `rungs` (row numbers) at the HEAD, or take them out at the TAIL.

    Each rung's trail holds as many prices as its scale. One whose age has run out is taken afresh.
    """
    if points[0] >= points[1]:  # a grid that was taken again may have fewer points than it had
        return
    lanes, fars = np.zeros(1, _LANES), np.empty(min(_RUN, points[1] - points[0]), _FAR)
    s, table = lanes[0], lanes.view(np.float64).reshape(-1, _WIDE)
    moments = trails.view(np.float64).reshape(len(trails), -1)
    for group in range(0, len(rungs), _WIDE):
        width = min(_WIDE, len(rungs) - group)
        for first in range(points[0], points[1], _RUN):
            stop = min(first + _RUN, points[1])
            for k in range(width):
                rung = rungs[group + k]
                trail = trails[rung]
                expired = trail["age"] >= 64 + 8 * trail["count"]
                if expired:
                    _recentre(trail, y, first, first - 1 if side == HEAD else first, -side)
                if expired or first == points[0]:
                    s["m"][k], s["back"][k] = trail["count"], side * trail["count"]
                    for field in range(_MOMENTS):
                        table[field, k] = moments[rung, field]
                trail["age"] += stop - first
            _run(lanes, fars, y, first, stop, side)
        for k in range(width):
            rung = rungs[group + k]
            for field in range(_MOMENTS):
                moments[rung, field] = table[field, k]
            for column in range(WIDTH):
                sums[rung, column] += side * table[_MOMENTS + column, k]
                table[_MOMENTS + column, k] = 0.0
