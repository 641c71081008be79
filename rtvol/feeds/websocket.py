"""Ticks from any websocket that sends JSON."""

import asyncio
import logging
import ssl
from collections.abc import Sequence
from typing import Any

from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosedError, WebSocketException

from rtvol.base import limits
from rtvol.base.errors import RtvolError
from rtvol.config.feeds import Access
from rtvol.feeds.intake import Intake
from rtvol.feeds.paths import Decoder
from rtvol.transport.network import Retry, public_name, split_url, tls_context

_PING_S = 20
_TOO_BIG = 1009
_SILENT = logging.Logger("websockets", logging.CRITICAL + 1)  # its log would show the URL, and any key in it


class WebsocketFeed:
    def __init__(
        self, url: str, subscribe: Sequence[str], decoder: Decoder, access: Access, ping: str | None = None
    ) -> None:
        parts = split_url(url, ("ws", "wss"), "a websocket's URL")
        self.name, self.connected = public_name(parts), False
        self._url, self._subscribe, self._decoder, self._ping = url, subscribe, decoder, ping
        self._options: dict[str, Any] = {"ssl": tls_context(access)} if parts.scheme == "wss" else {}
        if parts.hostname in ("localhost", "127.0.0.1", "::1"):
            self._options["proxy"] = None
        self._retry = Retry(self.name, access.patience_s)

    async def run(self, intake: Intake) -> None:
        while True:
            cause: object = "it closed the connection"
            try:
                async with connect(
                    self._url, max_size=limits.MESSAGE_BYTES, close_timeout=1, logger=_SILENT, **self._options
                ) as socket:
                    for message in self._subscribe:
                        await socket.send(message)
                    self.connected = True
                    self._retry.up()
                    await self._listen(socket, intake)
            except ssl.SSLCertVerificationError as error:
                if not self._retry.was_ever_up:
                    raise RtvolError(
                        f"{self.name}: {error.verify_message}; if it is right, trust it with --tls-ca"
                    ) from None
                cause = error
            except (OSError, WebSocketException, TimeoutError) as error:
                if isinstance(error, ConnectionClosedError) and error.sent and error.sent.code == _TOO_BIG:
                    intake.collector.drop("too_large", f"{self.name}: a message is over {limits.MESSAGE_BYTES:,} bytes")
                    intake.arrived.set()
                cause = str(error).replace(self._url, self.name) or type(error).__name__
            self.connected = False
            await self._retry.wait(cause)

    async def _listen(self, socket: Any, intake: Intake) -> None:
        pinging, count = asyncio.ensure_future(self._keep_alive(socket)), 0
        try:
            async for message in socket:
                if message == "pong":
                    continue
                if intake.full:  # exchanges cut off a client that does not keep reading
                    intake.overload(self._decoder.count(message), self.name)
                else:
                    self._decoder.decode(message, None, intake.collector, self.name)
                intake.arrived.set()
                if (count := count + 1) % 256 == 0:  # a full buffer never makes `async for` yield
                    await asyncio.sleep(0)
        finally:
            pinging.cancel()

    async def _keep_alive(self, socket: Any) -> None:
        while self._ping:
            await asyncio.sleep(_PING_S)
            try:
                await socket.send(self._ping)
            except WebSocketException:
                return
