"""The Python interface: `Engine`, `replay` and `stream`."""

from collections.abc import AsyncIterator, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any, Unpack

from rtvol.base.errors import log
from rtvol.config.job import job_of
from rtvol.config.keywords import EngineOptions, ReplayOptions, checked_names
from rtvol.engine.schedule import Scheduler
from rtvol.records.counts import Counts
from rtvol.records.update import Update
from rtvol.ticks.batch import Ticks
from rtvol.ticks.messages import Collector
from rtvol.ticks.stamps import StampReader


class Engine:
    """Ticks in, updates out, in event time. It does no I/O and never reads the wall clock.

    The options are the command line's, with underscores; docs/python.md lists them.

    >>> engine = Engine(symbols=["ES"], windows=["1h"], every="1m", estimators=["rv"])
    >>> ticks = [{"ts": 1772461800 + i, "symbol": "ES", "price": 5000 + i % 3} for i in range(1, 91)]
    >>> [(update.time, update.n) for update in engine.push(ticks) + engine.flush()]
    [('2026-03-02T14:31:00Z', 59), ('2026-03-02T14:32:00Z', 89)]
    """

    def __init__(self, pairs: Iterable[Sequence[str]] = (), **options: Unpack[EngineOptions]) -> None:
        self._job = job_of(checked_names(options, EngineOptions) | {"pairs": pairs})
        self._job.require_series()
        settings = self._job.settings
        self._scheduler = Scheduler(settings)
        self._noticed: set[str] = set()
        stamps = StampReader(settings.tz, settings.time_unit, noticed=self._noticed)
        self._collector = Collector(stamps, settings.symbols)

    def push(self, ticks: Any) -> list[Update]:
        """Take one message: a tick as a dict, a list of them, JSON text, a data frame, or a dict of columns.

        Returns the updates that became final. A bad tick is counted in `counts` and skipped.
        """
        return [update for batch in self._batches(ticks) for due in self._scheduler.feed(batch) for update in due]

    def flush(self) -> list[Update]:
        """End the data: publish up to the first due time at or after the last tick."""
        return list(chain.from_iterable(self._scheduler.finish()))

    @property
    def counts(self) -> Counts:
        """How many ticks were read, used and dropped, by reason."""
        return self._scheduler.prices.counts()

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
        return hasattr(ticks.get("ts"), "__len__") and not isinstance(ticks["ts"], str | bytes | Mapping)
    return hasattr(type(ticks), "columns")


def replay(source: Any, pairs: Iterable[Sequence[str]] = (), **options: Unpack[ReplayOptions]) -> Iterator[Update]:
    """The updates of recorded ticks, in bounded memory.

    `source` is a path or glob ("SYMBOL=path" too), a pandas or polars frame, a list of those, or a dict
    from symbols to them. Besides `Engine`'s options it takes `columns`, `date`, `date_order`, `decimal`
    and `encoding`.
    The counts of ticks go to the "rtvol" logger at the end.
    """
    from rtvol.feeds.files.reader import Reader

    job = job_of(checked_names(options, ReplayOptions) | {"pairs": pairs})
    job.require_series()
    scheduler, reader = Scheduler(job.settings), Reader(source, job.reading)

    def updates() -> Iterator[Update]:
        with reader:
            reader.require(scheduler.settings.symbols)
            for due in scheduler.run(reader):
                yield from due
        log.info("%s", scheduler.prices.counts())

    return updates()


async def stream(
    feed: Any, pairs: Iterable[Sequence[str]] = (), **options: Unpack[EngineOptions]
) -> AsyncIterator[Update]:
    """The updates of a live feed, with those that are not final while it is silent.

    `feed` is an mqtt://, mqtts://, ws:// or wss:// URL; a dict like a [[feeds]] table of the config; an
    async iterable of ticks or lists of ticks; or a list of those. It ends when every feed has.
    """
    from rtvol.service.streaming import updates_of

    updates = updates_of(
        job_of(
            checked_names(options, EngineOptions)
            | {"pairs": pairs, "feeds": list(feed) if isinstance(feed, list | tuple) else [feed]}
        )
    )
    try:
        async for update in updates:
            yield update
    finally:
        await updates.aclose()
