"""Timing, test data, and the lines of the report."""

import time
from collections.abc import Callable

import numpy as np

from rtvol.ticks.batch import Ticks

START = 1_772_461_800 * 10**9


def best_of(times: int, work: Callable[[], object]) -> float:
    """Seconds. The least is taken, as whatever else the machine does can only add."""
    found = []
    for _ in range(times):
        began = time.perf_counter()
        work()
        found.append(time.perf_counter() - began)
    return min(found)


def spelt(seconds: float) -> str:
    return (
        f"{seconds:.2f} s"
        if seconds >= 0.5
        else f"{seconds * 1e3:.3g} ms"
        if seconds >= 1e-3
        else f"{seconds * 1e6:.0f} µs"
    )


def report(work: str, measured: str, ratio: float, target: float | None = None, at_least: bool = True) -> None:
    aim = "" if target is None else f"{'≥' if at_least else '≤'} {target:g}"
    verdict = "" if target is None else "met" if (ratio >= target if at_least else ratio <= target) else "**missed**"
    print(f"| {work} | {measured} | {ratio:,.{0 if ratio >= 20 else 2}f} | {aim} | {verdict} |", flush=True)


def skipped(work: str, why: str) -> None:
    print(f"| {work} | not run: {why} | | | |", flush=True)


def market(rounds: int, symbols: int = 2, gap: int = 10**8, start: int = START) -> Ticks:
    """Noisy, correlated prices of S0, S1, ..., which tick in turn, each once in every `gap` nanoseconds."""
    rng, shape = np.random.default_rng(0), (rounds, symbols)
    y = (rng.normal(0, 1e-5, (rounds, 1)) + rng.normal(0, 5e-6, shape)).cumsum(axis=0) + rng.normal(0, 1e-5, shape)
    places = np.arange(rounds * symbols)
    names = [f"S{code}" for code in range(symbols)]
    return Ticks.of(start + 1 + places * (gap // symbols), places % symbols, 100 * np.exp(y.ravel()), names)
