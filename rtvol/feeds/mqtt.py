"""Ticks from an MQTT broker, acknowledged only once the service has made them safe."""

import secrets
import zlib
from collections.abc import Iterable
from functools import lru_cache, partial
from typing import Any
from urllib.parse import unquote

from rtvol.base import limits
from rtvol.base.errors import RtvolError
from rtvol.feeds.intake import Intake
from rtvol.feeds.paths import Decoder
from rtvol.transport.mqtt import Address, Connection, HungUp, Lost, Refused
from rtvol.transport.network import Retry

RECEIPTS_KEPT = 60_000  # under the 65,535 packet numbers, so that a number used again has been forgotten
_BRIEF_SESSION_S, _KEPT_SESSION_S = 300, 7 * 86_400


@lru_cache(maxsize=limits.SYMBOLS)
def _symbol_and_place(topic: str) -> tuple[str, str]:
    rest = topic.removeprefix("ticks/") if topic.startswith("ticks/") else topic.rpartition("/")[2]
    return unquote(rest), f"topic {topic[:80]!r}"


def check_filter(topic: str) -> str:
    levels = topic.split("/")
    if not topic or "#" in levels[:-1] or any(len(level) > 1 and {"+", "#"} & set(level) for level in levels):
        raise RtvolError(f"--topic {topic!r} is not an MQTT topic filter, such as ticks/# or quotes/+/last")
    return topic


class MqttFeed:
    def __init__(self, address: Address, topics: Iterable[str], decoder: Decoder, patience: float | None) -> None:
        self.name, self.connected = address.name, False
        self._address, self._topics, self._decoder = (address, [check_filter(topic) for topic in topics], decoder)
        self._retry = Retry(self.name, patience)
        self._identifier, self._session_s = f"rtvol-{secrets.token_hex(8)}", _BRIEF_SESSION_S
        self._seen: dict[int, int] = {}

    def resume_session(self, identifier: str, receipts: Iterable[tuple[int, int]]) -> None:
        """Take up the broker's session of an earlier run, knowing which of its messages were journalled."""
        self._identifier, self._session_s = identifier, _KEPT_SESSION_S
        for mid, checksum in receipts:
            self._remember(mid, checksum)

    def _remember(self, mid: int, checksum: int) -> None:
        self._seen[mid] = checksum
        self._seen.pop((mid - RECEIPTS_KEPT) % 65_535, None)

    async def run(self, intake: Intake) -> None:
        v5 = True  # it lets the broker send far ahead of our acknowledgements
        while True:
            connection = Connection(self._address, self._identifier, self._session_s, v5)
            connection.on_message(partial(self._take, intake, connection))
            try:
                async with connection.opened():
                    await connection.subscribe(self._topics)
                    self.connected = True
                    self._retry.up()
                    await connection.until_lost()
            except Lost as error:
                self.connected = False
                if not self._retry.was_ever_up:
                    if isinstance(error, Refused):
                        raise RtvolError(f"cannot use {self.name}: {error}") from None
                    v5 = not (v5 and isinstance(error, HungUp))
                    if not v5:
                        continue
                await self._retry.wait(error)

    def _take(self, intake: Intake, connection: Connection, message: Any) -> None:
        payload, collector = message.payload, intake.collector
        symbol, place = _symbol_and_place(message.topic)
        intake.arrived.set()
        if message.qos:
            mid, checksum = message.mid, zlib.crc32(payload, zlib.crc32(place.encode()))
            intake.when_safe.append(partial(connection.acknowledge, mid))
            if message.dup and self._seen.get(mid) == checksum:
                return
            self._remember(mid, checksum)
            intake.receipts.append((self._identifier, mid, checksum))
        if message.retain:
            why = f"{place}: a retained message was stored before we subscribed, so it is not live"
            collector.drop("retained", why, self._decoder.count(payload))
        elif not message.qos and intake.full:
            intake.overload(self._decoder.count(payload), self.name)
        else:
            self._decoder.decode(payload, symbol, collector, place)
        if message.qos and intake.full:
            connection.pause()
            intake.when_room.append(connection.resume)
