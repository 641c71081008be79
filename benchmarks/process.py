"""Whole processes, from start to exit, with warm caches."""

import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import market, report, skipped, spelt
from rtvol.sinks.tickfile import write_ticks
from validation.runner import DATA

RTVOL = [sys.executable, "-m", "rtvol"]
# A child's peak memory starts from its parent's, so a small process stands between.
_TIMER = """import os, resource, subprocess, sys, time
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
began = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"""


def costs(*commands: list[str], times: int = 7) -> list[tuple[float, float]]:
    """Each command's least seconds and peak megabytes, taking turns."""
    runs = [
        [subprocess.check_output([sys.executable, "-c", _TIMER, *command]).split() for command in commands]
        for _ in range(times)
    ]
    return [
        (min(float(run[i][0]) for run in runs), min(float(run[i][1]) for run in runs)) for i in range(len(commands))
    ]


def against_pandas() -> None:
    path, work = DATA / "pairs" / "us_equities.parquet", "replay of us_equities.parquet / a pandas script"
    if not path.exists():
        return skipped(work, "the real ticks are absent")
    pairs = [word for name in ("IBM", "BAC", "AIG") for word in ("--pair", name, "SPY")]
    ours, theirs = costs(
        [*RTVOL, "replay", str(path), *pairs],
        [sys.executable, str(Path(__file__).with_name("pandas_beta.py")), str(path)],
    )
    report(f"{work}: time", f"{spelt(ours[0])} / {spelt(theirs[0])}", ours[0] / theirs[0], 1.5, False)
    report(f"{work}: memory", f"{ours[1]:.0f} MB / {theirs[1]:.0f} MB", ours[1] / theirs[1], 1, False)


def help_text() -> None:
    (ours, _), (theirs, _) = costs([*RTVOL, "--help"], [sys.executable, "-c", "import numpy"])
    report("`rtvol --help` / importing numpy", f"{spelt(ours)} / {spelt(theirs)}", ours / theirs, 2, False)


def scaling() -> None:
    with tempfile.TemporaryDirectory() as folder:

        def replay(rounds: int, pairs: int) -> list[str]:
            ticks, path = market(rounds, pairs + 1, 10**9), f"{folder}/{rounds}-{pairs}.parquet"
            write_ticks((ticks[at : at + 500_000] for at in range(0, len(ticks), 500_000)), path, "parquet")
            return [*RTVOL, "replay", path, *(word for i in range(pairs) for word in ("--pair", f"S{i + 1}", "S0"))]

        small, longer, wider = costs(replay(200_000, 10), replay(2_000_000, 10), replay(200_000, 100), times=2)
    report(
        "ten times the ticks (22 million): time",
        f"{spelt(longer[0])} / {spelt(small[0])}",
        longer[0] / small[0],
        11,
        False,
    )
    report("ten times the ticks: memory", f"{longer[1]:.0f} MB / {small[1]:.0f} MB", longer[1] / small[1])
    report("ten times the pairs (100): time", f"{spelt(wider[0])} / {spelt(small[0])}", wider[0] / small[0], 11, False)
