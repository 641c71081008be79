"""The service against a real mosquitto and Tansu on loopback."""

import asyncio
import os
import re
import socket
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import datetime
from functools import partial
from pathlib import Path

import aiomqtt
import numpy as np
import orjson

import rtvol
from benchmarks.measure import START, market, megabytes, rate, repeated, report, skipped
from rtvol.base.times import SECOND
from rtvol.config.job import job_of
from rtvol.service.assembly import build
from rtvol.sinks.tickfile import write_ticks
from rtvol.ticks.batch import Ticks
from rtvol.ticks.recording import tick_records
from tests.support.kafka import TANSU, Tansu
from tests.support.live import MOSQUITTO, Client, Mosquitto, Process, until

_PAIRS, _FILLED_S = 5000, 600


@contextmanager
def _broker() -> Iterator[tuple[Mosquitto, Path]]:
    with tempfile.TemporaryDirectory() as folder:
        broker = Mosquitto(
            Path(folder), "allow_anonymous true\nset_tcp_nodelay true\nmax_inflight_messages 1000"
        ).start()
        try:
            yield broker, Path(folder)
        finally:
            broker.stop()


def _packet(kind: int, body: bytes) -> bytes:
    size, length = len(body), b""
    while size > 127:
        size, length = size >> 7, length + bytes([size & 127 | 128])
    return bytes([kind]) + length + bytes([size]) + body


_CONNECT = _packet(0x10, b"\0\x04MQTT\x04\x02\0\0\0\0")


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
        line.sendall(_CONNECT)
        line.recv(4)
        drain = threading.Thread(target=lambda: list(iter(lambda: len(line.recv(1 << 16)), 0)))
        drain.start()
        yield line
        line.sendall(_packet(0xE0, b""))
        drain.join()


@contextmanager
def _subscriber(port: int) -> Iterator[list[tuple[float, bytes]]]:
    """The bytes of the updates, with the times that they came. They are parsed later, to spare the cores."""
    heard: list[tuple[float, bytes]] = []

    def listen() -> None:
        while chunk := line.recv(1 << 20):
            heard.append((time.monotonic(), chunk))

    with socket.create_connection(("127.0.0.1", port)) as line:
        line.sendall(_CONNECT + _packet(0x82, b"\0\x01\0\x0drtvol/+/+/+/+\0"))
        (listening := threading.Thread(target=listen)).start()
        yield heard
        line.sendall(_packet(0xE0, b""))
        listening.join()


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


async def _ours(source: dict[str, str], send: Callable[[], object], total: int) -> float:
    """Ticks a second, from the first to be sent until the engine has them all."""
    with ExitStack() as stack:
        service = build(job_of({"pairs": [("S1", "S0")], "quiet": True} | source), stack)
        running, prices = asyncio.ensure_future(service.run()), service.worker.pipeline.scheduler.prices
        while not service.feeds[0].connected:
            await asyncio.sleep(0.001)
        sending, began = asyncio.ensure_future(asyncio.to_thread(send)), time.perf_counter()
        while prices.read < total:
            await asyncio.sleep(0.005)
        took = time.perf_counter() - began
        service.stop()
        await asyncio.gather(sending, running)
        assert service.worker.counts.used == total, service.worker.counts
        return total / took


def _by_mqtt(packets: list[bytes], total: int) -> float:
    with _broker() as (broker, _):
        return asyncio.run(_ours({"mqtt": broker.url}, partial(_blast, broker.port, b"".join(packets)), total))


def ingest() -> None:
    if not MOSQUITTO:
        return skipped("live ticks", "mosquitto is not installed")
    single, batched = market(15_000, gap=10**7), market(300_000, gap=10**7)
    for qos in (0, 1):

        def run(qos: int = qos) -> tuple[float, ...]:
            with _broker() as (broker, _):
                bare = len(single) / asyncio.run(_bare(broker.port, ones := _packets(single, 1, qos), qos))
            return bare, _by_mqtt(ones, len(single)), _by_mqtt(_packets(batched, 100, qos), len(batched))

        bare, one, hundred = repeated(run)
        report(f"ticks a second at QoS {qos}, one a message / a bare aiomqtt loop", one, bare, 0.7, unit=rate)
        report(f"ticks a second at QoS {qos}, 100 a message / that loop", hundred, bare, 20, unit=rate)


def kafka() -> None:
    """The ticks wait in the log, as no publisher on these cores could keep ahead."""
    work = "ticks a second, one a message: by Kafka / by MQTT at QoS 1"
    if not (MOSQUITTO and TANSU):
        return skipped(work, "mosquitto or Tansu is not installed")
    many, few, broker = market(200_000, gap=10**7), market(15_000, gap=10**7), Tansu().start()
    try:
        broker.create("ticks", 1)
        broker.send((0, tick) for tick in tick_records(many))
        packets = _packets(few, 1, 1)
        found = repeated(
            lambda: (asyncio.run(_ours({"kafka": broker.url}, bool, len(many))), _by_mqtt(packets, len(few)))
        )
    finally:
        broker.stop()
    report(work, *found, 8, unit=rate)


def _cpu_seconds(process: Process) -> float:
    with open(f"/proc/{process.process.pid}/stat") as file:
        return sum(map(int, file.read().rpartition(")")[2].split()[11:13])) / os.sysconf("SC_CLK_TCK")


def _live_pairs(folder: Path, packets: list[bytes], seconds: int) -> tuple[float, float, float]:
    """The cores that the service uses, the 99th percentile of its updates' delays, and its megabytes."""
    flags = ["--every", "1s", "--window", "10m", "--lateness", "100ms", "--warm-start", folder / "warm.parquet"]
    with _broker() as (broker, _):
        service = Process(folder, "run", "--mqtt", broker.url, "--pair", "*", "S0", *flags, "--quiet")
        try:
            service.wait_for("connected")
            with _subscriber(broker.port) as heard, _publisher(broker.port) as line:
                began, cpu = time.monotonic(), _cpu_seconds(service)
                for count, packet in enumerate(packets, 1):
                    time.sleep(max(began + count * seconds / len(packets) - time.monotonic(), 0))
                    line.sendall(packet)
                share, memory = (_cpu_seconds(service) - cpu) / (time.monotonic() - began), service.memory_mb()
                time.sleep(2)
        finally:
            service.stop()
    ends, origin = np.cumsum([len(chunk) for _, chunk in heard]), START / SECOND + _FILLED_S - 0.1 - began
    delays = [
        heard[ends.searchsorted(found.end())][0] - (datetime.fromisoformat(found[1].decode()).timestamp() - origin)
        for found in re.finditer(rb'"time":"([^"]+)","final":true', b"".join(chunk for _, chunk in heard))
    ]
    assert len(delays) >= _PAIRS * (seconds - 1), f"only {len(delays)} updates came"
    return share, np.quantile(delays, 0.99), memory


def many_pairs(seconds: int = 20) -> None:
    """Assets on one hedge, in messages of 100 ticks, with full ten-minute windows."""
    work = f"{_PAIRS:,} pairs live, every 1s, 20,000 ticks a second"
    if not MOSQUITTO:
        return skipped(work, "mosquitto is not installed")
    each = 20_000 // _PAIRS
    ticks, warm = market((_FILLED_S + seconds) * each, _PAIRS + 1, SECOND // each), _FILLED_S * each * (_PAIRS + 1)
    with tempfile.TemporaryDirectory() as folder:
        write_ticks([ticks[:warm]], f"{folder}/warm.parquet", "parquet")
        shares, delays, memories = repeated(partial(_live_pairs, Path(folder), _packets(ticks[warm:], 100, 1), seconds))
    report(f"{work}, in {megabytes(np.median(memories))}: cores used / one", shares, 1, most=1, unit="{:.2g}".format)
    report("their delay to a subscriber, at the 99th percentile / 500 ms", delays, 0.5, most=1)


def restart() -> None:
    work = "first update after a restart with a million points / a cold start"
    if not MOSQUITTO:
        return skipped(work, "mosquitto is not installed")
    options, ticks = {"pairs": [("S1", "S0")], "every": "1s"}, market(1_001_000, gap=3 * 10**6)

    def first_update(warm: bool) -> float:
        with _broker() as (broker, folder), closing(Client(broker.port)) as monitor:
            if warm:
                with rtvol.Engine(**options, state=folder / "state") as engine:
                    engine.push(ticks[:2_000_000])
            began, flags = time.perf_counter(), ["--pair", "S1", "S0", "--every", "1s", "--state", folder / "state"]
            service = Process(folder, "run", "--mqtt", broker.url, *flags).wait_for("connected")
            monitor.send("ticks/S0", tick_records(ticks[2_000_000:]))
            first = until(lambda: [update for update in monitor.updates if update["final"]])[0]
            took = time.perf_counter() - began
            service.stop()
        assert (first["n"] > 999_000) == warm
        return took

    report(work, *repeated(lambda: (first_update(True), first_update(False))), most=5)
