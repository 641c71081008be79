"""Feeds that misbehave, simulated in process. Run: python -m validation.schedules [COUNT]

Each schedule mixes delays, backlogs, wrong stamps, redelivery and restarts over several feeds. No sound tick may be
lost, and once the feeds have recovered the updates must be those of an orderly replay.
"""

import logging
import sys
from collections.abc import Iterator

import numpy as np

from rtvol.base.times import HOUR, MINUTE, SECOND
from rtvol.config.job import job_of
from rtvol.records.table import NUMERIC
from rtvol.risk.pipeline import Pipeline
from rtvol.service import frames
from rtvol.ticks.batch import MARK, Ticks, by_time, joined
from validation.books import START, factor_market
from validation.runner import generator, in_parallel

SPAN, RECOVERED = 30 * MINUTE, 22 * MINUTE  # faults begin by 15 minutes, and last at most 6
OPTIONS = {"pairs": [("S0", "S1"), ("S2", "S1"), ("S3", "S2")], "symbols": ["S0"], "every": "20s", "matrix": "*"}
OPTIONS |= {"windows": ["10m", "next:1h"], "estimators": ["auto", "rv"]}


def _arrivals(ticks: Ticks, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, int]:
    """The rows as sent, when each arrives, and how many are not sound. Each feed keeps its own order."""
    feeds, parts, unsound = rng.integers(0, 3, len(ticks.names)), [], 0
    for feed in np.unique(feeds):
        rows = ticks.rows[feeds[ticks.rows["symbol"]] == feed]
        delay = np.full(len(rows), rng.choice([0, 0, 0, SECOND // 2, 3 * SECOND, 20 * SECOND]))
        arrives = rows["ts"] + np.where(rows["ts"] < START + 18 * MINUTE, delay, 0)
        for _ in range(rng.integers(0, 3)):
            begins = START + rng.integers(MINUTE, 15 * MINUTE)
            arrives = np.where(
                arrives > begins, np.maximum(arrives, begins + rng.integers(SECOND, 6 * MINUTE)), arrives
            )
        arrives = np.maximum.accumulate(arrives)
        for _ in range(rng.integers(0, 4)):
            at = rng.integers(50, len(rows) // 2)
            if rng.random() < 0.5:
                extra = rows[max(at - rng.integers(1, 300), 0) : at]
            else:
                extra = rows[at : at + rng.integers(1, 4)].copy()
                extra["ts"] = np.maximum(extra["ts"], rows["ts"][:at][rows["id"][:at] < 10**9].max())  # not of a repeat
                extra["ts"] += rng.choice([10 * MINUTE, 8 * HOUR, 9000 * HOUR])
                extra["id"] += 10**9
            rows, arrives, unsound = (
                np.insert(rows, at, extra),
                np.insert(arrives, at, [arrives[at]] * len(extra)),
                unsound + len(extra),
            )
        parts.append((rows, arrives))
    arrives = np.concatenate([part[1] for part in parts])
    order = np.argsort(arrives, kind="stable")
    return joined([part[0] for part in parts])[order], arrives[order], unsound


def _batches(rows: np.ndarray, arrives: np.ndarray, names: list[str], rng: np.random.Generator) -> Iterator[Ticks]:
    """Half of the schedules know each batch's arrival time, as a live service does."""
    live = rng.random() < 0.5
    cuts = np.flatnonzero(np.diff(arrives // rng.choice([SECOND, 5 * SECOND]))) + 1
    for part, times in zip(np.split(rows, cuts), np.split(arrives, cuts), strict=True):
        yield Ticks(part, names, marks=np.array([(0, times[-1], 2**62)] * live, MARK))


def _differing(ours: np.ndarray, right: np.ndarray) -> np.ndarray:
    """By column, to 1e-8. An interval's end may lie at zero, so it is judged by the size of the larger end."""
    sizes = np.abs(right)
    for low in (place for place, name in enumerate(NUMERIC) if name.endswith("_lo")):
        sizes[:, low : low + 2] = sizes[:, low : low + 2].max(axis=1, keepdims=True)
    return ~((np.abs(ours - right) <= 1e-8 * sizes + 1e-14) | (np.isnan(ours) & np.isnan(right))).all(axis=0)


def faults_of(number: int) -> list[str]:
    rng, job = generator("schedule", number), job_of(OPTIONS)
    ticks = factor_market(rng, np.full((4, 1), 0.2), np.full(4, 0.1), rng.choice([0.5, 1, 3], 4), SPAN // SECOND)
    ticks.rows["id"] = np.arange(len(ticks))
    orderly = Pipeline(job)
    expected = {one.table.time: one for one in orderly.run([Ticks(by_time(ticks.rows), ticks.names)])}
    (rows, arrives, unsound), pipeline, found = _arrivals(ticks, rng), Pipeline(job), []
    for batch in _batches(rows, arrives, list(ticks.names), rng):
        found += pipeline.feed(batch)
        if rng.random() < 0.003:
            saved, pipeline = frames.decode(b"".join(frames.encode(pipeline.save())))[0], Pipeline(job)
            pipeline.load(saved)
    found += pipeline.finish()
    counts, sound, faults = pipeline.scheduler.prices.counts(), orderly.scheduler.prices.counts(), []
    if (counts.used, counts.read) != (sound.used, sound.read + unsound):
        faults.append(f"{counts}; orderly: {sound}")
    times = [one.table.time for one in found]
    if times != sorted(set(times)) or not {time for time in expected if time > START + MINUTE} <= set(times) <= set(
        expected
    ):
        faults.append("updates were missed, repeated, or published for a time to come")
    for one in (one for one in found if one.table.time >= START + RECOVERED and one.table.time in expected):
        right = expected[one.table.time]
        wrong = _differing(one.table.matrix, right.table.matrix)
        faults += [
            f"{name} differs at {(one.table.time - START) / MINUTE:.1f} minutes" for name in np.array(NUMERIC)[wrong]
        ]
        if not all(
            np.allclose(ours["cov"], its["cov"], 1e-8, 0) for ours, its in zip(one.events, right.events, strict=True)
        ):
            faults.append(f"a matrix differs at {(one.table.time - START) / MINUTE:.1f} minutes")
    return faults[:3]


def _quietly(number: int) -> list[str]:
    logging.getLogger("rtvol").setLevel(logging.ERROR)
    return faults_of(number)


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    failed = {
        number: faults for number, faults in enumerate(in_parallel(_quietly, [(n,) for n in range(count)])) if faults
    }
    for number, faults in failed.items():
        print(f"schedule {number}: {'; '.join(faults)}")
    print(f"{count - len(failed):,} of {count:,} schedules lost no sound tick, and recovered to the orderly updates")
    sys.exit(bool(failed))
