"""The Python interface to the schedule: `Engine`, `replay` and `stream`."""

import weakref
from collections.abc import AsyncIterator, Generator, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any, Unpack

from rtvol.api.results import Events, Framed, updates_frame
from rtvol.base.errors import log
from rtvol.config.job import Job, job_of
from rtvol.config.keywords import EngineOptions, ReplayOptions, checked_names
from rtvol.records.counts import Counts
from rtvol.records.table import UpdateTable
from rtvol.records.update import Update
from rtvol.risk.pipeline import Output, Pipeline
from rtvol.ticks.batch import Ticks
from rtvol.ticks.messages import Collector
from rtvol.ticks.stamps import StampReader


class _Run:
    """A pipeline with its state folder and warm start, and a place for its events."""

    def __init__(self, job: Job, events: Events) -> None:
        self.pipeline, self.kept = Pipeline(job), bool(job.serving.state)
        self._on_event, self._worker = dict(job.written).get("on_event") or events.append, None
        if self.kept or job.serving.warm_start is not None:
            from rtvol.service.outlets import Outlets
            from rtvol.service.store import Store
            from rtvol.service.worker import Worker, warm_ticks

            store = Store(job.serving.state) if job.serving.state else None
            self._unlock = weakref.finalize(self, store.close if store else bool)
            self._worker = Worker(self.pipeline, Outlets(), store)
            try:
                self._worker.start(warm_ticks(job))
            except BaseException:
                self._unlock()
                raise

    def tables(self, outputs: Iterable[Output]) -> Iterator[UpdateTable]:
        for output in outputs:
            for event in output.events:
                self._on_event(event)
            yield output.table

    def save(self) -> None:
        if self._worker and self._unlock.alive:
            self._worker.checkpoint_or_fail()

    def close(self) -> None:
        if self._worker:
            self._worker.close()
            self._unlock()


class Engine:
    """Ticks in, updates out, in event time. It never reads the wall clock.

    The options are the command line's, with underscores; docs/python.md lists them.

    >>> engine = Engine(symbols=["ES"], windows=["1h"], every="1m", estimators=["rv"])
    >>> ticks = [{"ts": 1772461800 + i, "symbol": "ES", "price": 5000 + i % 3} for i in range(1, 91)]
    >>> [(update.time, update.n) for update in engine.push(ticks) + engine.flush()]
    [('2026-03-02T14:31:00Z', 59), ('2026-03-02T14:32:00Z', 89)]

    Attributes:
        events: the alert, portfolio and matrix records so far, unless `on_event` takes them. Clear it as you go.
    """

    def __init__(self, pairs: Iterable[Sequence[str]] = (), **options: Unpack[EngineOptions]) -> None:
        self._job, self.events = job_of(checked_names(options, EngineOptions) | {"pairs": list(pairs)}), Events()
        self._run, settings = _Run(self._job, self.events), self._job.settings
        self._noticed: set[str] = set()
        stamps = StampReader(settings.tz, settings.time_unit, noticed=self._noticed)
        self._collector = Collector(stamps, self._job.symbols, settings.differences)

    def push(self, ticks: Any) -> list[Update]:
        """Take one message: a tick as a dict, a list of them, JSON text, a data frame, or a dict of columns.

        Returns the updates that became final. A bad tick is counted in `counts` and skipped.
        """
        outputs = chain.from_iterable(map(self._run.pipeline.feed, self._batches(ticks)))
        return [update for table in self._run.tables(outputs) for update in table.updates()]

    def flush(self) -> list[Update]:
        """End the data: publish up to the first due time at or after the last tick."""
        updates = [update for table in self._run.tables(self._run.pipeline.finish()) for update in table.updates()]
        self.save()
        return updates

    def save(self) -> None:
        """Write a checkpoint to the `state` folder, if there is one."""
        self._run.save()

    def close(self) -> None:
        """Save, and free the `state` folder for another engine or a service. `with` calls this."""
        try:
            self._run.save()
        finally:
            self._run.close()

    def __enter__(self) -> "Engine":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    @property
    def counts(self) -> Counts:
        """How many ticks were read, used and dropped, by reason."""
        return self._run.pipeline.scheduler.prices.counts()

    def _batches(self, ticks: Any) -> Iterator[Ticks]:
        if isinstance(ticks, Ticks):
            yield ticks
        elif _is_table(ticks):
            from rtvol.feeds.files.reader import Reader

            with Reader(ticks, self._job.reading, noticed=self._noticed) as reader:
                yield from reader
        else:
            if isinstance(ticks, str | bytes):
                self._collector.add_payload(ticks, None, "push")
            else:
                several = isinstance(ticks, Iterable) and not isinstance(ticks, Mapping)
                self._collector.add(list(ticks) if several else ticks, None, "push")
            yield self._collector.take()


def _is_table(ticks: Any) -> bool:
    if isinstance(ticks, Mapping):
        column = ticks.get("ts", next(iter(ticks.values()), None))
        if "ts" not in ticks:  # symbols and their Series, or a vendor's reply
            return "price" not in ticks and (
                hasattr(column, "iloc")
                or isinstance(column, Mapping)
                and any(type(rows) is list for rows in column.values())
            )
        return hasattr(column, "__len__") and not isinstance(column, str | bytes | Mapping)
    return hasattr(type(ticks), "columns")


class Replay(Framed, Generator[Update, None, None]):
    """The updates of a replay. Iterate for one at a time in bounded memory, or take them all as a frame."""

    def __init__(self, source: Any, job: Job) -> None:
        from rtvol.feeds.files.reader import Reader

        self._source, self._job, self._events, self._counts = source, job, Events(), Counts()
        self._reader, self._begun = Reader(source, job.reading), False
        self._tables, self._rest = self._run(), list[UpdateTable]()
        self._updates: Iterator[Update] = iter(())
        self._whole: list[UpdateTable] | None = None

    def _run(self) -> Generator[UpdateTable, None, None]:
        with self._reader as reader:
            self._job.require_fitting(reader.names, reader.last - reader.first)
            run = _Run(self._job, self._events)
            try:
                # With a state folder the data does not end here, so nothing is published early.
                feed = run.pipeline.feed
                yield from run.tables(chain.from_iterable(map(feed, reader)) if run.kept else run.pipeline.run(reader))
                run.save()
            finally:
                run.close()
        self._counts = run.pipeline.scheduler.prices.counts()
        log.info("%s", self._counts)

    def send(self, value: None) -> Update:
        self._begun = True
        while (update := next(self._updates, None)) is None:
            self._updates = iter((self._rest.pop() if self._rest else next(self._tables)).updates())
        return update

    def throw(self, *error: Any) -> Update:  # type: ignore[override]
        self._updates, self._rest = iter(()), []
        self._tables.throw(*error)
        raise StopIteration

    def _drain(self) -> None:
        """Run to the end, keeping for iteration what it has not yet given."""
        tables = list(self._tables)
        self._rest[:0] = tables[::-1]
        if not self._begun and self._whole is None and self._counts.read:
            self._whole = tables

    @property
    def events(self) -> Events:
        """All the alert, portfolio and matrix records, unless `on_event` takes them. It runs the replay to its end."""
        self._drain()
        return self._events

    @property
    def counts(self) -> Counts:
        """How many ticks were read, used and dropped, by reason. It runs the replay to its end."""
        self._drain()
        return self._counts

    def to_polars(self) -> Any:
        """Every update, even those that iteration has given already: for them the source is read again."""
        self._drain()
        if self._whole is None and self._job.serving.state:
            return updates_frame(self._rest[::-1])
        if self._whole is None:
            self._whole = list(Replay(self._source, self._job.without("on_event"))._tables)
        return updates_frame(self._whole)

    def plot(self) -> Any:
        """Each series' volatility and hedge ratio over time, with their bands. Returns a matplotlib figure."""
        from rtvol.api import plots

        return plots.paths(self.to_polars(), self._job.settings)


def replay(source: Any, pairs: Iterable[Sequence[str]] = (), **options: Unpack[ReplayOptions]) -> Replay:
    """The updates of recorded ticks: an iterator, with `to_pandas()`, `to_polars()`, `plot()`, `events` and `counts`.

    `source` is a path or glob ("SYMBOL=path" too), a pandas or polars frame, a list of those, or a dict
    from symbols to them or to pandas Series. Besides `Engine`'s options it takes those for reading files.
    The counts of ticks go to the "rtvol" logger at the end.
    """
    job = job_of(checked_names(options, ReplayOptions) | {"pairs": list(pairs)})
    job.require_series()
    return Replay(source, job)


async def stream(
    feed: Any, pairs: Iterable[Sequence[str]] = (), **options: Unpack[EngineOptions]
) -> AsyncIterator[Update]:
    """The updates of a live feed, with those that are not final while it is silent.

    `feed` is an mqtt://, kafka:// or ws:// URL, or its secure twin; a dict like a [[feeds]] table of the config; an
    async iterable of ticks or lists of ticks; or a list of those. It ends when every feed has.
    Alerts, portfolios and matrices go to `on_event`.
    """
    from rtvol.service.streaming import updates_of

    feeds = list(feed) if isinstance(feed, list | tuple) else [feed]
    job = job_of(checked_names(options, EngineOptions) | {"pairs": list(pairs), "feeds": feeds})
    updates = updates_of(job, options.get("on_event"))
    try:
        async for update in updates:
            yield update
    finally:
        await updates.aclose()
