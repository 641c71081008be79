"""The literal formulas: the plain twins that the compiled kernels are tested against."""

import numpy as np


def lagged(y, K):
    return (y[K:] - y[:-K]).T @ (y[K:] - y[:-K])


def on_scales(y, scales):
    n, K = len(y) - 1, np.array(scales, float)
    terms = n - K + 1
    alpha, beta = np.linalg.solve([[terms.sum(), terms @ K], [terms @ K, terms @ K**2]], [0, n])
    return sum((alpha + beta * k) * lagged(y, k) for k in scales)


def siml(y, m):
    n, returns = len(y) - 1, np.diff(y, axis=0)
    places = np.pi * (np.arange(n) + 0.5) / (2 * n + 1)
    z = np.array([np.cos((2 * k - 1) * places) @ returns for k in range(1, m + 1)]) * np.sqrt(2 * n / (n + 0.5))
    return z.T @ z / m


def literal(estimator, y, bandwidth):
    name = estimator.partition(":")[0]
    if name == "siml":
        return siml(y, bandwidth)
    if name == "rv":
        return lagged(y, 1)
    return on_scales(y, [1, bandwidth] if name == "tsrv" else range(1, bandwidth + 1))


def refresh(rows, names):
    """Refresh times and log prices from (ts, symbol, price) in time order, one tick at a time."""
    times, points, last, fresh = [], [], {}, set()
    for place, (ts, symbol, price) in enumerate(rows):
        if symbol in names:
            last[symbol] = np.log(price)
            fresh.add(symbol)
        if len(fresh) == len(set(names)) and (place + 1 == len(rows) or rows[place + 1][0] > ts):
            times.append(ts)
            points.append([last[name] for name in names])
            fresh = set()
    return np.array(times), np.array(points)


def hayashi_yoshida(s, x, t, y):
    return sum(
        (x[i + 1] - x[i]) * (y[j + 1] - y[j])
        for i in range(len(s) - 1)
        for j in range(len(t) - 1)
        if s[i] < t[j + 1] and t[j] < s[i + 1]
    )
