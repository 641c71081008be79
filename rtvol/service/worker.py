"""The engine's side of the service: batches in, stamped output and checkpoints out. It runs on one thread."""

import secrets
import time
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from rtvol.base.errors import RtvolError, log
from rtvol.base.times import MINUTE, NEVER, SECOND, iso
from rtvol.engine.schedule import QUIET
from rtvol.feeds.mqtt import RECEIPTS_KEPT
from rtvol.records.counts import Counts
from rtvol.records.update import Update
from rtvol.risk.pipeline import Pipeline
from rtvol.service.journal import Batch
from rtvol.service.outlets import Outlets
from rtvol.service.store import Store
from rtvol.ticks.batch import Ticks

_SILENCE = SECOND // 2  # how long past its time an update may be before the last is repeated
_GRACE = 5 * SECOND
_RESTING_BEAT = 5 * MINUTE  # between repeats while the market is closed or long silent
_CHECKPOINT_S, _CHECKPOINT_TICKS = 30.0, 1_000_000


class Worker:
    def __init__(self, pipeline: Pipeline, outlets: Outlets, store: Store | None = None) -> None:
        self.pipeline, self._outlets, self._store = pipeline, outlets, store
        self.identity = f"rtvol-{secrets.token_hex(6)}"
        self.batch = 0
        self.receipts: deque[tuple[str, int, int]] = deque(maxlen=RECEIPTS_KEPT)
        self.counts = Counts()
        self.unseen: list[str] = []
        self.checkpoint_error: str | None = None
        self._clock, self._clock_wall = NEVER, time.time_ns()  # the feed's clock, and when it last moved
        self._said, self._said_wall, self._next_in = NEVER, time.time_ns(), pipeline.settings.every
        self._saver = ThreadPoolExecutor(1, "checkpoint")
        self._saving: Future[None] | None = None
        self._saved_batch, self._unsaved_ticks, self._save_at = 0, 0, 0.0

    def start(self, warm_start: Iterable[Ticks] | None) -> None:
        """Take up the stored state if there is one, and else the recording."""
        saved = self._store.load() if self._store else None
        if self._store and saved:
            self._load(saved, self._store)
            for batch in self._store.journal.batches_after(self.batch):
                self._feed(batch)
            log.info("resumed from %s: %s", self._store.folder, self.pipeline.scheduler.prices.counts())
            if warm_start is not None:
                log.info("--warm-start is not needed, and was not read")
        elif warm_start is not None:
            for ticks in warm_start:
                deque(self.pipeline.scheduler.feed(ticks), maxlen=0)
            self._clock = self.pipeline.scheduler.prices.gate.clock
            self._clock_wall = self._clock_wall if self._clock == NEVER else min(self._clock, self._clock_wall)
            log.info("warm start: %s", self.pipeline.scheduler.prices.counts())
        self.refresh()
        # A new folder must hold the session's name before the broker does.
        self.checkpoint(wait=saved is None)
        if self._store and self.checkpoint_error and saved is None:
            raise RtvolError(self.checkpoint_error)

    def _load(self, saved: dict[str, Any], store: Store) -> None:
        for _ in store.journal.batches_after(saved["batch"]):  # find any hole before publishing anything
            pass
        try:
            self.pipeline.load(saved["desk"])
            self._outlets.load(saved["undelivered"])
            self.identity, self.batch = saved["identity"], saved["batch"]
            self._clock, self._clock_wall = self.pipeline.scheduler.prices.gate.clock, saved["clock_wall"]
            names, packets = saved["receipts"]
            self.receipts.extend((names[who], mid, checksum) for who, mid, checksum in packets.tolist())
        except (KeyError, TypeError, IndexError, ValueError) as error:
            if isinstance(error, RtvolError):
                raise RtvolError(f"{store.folder}: {error}") from None
            raise RtvolError(f"{store.folder} holds a checkpoint that this rtvol cannot use ({error!r})") from None

    def step(self, batch: Batch | None) -> None:
        if batch:
            self._feed(batch)
        if not batch or time.time_ns() - batch.wall < SECOND:  # a backlog is not silence
            self._repeat(time.time_ns())
        due = time.monotonic() > self._save_at or self._unsaved_ticks > _CHECKPOINT_TICKS
        if due and self.batch > self._saved_batch:
            self.checkpoint()

    def finish(self) -> None:
        """With a state folder the data does not end here, so nothing is published early."""
        if self._store:
            self.checkpoint(wait=True)
        else:
            self._publish(self.pipeline.scheduler.finish(), time.time_ns())
        self.refresh()

    def refresh(self) -> None:
        self.counts, self.unseen = self.pipeline.scheduler.prices.counts(), self.pipeline.scheduler.prices.unseen()

    def _feed(self, batch: Batch) -> None:
        self._publish(self.pipeline.scheduler.feed(batch.ticks), batch.wall)
        self.batch, self._unsaved_ticks = batch.number, self._unsaved_ticks + len(batch.ticks) + 10
        if self._store:
            self.receipts.extend(batch.receipts)
        if (clock := self.pipeline.scheduler.prices.gate.clock) > self._clock:
            self._clock, self._clock_wall = clock, batch.wall

    def _publish(self, dues: Iterator[list[Update]], wall: int) -> None:
        for due in dues:
            self._send(self.pipeline.scheduler.published, due, wall, self.pipeline.settings.every)

    def _send(self, due_time: int, due: list[Update], wall: int, next_in: int) -> None:
        valid_until = iso((wall + next_in + self.pipeline.settings.lateness + _GRACE) // 10**6 * 10**6)
        for update in due:
            vars(update)["valid_until"] = valid_until
        self._said, self._said_wall, self._next_in = due_time, wall, next_in
        self._outlets.send(self.pipeline.output(due_time, due))

    def _repeat(self, wall: int) -> None:
        """Keep the schedule by the wall clock. Event time does not move, so a backlog still counts."""
        settings, silent = self.pipeline.settings, wall - self._clock_wall
        now = wall if self._clock == NEVER else self._clock + silent
        due = (now - settings.lateness - _SILENCE) // settings.every * settings.every
        waited = wall - self._said_wall
        if self._next_in > settings.every and waited < self._next_in and not self._opened(due):
            return
        fell_due = silent > _SILENCE and due > self._said and due > now - silent - settings.lateness - 1
        if fell_due or waited > self._next_in + settings.lateness + _GRACE // 2:
            due = max(due, self.pipeline.scheduler.published)
            resting = silent > QUIET or not settings.hours.is_open(due)
            self._send(due, self.pipeline.scheduler.repeat(due), wall, max(settings.every, resting * _RESTING_BEAT))

    def _opened(self, due: int) -> bool:
        hours = self.pipeline.settings.hours
        return hours.is_open(due) and not hours.is_open(self._said)

    def checkpoint(self, wait: bool = False) -> None:
        if self._store is None or (self._saving and not self._saving.done() and not wait):
            return
        names = list(dict.fromkeys(who for who, _, _ in self.receipts))
        packets = np.array([(names.index(who), mid, checksum) for who, mid, checksum in self.receipts], np.int64)
        state = {"identity": self.identity, "batch": self.batch, "clock_wall": self._clock_wall}
        state |= {"desk": self.pipeline.save(), "undelivered": self._outlets.save(), "receipts": [names, packets]}
        self._saved_batch, self._unsaved_ticks = self.batch, 0
        self._saving = self._saver.submit(self._save, self._store, state)
        if wait:
            self._saving.result()

    def _save(self, store: Store, state: dict[str, Any]) -> None:
        began = time.monotonic()
        try:
            store.save(state)
            self.checkpoint_error = None
        except OSError as error:
            self.checkpoint_error = f"cannot write a checkpoint in {store.folder}: {error.strerror}"
            log.warning("%s; the journal is kept instead", self.checkpoint_error)
        self._save_at = time.monotonic() + max(_CHECKPOINT_S, 20 * (time.monotonic() - began))

    def close(self) -> None:
        self._saver.shutdown()
