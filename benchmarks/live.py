"""The service against a real mosquitto on loopback."""

import asyncio
import os
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import datetime
from pathlib import Path

import aiomqtt
import numpy as np
import orjson

from benchmarks.measure import START, market, report, skipped, spelt
from rtvol.base.times import SECOND
from rtvol.config.job import job_of
from rtvol.risk.pipeline import Pipeline
from rtvol.service.assembly import build
from rtvol.service.outlets import Outlets
from rtvol.service.store import Store
from rtvol.service.worker import Worker
from rtvol.sinks.tickfile import write_ticks
from rtvol.ticks.batch import Ticks
from rtvol.ticks.recording import tick_records
from tests.support.live import MOSQUITTO, Client, Mosquitto, Process, until


@contextmanager
def _broker() -> Iterator[tuple[Mosquitto, Path]]:
    with tempfile.TemporaryDirectory() as folder:
        broker = Mosquitto(Path(folder), "allow_anonymous true\nset_tcp_nodelay true").start()
        try:
            yield broker, Path(folder)
        finally:
            broker.stop()


def _packet(kind: int, body: bytes) -> bytes:
    size, length = len(body), b""
    while size > 127:
        size, length = size >> 7, length + bytes([size & 127 | 128])
    return bytes([kind]) + length + bytes([size]) + body


def _packets(ticks: Ticks, each: int, qos: int) -> list[bytes]:
    """Encoded ahead, so that the publisher takes next to nothing from the cores being measured."""
    records = tick_records(ticks)
    payloads = (
        orjson.dumps(records[at : at + each] if each > 1 else records[at]) for at in range(0, len(records), each)
    )
    numbers = ((count % 65_535 + 1).to_bytes(2) * qos for count in range(len(records)))
    return [_packet(0x30 | qos << 1, b"\0\x08ticks/S0" + next(numbers) + payload) for payload in payloads]


@contextmanager
def _publisher(port: int) -> Iterator[socket.socket]:
    with socket.create_connection(("127.0.0.1", port)) as line:
        line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        line.sendall(_packet(0x10, b"\0\x04MQTT\x04\x02\0\0\0\0"))
        line.recv(4)
        drain = threading.Thread(target=lambda: list(iter(lambda: len(line.recv(1 << 16)), 0)))
        drain.start()
        yield line
        line.sendall(_packet(0xE0, b""))
        drain.join()


def _blast(port: int, data: bytes) -> None:
    with _publisher(port) as line:
        line.sendall(data)


async def _bare(port: int, packets: list[bytes], qos: int) -> float:
    async with aiomqtt.Client("127.0.0.1", port) as client:
        await client.subscribe("ticks/#", qos)
        sending, count, began = (
            asyncio.ensure_future(asyncio.to_thread(_blast, port, b"".join(packets))),
            0,
            time.perf_counter(),
        )
        async for message in client.messages:
            orjson.loads(message.payload)
            if (count := count + 1) == len(packets):
                break
        await sending
        return time.perf_counter() - began


async def _ours(broker: Mosquitto, packets: list[bytes], total: int) -> float:
    with ExitStack() as stack:
        service = build(job_of({"pairs": [("S1", "S0")], "mqtt": broker.url, "quiet": True}), stack)
        running, prices = asyncio.ensure_future(service.run()), service.worker.pipeline.scheduler.prices
        while not service.feeds[0].connected:
            await asyncio.sleep(0.01)
        sending, began = (
            asyncio.ensure_future(asyncio.to_thread(_blast, broker.port, b"".join(packets))),
            time.perf_counter(),
        )
        while prices.read < total:
            await asyncio.sleep(0.005)
        took = time.perf_counter() - began
        service.stop()
        await asyncio.gather(sending, running)
        assert service.worker.counts.used == total, service.worker.counts
        return took


def ingest() -> None:
    if not MOSQUITTO:
        return skipped("live ticks", "mosquitto is not installed")
    single, batched = market(30_000, gap=10**7), market(500_000, gap=10**7)
    for qos in (0, 1):
        ones, hundreds, found = _packets(single, 1, qos), _packets(batched, 100, qos), []
        for _ in range(3):
            with _broker() as (broker, _):
                runs = [
                    _bare(broker.port, ones, qos),
                    _ours(broker, ones, len(single)),
                    _ours(broker, hundreds, len(batched)),
                ]
                found.append([asyncio.run(run) for run in runs])
        bare, one, hundred = np.array([len(single), len(single), len(batched)]) / np.min(found, axis=0)
        report(
            f"live, QoS {qos}, a tick a message / a bare aiomqtt loop",
            f"{one:,.0f} / {bare:,.0f} ticks a second",
            one / bare,
            0.7,
        )
        report(
            f"live, QoS {qos}, 100 ticks a message / that loop",
            f"{hundred:,.0f} / {bare:,.0f} ticks a second",
            hundred / bare,
            20,
        )


def _cpu_seconds(process: Process) -> float:
    with open(f"/proc/{process.process.pid}/stat") as file:
        return sum(map(int, file.read().rpartition(")")[2].split()[11:13])) / os.sysconf("SC_CLK_TCK")


def many_pairs(seconds: int = 40) -> None:
    """1,000 assets on one hedge, in messages of 100 ticks, with full ten-minute windows."""
    work = "1,000 pairs, every 1s, 20,000 ticks a second: cores used"
    if not MOSQUITTO:
        return skipped(work, "mosquitto is not installed")
    gap, filled, lateness = SECOND // 20, 600, 0.1
    with _broker() as (broker, folder):
        ticks = market((filled + seconds) * 20, 1001, gap)
        write_ticks([ticks[: filled * 20 * 1001]], str(folder / "warm.parquet"), "parquet")
        pairs = [word for i in range(1000) for word in ("--pair", f"S{i + 1}", "S0")]
        flags = [
            "--every",
            "1s",
            "--window",
            "10m",
            "--lateness",
            "100ms",
            "--warm-start",
            folder / "warm.parquet",
            "--quiet",
        ]
        packets, service = (
            _packets(ticks[filled * 20 * 1001 :], 100, 1),
            Process(folder, "run", "--mqtt", broker.url, *pairs, *flags),
        )
        try:
            service.wait_for("connected")
            monitor, arrivals = Client(broker.port, "rtvol/+/S0/#"), []
            monitor._client.on_message = lambda _, __, message: arrivals.append((time.monotonic(), message.payload))
            with _publisher(broker.port) as line:
                began, cpu = time.monotonic(), _cpu_seconds(service)
                for count, packet in enumerate(packets, 1):
                    time.sleep(max(began + count * seconds / len(packets) - time.monotonic(), 0))
                    line.sendall(packet)
                share, memory = ((_cpu_seconds(service) - cpu) / (time.monotonic() - began), service.memory_mb())
            monitor.close()
        finally:
            service.stop()
    rows = [(at - began, orjson.loads(payload)) for at, payload in arrivals]
    origin = START / SECOND + filled - lateness
    delays = [at - (datetime.fromisoformat(row["time"]).timestamp() - origin) for at, row in rows if row["final"]]
    assert len(delays) >= 1000 * (seconds - 1)
    report(
        work,
        f"p99 from due time to a subscriber {spelt(np.quantile(delays, 0.99))}; {memory:.0f} MB",
        share,
        0.5,
        False,
    )


def restart() -> None:
    work = "first update after a restart with a million points / a cold start"
    if not MOSQUITTO:
        return skipped(work, "mosquitto is not installed")
    options, found = {"pairs": [("S1", "S0")], "every": "1s"}, []
    with _broker() as (broker, folder), closing(Client(broker.port)) as monitor:
        ticks = market(1_001_000, gap=3 * 10**6)
        with (
            closing(Store(str(folder / "warm"))) as store,
            closing(Worker(Pipeline(job_of(options)), Outlets(), store)) as worker,
        ):
            worker.start([ticks[:2_000_000]])
        for state in ("cold", "warm"):
            monitor.messages.clear()
            began = time.perf_counter()
            service = Process(
                folder, "run", "--mqtt", broker.url, "--pair", "S1", "S0", "--every", "1s", "--state", folder / state
            )
            service.wait_for("connected")
            monitor.send("ticks/S0", tick_records(ticks[2_000_000:]))
            first = until(lambda: [update for update in monitor.updates if update["final"]])[0]
            found.append(time.perf_counter() - began)
            service.stop()
    assert first["n"] > 999_000
    report(work, f"{spelt(found[1])} / {spelt(found[0])}", found[1] / found[0], 5, False)
