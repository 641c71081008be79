"""The cost of one update, and of one tick."""

import math
import time
from collections import deque
from datetime import datetime, timedelta
from functools import cache, partial

import numpy as np

import rtvol
from benchmarks.measure import START, best_of, market, report, skipped, spelt
from rtvol.ticks.batch import Ticks

PAIR = [("S1", "S0")]
_NEW_POINTS, _UPDATES = 10, 300


@cache
def one_update(estimator: str, n: int) -> float:
    """The whole engine's time for an update with ten new points in a full window: ticks in, Update out."""
    ticks = market(n + 6 * _NEW_POINTS * _UPDATES)
    engine = rtvol.Engine(PAIR, windows=[n / 10], every="1s", estimators=[estimator], lateness=0)
    # Filling the window by the second would take longer than the measurement.
    engine._scheduler.settings.every = 10**9 * (n // 10)
    engine.push(ticks[:2])
    engine._scheduler.settings.every, engine._scheduler._due = 10**9, START + n * 10**8
    engine.push(ticks[2 : 2 * n])
    parts = iter(np.split(ticks.rows[2 * n :], 6))
    return best_of(6, lambda: engine.push(Ticks(next(parts), ticks.names))) / _UPDATES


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
    for n, target in ((20_000, 20), (200_000, 50)):
        y = np.log(market(n + 1).rows["price"]).reshape(-1, 2)
        for estimator, direct in (("siml", direct_siml), ("msrv", direct_msrv), ("auto", direct_msrv)):
            ours, theirs = one_update(estimator, n), best_of(3, partial(direct, y))
            aim = target if estimator != "auto" else 30 if n == 20_000 else None
            report(
                f"`{estimator}` update at n = {n:,}: direct form / ours",
                f"{spelt(theirs)} / {spelt(ours)}",
                theirs / ours,
                aim,
            )
    _against_hfhd()
    for estimator, target in (("msrv", 2), ("auto", 2), ("siml", 30)):
        large, small = one_update(estimator, 1_000_000), one_update(estimator, 10_000)
        report(
            f"`{estimator}` update: n = 1,000,000 / n = 10,000",
            f"{spelt(large)} / {spelt(small)}",
            large / small,
            target,
            False,
        )


def _against_hfhd() -> None:
    work = "`auto` update at n = 20,000: hfhd's `msrc` / ours"
    try:
        import pandas as pd
        from hfhd import hf

        rows = market(20_001).rows
        legs = [pd.Series(np.log(rows["price"][leg::2]), pd.to_datetime(rows["ts"][leg::2])) for leg in (0, 1)]
        # Its default, pairwise form fails under numpy 2.
        theirs = best_of(4, lambda: hf.msrc(legs, M=141, N=0, pairwise=False))
    except Exception as error:
        return skipped(work, f"{type(error).__name__}: {str(error).splitlines()[0]}")
    ours = one_update("auto", 20_000)
    report(work, f"{spelt(theirs)} / {spelt(ours)}", theirs / ours, 200)


def throughput() -> None:
    ticks = market(2_000_000, gap=10**7)

    def run(estimator: str) -> None:
        engine = rtvol.Engine(PAIR, estimators=[estimator])
        deque((engine.push(ticks[at : at + 65_536]) for at in range(0, len(ticks), 65_536)), maxlen=0)

    ours, plain = (len(ticks) / best_of(3, partial(run, estimator)) for estimator in ("auto", "rv"))
    report("ticks a second through the engine / 2 million", f"{ours / 1e6:.2f} million", ours / 2e6, 1)
    work = "ticks a second: ours / csp's plain rolling covariance"
    try:
        theirs = len(ticks) / _csp_seconds(ticks)
    except ImportError:
        return skipped(work, "csp is not installed")
    report(work, f"{ours / 1e6:.2f} / {theirs / 1e6:.2f} million", ours / theirs, 1)
    report(
        "the same with `rv`, our plain covariance", f"{plain / 1e6:.2f} / {theirs / 1e6:.2f} million", plain / theirs
    )


def _csp_seconds(ticks: Ticks) -> float:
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
    found = []
    for _ in range(3):
        began = time.perf_counter()
        assert csp.run(graph, starttime=start, endtime=end)["cov"]
        found.append(time.perf_counter() - began)
    return min(found)
