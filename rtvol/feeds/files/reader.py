"""Any number of files and frames as one stream of ticks in time order."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from rtvol.base import limits
from rtvol.base.errors import BadTick, RtvolError, log, require_symbols
from rtvol.base.times import DAY, FOREVER, NEVER
from rtvol.config.reading import ReadOptions
from rtvol.feeds.files import clocks, columnar, delimited, jsonlines
from rtvol.feeds.files.normalise import Codes, Normaliser
from rtvol.feeds.files.quotes import QUOTE, QuoteBook
from rtvol.feeds.files.sources import Source, Stream, expand, members, seekable
from rtvol.feeds.files.spool import Spool
from rtvol.feeds.files.table import Table
from rtvol.feeds.files.text import blocks
from rtvol.ticks.batch import TICK, Ticks, by_time
from rtvol.ticks.messages import parse
from rtvol.ticks.recording import Header, read_header
from rtvol.ticks.stamps import AmbiguousDate

Tables = Callable[[], Iterator[Table | Counter[str]]]


class Reader:
    """Reads everything when entered, so that any fault shows before the first tick is used.

    Attributes:
        understood: for each file, a line on how it was read.
    """

    def __init__(
        self,
        inputs: Any,
        options: ReadOptions,
        on_progress: Callable[[int], None] | None = None,
        noticed: set[str] | None = None,
    ) -> None:
        """`noticed` holds the notices that earlier readers have given."""
        self._noticed = set() if noticed is None else noticed
        self._inputs, self._options, self._on_progress = inputs, options, on_progress
        self._spool = Spool(TICK)
        self._symbols = Codes("symbols", limits.SYMBOLS)
        self.dropped: Counter[str] = Counter()
        self._as_recorded = False
        self.understood: list[str] = []
        self.rows, self.first, self.last = 0, FOREVER, NEVER

    def __enter__(self) -> "Reader":
        try:
            self._read_all()
        except BaseException:
            self._spool.__exit__()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        self._spool.__exit__()

    def __iter__(self) -> Iterator[Ticks]:
        yield Ticks(names=(names := self.names), dropped=self.dropped.copy())
        for rows in self._spool.as_added() if self._as_recorded else self._spool.merged():
            yield Ticks(rows, names)

    @property
    def names(self) -> list[str]:
        return list(self._symbols)

    def require(self, symbols: Iterable[str]) -> None:
        require_symbols(symbols, self._symbols)

    def _read_all(self) -> None:
        sources = []
        for symbol, item in _items(self._inputs):
            if isinstance(item, Source):
                sources.append(item)
            elif isinstance(item, str | os.PathLike):
                sources += [Source(path, symbol or own) for path, own in expand([item])]
            else:
                tables = partial(columnar.frame_tables, item, self._options.columns, symbol)
                self._take("the data frame", symbol, tables)
        if not self.understood and (recorded := in_recorded_order(sources)):
            sources, self._as_recorded = recorded, True
        for source in sources:
            with seekable(source) as file:
                for reopen in members(source, file):
                    self._take(reopen().name, source.symbol, partial(self._tables, reopen, source.symbol))

    def _tables(self, reopen: Callable[[], Stream], symbol: str | None) -> Iterator[Table | Counter[str]]:
        stream = reopen()
        head, chosen = stream.data.peek(8), self._options.columns
        if head.startswith(b"PAR1"):
            return columnar.parquet_tables(stream, chosen, symbol)
        if head.startswith(b"DBN") and head[3:4] < b" ":
            return columnar.dbn_tables(stream)
        text = blocks(stream, self._options.encoding)
        first = next(text, (1, ""))
        is_json = any(line.lstrip(" \t[").startswith("{") for line in first[1][:2000].split("\n")[:5])
        return (jsonlines if is_json else delimited).tables(chain([first], text), stream.name, chosen, symbol)

    def _take(self, name: str, symbol: str | None, tables: Tables) -> None:
        kept = len(self._spool.runs)
        try:
            try:
                self._spool_source(name, Normaliser(symbol, self._options, self._symbols, self._noticed), tables)
            except AmbiguousDate:  # a later date may settle it
                probe = Normaliser(symbol, self._options, self._symbols, self._noticed)
                orders = (clocks.date_order(probe.time_column(t)) for t in tables() if isinstance(t, Table))
                if (order := next(filter(None, orders), None)) is None:
                    raise
                del self._spool.runs[kept:]
                options = replace(self._options, date_order=order)
                self._spool_source(name, Normaliser(symbol, options, self._symbols, self._noticed), tables)
        except RtvolError as error:
            raise RtvolError(str(error) if str(error).startswith(name) else f"{name}: {error}") from None
        self.rows = sum(run.size for run in self._spool.runs)

    def _spool_source(self, name: str, normaliser: Normaliser, tables: Tables) -> None:
        order, kept, one_sided, count = _Order(), len(self._spool.runs), 0, 0
        with Spool(QUOTE) as quotes:
            for table in tables():
                if isinstance(table, Counter):
                    normaliser.dropped += table
                    continue
                rows = normaliser.rows(table)
                if not len(rows):
                    continue
                count += len(rows)
                self.first, self.last = (min(self.first, int(rows["ts"].min())), max(self.last, int(rows["ts"].max())))
                if rows.dtype == QUOTE:
                    one_sided += int(np.sum((rows["bid"] == 0) != (rows["ask"] == 0)))
                (quotes if rows.dtype == QUOTE else self._spool).add(rows if self._as_recorded else order.sort(rows))
                if self._on_progress:
                    self._on_progress(len(rows))
            if order.newest_first:
                self._spool.runs[kept:] = self._spool.runs[kept:][::-1]
                quotes.runs.reverse()
            if quotes.runs and normaliser.layout:
                # Where nearly every row has one zero side, that is how the file writes "no change".
                unchanged = normaliser.layout.zero_is_unchanged or (one_sided > 0.9 * count and not normaliser.venues)
                self._spool_mids(quotes, QuoteBook(len(self._symbols), len(normaliser.venues), unchanged), normaliser)
        if normaliser.undone:
            normaliser.dropped["cancelled"] += self._spool.sift(kept, partial(_not_undone, normaliser.undone))
        self._report(name, normaliser, order, sum(run.size for run in self._spool.runs[kept:]))

    def _spool_mids(self, quotes: Spool, book: QuoteBook, normaliser: Normaliser) -> None:
        for batch in quotes.merged():
            rows = book.ticks(batch)
            usable, missing = ((rows["price"] > 0) & (rows["price"] < np.inf), int(np.isnan(rows["price"]).sum()))
            normaliser.dropped += Counter(one_sided=missing, bad_price=int(np.sum(~usable)) - missing)
            self._spool.add(rows.compress(usable))

    def _report(self, name: str, normaliser: Normaliser, order: "_Order", count: int) -> None:
        faults, dropped, layout = normaliser.faults, normaliser.dropped, normaliser.layout
        if dropped["bad_time"] + dropped["bad_price"] + dropped["malformed"] and not count and name != "the data frame":
            first = next(iter(faults.values()), ", ".join(f"{reason} {n}" for reason, n in dropped.items()))
            raise RtvolError(f"{name}: no row is a usable tick; {first}")
        for reason, fault in faults.items():
            log.warning("%s, %s (%s skipped as %s)", name, fault, f"{dropped[reason]:,}", reason)
        if order.disordered and name != "the data frame":
            log.warning(
                "%s is %s; it has been sorted", name, "newest first" if order.newest_first else "not in time order"
            )
        if layout and layout.zone_hint and "zone" in self._noticed and not self._options.tz:
            log.warning("%s looks like %s, whose times are local: add --tz %s", name, layout.vendor, layout.zone_hint)
        self.dropped += dropped
        self.understood.append(f"{name}: {count:,} ticks; {layout}")


def _not_undone(undone: list[tuple[int, int, int]], rows: np.ndarray) -> np.ndarray:
    """A row that cancels a trade takes with it the trade of the same id and symbol, from the day before it."""
    keep, times = np.ones(len(rows), bool), {(number, symbol): ts for ts, number, symbol in undone}
    for place in np.flatnonzero(np.isin(rows["id"], [number for number, _ in times])):
        ts, number, _, symbol = rows[place].item()
        keep[place] = not 0 <= times.get((number, symbol), NEVER) - ts < DAY
    return keep


class _Order:
    """Sorts one source's rows a table at a time, and notes what order they came in."""

    def __init__(self) -> None:
        self.newest_first: bool | None = None
        self.disordered = False
        self._last = NEVER

    def sort(self, rows: np.ndarray) -> np.ndarray:
        steps = np.diff(rows["ts"])
        back = int(np.sum(steps < 0))
        if self.newest_first is None:
            self.newest_first = back > 4 * int(np.sum(steps > 0))
        self.disordered = self.disordered or back > 0 or rows["ts"][0] < self._last
        self._last = int(rows["ts"][-1])
        return by_time(rows[::-1].copy() if self.newest_first else rows)


def _items(inputs: Any) -> Iterable[tuple[str | None, Any]]:
    """Paths and frames, alone, in a list, or in a mapping from symbol to one of them."""

    def is_source(item: Any) -> bool:
        return isinstance(item, str | os.PathLike | Source) or (
            columnar.is_frame(item) and hasattr(type(item), "columns")
        )

    if is_source(inputs):
        return [(None, inputs)]
    if isinstance(inputs, Mapping):
        return inputs.items() if all(map(is_source, inputs.values())) else [(None, inputs)]
    items = list(inputs) if isinstance(inputs, Iterable) else [inputs]
    if not items or not all(map(is_source, items)):
        raise RtvolError(f"give a path, a data frame or a list of them, not {repr(inputs)[:60]}")
    return [(None, item) for item in items]


def in_recorded_order(sources: list[Source]) -> list[Source] | None:
    """The sources in order, if all are one recorder's. Those are replayed as they arrived, late ticks and all."""
    headers = {}
    for source in sources:
        if (header := _recording_header(source)) is None:
            return None
        headers[source] = header
    return sorted(headers, key=headers.__getitem__) if len({h.feeds for h in headers.values()}) == 1 else None


def _recording_header(source: Source) -> Header | None:
    if not os.path.isfile(source.path):
        return None
    with seekable(source) as file:
        for reopen in members(source, file):
            try:
                return read_header(parse(reopen().data.readline(10_000)), source.path)
            except BadTick:
                break
    return None
