"""Crashes, floods and long runs. `make test-long` runs the full-size ones, and prints what it measured."""

import random
import signal
import time
from contextlib import closing

import numpy as np
import orjson
import paho.mqtt.client as mqtt
import pytest

import rtvol
from rtvol.config.job import job_of
from rtvol.risk.pipeline import Pipeline
from rtvol.service.outlets import Outlets
from rtvol.service.store import Store
from rtvol.service.worker import Worker
from rtvol.ticks.batch import Ticks
from tests.support.live import until
from tests.support.made import START, as_dicts, finals, nearly, needs_data, pair_ticks, write_csv
from validation.runner import DATA

long = [pytest.mark.long, pytest.mark.timeout(1800)]


@pytest.mark.parametrize(
    "real, kills, restarts",
    [(False, 2, 1), pytest.param(True, 20, 5, marks=[*long, needs_data])],
    ids=["short", "full"],
)
def test_kills_and_broker_restarts_change_no_final_update(new_broker, connect, start, tmp_path, real, kills, restarts):
    source = (
        DATA / "pairs" / "btc_three_venues.parquet" if real else write_csv(tmp_path / "t.csv", pair_ticks(8000, 86_400))
    )
    pair, rng, broker = ["HYPERLIQUID", "BINANCE"] if real else ["A", "H"], random.Random(0), new_broker().start()
    flags = [
        "run",
        "--mqtt",
        broker.url,
        "--pair",
        *pair,
        *"--estimator auto --estimator siml".split(),
        "--state",
        tmp_path / "s",
    ]
    monitor, speed = connect(broker), 86_400 / (4.5 * (kills + restarts))
    service = start(*flags).wait_for("connected")
    publisher = start("publish", source, "--mqtt", broker.url, "--speed", speed).wait_for("connected")
    for event in rng.sample(["kill"] * kills + ["restart"] * restarts, kills + restarts):
        time.sleep(rng.uniform(0.3, 4))
        if event == "kill":
            service.stop(signal.SIGKILL)
            service = start(*flags)
        else:
            broker.stop()
            broker.start()
    assert publisher.ended() == 0
    *expected, _, _ = rtvol.replay(source, [pair], estimators=["auto", "siml"])  # the last two wait for more ticks
    until(lambda: len(finals(monitor.updates)) >= len(expected))
    assert finals(monitor.updates) == finals(expected)
    counts = monitor.until_read(209_584 if real else 1)
    print(f"\n{len(expected):,} final updates equal; {sum(u['final'] for u in monitor.updates):,} delivered; {counts}")


@pytest.mark.long
def test_kills_with_a_leg_on_each_of_two_brokers(new_broker, connect, start, tmp_path):
    """Ticks come at the wall clock's pace, so that each restart finds a backlog on both."""
    brokers, rng = [new_broker().start() for _ in "AH"], random.Random(0)
    clients = dict(zip("AH", map(connect, brokers), strict=True))
    (config := tmp_path / "c.toml").write_text(f'every = "1s"\nwindow = "20s"\n[[feeds]]\nurl = "{brokers[1].url}"\n')
    flags = ["run", "--config", config, "--mqtt", brokers[0].url, "--pair", "A", "H", "--state", tmp_path / "s"]
    service = start(*flags).wait_for("connected", 2)
    ticks, kills, kill_at = as_dicts(pair_ticks(4000, 80, start=time.time_ns())), 0, time.monotonic() + 3
    for one in ticks:
        time.sleep(max(one["ts"] - time.time_ns(), 0) / 1e9)
        clients[one["symbol"]]._client.publish("ticks/all", orjson.dumps(one), 1)
        if time.monotonic() > kill_at:
            service.process.kill()
            service.process.wait()
            service, kills, kill_at = start(*flags), kills + 1, time.monotonic() + rng.uniform(1, 9)
    counts, expected = (
        clients["A"].until_read(len(ticks)),
        rtvol.Engine([("A", "H")], every="1s", windows="20s").push(ticks),
    )
    until(lambda: len(finals(clients["A"].updates)) >= len(expected))
    found = [{key: value for key, value in row if key != "caution"} for row in sorted(finals(clients["A"].updates))]
    assert counts["dropped"] == {} and found == [
        nearly({key: getattr(u, key) for key in found[0]}, 1e-8) for u in expected
    ]
    print(f"\n{len(expected):,} final updates equal after {kills} kills; {counts}")


@pytest.mark.long
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("qos", [0, 1])
def test_a_flood_is_bounded_and_accounted_for(broker, connect, start, qos, seconds=60):
    """The estimator reads its whole window at each update, which makes the engine the narrow place."""
    monitor, per_second = connect(broker, "rtvol/status/#"), 250_000
    flags = ["--symbol", "A", "--estimator", "mle", "--window", "2s", "--every", "100ms", "--quiet"]
    service = start("run", "--mqtt", broker.url, *flags).wait_for("connected")
    sender = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    sender.connect("127.0.0.1", broker.port)
    sender.loop_start()
    prices, sent, sizes, began = (
        (100 + np.random.default_rng(0).normal(0, 0.001, 1000)).tolist(),
        0,
        [],
        time.monotonic(),
    )
    while sent < per_second * seconds:
        message = [{"ts": START + (sent + i) * 10**6, "price": price} for i, price in enumerate(prices)]
        sender.publish("ticks/A", orjson.dumps(message), qos).wait_for_publish()
        sent += len(message)
        sizes.append(service.memory_mb())
        time.sleep(max(began + sent / per_second - time.monotonic(), 0))
    took, taken = time.monotonic() - began, monitor.status["counts"]["used"]
    until(lambda: any(status["overloaded"] for status in monitor.on("rtvol/status")))
    counts = monitor.until_read(sent, 1500)
    sender.disconnect()
    sizes.append(service.memory_mb())
    print(
        f"\nQoS {qos}: {sent / took:,.0f} ticks a second against {taken / took:,.0f}; "
        f"{sizes[0]:.0f} MB, at most {max(sizes):.0f}; {counts}"
    )
    assert counts["used"] + counts["waiting"] + counts["dropped"].get("overload", 0) == sent
    assert (
        ("overload" in counts["dropped"]) == (qos == 0) and "overloaded" in service.said and "lost" not in service.said
    )
    assert max(sizes) < sizes[0] + 200


def steady(part, count=1_000_000, gap=10**6):
    numbers = part * count + np.arange(count)
    prices = 100 * np.exp(np.random.default_rng(part).normal(0, 1e-6, count).cumsum())
    ticks = Ticks.of(START + numbers * gap, numbers % 2, prices, ["A", "H"])
    ticks.rows["id"] = numbers
    return ticks


@pytest.mark.long
def test_memory_is_flat_over_fifty_million_ticks():
    engine, sizes = (rtvol.Engine([("A", "H")], windows=["1m", "10m"], every="10s", estimators=["auto", "siml"]), [])
    for part in range(50):
        engine.push(steady(part))
        with open("/proc/self/statm") as file:
            sizes.append(int(file.read().split()[1]) * 4096 / 2**20)
    print(
        f"\nmost memory over ticks 5 to 10 million: {max(sizes[5:10]):.0f} MB; "
        f"over the last 40 million: {max(sizes[10:]):.0f} MB"
    )
    assert engine.counts.read == 50_000_000 and max(sizes[10:]) < 1.1 * max(sizes[5:10])


def test_a_million_points_come_back_from_a_checkpoint(broker, connect, start, tmp_path):
    with (
        closing(Store(tmp_path / "s")) as store,
        closing(Worker(Pipeline(job_of({"pairs": [("A", "H")], "every": "1s"})), Outlets(), store)) as worker,
    ):
        worker.start(steady(part) for part in range(2))
    monitor = connect(broker)
    start("run", "--mqtt", broker.url, "--pair", "A", "H", "--every", "1s", "--state", tmp_path / "s").wait_for(
        "connected"
    )
    monitor.send("ticks/A", {"ts": START + 2002 * 10**9, "price": 100})
    assert until(lambda: [u for u in monitor.updates if u["final"] and u["time"].endswith("03:20Z")])[0]["n"] > 999_900
