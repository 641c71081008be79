"""One MQTT connection. Every use of aiomqtt's and paho's insides is in this file.

aiomqtt acknowledges on receipt and queues without bound, so messages are taken from its paho client.
"""

import asyncio
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from ssl import SSLContext
from typing import Any
from urllib.parse import unquote

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from rtvol.base.errors import RtvolError
from rtvol.config.feeds import Access
from rtvol.transport.network import public_name, secret, split_url, tls_context

KEEPALIVE_S = 20
_DENIED = ("Bad user name or password", "Not authorized", "Banned", "Bad authentication method")


class Lost(Exception):
    """The connection failed or ended; another attempt may work."""


class Refused(Lost):
    """The broker or its certificate said no. On a first attempt, that is a setting to mend."""


class HungUp(Lost):
    """The broker closed the socket without answering, as some do to a protocol version that they lack."""


@dataclass(frozen=True)
class Address:
    name: str
    host: str
    port: int
    user: str | None
    password: str | None = field(repr=False)
    tls: SSLContext | None

    @classmethod
    def of(cls, url: str, access: Access) -> "Address":
        parts = split_url(url, ("mqtt", "mqtts"), "a broker's URL")
        if parts.password is not None:
            raise RtvolError(
                "a password in the broker's URL shows in the process list; "
                f"put it in {access.password_env}, or in a file named by --password-file"
            )
        secure = parts.scheme == "mqtts"
        if not secure and (access.tls_ca or access.tls_cert):
            raise RtvolError(f"TLS files are given, but {public_name(parts)} is not encrypted; write mqtts://")
        password = secret(access.password_file, access.password_env) if parts.username else None
        user, port = parts.username and unquote(parts.username), parts.port or (8883 if secure else 1883)
        return cls(
            public_name(parts), parts.hostname or "", port, user, password, tls_context(access) if secure else None
        )


class Connection:
    """`session_s` asks the broker to keep our subscriptions and messages that long; it needs MQTT 5."""

    def __init__(
        self,
        address: Address,
        identifier: str,
        session_s: int = 0,
        v5: bool = False,
        will: tuple[str, bytes] | None = None,
    ) -> None:
        options: dict[str, Any] = {"clean_session": session_s < 3600}
        if v5:
            properties = Properties(PacketTypes.CONNECT)
            properties.SessionExpiryInterval, properties.ReceiveMaximum = session_s, 65_000
            options = {"protocol": aiomqtt.ProtocolVersion.V5, "clean_start": False, "properties": properties}
        self._client = aiomqtt.Client(
            address.host,
            address.port,
            identifier=identifier,
            username=address.user,
            password=address.password,
            tls_context=address.tls,
            will=aiomqtt.Will(*will, qos=1, retain=True) if will else None,
            keepalive=KEEPALIVE_S,
            timeout=5,
            max_inflight_messages=0,  # callers keep their own window
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            **options,
        )
        self._paho: Any = self._client._client
        self._paho.disable_logger()
        self._paho.manual_ack_set(True)
        self._loop = asyncio.get_running_loop()
        self._closed = asyncio.Event()
        self._cause = "the connection closed"
        self._paused = False
        self.leaves_will = will is not None  # a polite goodbye would cancel it
        on_close: Any = self._paho.on_socket_close

        def closed(*arguments: Any) -> None:
            with suppress(RuntimeError):  # paho also calls this when it is collected, after the loop has gone
                on_close(*arguments)
                self._loop.call_soon_threadsafe(self._closed.set)

        # aiomqtt's own hooks watch a socket's number one turn of the loop later, when it may be closed or reused.
        self._paho.on_socket_close = closed
        self._paho.on_socket_open = self._deferred(self._watch_reads)
        self._paho.on_socket_register_write = self._deferred(self._watch_writes)

    def _deferred(self, watch: Callable[[socket.socket], None]) -> Callable[..., None]:
        """A hook that paho may call from its connecting thread."""

        def if_open(sock: socket.socket) -> None:
            if self._closed.is_set():  # the attempt was given up before the thread had connected
                self._paho._sock_close()
            elif sock is self._paho.socket():
                watch(sock)

        def hook(_client: Any, _data: Any, sock: socket.socket) -> None:
            self._loop.call_soon_threadsafe(if_open, sock)

        return hook

    def _watch_reads(self, sock: socket.socket) -> None:
        self._loop.add_reader(sock.fileno(), self._attempt, self._read)
        self._client._misc_task = self._loop.create_task(self._client._misc_loop())  # sends the keep-alives

    def _watch_writes(self, sock: socket.socket) -> None:
        self._loop.add_writer(sock.fileno(), self._attempt, self._paho.loop_write)

    def _attempt(self, step: Callable[[], object]) -> None:
        try:
            step()
        except Exception as error:  # paho raises many kinds at bytes that are not MQTT
            self._cause = f"the connection failed: {error!r}"
            self._paho._sock_close()

    def _read(self) -> None:
        self._paho.loop_read()
        while getattr(self._paho.socket(), "pending", int)():  # TLS holds bytes that the selector cannot see
            self._paho.loop_read()

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        entering, closing = (
            asyncio.ensure_future(self._client.__aenter__()),
            asyncio.ensure_future(self._closed.wait()),
        )
        try:
            await asyncio.wait([entering, closing], return_when=asyncio.FIRST_COMPLETED)
            if not (await asyncio.wait([entering], timeout=0.1))[0]:
                raise HungUp(
                    "it closed the connection; check the port, mqtt:// or mqtts://, and the client certificate"
                )
            entering.result()
            try:
                yield
            finally:
                self.resume()
                if not self._closed.is_set() and not self.leaves_will:
                    with suppress(aiomqtt.MqttError, TimeoutError):
                        await asyncio.wait_for(self._client.__aexit__(None, None, None), 2)
        except aiomqtt.MqttError as error:
            text = str(error)
            if "protocol version" in text:
                raise HungUp(text) from None
            denied = any(words in text for words in _DENIED) or "CERTIFICATE" in text
            raise (Refused if denied else Lost)(text) from None
        finally:
            entering.cancel()
            closing.cancel()
            if self._client._disconnected.done() and not self._client._disconnected.cancelled():
                self._client._disconnected.exception()  # else asyncio reports it as never retrieved
            self._closed.set()
            self._paho._sock_close()

    def check(self) -> None:
        if self._closed.is_set() or self._client._disconnected.done():
            raise Lost(self._cause)

    async def until_lost(self) -> None:
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._closed.wait(), 1)
            self.check()
            if self._paused:  # the answer to our ping waits behind the messages that we are not reading
                self._paho._ping_t = 0

    def on_message(self, handle: Callable[[Any], None]) -> None:
        self._paho.on_message = lambda _client, _data, message: handle(message)

    async def subscribe(self, topics: list[str]) -> None:
        for start in range(0, len(topics), 100):
            part = topics[start : start + 100]
            for topic, code in zip(part, await self._client.subscribe([(topic, 1) for topic in part]), strict=False):
                if getattr(code, "value", code) >= 128:  # type: ignore[operator]
                    raise Refused(f"the subscription to {topic} was refused: {code}")

    def acknowledge(self, mid: int) -> None:
        if not self._closed.is_set():
            self._paho.ack(mid, 1)

    def pause(self) -> None:
        """Stop reading, which leaves further messages with the broker."""
        if not self._paused and (sock := self._paho.socket()):
            self._paused = True
            self._loop.remove_reader(sock.fileno())

    def resume(self) -> None:
        if self._paused and (sock := self._paho.socket()):
            self._paused = False
            self._loop.add_reader(sock.fileno(), self._attempt, self._read)

    def on_delivered(self, handle: Callable[[int], None]) -> None:
        self._paho.on_publish = lambda _client, _data, mid, _code, _properties: handle(mid)

    def publish(self, topic: str, payload: bytes, retain: bool) -> int:
        """Send at QoS 1. The number returned comes back through `on_delivered`."""
        return self._paho.publish(topic, payload, 1, retain).mid
