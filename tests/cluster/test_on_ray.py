"""On a local Ray cluster of several nodes. Run by `make test-ray`, which gives it a network of loopback alone."""

import os
import signal
import socket
import time

import polars as pl
import pytest

import rtvol
from rtvol.base.times import DAY
from tests.support.live import until
from tests.support.made import START, finals, pair_ticks, write_csv

pytestmark = [pytest.mark.ray, pytest.mark.timeout(900)]
PAIRS = [("A", "H"), ("B", "G")]
FLAGS = ["--pair", *PAIRS[0], "--pair", *PAIRS[1], "--shards", "2"]


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    # Even with its statistics off, Ray probes cloud metadata addresses.
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "run this with make test-ray"
    (home := tmp_path / "home").mkdir()
    (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    settings = {
        "HOME": home,
        "RAY_USAGE_STATS_ENABLED": 0,
        "RAY_USAGE_STATS_REPORT_URL": "file:///dev/null",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": 0,
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, str(value))
    from ray.cluster_utils import Cluster

    small = {"node_ip_address": "127.0.0.1", "object_store_memory": 100 << 20}
    started = Cluster(initialize_head=True, head_node_args={"num_cpus": 0, "include_dashboard": False, **small})
    for _ in range(2):
        started.add_node(num_cpus=2, **small)
    yield started
    started.shutdown()


def holder(folder):
    """The process that has the folder's lock."""
    inode = str(os.stat(folder / ".lock").st_ino)
    with open("/proc/locks") as locks:
        return next((int(line.split()[4]) for line in locks if line.split()[5].endswith(f":{inode}")), None)


def node_of(cluster, pid):
    with open(f"/proc/{pid}/stat") as file:
        parent = int(file.read().rpartition(")")[2].split()[1])
    return next(node for node in cluster.worker_nodes if node.all_processes["raylet"][0].process.pid == parent)


def test_killing_a_worker_and_then_a_node_changes_no_final_update(cluster, broker, connect, start, tmp_path):
    source = write_csv(tmp_path / "t.csv", *(pair_ticks(6000, 3600, seed, pair) for seed, pair in enumerate(PAIRS)))
    monitor, state = connect(broker), tmp_path / "state"
    driver = start("cluster", "run", "--address", cluster.address, *FLAGS, "--mqtt", broker.url, "--state", state)
    until(
        lambda: all(any(not s["problems"] for s in monitor.on(f"rtvol/status/main-{shard}")) for shard in (0, 1)), 300
    )
    publisher = start("publish", source, "--mqtt", broker.url, "--speed", "90").wait_for("connected")
    time.sleep(5)
    os.kill(first := holder(state / "shard-0"), signal.SIGKILL)
    until(lambda: holder(state / "shard-0") not in (None, first))
    time.sleep(8)
    cluster.remove_node(node_of(cluster, second := holder(state / "shard-1")), allow_graceful=False)
    until(lambda: holder(state / "shard-1") not in (None, second))
    assert publisher.ended() == 0
    *expected, _, _ = rtvol.replay(source, PAIRS)  # the last of each pair waits for more ticks
    until(lambda: len(finals(monitor.updates)) >= len(expected))
    assert finals(monitor.updates) == finals(expected)
    assert driver.stop() == 0 and driver.said.count("ticks read") >= 2


def test_a_backfill_outlives_a_node_and_its_driver(cluster, start, tmp_path):
    days = [
        [pair_ticks(20_000, 86_400, 2 * day + seed, pair, START + day * DAY) for seed, pair in enumerate(PAIRS)]
        for day in range(6)
    ]
    files, out = ([write_csv(tmp_path / f"{day}.csv", *parts) for day, parts in enumerate(days)], tmp_path / "out")
    arguments = ["cluster", "replay", *files, "--address", cluster.address, *FLAGS, "--every", "10s", "--out", out]
    driver = start(*arguments)
    until(lambda: list(out.glob("day=*/*.parquet")), 300)
    assert driver.stop(signal.SIGKILL) == -signal.SIGKILL
    driver, done = start(*arguments), len(list(out.glob("day=*/*.parquet")))
    until(lambda: len(list(out.glob("day=*/*.parquet"))) > done + 1, 300)
    cluster.remove_node(next(iter(cluster.worker_nodes)), allow_graceful=False)
    assert driver.ended() == 0
    found, expected = (
        pl.read_parquet(out / "day=*" / "*.parquet").to_dicts(),
        list(rtvol.replay(files, PAIRS, every="10s")),
    )
    assert finals(found) == finals(expected) and len(found) == len(expected)
