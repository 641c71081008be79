"""Ticks from an MQTT broker, acknowledged only once the service has made them safe."""

import secrets
import zlib
from collections.abc import Iterable
from functools import lru_cache, partial
from typing import Any
from urllib.parse import unquote

from paho.mqtt.matcher import MQTTMatcher

from rtvol.base import limits
from rtvol.base.errors import RtvolError, listing, log
from rtvol.feeds.intake import Feed, Intake, Place
from rtvol.feeds.paths import Decoder
from rtvol.transport.mqtt import Address, Connection, HungUp, Lost, Refused
from rtvol.transport.network import Retry

_BRIEF_SESSION_S, _KEPT_SESSION_S = 300, 7 * 86_400


def check_filter(topic: str) -> str:
    levels = topic.split("/")
    if not topic or "#" in levels[:-1] or any(len(level) > 1 and {"+", "#"} & set(level) for level in levels):
        raise RtvolError(f"--topic {topic!r} is not an MQTT topic filter, such as ticks/# or quotes/+/last")
    return topic


class MqttFeed(Feed):
    def __init__(self, address: Address, topics: Iterable[str], decoder: Decoder, patience: float | None) -> None:
        super().__init__(address.name)
        self._address, self._topics, self._decoder = (address, [check_filter(topic) for topic in topics], decoder)
        self._retry = Retry(self.name, patience)
        self._identifier, self._session_s = f"rtvol-{secrets.token_hex(8)}", _BRIEF_SESSION_S
        self._seen: dict[int, int] = {}
        self._subscribed: list[str] = []  # what the broker's session holds, as far as we know
        self._filters = MQTTMatcher()
        for topic in self._topics:  # a shared subscription delivers under the topic's own name
            self._filters[topic.split("/", 2)[-1] if topic.startswith("$share/") else topic.removeprefix("$queue/")] = 1
        self._about = lru_cache(limits.SYMBOLS)(self._about_topic)

    def _about_topic(self, topic: str) -> tuple[str, str, bool]:
        """Its symbol, its name in a message, and whether we ask for it."""
        rest = topic.removeprefix("ticks/") if topic.startswith("ticks/") else topic.rpartition("/")[2]
        return unquote(rest), f"topic {topic[:80]!r}", any(self._filters.iter_match(topic))

    def resume(self, place: Place, number: int) -> None:
        """Take up the broker's session of an earlier run, knowing which of its messages were journalled."""
        self._identifier, self._session_s = f"{place.identity}-{number}", _KEPT_SESSION_S
        self._seen = {mid: checksum for who, mid, checksum in place.receipts if who == self._identifier}
        self._subscribed = place.notes.get(self._identifier, self._topics if self._seen else [])

    async def run(self, intake: Intake) -> None:
        v5 = True  # it lets the broker send far ahead of our acknowledgements
        while True:
            connection = Connection(self._address, self._identifier, self._session_s, v5)
            connection.on_message(partial(self._take, intake, connection))
            try:
                async with connection.opened():
                    await self._subscribe(connection, intake, expected=v5 or self._session_s == _KEPT_SESSION_S)
                    await connection.until_lost()
            except Lost as error:
                self.connected, self.trouble = False, str(error)
                if not self._retry.was_ever_up:
                    if isinstance(error, Refused):
                        raise RtvolError(f"cannot use {self.name}: {error}") from None
                    v5 = not (v5 and isinstance(error, HungUp))
                    if not v5:
                        continue
                await self._retry.wait(error)

    async def _subscribe(self, connection: Connection, intake: Intake, expected: bool) -> None:
        if self._subscribed and expected and not connection.session_present:
            self.notice = f"{self.name}: the broker has lost the session, and with it any ticks sent while we were away"
            log.warning("%s. Keep it with the broker's persistence, and a long enough session expiry", self.notice)
            self._seen.clear()
        elif old := [topic for topic in self._subscribed if topic not in self._topics]:
            log.warning("%s is no longer asked for: what is queued there is dropped as other_topic", listing(old))
            connection.unsubscribe(old)
        self.sources[0].connected()
        # The answer comes behind all that the broker has queued, and those ticks are being taken meanwhile.
        self.connected, self.trouble = connection.session_present and self._subscribed == self._topics, None
        if weak := await connection.subscribe(self._topics):
            self.trouble = f"it grants only QoS 0 on {listing(weak, 3)}, so ticks can be lost unseen"
            log.warning("%s: %s", self.name, self.trouble)
        if self._subscribed != self._topics or not connection.session_present:
            self._subscribed = intake.notes[self._identifier] = self._topics
            intake.arrived.set()
        self.connected = True
        self._retry.up()

    def _take(self, intake: Intake, connection: Connection, message: Any) -> None:
        payload, collector = message.payload, intake.collector
        symbol, place, wanted = self._about(message.topic)
        if message.qos:
            mid, checksum = message.mid, zlib.crc32(payload, zlib.crc32(place.encode()))
            intake.when_safe.append(partial(connection.acknowledge, mid))
            if message.dup and self._seen.get(mid) == checksum:
                return intake.arrived.set()
            self._seen[mid] = checksum
            intake.receipts.append((self._identifier, mid, checksum))
        if not wanted:
            why = f"{place} is not among our topics; the broker's session holds it from an earlier --topic"
            collector.drop("other_topic", why, self._decoder.count(payload))
        elif message.retain:
            why = f"{place}: a retained message was stored before we subscribed, so it is not live"
            collector.drop("retained", why, self._decoder.count(payload))
        elif not message.qos and intake.full:
            intake.overload(self._decoder.count(payload), self.name)
        else:
            self._decoder.decode(payload, symbol, collector, place)
        intake.heard(self.sources[0])
        if message.qos and intake.full:
            connection.pause()
            intake.when_room.append(connection.resume)
