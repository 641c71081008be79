"""Files as earlier releases wrote them. They are never made anew; test_state.py has format 1's state folder."""

import shutil
from dataclasses import replace
from pathlib import Path

import polars as pl
import pytest

import rtvol
from rtvol.cluster.backfill import Backfill
from rtvol.cluster.shards import shard_jobs
from rtvol.config.job import job_of
from tests.support.made import nearly

STORED = Path(__file__).parents[1] / "service"
DESK = {"pairs": [("*", "H")], "windows": ["5m", "next:1h"], "every": "20s", "estimators": ["auto", "siml"]}
DESK |= {"matrix": "*", "portfolio": {"positions": {"A": 1, "B": 2}, "hedge": "H", "horizon": "1m"}}
DESK |= {"alerts": [{"name": "busy", "field": "n", "above": 30, "window": "5m"}]}
CLUSTER = {"pairs": [("A", "H"), ("B", "G")], "windows": ["2h"], "every": "1h"}


def test_format_2s_state_carries_on_as_its_recording_does(tmp_path):
    """The state, checkpoints and journal, is of a service that was killed after the first 900 of these ticks."""
    shutil.unpack_archive(STORED / "format-2" / "state.zip", tmp_path)
    lines = (recording := STORED / "format-2" / "recording.jsonl").read_text().splitlines()[1:]
    with rtvol.Engine(**DESK, state=tmp_path) as engine:
        assert engine.counts.read == 900
        updates = engine.push(f"[{','.join(lines[900:])}]") + engine.flush()
    replay = rtvol.replay(recording, **DESK)
    assert [nearly(one.to_dict(), 1e-8) for one in updates] == [one.to_dict() for one in replay][-len(updates) :]
    assert engine.events[-1]["var"] == pytest.approx(replay.events[-1]["var"]) and len(updates) > 50
    assert engine.events[-1]["scored"] == replay.events[-1]["scored"] > 10 and engine.counts == replay.counts


@pytest.mark.parametrize("version", [1, 2])
def test_a_clusters_placement_and_a_backfill_that_was_stopped_after_a_day(tmp_path, version):
    shutil.copytree(STORED / f"format-{version}" / "cluster", tmp_path, dirs_exist_ok=True)
    job = job_of(CLUSTER | {"files": [ticks := STORED / "format-1" / "cluster" / "ticks.csv.gz"]})
    turned = replace(job, settings=replace(job.settings, pairs=job.settings.pairs[::-1]))
    assert [one.settings.pairs for one in shard_jobs(turned, tmp_path)] == [(pair,) for pair in CLUSTER["pairs"]]
    backfill = Backfill.plan(job, tmp_path)
    _, last = backfill.days([backfill.split(0)])
    for shard in (0, 1):
        backfill.replay_day(shard, last, True)
    found = pl.read_parquet(tmp_path / "day=*" / "*.parquet").sort("time", "asset")["hedge_ratio"].to_list()
    assert found == pytest.approx([one.hedge_ratio for one in rtvol.replay(ticks, **CLUSTER)][-len(found) :])
    assert len(found) >= 4
