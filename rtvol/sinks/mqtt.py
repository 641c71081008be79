"""Publishing to an MQTT broker: in order, at QoS 1, and again after a lost connection."""

import asyncio
import secrets
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import orjson

from rtvol.base.errors import RtvolError, log
from rtvol.records.update import topic_level
from rtvol.sinks.outbox import Sink
from rtvol.transport.mqtt import Address, Connection, HungUp, Lacking, Lost, Refused, TooLarge
from rtvol.transport.network import Retry

Message = tuple[str, bytes, bool]  # topic, payload, retain
_WINDOW = 500
_OVERHEAD = 12  # the most bytes that a packet adds to its topic and payload


@lru_cache(maxsize=1 << 16)
def _topic(*levels: str) -> str:
    return "rtvol/" + "/".join(map(topic_level, levels))


def topic_of(row: dict[str, Any]) -> str:
    if (kind := row.get("kind")) is None:
        return _topic(row["asset"], row["hedge"] or "-", row["window"], row["estimator"])
    if kind in ("alert", "status"):
        return _topic("alerts", row["rule"]) if kind == "alert" else _topic("status", row["name"])
    return _topic(kind, *filter(None, [row.get("name")]), row["window"])


def message_of(row: dict[str, Any]) -> Message:
    return topic_of(row), orjson.dumps(row), row.get("kind") != "alert"


class MqttSink(Sink):
    """The status goes out ahead of the queue, and again on each new connection, which may follow the will.

    Attributes:
        on_status: is given each status that any service publishes while we are connected.
    """

    def __init__(
        self,
        address: Address,
        retry: Retry,
        encode: Callable[[Any], Message] = message_of,
        will: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(address.name)
        self.identifier = f"rtvol-{secrets.token_hex(8)}"
        self.on_status: Callable[[Any], None] | None = None
        self._address, self._retry, self._encode = address, retry, encode
        self._will = message_of(will)[:2] if will else None
        self._ready = asyncio.Event()
        self._status: Message | None = None
        self._status_sent = self._status_is_last = False
        self._flying: deque[tuple[int, str, int]] = deque()  # each one's number, topic and size
        self._largest = 1 << 28

    def set_status(self, status: dict[str, Any]) -> None:
        self._status, self._status_sent, self._status_is_last = message_of(status), False, status["state"] == "stopped"
        self._ready.set()

    async def run(self) -> None:
        self.outbox.wake_on_loop(self._ready)
        v5, plain_will = True, False  # only MQTT 5 says that a message was refused
        while True:
            connection = Connection(self._address, self.identifier, v5=v5, will=self._will, plain_will=plain_will)
            try:
                async with connection.opened():
                    self.connected, self._status_sent = True, False
                    self._retry.up()
                    await self._send(connection)
            except Lost as error:
                self.connected = False
                self.outbox.put_back()
                if isinstance(error, TooLarge) and self._flying:
                    self._largest = max(size for _, _, size in self._flying) - 1
                elif isinstance(error, Lacking) and not plain_will:
                    plain_will = True
                    continue
                elif not self._retry.was_ever_up:
                    if isinstance(error, Refused):
                        raise RtvolError(f"cannot use {self._address.name}: {error}") from None
                    v5 = not (v5 and isinstance(error, HungUp))
                    if not v5:
                        continue
                await self._retry.wait(error)

    def _note_limits(self, connection: Connection) -> None:
        lacks = ["QoS 1, so messages can be lost unseen"] * (not connection.most_qos)
        lacks += ["retain, so a new subscriber gets no last values"] * bool(self._will and not connection.retains)
        if (lacking := f"the broker lacks {' and '.join(lacks)}" if lacks else None) and lacking != self.lacking:
            log.warning("%s: %s", self.outbox.name, lacking)
        self.lacking = lacking

    def _hear(self, message: Any) -> None:
        with suppress(orjson.JSONDecodeError):
            if self.on_status and not message.retain:
                self.on_status(orjson.loads(message.payload))

    async def _send(self, connection: Connection) -> None:
        flying, landed, window = self._flying, dict[int, str | None](), min(_WINDOW, connection.most_flying - 1) or 1
        statuses: set[int] = set()
        flying.clear()

        def delivered(mid: int, refusal: str | None) -> None:
            if mid not in statuses:
                landed[mid] = refusal
            elif refusal:
                self.refused(0, f"the broker refuses the status: {refusal}")
            statuses.discard(mid)
            while flying and flying[0][0] in landed:
                mid, topic, _ = flying.popleft()
                if refusal := landed.pop(mid):
                    self.refused(1, f"the broker refuses messages to {topic[:80]}: {refusal}")
                self.outbox.delivered(1)
            if len(flying) <= window // 2:
                self._ready.set()

        self._note_limits(connection)
        connection.on_delivered(delivered)
        if self.on_status:
            connection.on_message(self._hear)
            connection.listen("rtvol/status/+")
        largest, unsent = min(self._largest, connection.largest), 0
        while True:
            self._ready.clear()
            connection.check()
            if self._status and not self._status_sent and (not statuses or self._status_is_last):
                self._status_sent, connection.leaves_will = True, not self._status_is_last
                if len(self._status[0]) + len(self._status[1]) + _OVERHEAD <= largest:
                    statuses.add(connection.publish(*self._status))
            for topic, payload, retain in map(self._encode, self.outbox.take(window - len(flying))):
                if (size := len(topic.encode()) + len(payload) + _OVERHEAD) <= largest:
                    flying.append((connection.publish(topic, payload, retain), topic, size))
                else:
                    flying.append((unsent := unsent - 1, topic, 0))
                    delivered(unsent, f"a packet of {size:,} bytes is too large for its size limit of {largest:,}")
            connection.flush()
            with suppress(TimeoutError):
                async with asyncio.timeout(0.25):
                    await self._ready.wait()
