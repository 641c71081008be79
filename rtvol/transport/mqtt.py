"""One MQTT connection. Every use of aiomqtt's and paho's insides is here or in `bulk`.

aiomqtt acknowledges on receipt and queues without bound, so messages are taken from its paho client.
"""

import asyncio
import math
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
from rtvol.transport.bulk import Bulk
from rtvol.transport.network import Lost, Refused, cancel, first_to_end, public_name, secret, split_url, tls_context

KEEPALIVE_S = 20
_DENIED = ("Bad user name or password", "Not authorized", "Banned", "Bad authentication method")


_FILTERS_AT_ONCE = 8  # all that AWS IoT takes
_TAKEN_OVER, _TOO_LARGE, _NO_RETAIN, _NO_QOS = 0x8E, 0x95, 0x9A, 0x9B
_REASONS = {
    0x87: "not authorized; see the broker's ACL",
    0x8B: "the server is shutting down",
    _TAKEN_OVER: "session taken over: another client has taken our client id",
    0x90: "topic name invalid",
    _TOO_LARGE: "packet too large for its size limit",
    0x97: "quota exceeded",
    _NO_RETAIN: "retain not supported",
    _NO_QOS: "QoS not supported",
}


def _reason(code: int) -> str:
    return _REASONS.get(code, f"MQTT reason code {code:#x}")


class TooLarge(Lost):
    """The broker hung up on a packet for its size."""


class Lacking(Refused):
    """The broker has no retain, or no QoS 1, which the will asked for."""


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
    """`session_s` asks the broker to keep our subscriptions and messages that long; it needs MQTT 5.

    Once it is open, `session_present`, `most_qos`, `retains`, `largest` and `most_flying` are as the broker states.
    """

    def __init__(
        self,
        address: Address,
        identifier: str,
        session_s: int = 0,
        v5: bool = False,
        will: tuple[str, bytes] | None = None,
        plain_will: bool = False,
    ) -> None:
        options: dict[str, Any] = {"clean_session": session_s < 3600}
        if v5:
            properties = Properties(PacketTypes.CONNECT)
            properties.SessionExpiryInterval, properties.ReceiveMaximum = session_s, 65_000
            options = {"protocol": aiomqtt.ProtocolVersion.V5, "clean_start": not session_s, "properties": properties}
        self._client = aiomqtt.Client(
            address.host,
            address.port,
            identifier=identifier,
            username=address.user,
            password=address.password,
            tls_context=address.tls,
            will=aiomqtt.Will(*will, qos=int(not plain_will), retain=not plain_will) if will else None,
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
        self._cause: Lost | None = None
        self._address, self._v5 = address, v5
        self._bulk: Bulk | None = None
        self._delivered: Callable[[int, str | None], None] = lambda mid, refusal: None
        self.session_present, self.retains = False, True
        self.most_qos, self.largest, self.most_flying = 1, 1 << 28, 65_535
        self._read_reasons()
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

    def _read_reasons(self) -> None:
        """From the packets' own bytes. Paho raises at a code that it does not expect, and brokers send such."""
        paho = self._paho
        on_connect, on_disconnect = paho.on_connect, paho._handle_disconnect

        def connected(client: Any, data: Any, flags: Any, code: Any, stated: Any) -> None:
            self.session_present = bool(flags.session_present)
            self.most_qos, self.retains = (
                min(getattr(stated, "MaximumQoS", 1), 1),
                bool(getattr(stated, "RetainAvailable", 1)),
            )
            self.largest = getattr(stated, "MaximumPacketSize", self.largest)
            self.most_flying = getattr(stated, "ReceiveMaximum", self.most_flying)
            on_connect(client, data, flags, code, stated)

        def without_reason(kept: int) -> int:
            packet = paho._in_packet["packet"]
            paho._in_packet["packet"], paho._in_packet["remaining_length"] = packet[:kept], kept
            return packet[kept] if len(packet) > kept else 0

        def acknowledged(command: str) -> int:
            code = without_reason(2)
            self._acknowledged(int.from_bytes(paho._in_packet["packet"]), code)
            return 0

        def disconnected() -> Any:
            kind = {_TOO_LARGE: TooLarge, _TAKEN_OVER: Refused}.get(code := without_reason(0), Lost)
            self._cause = kind(f"the broker ended the connection: {_reason(code)}")
            return on_disconnect()

        paho.on_connect, paho._handle_pubackcomp, paho._handle_disconnect = connected, acknowledged, disconnected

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
            self._cause = Lost(f"the connection failed: {error!r}")
            self._paho._sock_close()

    def _read(self) -> None:
        self._paho.loop_read()
        # TLS and the bulk publisher hold bytes that the selector cannot see.
        while (sock := self._paho.socket()) and (getattr(sock, "pending", int)() or (self._bulk and self._bulk.unread)):
            if self._bulk:
                self._bulk.take_acknowledgements()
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
                        async with asyncio.timeout(2):
                            await self._client.__aexit__(None, None, None)
        except aiomqtt.MqttError as error:
            text = str(error)
            if "protocol version" in text:
                raise HungUp(text) from None
            if "not supported" in text:
                raise Lacking(text) from None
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
            raise self._cause or Lost("the connection closed")

    async def _why_closed(self) -> Lost | None:
        """Some brokers give no reason for a takeover. One that closes on us and still listens has likely had one."""
        await asyncio.sleep(0.1)
        with suppress(OSError, TimeoutError):
            async with asyncio.timeout(0.5):
                (await asyncio.open_connection(self._address.host, self._address.port))[1].close()
            return Refused(
                "the broker is up, but closed our connection: another client may have taken over our client id"
            )
        return None

    async def until_lost(self) -> None:
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(1):
                    await self._closed.wait()
            if self._closed.is_set() and not self._cause:
                self._cause = await self._why_closed()
            self.check()
            if self._paused:  # the answer to our ping waits behind the messages that we are not reading
                self._paho._ping_t = 0

    def on_message(self, handle: Callable[[Any], None]) -> None:
        self._paho.on_message = lambda _client, _data, message: handle(message)

    async def subscribe(self, topics: list[str]) -> list[str]:
        """Returns those that were granted only QoS 0. It waits for as long as the connection lasts."""
        lost, weak = asyncio.ensure_future(self.until_lost()), []
        try:
            for start in range(0, len(topics), _FILTERS_AT_ONCE):
                part = topics[start : start + _FILTERS_AT_ONCE]
                asking = asyncio.ensure_future(self._client.subscribe([(topic, 1) for topic in part], timeout=math.inf))
                try:
                    await first_to_end(asking, lost)
                finally:
                    asking.cancel()
                for topic, code in zip(part, asking.result(), strict=False):
                    if (granted := int(getattr(code, "value", code))) >= 128:  # type: ignore[call-overload]
                        raise Refused(f"the subscription to {topic} was refused: {code}")
                    weak += [topic] * (not granted)
        finally:
            await cancel(lost)
        return weak

    def listen(self, topic: str) -> None:
        """Subscribe at QoS 0, whatever the broker answers."""
        answer = self._paho.on_subscribe
        self._paho.on_subscribe = lambda *_: setattr(self._paho, "on_subscribe", answer)
        self._paho.subscribe(topic)

    def unsubscribe(self, topics: list[str]) -> None:
        self._paho.on_unsubscribe = None
        for start in range(0, len(topics), _FILTERS_AT_ONCE):
            self._paho.unsubscribe(topics[start : start + _FILTERS_AT_ONCE])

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

    def on_delivered(self, handle: Callable[[int, str | None], None]) -> None:
        """It is given each message's number, and why the broker refused it if it did."""
        self._delivered, self._paho.on_publish = handle, lambda _client, _data, mid, *_: handle(mid, None)
        self._bulk = Bulk(self._paho, self._v5, self._acknowledged) if self.most_qos else None

    def _acknowledged(self, mid: int, code: int) -> None:
        self._delivered(mid, _reason(code) if code >= 128 else None)

    def publish(self, topic: str, payload: bytes, retain: bool) -> int:
        """Send, by the next `flush`, at QoS 1 if the broker has it. The number comes back through `on_delivered`."""
        if self._bulk:
            return self._bulk.add(topic, payload, retain and self.retains)
        return self._paho.publish(topic, payload, 0, retain and self.retains).mid

    def flush(self) -> None:
        if self._bulk:
            self._bulk.flush()
