"""Ticks from Kafka. The offsets are journalled with the ticks, so there is no consumer group, and each counts once."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from rtvol.base.errors import RtvolError, listing, log
from rtvol.feeds.intake import MOST_GATHERED, Feed, Intake, Place
from rtvol.feeds.paths import Decoder
from rtvol.feeds.progress import Source
from rtvol.transport.kafka import Cluster, library, started
from rtvol.transport.network import Lost, Refused, Retry

_LOOK_BACK_S = 3600  # a first run begins with the last hour's messages, which fill the default window
_CHECK_S = 2.0
_STUCK_S = 5.0  # offsets also count transactions' markers, so a partition may never reach its end


class KafkaFeed(Feed):
    """Each partition is a source with its own clock."""

    NOTES = "kafka "  # how the names of its offsets begin

    def __init__(self, cluster: Cluster, topics: Sequence[str], decoder: Decoder, patience: float | None) -> None:
        super().__init__(cluster.name)
        for topic in topics:
            if not topic or not all(char.isascii() and (char.isalnum() or char in "._-") for char in topic):
                raise RtvolError(f"--topic {topic!r} is not a Kafka topic, which has only letters, digits, ., _ and -")
        self._cluster, self._topics, self._decoder, self._retry = cluster, topics, decoder, Retry(self.name, patience)
        self._offsets: dict[str, int] = {}
        self._partitions: dict[Any, Source] = {}
        self._ends: dict[Any, int] = {}
        self._prefix = f"{self.NOTES}0"

    def resume(self, place: Place, number: int) -> None:
        self._prefix = f"{self.NOTES}{number}"
        self._offsets = {key: offset for key, offset in place.notes.items() if key.startswith(f"{self._prefix} ")}

    def _key(self, partition: Any) -> str:
        return f"{self._prefix} {partition.topic} {partition.partition}"

    async def run(self, intake: Intake) -> None:
        options = {"enable_auto_commit": False, "auto_offset_reset": "none", "isolation_level": "read_committed"}
        while True:
            try:
                consumer = library().AIOKafkaConsumer(**self._cluster.options, **options, fetch_max_wait_ms=50)
                async with started(consumer):
                    await self._consume(consumer, intake)
            except Lost as error:
                self.connected, self.trouble = False, str(error)
                for source in self.sources:
                    source.behind = None
                if isinstance(error, Refused) and not self._retry.was_ever_up:
                    raise RtvolError(f"cannot use {self.name}: {error}") from None
                await self._retry.wait(error)

    async def _consume(self, consumer: Any, intake: Intake) -> None:
        checked, refused, moved, errors = 0.0, False, dict[Any, float](), library().errors
        while True:
            await intake.room()
            if time.monotonic() - checked > _CHECK_S:  # aiokafka itself retries for ever, and says nothing
                async with asyncio.timeout(5 * _CHECK_S):
                    await self._survey(consumer, intake, refused)
                checked, refused = time.monotonic(), False
            try:
                found = await consumer.getmany(timeout_ms=100, max_records=MOST_GATHERED // 10)
            except errors.OffsetOutOfRangeError:
                checked, refused = 0.0, True
                continue
            now = time.monotonic()
            for partition, messages in found.items():
                await self._take(partition, messages, intake)
                moved[partition] = now
            for partition, source in self._partitions.items():
                end = max(consumer.last_stable_offset(partition) or 0, self._ends[partition])
                source.behind = self._offsets[self._key(partition)] < end or consumer.highwater(partition) is None
                moved[partition] = moved.get(partition, now) if source.behind and not found else now
                source.behind &= now - moved[partition] < _STUCK_S

    async def _survey(self, consumer: Any, intake: Intake, refused: bool) -> None:
        """Find the partitions, and where each begins and ends. A fetch may have been `refused` as out of range."""
        kafka, known = library(), await consumer.topics()
        if missing := [topic for topic in self._topics if topic not in known]:
            raise Lost(f"it has no topic {listing(missing)}; its topics are: {listing(sorted(known))}")
        if not consumer.assignment():  # which makes it look these topics up
            consumer.assign([kafka.TopicPartition(topic, 0) for topic in self._topics])
            await consumer.end_offsets(list(consumer.assignment()))
        partitions = [
            kafka.TopicPartition(t, n) for t in self._topics for n in sorted(consumer.partitions_for_topic(t) or [0])
        ]
        firsts, self._ends = await consumer.beginning_offsets(partitions), await consumer.end_offsets(partitions)
        starts = firsts if self._offsets else await self._recent(consumer, firsts)
        fresh = not self.connected or set(partitions) != consumer.assignment()
        if fresh:
            consumer.assign(partitions)
        for partition in partitions:
            offset = stored = self._offsets.get(key := self._key(partition), starts[partition])
            # Tansu lists an end that is short by its last batch, so only a fetch can show that we are past it.
            high = consumer.highwater(partition)
            past = stored > self._ends[partition] and (refused or (high is not None and stored > high))
            if past or stored < firsts[partition]:
                offset = firsts[partition]
                self._report_gap(partition, offset - stored, intake)
            if fresh or offset != stored:
                consumer.seek(partition, offset)
                self._offsets[key] = intake.notes[key] = offset
                intake.arrived.set()
        self._partitions = {one: self._partitions.get(one) or Source(behind=True) for one in partitions}
        self.sources = list(self._partitions.values())
        if not self.connected:
            self.connected, self.trouble = True, None
            self._retry.up()

    async def _recent(self, consumer: Any, firsts: dict[Any, int]) -> dict[Any, int]:
        since = round((time.time() - _LOOK_BACK_S) * 1000)
        with suppress(library().errors.KafkaError):
            found = await consumer.offsets_for_times(dict.fromkeys(firsts, since))
            return {one: max(found[one].offset, firsts[one]) if found[one] else self._ends[one] for one in firsts}
        return firsts

    def _report_gap(self, partition: Any, missed: int, intake: Intake) -> None:
        where = f"{self.name}, topic {partition.topic}, partition {partition.partition}"
        if missed > 0:
            self.notice = f"{where}: a gap of {missed:,} messages, which retention deleted before they were read"
            intake.collector.drop("retention", None, missed)
        else:
            self.notice = (
                f"{where}: the log is shorter than our offset, so it was lost or made anew; there may be a gap"
            )
        log.warning("%s", self.notice)

    async def _take(self, partition: Any, messages: list[Any], intake: Intake) -> None:
        decode, collector, key = self._decoder.decode, intake.collector, self._key(partition)
        place, offset = f"topic {partition.topic[:80]!r}", self._offsets[key]
        for message in messages:
            if message.offset >= offset:
                decode(message.value or b"", message.key and message.key.decode(errors="replace"), collector, place)
        self._offsets[key] = intake.notes[key] = max(offset, messages[-1].offset + 1)
        intake.heard(self._partitions[partition])
        await asyncio.sleep(0)
