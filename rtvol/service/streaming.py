"""The service as an async generator, for `rtvol.stream`."""

import asyncio
from collections.abc import AsyncGenerator, Callable
from contextlib import ExitStack, closing
from typing import Any

from rtvol.base.errors import RtvolError, log
from rtvol.config.job import Job
from rtvol.feeds.registry import make_feed
from rtvol.records.update import Update, update_of
from rtvol.risk.pipeline import Pipeline
from rtvol.service.loop import Service
from rtvol.service.outlets import Outlets
from rtvol.service.store import Store
from rtvol.service.worker import warm_ticks
from rtvol.sinks.outbox import Sink

_MOST_QUEUED = 20_000


async def updates_of(job: Job, on_event: Callable[[dict[str, Any]], object] | None) -> AsyncGenerator[Update, None]:
    """The caller's loop is the sink. It sets the pace, however slow: an update is never dropped."""
    if on_event is None and (job.portfolios or job.matrix):
        raise RtvolError("stream yields only updates; give on_event=, a function, to take portfolios and matrices")
    feeds, pipeline, caller, ready = list(map(make_feed, job.feeds)), Pipeline(job), Sink("the caller"), asyncio.Event()
    outbox, caller.connected = caller.outbox, True
    outbox.most, outbox.pace, outbox.patience_s = 1 << 62, _MOST_QUEUED, float("inf")
    outbox.wake_on_loop(ready)
    events = [caller] if on_event else []
    with ExitStack() as stack:
        store = stack.enter_context(closing(Store(job.serving.state))) if job.serving.state else None
        service = Service(pipeline, feeds, Outlets([caller], events, events, paced_by=[caller]), store)
        service.warm_start = warm_ticks(job)
        running = asyncio.ensure_future(service.run())
        running.add_done_callback(lambda _: ready.set())
        try:
            while not running.done() or len(outbox):
                ready.clear()
                while rows := outbox.take(1):
                    outbox.delivered(1)
                    if "kind" not in rows[0]:
                        yield update_of(rows[0])
                    elif on_event:
                        on_event(rows[0])
                if not running.done():
                    await ready.wait()
            running.result()
            log.info("%s", service.worker.counts)
        finally:
            outbox.patience_s, caller.connected = 0, False
            if store:  # a clean stop, so that the next run does not give these updates again
                service.stop()
                await asyncio.wait([running], timeout=30)
            running.cancel()  # only once: it must be left to wait for the engine's thread
            await asyncio.gather(running, return_exceptions=True)
