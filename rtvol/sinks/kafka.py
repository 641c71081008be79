"""Publishing to Kafka: keyed, so that each series keeps its order, and again after a lost connection."""

import asyncio
import time
import zlib
from collections.abc import Callable
from typing import Any

import orjson

from rtvol.base.errors import RtvolError, listing, log
from rtvol.sinks.mqtt import topic_of
from rtvol.sinks.outbox import Sink
from rtvol.transport.kafka import EVENTS, UPDATES, Cluster, create_topics, library, started
from rtvol.transport.network import Lost, Refused, Retry

Record = tuple[str, bytes, bytes]  # topic, key, value
_AT_ONCE, _BATCH_BYTES = 2000, 512 << 10
_CHECK_S = 2.0
_LARGEST = 100 << 20  # the broker is the judge of what is too large


def record_of(row: dict[str, Any]) -> Record:
    """The key is the MQTT topic less its first level."""
    return EVENTS if "kind" in row else UPDATES, topic_of(row).removeprefix("rtvol/").encode(), orjson.dumps(row)


class KafkaSink(Sink):
    def __init__(
        self, cluster: Cluster, retry: Retry, topics: list[str], encode: Callable[[Any], Record] = record_of
    ) -> None:
        super().__init__(cluster.name)
        self._cluster, self._retry, self._topics, self._encode = cluster, retry, topics, encode
        self._ready = asyncio.Event()
        self._status: dict[str, Any] | None = None

    def set_status(self, status: dict[str, Any]) -> None:
        self._status = status
        self._ready.set()

    async def run(self) -> None:
        self.outbox.wake_on_loop(self._ready)
        while True:
            options = {"acks": "all", "max_batch_size": _BATCH_BYTES, "max_request_size": _LARGEST}
            try:
                async with started(library().AIOKafkaProducer(**self._cluster.options, **options)) as producer:
                    await create_topics(self._cluster, self._topics)
                    partitions = {topic: sorted(await producer.partitions_for(topic)) for topic in self._topics}
                    self.connected = True
                    self._retry.up()
                    await self._send(producer, partitions)
            except Lost as error:
                self.connected = False
                self.outbox.put_back()
                if isinstance(error, Refused) and not self._retry.was_ever_up:
                    raise RtvolError(f"cannot use {self._cluster.name}: {error}") from None
                await self._retry.wait(error)

    async def _send(self, producer: Any, partitions: dict[str, list[int]]) -> None:
        checked = time.monotonic()
        while True:
            self._ready.clear()
            if time.monotonic() - checked > _CHECK_S:  # a broker may acknowledge writes to a topic that it has lost
                async with asyncio.timeout(15):
                    known, checked = (await producer.client.fetch_all_metadata()).topics(), time.monotonic()
                if lost := [topic for topic in self._topics if topic not in known]:
                    log.warning(
                        "%s no longer has the topic %s, so what was sent to it is gone",
                        self._cluster.name,
                        listing(lost),
                    )
                    raise Lost(f"it has no topic {listing(lost)}")
            items, status, self._status = self.outbox.take(_AT_ONCE), self._status, None
            groups: dict[tuple[str, int], list[Record]] = {}
            for record in [*map(self._encode, items), *([record_of(status)] if status else [])]:
                choices = partitions[record[0]]
                groups.setdefault((record[0], choices[zlib.crc32(record[1]) % len(choices)]), []).append(record)
            async with asyncio.timeout(15):
                await asyncio.gather(*(self._append(producer, *place, records) for place, records in groups.items()))
            self.outbox.delivered(len(items))
            if not items:
                await self._ready.wait()

    async def _append(self, producer: Any, topic: str, partition: int, records: list[Record]) -> None:
        errors, at, now = library().errors, 0, round(time.time() * 1000)
        while at < len(records):
            batch, first = producer.create_batch(), at
            while at < len(records) and batch.append(key=records[at][1], value=records[at][2], timestamp=now):
                at += 1
            try:
                await (await producer.send_batch(batch, topic, partition=partition))
            except (errors.MessageSizeTooLargeError, errors.TopicAuthorizationFailedError) as error:
                self.refused(at - first, f"the broker refuses messages to {topic}: {type(error).__name__}")
