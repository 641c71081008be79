"""rtvol demo"""

import asyncio
import socket
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from rich.console import Console
from rich.live import Live
from rich.table import Table

from rtvol.base.errors import log
from rtvol.base.times import DAY, HOUR, SECOND
from rtvol.cli.live import on_signals
from rtvol.config.feeds import Access, feed_spec
from rtvol.config.job import Job, job_of
from rtvol.feeds.registry import make_feed
from rtvol.research.simulation import Model, simulate
from rtvol.risk.pipeline import Output, Pipeline
from rtvol.service.assembly import add_dashboard
from rtvol.service.loop import Service
from rtvol.service.outlets import Outlets
from rtvol.sinks import player
from rtvol.sinks.terminal import number, with_interval
from rtvol.ticks.batch import Ticks
from rtvol.transport.network import cancel, first_to_end

_SPAN, _VOL, _LAG = 2 * HOUR, 0.2, SECOND
_MODEL = Model(
    n=10_000,
    variance=_VOL**2 * _SPAN / (365 * DAY),
    corr=0.97,
    noise=1e-4,
    random_times=True,
    lag=_LAG / _SPAN,
    price=5000,
)
_LABELS = {"auto": "auto (default)", "siml": "SIML", "msrv": "MSRV", "rv": "plain (rv)"}
_OPTIONS = {"pairs": [("SPOT", "FUT")], "every": "30s", "estimators": list(_LABELS), "lateness": "5s"}
_OPTIONS["windows"] = ["1h", "next:1h"]


@contextmanager
def _embedded_broker() -> Iterator[str | None]:
    try:
        from iotcore import Broker
    except ImportError:
        log.info("the 'broker' extra is not installed, so the demo runs in process, with no broker")
        yield None
        return
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with Broker(port=port, listen="127.0.0.1"):
        log.info("started an embedded MQTT broker on 127.0.0.1:%d", port)
        yield f"mqtt://127.0.0.1:{port}"


def _table(output: Output) -> Table:
    first = (updates := output.table.updates())[0]
    table = Table("estimator", "SPOT vol", "FUT vol", "corr", "hedge ratio (95%)", title_justify="left")
    table.title = f"SPOT on FUT, simulated: the hour to {first.time[11:19]}, {first.n:,} returns"
    truth = f"{_VOL * _MODEL.scale:.1%}", f"{_VOL:.1%}", f"{_MODEL.corr:.3f}", f"{_MODEL.hedge_ratio:.3f}"
    table.add_row("truth", *truth, style="bold green", end_section=True)
    for update in updates:
        vols = number(update.asset_vol, ".1%"), number(update.hedge_vol, ".1%")
        ratio = with_interval(vars(update), "hedge_ratio", ".3f")
        label = _LABELS[update.estimator] if update.window == "1h" else "forecast (next:1h)"
        table.add_row(label, *vols, number(update.corr, ".3f"), ratio, end_section=update.estimator == "rv")
    return table


async def _in_process(source: Iterator[player.Message], speed: float) -> AsyncIterator[Any]:
    async for message in player.paced(source, speed):
        yield message.ticks


async def _through_broker(
    service: Service, url: str, source: Iterator[player.Message], speed: float, total: int
) -> None:
    while not service.feeds[0].connected:
        await asyncio.sleep(0.05)
    await player.send(source, player.tick_sink(url, Access(patience_s=10)), speed, lambda count: None)
    deadline = time.monotonic() + 10
    while service.worker.counts.read < total and time.monotonic() < deadline:
        await asyncio.sleep(0.05)


async def _stream(job: Job, ticks: Ticks, url: str | None, show: Callable[[Output], None]) -> None:
    speed = _SPAN / SECOND / job.demo_seconds
    source, pipeline = player.messages([ticks], 2 * SECOND), Pipeline(replace(job_of(_OPTIONS), outputs=job.outputs))
    feed = make_feed(feed_spec(url or _in_process(source, speed), Access(patience_s=20)))
    service = Service(pipeline, [feed], Outlets(watchers=[show]))
    on_signals(service.stop)
    with ExitStack() as stack:
        add_dashboard(service, job, stack)
        running = asyncio.ensure_future(service.run())
        if url:
            sending = asyncio.ensure_future(_through_broker(service, url, source, speed, len(ticks)))
            try:
                await first_to_end(running, sending)
            finally:
                await cancel(sending)
                service.stop()
        await running
    log.info("%s", service.worker.counts)


def demo(job: Job) -> None:
    start = time.time_ns() // HOUR * HOUR - _SPAN
    ticks = simulate(_MODEL, np.random.default_rng(0)).ticks(["SPOT", "FUT"], start, _SPAN)
    log.info("two simulated hours: noisy prices, unsynchronised trades, and SPOT a second behind FUT")
    with _embedded_broker() as url, Live(console=Console(), refresh_per_second=8) as live:
        asyncio.run(_stream(job, ticks, url, lambda output: live.update(_table(output))))
    if not live.console.is_terminal:
        print()
