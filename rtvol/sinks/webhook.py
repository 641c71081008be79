"""Alerts posted as JSON to a URL."""

import asyncio
import random

import aiohttp
import orjson

from rtvol.sinks.outbox import Outbox
from rtvol.transport.network import public_name, split_url


class WebhookSink:
    TIMEOUT_S, ATTEMPTS, FIRST_WAIT_S = 5.0, 4, 0.5

    def __init__(self, url: str) -> None:
        parts = split_url(url, ("https", "http"), "--webhook")
        self.outbox, self.connected = Outbox(f"webhook {public_name(parts)}", 1000), True
        self._url = url

    async def run(self) -> None:
        self.outbox.wake_on_loop(ready := asyncio.Event())
        async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=self.TIMEOUT_S)) as session:
            while True:
                ready.clear()
                while taken := self.outbox.take(1):
                    # Chat services show a field named "text".
                    text = f"{taken[0]['rule']} {taken[0]['state']}: {taken[0]['message']}"
                    failure = await self._post(session, orjson.dumps(taken[0] | {"text": text}))
                    self.connected = failure is None
                    if failure:
                        self.outbox.give_up(1, f"an alert was not delivered ({failure})")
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
