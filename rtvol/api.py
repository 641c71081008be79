"""The Python interface: `Engine`, `replay` and `stream`."""

from collections.abc import AsyncIterator, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

from rtvol.engine.core import Core
from rtvol.engine.counts import Counts
from rtvol.engine.settings import Settings
from rtvol.errors import RtvolError, log
from rtvol.messages import Collector
from rtvol.stamps import StampReader
from rtvol.ticks import Ticks
from rtvol.update import Update

if TYPE_CHECKING:
    from rtvol.feeds.files.normalise import ReadOptions

FILE_OPTIONS = ("columns", "date", "date_order", "decimal", "encoding")


class Engine:
    """Ticks in, updates out, in event time. It does no I/O and never reads the wall clock.

    The options are the command line's, with underscores; docs/python.md lists them.

    >>> engine = Engine(symbols=["ES"], windows=["1h"], every="1m", estimators=["rv"])
    >>> ticks = [{"ts": 1772461800 + i, "symbol": "ES", "price": 5000 + i % 3} for i in range(1, 91)]
    >>> [(update.time, update.n) for update in engine.push(ticks) + engine.flush()]
    [('2026-03-02T14:31:00Z', 59), ('2026-03-02T14:32:00Z', 89)]
    """

    def __init__(self, pairs: Iterable[Sequence[str]] = (), **options: Any) -> None:
        settings = Settings({"pairs": pairs, **options})
        self._core = Core(settings)
        self._noticed: set[str] = set()
        stamps = StampReader(settings.tz, settings.time_unit, noticed=self._noticed)
        self._collector = Collector(stamps, settings.symbols)

    def push(self, ticks: Any) -> list[Update]:
        """Take one message: a tick as a dict, a list of them, JSON text, a data frame, or a dict of columns.

        Returns the updates that became final. A bad tick is counted in `counts` and skipped.
        """
        return [update for batch in self._batches(ticks) for due in self._core.feed(batch) for update in due]

    def flush(self) -> list[Update]:
        """End the data: publish up to the first due time at or after the last tick."""
        return list(chain.from_iterable(self._core.finish()))

    @property
    def counts(self) -> Counts:
        """How many ticks were read, used and dropped, by reason."""
        return self._core.tape.counts()

    def _batches(self, ticks: Any) -> Iterator[Ticks]:
        if isinstance(ticks, Ticks):
            yield ticks
        elif _is_table(ticks):
            from rtvol.feeds.files.reader import Reader

            options = read_options({}, self._core.settings)
            options.noticed = self._noticed
            with Reader(ticks, options) as reader:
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


def read_options(given: Mapping[str, Any], settings: Settings | None = None) -> "ReadOptions":
    from rtvol.feeds.files.layout import parse_columns
    from rtvol.feeds.files.normalise import ReadOptions

    if given.get("decimal") not in (None, ".", ","):
        raise RtvolError(f"--decimal is . or , and not {given['decimal']!r}")
    try:
        b"a".decode(given.get("encoding") or "utf-8", "replace")
    except (LookupError, UnicodeError):
        raise RtvolError(
            f"--encoding {given['encoding']!r} is not known; try one such as cp1251, gbk or cp932"
        ) from None
    options = ReadOptions(
        tz=settings.tz if settings else given.get("tz"),
        time_unit=settings.time_unit if settings else given.get("time_unit"),
        date=given.get("date") and str(given["date"]),
        date_order=given.get("date_order"),
        decimal=given.get("decimal"),
        encoding=given.get("encoding"),
        columns=parse_columns(given.get("columns")),
        sole_symbol=settings.symbols[0] if settings and len(settings.symbols) == 1 else None,
    )
    StampReader(options.tz, options.time_unit, options.date, options.date_order)  # checks them
    return options


def replay(source: Any, pairs: Iterable[Sequence[str]] = (), **options: Any) -> Iterator[Update]:
    """The updates of recorded ticks, in bounded memory.

    `source` is a path or glob ("SYMBOL=path" too), a pandas or polars frame, a list of those, or a dict
    from symbols to them. Besides `Engine`'s options it takes `columns`, `date`, `date_order`, `decimal`
    and `encoding`.
    The counts of ticks go to the "rtvol" logger at the end.
    """
    from rtvol.feeds.files.reader import Reader

    for_files = {name: options.pop(name) for name in FILE_OPTIONS if name in options}
    core = Core(Settings({"pairs": pairs, **options}))
    reader = Reader(source, read_options(for_files, core.settings))

    def updates() -> Iterator[Update]:
        with reader:
            reader.require(core.settings.symbols)
            for due in core.run(reader):
                yield from due
        log.info("%s", core.tape.counts())

    return updates()


async def stream(feed: Any, pairs: Iterable[Sequence[str]] = (), **options: Any) -> AsyncIterator[Update]:
    """The updates of a live feed, with those that are not final while it is silent.

    `feed` is an mqtt://, mqtts://, ws:// or wss:// URL; a dict like a [[feeds]] table of the config; an
    async iterable of ticks or lists of ticks; or a list of those. It ends when every feed has.
    """
    from rtvol.service.streaming import updates_of

    updates = updates_of(feed, {"pairs": pairs, **options})
    try:
        async for update in updates:
            yield update
    finally:
        await updates.aclose()
