"""Whole processes, from start to exit, with warm caches unless a line says otherwise."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import market, megabytes, repeated, report, skipped
from rtvol.base.times import SECOND
from rtvol.sinks.tickfile import write_ticks
from validation.runner import DATA

RTVOL = [sys.executable, "-m", "rtvol"]
# A child's peak memory starts from its parent's, so a small process stands between.
_TIMER = """import os, resource, subprocess, sys, time
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
began = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"""


def cost(command: list[str]) -> list[float]:
    """Its seconds and peak megabytes."""
    return list(map(float, subprocess.check_output([sys.executable, "-c", _TIMER, *map(str, command)]).split()))


def costs(ours: list[str], theirs: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The two commands' times, and their memories, after a run that fills the caches."""
    cost(ours)
    found = repeated(lambda: cost(ours) + cost(theirs))
    return found[::2], found[1::2]


def _script(name: str, *arguments: object) -> list[str]:
    return [sys.executable, str(Path(__file__).with_name(name)), *map(str, arguments)]


def _written(folder: str, rounds: int, symbols: int, gap: int) -> str:
    ticks, path = market(rounds, symbols, gap), f"{folder}/{rounds}-{symbols}.parquet"
    write_ticks((ticks[at : at + 500_000] for at in range(0, len(ticks), 500_000)), path, "parquet")
    return path


_EQUITIES = DATA / "pairs" / "us_equities.parquet"
_THREE_PAIRS = [*RTVOL, "replay", str(_EQUITIES), *"--pair IBM SPY --pair BAC SPY --pair AIG SPY".split()]


def against_pandas() -> None:
    work = "replay of us_equities.parquet / a pandas script"
    if not _EQUITIES.exists():
        return skipped(work, "the real ticks are absent")
    times, memories = costs(_THREE_PAIRS, _script("pandas_beta.py", _EQUITIES))
    report(f"{work}: time", *times, most=1)
    report(f"{work}: memory", *memories, most=1, unit=megabytes)


def first_run() -> None:
    work = "that replay's first run, with nothing compiled / the script"
    if not _EQUITIES.exists():
        return skipped(work, "the real ticks are absent")

    def run() -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as folder:
            ours = cost(["env", f"NUMBA_CACHE_DIR={folder}", *_THREE_PAIRS])
        return ours[0], cost(_script("pandas_beta.py", _EQUITIES))[0]

    report(work, *repeated(run), most=8)


def help_text() -> None:
    times, _ = costs([*RTVOL, "--help"], [sys.executable, "-c", "import numpy"])
    report("`rtvol --help` / importing numpy", *times, most=2)


def thousand_pairs() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = _written(folder, 11 * 120, 1001, SECOND // 2)
        flags = ["--pair", "*", "S0", "--window", "10m", "--every", "2s", "--out", f"{folder}/ours.parquet"]
        times, _ = costs([*RTVOL, "replay", path, *flags], _script("pandas_wide.py", path, f"{folder}/theirs.parquet"))
    report("replay of 1,000 pairs, every 2s / pandas' rolling beta", *times, most=8)


def _book(folder: str, names: int) -> tuple[str, list[str]]:
    """An hour of a tick a second from each name, and the command that gives their portfolio's risk every minute."""
    path, config = _written(folder, 3600, names, SECOND), Path(folder, "book.toml")
    positions = ", ".join(f"S{code} = 100" for code in range(names))
    config.write_text(f"[portfolio]\nmember_pairs = false\npositions = {{ {positions} }}\n")
    return path, [*RTVOL, "replay", path, "--config", str(config), "--risk-out", f"{folder}/risk.jsonl"]


def books() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path, ours = _book(folder, 200)
        times, memories = costs(ours, _script("pandas_cov.py", path))
        report("an hour of a 200-name portfolio / a plain covariance script", *times, most=3)
        report("its memory / 500 MB", memories[0], 500, most=1, unit=megabytes)
        ours = ["taskset", "-c", "0", *_book(folder, 1000)[1]]
        report("an hour of 1,000 names on one core / real time", repeated(lambda: cost(ours))[0], 3600, most=1)


def scaling() -> None:
    with tempfile.TemporaryDirectory() as folder:
        small, longer = (
            [*RTVOL, "replay", _written(folder, rounds, 11, SECOND), "--pair", "*", "S0"] for rounds in (10**5, 10**6)
        )
        times, memories = costs(longer, small)
    report("ten times the ticks (11 million): time", *times, most=11)
    report("ten times the ticks: memory", *memories, unit=megabytes)
