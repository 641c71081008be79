"""Rolling lag sums for eight rungs at once, laid out so that the compiler gives each a SIMD lane.

The arithmetic is that of `lagsums.add_points`. At a window's head a point is paired with the M before it
and then joins them. At its tail a point leaves the M that it was among, and is paired with the M after it.
"""

import numpy as np

from rtvol.estimators.lagsums import TRAIL, WIDTH, lifetime, recentre
from rtvol.jit import fused_kernel, inlined, kernel

HEAD, TAIL = 1, -1
_WIDE = 8
_RUN = 128  # points between looks at whether a rung needs a new centre
# A trail's moments come first, and then a rung's sums, each in its own order.
_TRAIL = [name for name in TRAIL.names or () if TRAIL[name].kind == "f"]
_MOMENTS = len(_TRAIL)
_FLOATS = [*_TRAIL, "p0", "p1", "p2", "w0", "w1", "w2", "moment", "m", "far_a", "far_h"]
_LANES = np.dtype([*((name, "f8", _WIDE) for name in _FLOATS), ("back", "i8", _WIDE)])


@inlined
def _pair(s: np.void, k: int, u: float, v: float, step_a: float, step_h: float) -> None:
    m, a, h, ka, kh = s["m"][k], s["a"][k], s["h"][k], s["ka"][k], s["kh"][k]
    lags = m * (m + 1) / 2
    s["p0"][k] += u * (m * u - 2 * a) + s["aa"][k]
    s["p1"][k] += u * (m * v - h) - v * a + s["ah"][k]
    s["p2"][k] += v * (m * v - 2 * h) + s["hh"][k]
    s["w0"][k] += u * (lags * u - 2 * ka) + s["kaa"][k]
    s["w1"][k] += u * (lags * v - kh) - v * ka + s["kah"][k]
    s["w2"][k] += v * (lags * v - 2 * kh) + s["khh"][k]
    s["moment"][k] += step_a * (h - m * s["far_h"][k]) - step_h * (a - m * s["far_a"][k])


@inlined
def _swap(s: np.void, k: int, u: float, v: float, side: float) -> None:
    f, g = s["far_a"][k], s["far_h"][k]
    s["a"][k] += side * (u - f)
    s["h"][k] += side * (v - g)
    s["aa"][k] += side * (u * u - f * f)
    s["ah"][k] += side * (u * v - f * g)
    s["hh"][k] += side * (v * v - g * g)


@inlined
def _age(s: np.void, k: int, side: float) -> None:
    m, f, g = s["m"][k], s["far_a"][k], s["far_h"][k]
    s["ka"][k] += side * (s["a"][k] - m * f)
    s["kh"][k] += side * (s["h"][k] - m * g)
    s["kaa"][k] += side * (s["aa"][k] - m * (f * f))
    s["kah"][k] += side * (s["ah"][k] - m * (f * g))
    s["khh"][k] += side * (s["hh"][k] - m * (g * g))


@fused_kernel
def _run(lanes: np.ndarray, y: np.ndarray, first: int, stop: int, side: int) -> None:
    s, flat = lanes[0], y.reshape(-1)
    for i in range(first, stop):
        here, near = np.uint64(2 * i), np.uint64(2 * (i - side))
        asset, hedge = flat[here], flat[here + np.uint64(1)]
        step_a, step_h = asset - flat[near], hedge - flat[near + np.uint64(1)]
        for k in range(_WIDE):
            far = np.uint64(2 * (i - s["back"][k]))
            s["far_a"][k], s["far_h"][k] = (flat[far] - s["centre_a"][k], flat[far + np.uint64(1)] - s["centre_h"][k])
        if side == HEAD:
            for k in range(_WIDE):
                u, v = asset - s["centre_a"][k], hedge - s["centre_h"][k]
                _pair(s, k, u, v, step_a, step_h)
                _swap(s, k, u, v, 1.0)
                _age(s, k, 1.0)
        else:
            for k in range(_WIDE):
                u, v = asset - s["centre_a"][k], hedge - s["centre_h"][k]
                _age(s, k, -1.0)
                _swap(s, k, u, v, -1.0)
                _pair(s, k, u, v, -step_a, -step_h)


@kernel
def sweep(
    rungs: np.ndarray, sums: np.ndarray, trails: np.ndarray, y: np.ndarray, points: tuple[int, int], side: int
) -> None:
    """Add these points to the `rungs` (row numbers) at the HEAD, or take them out at the TAIL.

    Each rung's trail holds as many prices as its scale. One whose age has run out is taken afresh.
    """
    if points[0] == points[1]:
        return
    lanes = np.zeros(1, _LANES)
    s, table, moments = (
        lanes[0],
        lanes.view(np.float64).reshape(-1, _WIDE),
        trails.view(np.float64).reshape(len(trails), -1),
    )
    for group in range(0, len(rungs), _WIDE):
        width = min(_WIDE, len(rungs) - group)
        for first in range(points[0], points[1], _RUN):
            stop = min(first + _RUN, points[1])
            for k in range(width):
                rung = rungs[group + k]
                trail = trails[rung]
                expired = trail["age"] >= lifetime(trail["count"])
                if expired:
                    recentre(trail, y, first, first - 1 if side == HEAD else first, -side)
                if expired or first == points[0]:
                    s["m"][k], s["back"][k] = trail["count"], side * trail["count"]
                    for field in range(_MOMENTS):
                        table[field, k] = moments[rung, field]
                trail["age"] += stop - first
            _run(lanes, y, first, stop, side)
        for k in range(width):
            rung = rungs[group + k]
            for field in range(_MOMENTS):
                moments[rung, field] = table[field, k]
            for column in range(WIDTH):
                sums[rung, column] += side * table[_MOMENTS + column, k]
                table[_MOMENTS + column, k] = 0.0
