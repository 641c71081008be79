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
from rtvol.base.errors import BadTick, RtvolError, log
from rtvol.base.times import DAY, FOREVER, NEVER
from rtvol.config.reading import ReadOptions
from rtvol.feeds.files import clocks, columnar, dbn, delimited, jsonlines, recorded, sheets
from rtvol.feeds.files.bars import Bars
from rtvol.feeds.files.layout import named_roles
from rtvol.feeds.files.normalise import Codes, Normaliser
from rtvol.feeds.files.quotes import QUOTE, QuoteBook
from rtvol.feeds.files.sources import Source, Stream, expand, members, partitions, seekable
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
        self._spool, self._bars = Spool(TICK), Bars(options.bar_stamp, self._noticed)
        self._symbols = Codes("symbols", limits.SYMBOLS)
        self.dropped: Counter[str] = Counter()
        self._as_recorded = False
        self.understood: list[str] = []
        self.rows, self.first, self.last = 0, FOREVER, NEVER

    def __enter__(self) -> "Reader":
        try:
            self._read_all()
            self._bars.check()
        except BaseException:
            self._spool.__exit__()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        self._spool.__exit__()

    def __iter__(self) -> Iterator[Ticks]:
        yield Ticks(names=(names := self.names), dropped=self.dropped.copy())
        for rows in self._spool.as_added() if self._as_recorded else self._spool.merged():
            yield Ticks.unpacked(rows, names) if self._as_recorded else Ticks(rows, names)

    @property
    def names(self) -> list[str]:
        return list(self._symbols)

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
        if not self.understood and (ordered := in_recorded_order(sources)):
            sources, self._as_recorded = ordered, True
        for source in sources:
            with seekable(source) as file:
                for reopen in members(source, file):
                    if (
                        self._as_recorded
                        and not source.symbol
                        and (header := _header_in(reopen()))
                        and header.version > 1
                    ):
                        self._take_recording(reopen())
                    else:
                        self._take(reopen().name, source.symbol, partial(self._tables, reopen, source.symbol))

    def _take_recording(self, stream: Stream) -> None:
        before = self.rows
        for ticks in recorded.batches(stream):
            ticks.rows["symbol"] = np.array([self._symbols[name] for name in ticks.names], np.int64)[
                ticks.rows["symbol"]
            ]
            self._spool.add(ticks.packed())
            self.dropped, self.rows = self.dropped + ticks.dropped, self.rows + len(ticks)
            self._note_span(ticks.rows)
        self.understood.append(f"{stream.name}: {self.rows - before:,} ticks; a recording")

    def _note_span(self, rows: np.ndarray) -> None:
        self.first, self.last = int(rows["ts"].min(initial=self.first)), int(rows["ts"].max(initial=self.last))
        if self._on_progress:
            self._on_progress(len(rows))

    def _tables(self, reopen: Callable[[], Stream], symbol: str | None) -> Iterator[Table | Counter[str]]:
        stream = reopen()
        head, chosen = stream.data.peek(8), self._options.columns
        if head.startswith(columnar.MAGICS):
            return columnar.file_tables(stream, chosen, symbol)
        if head.startswith(b"PK\x03\x04"):
            return sheets.tables(stream, chosen, symbol)
        if head.startswith(b"DBN") and head[3:4] < b" ":
            return dbn.tables(stream)
        text = blocks(stream, self._options.encoding)
        first = next(text, (1, ""))
        is_json = any(line.lstrip(" \t[").startswith("{") for line in first[1][:2000].split("\n")[:5])
        return (jsonlines if is_json else delimited).tables(chain([first], text), stream.name, chosen, symbol)

    def _take(self, name: str, symbol: str | None, tables: Tables) -> None:
        kept, options, folders = len(self._spool.runs), self._options, partitions(name)
        if (key := named_roles(list(folders)).get("symbol")) is not None:
            options = replace(options, sole_symbol=list(folders.values())[key])
        try:
            try:
                self._spool_source(name, Normaliser(symbol, options, self._symbols, self._noticed), tables)
            except AmbiguousDate:  # a later date may settle it
                probe = Normaliser(symbol, self._options, self._symbols, self._noticed)
                orders = (clocks.date_order(probe.time_column(t)) for t in tables() if isinstance(t, Table))
                if (order := next(filter(None, orders), None)) is None:
                    raise
                del self._spool.runs[kept:]
                options = replace(options, date_order=order)
                self._spool_source(name, Normaliser(symbol, options, self._symbols, self._noticed), tables)
        except RtvolError as error:
            raise RtvolError(str(error) if str(error).startswith(name) else f"{name}: {error}") from None
        self.rows += sum(run.size for run in self._spool.runs[kept:])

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
                rows = self._bars.ended(
                    rows, f"{name} {len(self.understood) + 1}" if name == "the data frame" else name, table.layout.bars
                )
                self._note_span(rows)
                if rows.dtype == QUOTE:
                    one_sided += int(np.sum((rows["bid"] == 0) != (rows["ask"] == 0)))
                (quotes if rows.dtype == QUOTE else self._spool).add(rows if self._as_recorded else order.sort(rows))
            if order.newest_first:
                self._spool.runs[kept:] = self._spool.runs[kept:][::-1]
                quotes.runs.reverse()
            if quotes.runs and normaliser.layout:
                # Where nearly every row has one zero side, that is how the file writes "no change".
                unchanged = normaliser.layout.zero_is_unchanged or (one_sided > 0.9 * count and not normaliser.venues)
                book = QuoteBook(len(self._symbols), len(normaliser.venues), unchanged, self._options.signed)
                self._spool_mids(quotes, book, normaliser)
        if normaliser.undone:
            normaliser.dropped["cancelled"] += self._spool.sift(kept, partial(_not_undone, normaliser.undone))
        self._report(name, normaliser, order, sum(run.size for run in self._spool.runs[kept:]))

    def _spool_mids(self, quotes: Spool, book: QuoteBook, normaliser: Normaliser) -> None:
        for batch in quotes.merged():
            rows = book.ticks(batch)
            kinds: dict[str, Any] = {"one_sided": np.isnan, "stub_quote": np.isneginf, "bad_price": np.isposinf}
            normaliser.dropped += Counter({reason: int(test(rows["price"]).sum()) for reason, test in kinds.items()})
            self._spool.add(rows.compress(np.isfinite(rows["price"])))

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


def _is_timed_series(item: Any) -> bool:
    """Series that are merely numbered are the columns of one table."""
    return hasattr(item, "iloc") and not (item.index.dtype.kind in "iu" and item.index.max() < 10**8)


def _items(inputs: Any) -> Iterable[tuple[str | None, Any]]:
    """Paths and frames, alone, in a list, or in a mapping from symbol to one of them."""

    def is_source(item: Any) -> bool:
        return isinstance(item, str | os.PathLike | Source) or (
            columnar.is_frame(item) and (hasattr(type(item), "columns") or _is_timed_series(item))
        )

    if is_source(inputs):
        return [(None, inputs)]
    if isinstance(inputs, Mapping):
        return (
            inputs.items()
            if all(map(is_source, inputs.values())) and not ("ts" in inputs and "price" in inputs)
            else [(None, inputs)]
        )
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
        return next((_header_in(reopen()) for reopen in members(source, file)), None)


def _header_in(stream: Stream) -> Header | None:
    try:
        return read_header(parse(stream.data.readline(10_000)), stream.name)
    except BadTick:
        return None
