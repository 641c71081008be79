"""The service: feeds fill the intake, a second task journals it, and a third hands it to the engine's thread."""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np

from rtvol.base.errors import RtvolError, listing, log
from rtvol.base.times import FOREVER, SECOND, iso
from rtvol.config.job import Job
from rtvol.feeds.intake import Feed, Intake
from rtvol.feeds.progress import Source
from rtvol.risk.pipeline import Pipeline
from rtvol.service.health import Rivals, TickHealth
from rtvol.service.journal import Batch
from rtvol.service.outlets import Outlets
from rtvol.service.store import Store
from rtvol.service.warmup import warm_kernels
from rtvol.service.worker import Worker
from rtvol.ticks.batch import Ticks, joined
from rtvol.ticks.recording import Recorder
from rtvol.ticks.stamps import StampReader
from rtvol.transport.network import cancel, first_to_end

_MOST_BACKLOG = 500_000  # ticks that are safe but that the engine has not taken yet
_GATHER_S = 0.01
_IDLE_S = 0.1
_STATUS_S = 2.0
_UNSEEN_NOTICE_S = 30
_DRAIN_S = 3.0


class Service:
    """Set the optional attributes, then await `run`. `stop` ends it cleanly."""

    def __init__(self, pipeline: Pipeline, feeds: list[Feed], outlets: Outlets, store: Store | None = None) -> None:
        settings = pipeline.settings
        self.feeds, self.outlets, self.store = feeds, outlets, store
        self.worker = Worker(pipeline, outlets, store)
        self.intake = Intake(
            StampReader(settings.tz, settings.time_unit), settings.symbols, feeds, settings.differences
        )
        self.rivals: Rivals | None = None
        self._health, self._reload_error = TickHealth(), ""
        self._reloading: asyncio.Lock = asyncio.Lock()
        self._started = asyncio.Event()
        self.recorder: Recorder | None = None
        self.warm_start: Iterable[Ticks] | None = None
        self.senders: list[Callable[[], Awaitable[None]]] = []  # the sinks' own tasks
        self.on_status: list[Callable[[dict[str, Any]], None]] = []
        self._engine_thread = ThreadPoolExecutor(1, "engine")
        self._stopping, self._queued, self._room = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._queue: list[Batch] = []
        self._backlog = self._number = 0
        self._overloaded_at = self._refreshed_at = -1e9
        self._closed = False
        self._lag_s: float | None = None  # from a batch's arrival to its updates being queued
        self._record_error: str | None = None

    def stop(self) -> None:
        self._stopping.set()

    async def _on_engine(self, function: Callable[..., None], *arguments: Any) -> None:
        await asyncio.get_running_loop().run_in_executor(self._engine_thread, function, *arguments)

    async def reload(self, read: Callable[[], Job]) -> None:
        """Take up the job that `read` gives, between two batches. A bad one is refused, and the old runs on."""
        await self._started.wait()
        async with self._reloading:
            try:
                job = await asyncio.to_thread(read)
                self.worker.pipeline.job.require_same_service(job)
                await asyncio.to_thread(warm_kernels, job)
                await self._on_engine(self.worker.reload, job)
            except (RtvolError, OSError) as error:
                self._reload_error = f"the new config was refused, and the old one runs on: {error}"
            else:
                self._reload_error = ""
                log.info("reloaded the config")

    async def run(self) -> None:
        tasks: list[asyncio.Future[Any]] = []
        try:
            await self._on_engine(warm_kernels, self.worker.pipeline.job)
            # The sinks go first, as replaying a journal can make more updates than their queues hold.
            tasks += [asyncio.ensure_future(sender()) for sender in self.senders]
            await self._on_engine(self.worker.start, self.warm_start)
            self._number = self.worker.batch
            self._resume_feeds()
            self._started.set()
            feeds = [asyncio.ensure_future(feed.run(self.intake)) for feed in self.feeds]
            gathering, estimating, stopping, reporting = (
                asyncio.ensure_future(job)
                for job in (self._gather(), self._estimate(), self._stopping.wait(), self._report())
            )
            tasks += [*feeds, asyncio.gather(*feeds), gathering, estimating, stopping, reporting]
            await first_to_end(*(task for task in tasks if task not in feeds))
            await cancel(*feeds, reporting)
            self.intake.closed = True
            self.intake.arrived.set()
            await first_to_end(gathering, estimating)
            await estimating
            await self._drain()
            await self._on_engine(self.worker.finish)
            await self._drain()
            self._say("stopped")
            await asyncio.sleep(0.05)  # the sinks' turn to send it
        finally:
            await cancel(*tasks)
            await asyncio.to_thread(self._engine_thread.shutdown, cancel_futures=True)
            self.worker.close()
            if self.recorder:
                with suppress(OSError):
                    self.recorder.close()

    def _resume_feeds(self) -> None:
        place, kinds = self.worker.place, Counter[type]()
        for feed in self.feeds:
            feed.sources, self._health = [Source()], TickHealth()  # their waits count from now
            if self.store:
                feed.resume(place, kinds[type(feed)])
            kinds[type(feed)] += 1

    async def _gather(self) -> None:
        while not self._closed:
            with suppress(TimeoutError):  # a source that is waited for may have gone idle
                async with asyncio.timeout(None if self.intake.limit == FOREVER else _IDLE_S):
                    await self.intake.arrived.wait()
            if not self.intake.full:
                await asyncio.sleep(_GATHER_S)
            while self._backlog > _MOST_BACKLOG:
                self._overloaded_at = time.monotonic()
                self._room.clear()
                await self._room.wait()
            last = self.intake.closed
            ticks, receipts, notes, acknowledgements = self.intake.take()
            if len(ticks.marks) or ticks.dropped or receipts or notes:
                self._number += 1
                batch = Batch(self._number, time.time_ns(), ticks, receipts, notes)
                if self.store or self.recorder:
                    await asyncio.to_thread(self._keep, batch)
                self._queue.append(batch)
                self._backlog += len(ticks) + 10
            for acknowledge in acknowledgements:
                acknowledge()
            self._closed = last
            if self.intake.closed:
                self.intake.arrived.set()
            self._queued.set()

    def _keep(self, batch: Batch) -> None:
        if self.store:
            self.store.journal.append(batch)
        if self.recorder:
            try:
                self.recorder.write(batch.ticks)
            except OSError as error:
                if not self._record_error:
                    log.warning("cannot write the recording: %s; it will have a gap", error.strerror)
                self._record_error = f"the recording has a gap: {error.strerror}"

    async def _estimate(self) -> None:
        while self._queue or not self._closed:
            with suppress(TimeoutError):
                async with asyncio.timeout(_IDLE_S):
                    await self._queued.wait()
            self._queued.clear()
            batches, self._queue = self._queue, []
            await self._on_engine(self._step, batches)
            self._backlog -= sum(len(batch.ticks) + 10 for batch in batches)
            self._room.set()
            if self._queue:
                self._queued.set()

    def _step(self, batches: list[Batch]) -> None:
        self.worker.step(_together(batches) if batches else None)
        if batches:
            self._lag_s = max(time.time_ns() - batches[0].wall, 0) / SECOND
        if time.monotonic() - self._refreshed_at > 0.2:
            self._refreshed_at = time.monotonic()
            self.worker.refresh()

    async def _drain(self) -> None:
        """Give the sinks time for what is queued, for as long as they keep delivering."""
        began = time.monotonic()
        while busy := [sink.outbox for sink in self.outlets.sinks if sink.connected and len(sink.outbox)]:
            if time.monotonic() - max(began, *(outbox.delivered_at for outbox in busy)) > _DRAIN_S:
                return
            await asyncio.sleep(0.01)

    async def _report(self) -> None:
        began, said_at, said, noticed = time.monotonic(), 0.0, None, False
        while True:
            if (problems := self.problems() + self.warnings()) != said or time.monotonic() - said_at >= _STATUS_S:
                for problem in (problem for problem in problems if problem not in (said or ())):
                    if problem == "overloaded":
                        log.warning("overloaded: ticks come faster than the engine takes them")
                    elif problem not in self._logged_elsewhere():
                        log.warning("%s", problem)
                said, said_at = problems, time.monotonic()
                self._say("online")
            if not noticed and time.monotonic() - began > _UNSEEN_NOTICE_S and self.worker.counts.read:
                noticed = True
                self.notice_unseen()
            await asyncio.sleep(0.1)

    def notice_unseen(self) -> None:
        if missing := self.worker.unseen:
            prices = self.worker.pipeline.scheduler.prices
            seen = sorted(prices.others.copy() | prices.codes.keys() - set(missing))
            log.warning("no ticks for %s; the symbols seen are: %s", listing(missing), listing(seen))

    def say_what_was_missed(self) -> None:
        if self.worker.counts.read:
            self.notice_unseen()
        for sink in self.outlets.sinks:
            if missed := sink.outbox.dropped + (0 if self.store else len(sink.outbox)):
                log.warning("%s messages were not delivered to %s", f"{missed:,}", sink.outbox.name)

    def _logged_elsewhere(self) -> list[str]:
        notices = [feed.notice for feed in self.feeds]
        return [*self._link_problems(), *filter(None, (*notices, self.worker.checkpoint_error, self._record_error))]

    def _link_problems(self) -> list[str]:
        found = [f"no connection to {feed.name}" for feed in self.feeds if not feed.connected]
        found += [f"{feed.name}: {feed.trouble}" for feed in self.feeds if feed.trouble]
        return found + [problem for sink in self.outlets.sinks for problem in sink.problems]

    def problems(self) -> list[str]:
        """What is wrong now."""
        found, worker = self._link_problems(), self.worker
        if self._backlog > _MOST_BACKLOG or time.monotonic() - max(self._overloaded_at, self.intake.shed_at) < 5:
            found.append("overloaded")
        found += self._health.problems(worker.counts, self.feeds, worker.pipeline.settings)
        found += self.rivals.problems() if self.rivals else []
        return found + [text for text in (worker.checkpoint_error, self._record_error, self._reload_error) if text]

    def warnings(self) -> list[str]:
        """What has gone wrong, or soon will, though all is well now."""
        ending = self.worker.pipeline.settings.hours.warning(time.time_ns())
        return [text for text in (*(feed.notice for feed in self.feeds), ending) if text]

    def _say(self, state: str) -> None:
        now, problems = time.time_ns() // 10**6 * 10**6, self.problems() if state == "online" else []
        status = {
            "schema": 1,
            "kind": "status",
            "state": state,
            "time": iso(now),
            "valid_until": iso(now + round(5 * _STATUS_S) * SECOND),
            "problems": problems,
            "warnings": self.warnings(),
            "overloaded": "overloaded" in problems,
            "counts": self.worker.counts.to_dict(),
            "backlog": self._backlog,
            "lag_s": self._lag_s,
            "feeds": [{"name": feed.name, "connected": feed.connected} for feed in self.feeds],
            "sinks": [
                {"name": s.outbox.name, "connected": s.connected, "queued": len(s.outbox), "dropped": s.outbox.dropped}
                for s in self.outlets.sinks
            ],
        }
        for listener in self.on_status:
            listener(status)


def _together(batches: list[Batch]) -> Batch:
    """One intake's batches share their list of names, so their rows can simply be joined."""
    dropped = sum((batch.ticks.dropped for batch in batches), Counter[str]())
    marks = joined([batch.ticks.marks for batch in batches]).copy()
    starts = np.cumsum([0, *(len(batch.ticks) for batch in batches[:-1])])
    marks["row"] += np.repeat(starts, [len(batch.ticks.marks) for batch in batches])
    ticks = Ticks(joined([batch.ticks.rows for batch in batches]), batches[-1].ticks.names, dropped, marks)
    notes = {key: value for batch in batches for key, value in batch.notes.items()}
    return Batch(batches[-1].number, batches[-1].wall, ticks, [r for batch in batches for r in batch.receipts], notes)
