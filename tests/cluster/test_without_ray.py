"""Sharding, and the backfill's tasks called directly."""

import numpy as np
import polars as pl
import pytest

import rtvol
from rtvol import RtvolError
from rtvol.base.times import DAY, HOUR, SECOND
from rtvol.cluster.backfill import Backfill
from rtvol.cluster.shards import divide, shard_jobs
from rtvol.config.job import job_of
from rtvol.risk.pipeline import Pipeline
from rtvol.ticks.batch import Ticks, by_time, joined
from rtvol.ticks.recording import Recorder
from tests.support.made import START, finals, pair_ticks, write_csv


def test_shared_legs_stay_together_and_the_load_is_even():
    pairs = [(f"{hedge}{i}", hedge) for i in range(10) for hedge in "ABCD"] + [("A0", "A1"), ("B3", None)]
    shards = divide(pairs, 4)
    assert sorted(map(len, shards)) == [10, 10, 11, 11] and all(
        len({pair[0][0] for pair in shard}) == 1 for shard in shards
    )
    assert [len(shard) for shard in divide([(f"S{i}", "SPY") for i in range(100)], 4)] == [25] * 4


def test_each_shard_gets_its_own_topics_state_and_rules_and_keeps_its_pairs(tmp_path):
    given = {
        "pairs": [["a/1", "H"], ["B", "G"]],
        "multipliers": {"G": 5},
        "alerts": [{"name": "r", "stale": True, "asset": "B"}],
    }
    given["mqtt"] = "mqtt://127.0.0.1"
    first, second = shard_jobs(job_of(given), tmp_path)
    assert first.feeds[0].topics == ("ticks/a%2F1", "ticks/H") and first.serving.state != second.serving.state
    ticks = Ticks.of(START + np.arange(200) * SECOND, np.arange(200) % 2, np.ones(200), ["H", "G"])
    alerts = [[e["asset"] for output in Pipeline(job).feed(ticks) for e in output.events] for job in (first, second)]
    assert alerts == [[], ["B"]]
    after = shard_jobs(job_of(given | {"pairs": [["C", "G"], ["B", "G"], ["D", "E"], ["a/1", "H"]]}), tmp_path)
    assert [own.settings.pairs for own in after] == [(("a/1", "H"), ("D", "E")), (("B", "G"), ("C", "G"))]


def run_tasks(job, skip_last=False):
    days = job.days([job.split(group) for group in range(len(job.groups))])
    return [
        job.replay_day(shard, day, day == days[-1])
        for day in days[: -1 if skip_last else None]
        for shard in range(len(job.shards))
    ]


@pytest.mark.parametrize("as_recording", [False, True])
@pytest.mark.parametrize("more", [{}, {"hours": "20:00-03:00", "tz": "UTC", "sample": "10s"}])
def test_a_backfill_that_is_stopped_and_taken_up_equals_a_single_replay(tmp_path, as_recording, more):
    """The pairs trade over different spans, cross midnight, and leave a gap of days."""
    spans = [
        ("AH", START, 12),
        ("BG", START + 3 * HOUR, 14),
        ("AH", START + 3 * DAY + 7 * HOUR, 2),
        ("BG", START + 3 * DAY + 6 * HOUR, 1),
    ]
    parts = [
        pair_ticks(200 * hours, 3600 * hours, seed, names, start) for seed, (names, start, hours) in enumerate(spans)
    ]
    (folder := tmp_path / "in").mkdir()
    if as_recording:
        for part in parts[1::2]:
            part.rows["symbol"] += 2
        rows = by_time(joined([part.rows for part in parts]))
        recorder = Recorder(folder, ["feed"])
        recorder.write(
            Ticks(rows[np.argsort(rows["ts"] + np.random.default_rng(0).integers(0, 9 * SECOND, len(rows)))], "AHBG")
        )
        recorder.close()
    else:
        for place, part in enumerate(parts):
            write_csv(folder / f"{place}.csv", part)
    options = {
        "pairs": [("A", "H"), ("B", "G")],
        "windows": ["2h", "session", "next:1h"],
        "every": "10m",
        "estimators": ["auto", "siml"],
        **more,
    }
    (out := tmp_path / "out").mkdir()
    job = Backfill.plan(job_of(options | {"files": [folder]}), out)
    assert job.begin() and run_tasks(job, skip_last=True) and job.begin() and run_tasks(job)
    job.end()
    found, expected = (pl.read_parquet(out / "day=*" / "*.parquet").to_dicts(), list(rtvol.replay(folder, **options)))
    assert finals(found) == finals(expected) and len(found) == len(expected) > 400
    assert {time[:10] for time in pl.read_parquet(out / "day=2026-03-03" / "*.parquet")["time"]} == {"2026-03-03"}
    assert not job.begin()
    with pytest.raises(RtvolError, match="other files or settings"):
        Backfill.plan(job_of(options | {"files": [folder], "every": "5m"}), out).begin()
