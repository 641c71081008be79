"""The service as an async generator, for `rtvol.stream`."""

import asyncio
from collections.abc import AsyncGenerator

from rtvol.base.errors import log
from rtvol.config.job import Job
from rtvol.feeds.registry import make_feed
from rtvol.records.update import Update, update_of
from rtvol.risk.pipeline import Pipeline
from rtvol.service.loop import Service
from rtvol.service.outlets import Outlets
from rtvol.sinks.outbox import Outbox
from rtvol.transport.network import cancel


class _Caller:
    """The caller's loop, as a sink. It sets the pace, however slow: an update is never dropped."""

    connected = True

    def __init__(self) -> None:
        self.outbox = Outbox("the caller", 20_000, patience_s=float("inf"))


async def updates_of(job: Job) -> AsyncGenerator[Update, None]:
    feeds = list(map(make_feed, job.feeds))
    caller, ready = _Caller(), asyncio.Event()
    pipeline = Pipeline(job)
    caller.outbox.most += 2 * len(pipeline.settings.series())
    caller.outbox.wake_on_loop(ready)
    service = Service(pipeline, feeds, Outlets(updates=[caller], paced_by=[caller]))
    running = asyncio.ensure_future(service.run())
    running.add_done_callback(lambda _: ready.set())
    try:
        while not running.done() or len(caller.outbox):
            ready.clear()
            while rows := caller.outbox.take(100):
                caller.outbox.delivered(len(rows))
                for row in rows:
                    yield update_of(row)
            if not running.done():
                await ready.wait()
        running.result()
        log.info("%s", service.worker.counts)
    finally:
        caller.outbox.patience_s, caller.outbox.most = 0, 1 << 62
        await cancel(running)
