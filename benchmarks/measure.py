"""Timing, test data, and the lines of the report."""

import os
import time
from collections.abc import Callable, Sequence

import numpy as np

from rtvol.ticks.batch import Ticks

START = 1_772_461_800 * 10**9
RUNS = int(os.environ.get("RTVOL_BENCH_RUNS", 5))


def seconds_of(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def repeated(run: Callable[[], Sequence[float]]) -> np.ndarray:
    """A row for each figure that `run` gives, and a column for each run. Baselines so take turns with our own work."""
    return np.array([run() for _ in range(RUNS)], float).T


def spelt(seconds: float) -> str:
    return (
        f"{seconds:.2f} s"
        if seconds >= 0.5
        else f"{seconds * 1e3:.3g} ms"
        if seconds >= 1e-3
        else f"{seconds * 1e6:.0f} µs"
    )


def rate(ticks: float) -> str:
    return f"{ticks / 1e6:.1f} million" if ticks >= 1e6 else f"{ticks:,.0f}"


def megabytes(size: float) -> str:
    return f"{size:.0f} MB"


def report(
    work: str,
    top: np.ndarray,
    bottom: np.ndarray | float,
    least: float | None = None,
    most: float | None = None,
    unit: Callable[[float], str] = spelt,
) -> None:
    """The median of the runs' ratios, with their range. The target is its `least` or its `most`."""
    ratios = top / bottom
    middle = float(np.median(ratios))
    ratio = "{} ({} to {})".format(*(f"{x:,.{0 if middle >= 20 else 2}f}" for x in (middle, min(ratios), max(ratios))))
    aim = f"≥ {least:g}" if least else f"≤ {most:g}" if most else ""
    missed = middle < least if least else most and middle > most
    measured = f"{unit(float(np.median(top)))} / {unit(float(np.median(bottom)))}"
    print(f"| {work} | {measured} | {ratio} | {f'**{aim}, missed**' if missed else aim} |", flush=True)


def skipped(work: str, why: str) -> None:
    print(f"| {work} | not run: {why} | | |", flush=True)


def market(rounds: int, symbols: int = 2, gap: int = 10**8, start: int = START) -> Ticks:
    """Noisy, correlated prices of S0, S1, ..., which tick in turn, each once in every `gap` nanoseconds."""
    rng, shape = np.random.default_rng(0), (rounds, symbols)
    y = (rng.normal(0, 1e-5, (rounds, 1)) + rng.normal(0, 5e-6, shape)).cumsum(axis=0) + rng.normal(0, 1e-5, shape)
    places = np.arange(rounds * symbols)
    names = [f"S{code}" for code in range(symbols)]
    return Ticks.of(start + 1 + places * (gap // symbols), places % symbols, 100 * np.exp(y.ravel()), names)
