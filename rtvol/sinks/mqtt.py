"""Publishing to an MQTT broker: in order, at QoS 1, and again after a lost connection."""

import asyncio
import secrets
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import orjson

from rtvol.base.errors import RtvolError
from rtvol.records.update import topic_level
from rtvol.sinks.outbox import Outbox
from rtvol.transport.mqtt import Address, Connection, Lost, Refused
from rtvol.transport.network import Retry

Message = tuple[str, bytes, bool]  # topic, payload, retain
_WINDOW = 200


def message_of(row: dict[str, Any]) -> Message:
    kind = row.get("kind")
    if kind is None:
        levels = [row["asset"], row["hedge"] or "-", row["window"], row["estimator"]]
    else:
        levels = ["alerts", row["rule"]] if kind == "alert" else ["portfolio", row["window"]]
    return "rtvol/" + "/".join(map(topic_level, levels)), orjson.dumps(row), kind != "alert"


class MqttSink:
    """`status` goes out ahead of the queue, and again on each new connection, which may follow the will."""

    def __init__(
        self,
        address: Address,
        retry: Retry,
        encode: Callable[[Any], Message] = message_of,
        will: tuple[str, bytes] | None = None,
    ) -> None:
        self.outbox, self.connected = Outbox(address.name), False
        self.identifier = f"rtvol-{secrets.token_hex(8)}"
        self._address, self._retry, self._encode, self._will = address, retry, encode, will
        self._ready = asyncio.Event()
        self._status: Message | None = None
        self._status_sent = self._status_is_last = False

    def set_status(self, topic: str, payload: bytes, is_last: bool) -> None:
        self._status, self._status_sent, self._status_is_last = (topic, payload, True), False, is_last
        self._ready.set()

    async def run(self) -> None:
        self.outbox.wake_on_loop(self._ready)
        while True:
            connection = Connection(self._address, self.identifier, will=self._will)
            try:
                async with connection.opened():
                    self.connected, self._status_sent = True, False
                    self._retry.up()
                    await self._send(connection)
            except Lost as error:
                self.connected = False
                self.outbox.put_back()
                if isinstance(error, Refused) and not self._retry.was_ever_up:
                    raise RtvolError(f"cannot use {self._address.name}: {error}") from None
                await self._retry.wait(error)

    async def _send(self, connection: Connection) -> None:
        flying: deque[int] = deque()
        landed: set[int] = set()

        def delivered(mid: int) -> None:
            if mid in flying:
                landed.add(mid)
            while flying and flying[0] in landed:
                landed.remove(flying.popleft())
                self.outbox.delivered(1)
            if len(flying) <= _WINDOW // 2:
                self._ready.set()

        connection.on_delivered(delivered)
        while True:
            self._ready.clear()
            connection.check()
            if self._status and not self._status_sent:
                self._status_sent, connection.leaves_will = True, not self._status_is_last
                connection.publish(*self._status)
            for item in self.outbox.take(_WINDOW - len(flying)):
                flying.append(connection.publish(*self._encode(item)))
            with suppress(TimeoutError):
                async with asyncio.timeout(0.25):
                    await self._ready.wait()
