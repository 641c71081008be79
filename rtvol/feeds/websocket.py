"""Ticks from any websocket that sends JSON."""

import asyncio
import logging
import os
import re
import ssl
import time
from collections.abc import Sequence
from typing import Any

from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosedError, WebSocketException

from rtvol.base import limits
from rtvol.base.errors import RtvolError, log
from rtvol.config.feeds import Access
from rtvol.feeds.intake import Feed, Intake
from rtvol.feeds.paths import Decoder
from rtvol.transport.network import Refused, Retry, public_name, split_url, tls_context

_PING_S = 20
_TOO_BIG = 1009
_ERROR = re.compile(
    r'"error"\s*(?:[,}]|:\s*(?!null|false|0\b|""|\[\]|\s))|"success"\s*:\s*false|"auth_failed"', re.IGNORECASE
)
_SILENT = logging.Logger("websockets", logging.CRITICAL + 1)  # its log would show the URL, and any key in it


class WebsocketFeed(Feed):
    """With a subscription, it is connected once a tick has come, or a reply that `confirms` it."""

    def __init__(
        self,
        url: str,
        subscribe: Sequence[str],
        decoder: Decoder,
        access: Access,
        ping: str | None = None,
        confirms: str | None = None,
    ) -> None:
        super().__init__(public_name(parts := split_url(url, ("ws", "wss"), "a websocket's URL")))
        self._confirms, self._reply = confirms and re.compile(confirms), ""
        self._url, self._subscribe, self._decoder, self._ping = url, subscribe, decoder, ping
        self._options: dict[str, Any] = {"ssl": tls_context(access)} if parts.scheme == "wss" else {}
        if parts.hostname in ("localhost", "127.0.0.1", "::1"):
            self._options["proxy"] = None
        self._retry = Retry(self.name, access.patience_s)

    async def run(self, intake: Intake) -> None:
        refusal: Refused | None = None  # the last attempt before a time-out may be too brief to hear it again
        while True:
            cause: object = "it closed the connection"
            began, self._reply = time.monotonic(), ""
            try:
                async with connect(
                    self._url, max_size=limits.MESSAGE_BYTES, close_timeout=1, logger=_SILENT, **self._options
                ) as socket:
                    for message in self._subscribe:
                        await socket.send(message)
                    await self._listen(socket, intake, began)
            except ssl.SSLCertVerificationError as error:
                if not self._retry.was_ever_up:
                    raise RtvolError(
                        f"{self.name}: {error.verify_message}; if it is right, trust it with --tls-ca"
                    ) from None
                cause = error
            except Refused as error:
                cause = Refused(f"the subscription was refused: {error}")
            except (OSError, WebSocketException, TimeoutError) as error:
                if isinstance(error, ConnectionClosedError) and error.sent and error.sent.code == _TOO_BIG:
                    intake.collector.drop("too_large", f"{self.name}: a message is over {limits.MESSAGE_BYTES:,} bytes")
                    intake.arrived.set()
                cause = str(error).replace(self._url, self.name) or type(error).__name__
                cause = refusal if refusal and isinstance(error, TimeoutError) else cause
            if not self.connected:
                self._retry.down_since(began)
                if self._reply and not isinstance(cause, Refused):
                    cause = Refused(f"the subscription was not taken; the last reply was {self._reply}")
            refusal = cause if isinstance(cause, Refused) and not self.connected else None
            self.connected, self.trouble = False, str(cause)
            await self._retry.wait(cause)

    def _up(self) -> None:
        self.connected, self.trouble = True, None
        self.sources[0].connected()
        self._retry.up()

    def _take(self, message: str | bytes, intake: Intake) -> None:
        if intake.full:  # exchanges cut off a client that does not keep reading
            intake.overload(self._decoder.count(message), self.name)
        elif message != "pong":
            self._decoder.decode(message, None, intake.collector, self.name)

    async def _confirm(self, socket: Any, intake: Intake) -> None:
        self.trouble = "the subscription has not been answered"
        while self._subscribe:
            message, before = await socket.recv(), intake.collector.gathered
            self._take(message, intake)
            intake.heard(self.sources[0])
            text = message if isinstance(message, str) else message.decode(errors="replace")
            if intake.collector.gathered > before or intake.full or (self._confirms and self._confirms.search(text)):
                break
            self._reply = self._without_secrets(text)
            self.trouble = f"no tick has come; the last reply was {self._reply}"
            if not self._confirms and _ERROR.search(text):
                raise Refused(self._reply)
        self._up()

    def _without_secrets(self, reply: str) -> str:
        """A reply may quote the subscription, and so any key in it."""
        for value in os.environ.values():
            if len(value) > 3 and any(value in message for message in self._subscribe):
                reply = reply.replace(value, "...")
        return repr(reply[:200])

    async def _listen(self, socket: Any, intake: Intake, began: float) -> None:
        pinging, count = asyncio.ensure_future(self._keep_alive(socket)), 0
        try:
            try:
                async with asyncio.timeout(self._retry.time_left(began)):
                    await self._confirm(socket, intake)
            except TimeoutError:
                raise TimeoutError("the subscription has not been answered") from None
            async for message in socket:
                try:
                    self._take(message, intake)
                except Refused as error:  # one market's refusal must not cost the others their ticks
                    self.trouble = str(error)
                    log.warning("%s", error)
                intake.heard(self.sources[0])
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
