"""Playing recorded ticks to a broker."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import orjson

from rtvol.base.errors import RtvolError
from rtvol.base.times import SECOND
from rtvol.config.feeds import Access
from rtvol.records.update import topic_level
from rtvol.sinks.kafka import KafkaSink
from rtvol.sinks.mqtt import MqttSink
from rtvol.ticks.batch import Ticks
from rtvol.ticks.recording import tick_records
from rtvol.transport.kafka import TICKS, Cluster, is_kafka
from rtvol.transport.mqtt import Address
from rtvol.transport.network import Retry, cancel, first_to_end

_MOST_TICKS = 100  # about 7 KB, under the smallest brokers' limits
_LONGEST_PAUSE_S = 60
_FIRST_PATIENCE_S = 5.0


class Message(NamedTuple):
    time: int
    symbol: str
    ticks: list[dict[str, Any]]


def messages(batches: Iterable[Ticks], width: int) -> Iterator[Message]:
    """Each symbol's ticks within `width` of event time go together, so they come at most that late."""
    for ticks in batches:
        clocks = np.maximum.accumulate(ticks.rows["ts"]).tolist()
        groups: dict[str, list[dict[str, Any]]] = {}
        began = latest = 0
        for clock, record in zip(clocks, tick_records(ticks), strict=True):
            full = len(groups.get(record["symbol"], ())) == _MOST_TICKS
            if full or (clock > began + width and (width or record["symbol"] not in groups or len(groups) > 1)):
                yield from (Message(latest, *group) for group in groups.items())
                groups, began = {}, clock
            groups.setdefault(record["symbol"], []).append(record)
            latest = clock
        yield from (Message(latest, *group) for group in groups.items())


async def paced(source: Iterable[Message], speed: float) -> AsyncIterator[Message]:
    due, before = time.monotonic(), None
    for count, message in enumerate(source):
        due += min((message.time - (before or message.time)) / SECOND / speed, _LONGEST_PAUSE_S)
        before = message.time
        if (wait := due - time.monotonic()) > 0.002 or count % 100 == 0:
            await asyncio.sleep(max(wait, 0))
        yield message


def tick_sink(url: str, access: Access) -> MqttSink | KafkaSink:
    def retry(name: str) -> Retry:
        """A broker that was never there is a mistake; one that goes away is waited for."""
        return Retry(
            name,
            access.patience_s,
            first_patience=_FIRST_PATIENCE_S if access.patience_s is None else access.patience_s,
        )

    if is_kafka(url):
        cluster = Cluster.of(url, access)
        return KafkaSink(
            cluster, retry(cluster.name), [TICKS], lambda m: (TICKS, m.symbol.encode(), orjson.dumps(m.ticks))
        )
    address = Address.of(url, access)
    return MqttSink(
        address, retry(address.name), lambda m: (f"ticks/{topic_level(m.symbol)}", orjson.dumps(m.ticks), False)
    )


async def send(
    source: Iterable[Message], sink: MqttSink | KafkaSink, speed: float, advance: Callable[[int], object]
) -> None:
    """Returns once the broker has acknowledged every message."""

    async def until(most: int) -> None:
        while not (trouble := sink.refusal or sink.lacking) and (len(sink.outbox) > most or not sink.connected):
            await asyncio.sleep(0.005)
        if trouble:
            raise RtvolError(f"{sink.outbox.name}: {trouble}")

    async def fill() -> None:
        await until(0)
        async for message in paced(source, speed):
            await until(2000)
            sink.outbox.put([message])
            advance(len(message.ticks))
        await until(0)

    tasks = asyncio.ensure_future(sink.run()), asyncio.ensure_future(fill())
    try:
        await first_to_end(*tasks)
    finally:
        await cancel(*tasks)
