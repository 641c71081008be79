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
from rtvol.config.job import Job
from rtvol.engine.schedule import QUIET
from rtvol.feeds.intake import Place, Receipt
from rtvol.records.counts import Counts
from rtvol.records.table import UpdateTable
from rtvol.risk.pipeline import Pipeline
from rtvol.service.journal import Batch
from rtvol.service.outlets import Outlets
from rtvol.service.store import Store
from rtvol.ticks.batch import Ticks

_SILENCE = SECOND // 2  # how long past its time an update may be before the last is repeated
_GRACE = 5 * SECOND
_RESTING_BEAT = 5 * MINUTE  # between repeats while the market is closed or long silent
_CHECKPOINT_S, _CHECKPOINT_TICKS = 30.0, 1_000_000


def warm_ticks(job: Job) -> Iterator[Ticks] | None:
    def read() -> Iterator[Ticks]:
        from rtvol.feeds.files.reader import Reader

        with Reader(job.serving.warm_start, job.reading) as reader:
            yield from reader

    return None if job.serving.warm_start is None else read()


class Worker:
    def __init__(self, pipeline: Pipeline, outlets: Outlets, store: Store | None = None) -> None:
        self.pipeline, self._outlets, self._store = pipeline, outlets, store
        self.identity = f"rtvol-{secrets.token_hex(6)}"
        self.batch = 0
        self._receipts: dict[str, dict[int, int]] = {}  # each client's checksums, by packet number
        self._notes: dict[str, Any] = {}
        self._alerts_owed: dict[str, list[Any]] = {}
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
                deque(self.pipeline.tables(ticks), maxlen=0)
            self._clock = self._front
            self._clock_wall = self._clock_wall if self._clock == NEVER else min(self._clock, self._clock_wall)
            log.info("warm start: %s", self.pipeline.scheduler.prices.counts())
        self.refresh()
        # A new folder must hold the session's name before the broker does.
        self.checkpoint() if saved else self.checkpoint_or_fail()

    def _load(self, saved: dict[str, Any], store: Store) -> None:
        for _ in store.journal.batches_after(saved["batch"]):  # find any hole before publishing anything
            pass
        try:
            self.pipeline.load(saved["desk"])
            if alerts := store.load_alerts():
                self.pipeline.alerts.recall(alerts["said"])
                self._alerts_owed = alerts["owed"]
            self._outlets.load(saved["undelivered"], alerts["owed"] if alerts else None)
            for name, keeper in self._outlets.keepers.items():
                if name in saved.get("kept", {}):
                    keeper.load(saved["kept"][name])
            self._notes = saved.get("notes", {})
            self.identity, self.batch = saved["identity"], saved["batch"]
            self._clock, self._clock_wall = self._front, saved["clock_wall"]
            names, packets = saved["receipts"]
            self._remember((names[who], mid, checksum) for who, mid, checksum in packets.tolist())
        except (KeyError, TypeError, IndexError, ValueError) as error:
            if isinstance(error, RtvolError):
                raise RtvolError(f"{store.folder}: {error}") from None
            raise RtvolError(f"{store.folder} holds a checkpoint that this rtvol cannot use ({error!r})") from None

    @property
    def _front(self) -> int:
        return int(self.pipeline.scheduler.prices.admission.clock["front"])

    @property
    def place(self) -> Place:
        receipts = [(who, *packet) for who, packets in self._receipts.items() for packet in packets.items()]
        return Place(self.identity, receipts, self._notes)

    def _remember(self, receipts: Iterable[Receipt]) -> None:
        for who, mid, checksum in receipts:
            self._receipts.setdefault(who, {})[mid] = checksum

    def reload(self, job: Job) -> None:
        """Carry on under another job. If that raises, nothing has changed."""
        pipeline = Pipeline(job)
        pipeline.load(self.pipeline.save())
        self.pipeline, self._next_in = pipeline, pipeline.settings.every
        self.refresh()
        self.checkpoint(wait=True)

    def step(self, batch: Batch | None) -> None:
        if batch:
            self._feed(batch)
        if not batch or time.time_ns() - batch.wall < SECOND:  # a backlog is not silence
            self._repeat(time.time_ns())
        if any(self._alerts_owed.values()) and (owed := self._outlets.alerts_owed()) != self._alerts_owed:
            self._keep_alerts(owed)
        due = time.monotonic() > self._save_at or self._unsaved_ticks > _CHECKPOINT_TICKS
        if due and self.batch > self._saved_batch:
            self.checkpoint()

    def finish(self) -> None:
        """With a state folder the data does not end here, so nothing is published early."""
        if self._store:
            if any(self._alerts_owed.values()):
                self._keep_alerts(self._outlets.alerts_owed())
            self.checkpoint(wait=True)
        else:
            self._publish(self.pipeline.scheduler.finish(), time.time_ns())
        self.refresh()

    def refresh(self) -> None:
        self.counts, self.unseen = self.pipeline.scheduler.prices.counts(), self.pipeline.scheduler.prices.unseen()

    def _feed(self, batch: Batch) -> None:
        self._publish(self.pipeline.tables(batch.ticks), batch.wall)
        self.batch, self._unsaved_ticks = batch.number, self._unsaved_ticks + len(batch.ticks) + 10
        if self._store:
            self._remember(batch.receipts)
            self._notes |= batch.notes
        if self._front != self._clock:
            self._clock, self._clock_wall = self._front, batch.wall

    def _publish(self, tables: Iterator[UpdateTable], wall: int) -> None:
        for table in tables:
            self._send(table, wall, self.pipeline.settings.every)

    def _send(self, table: UpdateTable, wall: int, next_in: int) -> None:
        delay = round(max(self.counts.delays_s.values(), default=0) * SECOND)  # the schedule waits for a late leg
        slack = self.pipeline.settings.lateness + min(delay, self.pipeline.settings.stale_after) + _GRACE
        table.valid_until = iso((wall + next_in + slack) // 10**6 * 10**6)
        self._said, self._said_wall, self._next_in = table.time, wall, next_in
        output = self.pipeline.output(table)
        if self._store and (alerts := [event for event in output.events if event["kind"] == "alert"]):
            self._keep_alerts({name: owed + alerts for name, owed in self._outlets.alerts_owed().items()})
        self._outlets.send(output)

    def _keep_alerts(self, owed: dict[str, list[Any]]) -> None:
        """Before each is sent, and again once it has arrived, so that a restart neither loses nor repeats it."""
        assert self._store
        self._alerts_owed = owed
        try:
            self._store.save_alerts({"said": self.pipeline.alerts.said(), "owed": owed})
        except OSError as error:
            self.checkpoint_error = f"cannot write the alerts in {self._store.folder}: {error.strerror}"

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
            self._send(self.pipeline.scheduler.repeat(due), wall, max(settings.every, resting * _RESTING_BEAT))

    def _opened(self, due: int) -> bool:
        hours = self.pipeline.settings.hours
        return hours.is_open(due) and not hours.is_open(self._said)

    def checkpoint(self, wait: bool = False) -> None:
        if self._store is None or (self._saving and not self._saving.done() and not wait):
            return
        names = list(self._receipts)
        packets = np.array([(names.index(who), mid, checksum) for who, mid, checksum in self.place.receipts], np.int64)
        state = {"identity": self.identity, "batch": self.batch, "clock_wall": self._clock_wall}
        state |= {"desk": self.pipeline.save(), "undelivered": self._outlets.save(), "receipts": [names, packets]}
        state |= {"notes": dict(self._notes), "kept": {name: one.save() for name, one in self._outlets.keepers.items()}}
        self._saved_batch, self._unsaved_ticks = self.batch, 0
        self._saving = self._saver.submit(self._save, self._store, state)
        if wait:
            self._saving.result()

    def checkpoint_or_fail(self) -> None:
        self.checkpoint(wait=True)
        if self.checkpoint_error:
            raise RtvolError(self.checkpoint_error)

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
