"""Alerts posted as JSON to a URL."""

import asyncio
import random

import aiohttp
import orjson

from rtvol.base.errors import log
from rtvol.sinks.outbox import Sink
from rtvol.transport.network import public_name, split_url

_FINAL = (400, 413, 415, 422)  # the message itself is at fault, and would hold up those behind it for ever


class WebhookSink(Sink):
    """One that is `patient` keeps each alert until it arrives. Another gives it up after a few attempts."""

    TIMEOUT_S, ATTEMPTS, FIRST_WAIT_S = 5.0, 4, 0.5

    def __init__(self, url: str, patient: bool = False) -> None:
        super().__init__(f"webhook {public_name(split_url(url, ('https', 'http'), '--webhook'))}", 1000)
        self._url, self._patient, self.connected = url, patient, True

    async def run(self) -> None:
        self.outbox.wake_on_loop(ready := asyncio.Event())
        async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=self.TIMEOUT_S)) as session:
            while True:
                ready.clear()
                while taken := self.outbox.take(1):
                    # Chat services show a field named "text".
                    text = f"{taken[0]['rule']} {taken[0]['state']}: {taken[0]['message']}"
                    failure = await self._post(session, orjson.dumps(taken[0] | {"text": text}))
                    if failure and self._patient and failure not in [f"HTTP {status}" for status in _FINAL]:
                        if self.connected:
                            log.warning("%s: %s; the alert is kept, and tried again", self.outbox.name, failure)
                        self.connected = False
                        self.outbox.put_back()
                        await asyncio.sleep(2 * self.FIRST_WAIT_S)
                        continue
                    self.connected = True
                    if failure:
                        self.refused(1, f"an alert was not delivered ({failure})")
                    self.outbox.delivered(1)
                await ready.wait()

    async def _post(self, session: aiohttp.ClientSession, body: bytes) -> str | None:
        """None, or why it failed. Errors are named by kind only, as their text holds the URL."""
        headers, failure = {"Content-Type": "application/json"}, None
        for attempt in range(self.ATTEMPTS):
            if attempt:
                await asyncio.sleep(random.uniform(0.5, 1) * self.FIRST_WAIT_S * 2**attempt)
            try:
                async with session.post(self._url, data=body, headers=headers, allow_redirects=False) as reply:
                    failure = None if reply.status < 300 else f"HTTP {reply.status}"
                    if reply.status < 500 and reply.status not in (408, 429):
                        break
            except (aiohttp.ClientError, TimeoutError) as error:
                failure = type(error).__name__
        return failure
