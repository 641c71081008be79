"""The cost of one update, and of one tick."""

import math
from collections import deque
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial

import numpy as np

import rtvol
from benchmarks.measure import RUNS, market, rate, repeated, report, seconds_of, skipped
from rtvol.ticks.batch import Ticks

PAIR = [("S1", "S0")]
_NEW_POINTS, _UPDATES = 10, 1000


def updater(estimator: str, n: int, window: str | None = None) -> Callable[[], float]:
    """Each call times the whole engine's update with ten new points in a full window: ticks in, Update out."""
    ticks = market(n + (RUNS + 1) * _NEW_POINTS * _UPDATES)
    engine = rtvol.Engine(PAIR, windows=[window or n / 10], every="1s", estimators=[estimator], lateness=0)
    for at in range(0, 2 * n, 100_000):
        engine.push(ticks[at : min(at + 100_000, 2 * n)])
    parts = iter(np.split(ticks.rows[2 * n :], RUNS + 1))

    def one_update() -> float:
        return seconds_of(lambda: engine.push(Ticks(next(parts), ticks.names))) / _UPDATES

    one_update()
    return one_update


def in_turns(*timers: Callable[[], float]) -> np.ndarray:
    return repeated(lambda: [timer() for timer in timers])


def direct_siml(y: np.ndarray) -> np.ndarray:
    n, m = len(y) - 1, int((len(y) - 1) ** 0.45)
    z = np.cos(np.outer(2 * np.arange(m) + 1, np.pi * (np.arange(n) + 0.5) / (2 * n + 1))) @ np.diff(y, axis=0)
    return z.T @ z * (2 * n / (n + 0.5) / m)


def direct_msrv(y: np.ndarray) -> np.ndarray:
    n, legs, total = len(y) - 1, np.ascontiguousarray(y.T), np.zeros((2, 2))
    scales = np.arange(1, round(math.sqrt(n)) + 1)
    terms = n - scales + 1.0
    alpha, beta = np.linalg.solve([[terms.sum(), terms @ scales], [terms @ scales, terms @ scales**2]], [0, n])
    for scale in scales:
        asset, hedge = legs[:, scale:] - legs[:, :-scale]
        cross = asset @ hedge
        total += (alpha + beta * scale) * np.array([[asset @ asset, cross], [cross, hedge @ hedge]])
    return total


def updates() -> None:
    y = np.log(market(20_001).rows["price"]).reshape(-1, 2)
    for estimator, direct, least in (("siml", direct_siml, 20), ("msrv", direct_msrv, 20), ("auto", direct_msrv, 30)):
        found = in_turns(partial(seconds_of, partial(direct, y)), updater(estimator, 20_000))
        report(f"`{estimator}` update at n = 20,000: direct form / ours", *found, least)
    _against_hfhd()
    found = in_turns(updater("auto", 36_000, "next:1h"), updater("auto", 36_000))
    report("an update of `next:1h` / of `1h`", *found, most=2)


def long_windows() -> None:
    for estimator, most in (("msrv", 2), ("auto", 2), ("siml", 30)):
        found = in_turns(updater(estimator, 1_000_000), updater(estimator, 10_000))
        report(f"`{estimator}` update: n = 1,000,000 / n = 10,000", *found, most=most)


def _against_hfhd() -> None:
    work = "`auto` update at n = 20,000: hfhd's `msrc` / ours"
    try:
        import pandas as pd
        from hfhd import hf

        rows = market(20_001).rows
        legs = [pd.Series(np.log(rows["price"][leg::2]), pd.to_datetime(rows["ts"][leg::2])) for leg in (0, 1)]
        # Its default, pairwise form fails under numpy 2.
        (theirs := partial(seconds_of, lambda: hf.msrc(legs, M=141, N=0, pairwise=False)))()
    except Exception as error:
        return skipped(work, f"{type(error).__name__}: {str(error).splitlines()[0]}")
    report(work, *in_turns(theirs, updater("auto", 20_000)), 500)


def throughput() -> None:
    ticks, work = market(2_000_000, gap=10**7), "ticks a second: ours / csp's plain rolling covariance"

    def run() -> None:
        engine = rtvol.Engine(PAIR)
        deque((engine.push(ticks[at : at + 65_536]) for at in range(0, len(ticks), 65_536)), maxlen=0)

    try:
        theirs = _csp_run(ticks)
    except ImportError:
        return skipped(work, "csp is not installed")
    run()
    report(work, *len(ticks) / in_turns(partial(seconds_of, run), partial(seconds_of, theirs)), 1.2, unit=rate)


def _csp_run(ticks: Ticks) -> Callable[[], object]:
    """It is handed returns, so it takes no logs and does no cleaning."""
    import csp
    from csp import stats

    legs = [
        (ticks.rows["ts"][2 + leg :: 2].astype("M8[ns]"), np.diff(np.log(ticks.rows["price"][leg::2])))
        for leg in (0, 1)
    ]

    @csp.graph
    def graph() -> None:
        hedge, asset = (csp.curve(float, leg) for leg in legs)
        minutes = csp.timer(timedelta(minutes=1))
        csp.add_graph_output("cov", stats.cov(asset, csp.sample(asset, hedge), timedelta(hours=1), trigger=minutes))

    start, end = (datetime(1970, 1, 1) + timedelta(seconds=int(ts) // 10**9) for ts in ticks.rows["ts"][[0, -1]])
    return lambda: csp.run(graph, starttime=start, endtime=end)["cov"][-1]
