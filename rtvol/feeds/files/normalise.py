"""One source's tables as rows of ticks or quotes, with an account of every row that is left out."""

import re
from collections import Counter
from typing import cast

import numpy as np
import polars as pl

from rtvol.base import limits
from rtvol.base.errors import RtvolError, listing
from rtvol.config.reading import ReadOptions
from rtvol.feeds.files import clocks, fractions, kinds, numbers
from rtvol.feeds.files.layout import Layout
from rtvol.feeds.files.quotes import QUOTE, VENUES
from rtvol.feeds.files.table import Table
from rtvol.ticks.batch import NO_ID, TICK, text_id
from rtvol.ticks.stamps import StampReader

_QUOTED = re.compile(r"^'(?=[' ]*[=+\-@\t\r])")  # the apostrophe that keeps a spreadsheet from running a symbol
_LEAP = 0.02


class Codes(dict[str, int]):
    """Names numbered as they first appear."""

    def __init__(self, what: str, most: int) -> None:
        self._what, self._most = what, most

    def __missing__(self, name: str) -> int:
        if len(self) >= self._most:
            raise RtvolError(f"there are over {self._most:,} {self._what}, the limit")
        self[name] = len(self)
        return self[name]


def _distinct(column: pl.Series) -> tuple[list[str], np.ndarray]:
    """The column's values, trimmed, and each row's place among them."""
    column = column.cast(pl.String).fill_null("")
    values = column.unique(maintain_order=True)
    return [_QUOTED.sub("", value.strip()) for value in values], column.cast(pl.Enum(values)).to_physical().to_numpy()


def _ids(column: pl.Series) -> np.ndarray:
    text = column.cast(pl.String).str.strip_suffix(".0") if not column.dtype.is_integer() else column
    ids = text.cast(pl.Int64, strict=False).fill_null(NO_ID).to_numpy(writable=True)
    odd = np.flatnonzero((ids < 0) & column.is_not_null().to_numpy())
    # A spreadsheet rounds long ids to 1.23E+15, which would make repeats of different trades.
    lost = text.cast(pl.String).gather(odd).str.contains(r"(?i)^(nan|-1|\d[.,]\d+e\+\d+)$")
    ids[odd] = [NO_ID if gone else text_id(str(value)) for value, gone in zip(text.gather(odd), lost, strict=True)]
    return ids


class Normaliser:
    def __init__(self, symbol: str | None, options: ReadOptions, symbols: Codes, noticed: set[str]) -> None:
        self._noticed = noticed
        self._symbol, self._options, self._symbols = symbol, options, symbols
        self._stamps: StampReader | None = None
        self._mark, self._home = options.decimal, cast(str | None, None)
        self._fractions = None if options.price_format is None else options.price_format == "32nds"
        self._own_name: str | None = None  # what the file calls the symbol that the user named
        self.venues = Codes("venues; to ignore them give --columns venue=", VENUES)
        self.dropped: Counter[str] = Counter()
        self.faults: dict[str, str] = {}
        self.undone: list[tuple[int, int, int]] = []  # the time, id and symbol of each row that cancels a trade
        self._by_side: bool | None = None
        self.layout: Layout | None = None

    def stamps(self, layout: Layout) -> StampReader:
        if self._stamps is None:
            given = self._options
            self._stamps = StampReader(
                layout.tz or given.tz or layout.usual_tz,
                given.time_unit or layout.time_unit,
                (given.date or layout.day) if layout.packed_clock else (layout.day or given.date),
                given.date_order or layout.date_order,
                self._noticed,
            )
            if layout.time_unit and self._stamps.day is None:
                raise RtvolError("its times count from midnight, and its name has no date; give --date YYYY-MM-DD")
        return self._stamps

    def time_column(self, table: Table) -> pl.Series:
        times = table.frame[str(table.layout.roles["ts"])]
        return clocks.stamp_texts(times, table.column("date"), self.stamps(table.layout), table.layout.packed_clock)

    def rows(self, table: Table) -> np.ndarray:
        """Rows of dtype QUOTE if the layout has a bid and an ask, and else of TICK, in the order written."""
        self.layout = layout = table.layout
        self.dropped += table.dropped
        if table.fault:
            self.faults.setdefault(next(iter(table.dropped)), table.fault)
        if self._by_side is None and table.frame.height:
            self._by_side = kinds.is_by_side(table)
        rows = np.empty(table.frame.height, QUOTE if "bid" in layout.roles or self._by_side else TICK)
        if not len(rows):
            return rows
        stamps, times, keep = self.stamps(layout), self.time_column(table), np.ones(len(rows), bool)
        stamps.order = stamps.order or clocks.date_order(times)
        rows["ts"], rows["id"] = clocks.adjusted(clocks.instants(times, stamps), table), self._ids(table)

        def leave_out(reason: str, which: np.ndarray, cells: pl.Series | None = None) -> None:
            if len(found := np.flatnonzero(which & keep)):
                self.dropped[reason] += len(found)
                keep[found] = False
                if cells is not None and reason not in self.faults:
                    value = cells[int(found[0])]
                    what = f"the {reason[4:]} is {'empty' if value is None else repr(value)[:60]}"
                    what = clocks.why_unreadable(value, stamps) if reason == "bad_time" and value else what
                    self.faults[reason] = f"{table.place(int(found[0]))}: {what}"

        leave_out("bad_time", rows["ts"] <= 0, times)
        priced = [table.frame[str(c)] for c in layout.wide] or [
            cells for role in ("price", "bid", "ask") if (cells := table.column(role)) is not None
        ]
        self._settle_notation(priced, table)
        if layout.wide:
            return self._from_wide(rows.compress(keep), [cells.filter(keep) for cells in priced], layout)
        leave_out("order", orders := kinds.orders(table))
        self._fill_prices(rows, table)
        if rows.dtype == TICK:
            leave_out("bad_price", ~self._usable(rows["price"]), priced[0])
        elif (trades := table.column("trade")) is not None:
            unquoted = (np.nan_to_num(rows["bid"]) == 0) & (np.nan_to_num(rows["ask"]) == 0) & np.isnan(rows["price"])
            leave_out("trade_among_quotes", unquoted & (numbers.prices(trades, self._mark) > 0))
        leave_out("cancelled", undone := kinds.undone(table) & ~orders)
        leave_out("sale_condition", kinds.off_market(table))
        rows["symbol"] = codes = self._codes(table, keep, rows["price"])
        if not isinstance(codes, int):
            leave_out("bad_symbol", codes == -1, table.column("symbol"))
            leave_out("other_symbol", codes == -2)
        self.undone += rows[["ts", "id", "symbol"]][undone & (rows["id"] != NO_ID)].tolist()
        return rows if keep.all() else rows.compress(keep)

    def _ids(self, table: Table) -> np.ndarray | int:
        """An id is unique only within its venue, so those of all but the first venue are mixed with its name."""
        if (column := table.column("id")) is None:
            return NO_ID
        ids = _ids(column)
        if (venues := table.column("venue")) is not None:
            names, index = _distinct(venues)
            self._home = names[0] if self._home is None else self._home
            salts = np.array([0 if name == self._home else text_id(f"venue {name}") for name in names])[index]
            ids = np.where((salts == 0) | (ids == NO_ID), ids, -1 - ((ids ^ salts) & (2**62 - 1)))
        return ids

    def _settle_notation(self, priced: list[pl.Series], table: Table) -> None:
        if self._fractions is None:
            self._fractions = fractions.are_fractions(priced)
        self._mark = self._mark or (None if self._fractions else numbers.decimal_mark(priced, table.separator))
        if table.layout.divisor is None and any(cells.count() for cells in priced):
            table.layout.divisor = 1.0 if numbers.have_decimals(priced) else 1e9

    def _prices(self, cells: pl.Series, layout: Layout) -> np.ndarray:
        """NaN for an empty cell, −∞ for a sentinel, and +∞ for one that is not a number."""
        values = numbers.prices(cells, self._mark)
        values = fractions.with_fractions(values, cells) if self._fractions else values
        return values if layout.divisor in (1, None) else values / layout.divisor

    def _usable(self, prices: np.ndarray) -> np.ndarray:
        """Prices below zero go on to an engine, which drops them with a caution on the numbers that they touch."""
        if self._options.signed:
            return np.isfinite(prices)
        return np.isfinite(prices) & ((prices != 0) if self._options.for_engine else (prices > 0))

    def _fill_prices(self, rows: np.ndarray, table: Table) -> None:
        rows["price"] = np.nan
        for role in ("price", "bid", "ask"):
            if (cells := table.column(role)) is not None:
                rows[role] = self._prices(cells, table.layout)
        if rows.dtype == TICK:
            return
        for role, pattern in (("bid", kinds.BID), ("ask", kinds.ASK)) if self._by_side else ():
            rows[role] = np.where(kinds.matches(table.column("side"), pattern), rows["price"], np.nan)
            rows["price"][~np.isnan(rows[role])] = np.nan
        rows["price"][~np.isnan(rows["price"]) & ~self._usable(rows["price"])] = np.inf
        rows["venue"] = 0
        if (venues := table.column("venue")) is not None:
            names, index = _distinct(venues)
            rows["venue"] = np.array([self.venues[name] for name in names])[index]

    def _codes(self, table: Table, keep: np.ndarray, prices: np.ndarray) -> np.ndarray | int:
        """-1 for a row with no usable symbol, and -2 for one that SYMBOL=path passes over."""
        column = table.column("symbol")
        if column is None or (self._symbol and column.is_null().all()):
            if (symbol := self._symbol or self._options.sole_symbol) is None:
                raise _no_symbol(prices)
            return self._symbols[symbol]
        if (suffix := table.column("suffix")) is not None:
            column = column.cast(pl.String) + ("." + suffix.cast(pl.String)).fill_null("")
        names, index = _distinct(column)
        usable = [0 < len(name) <= limits.SYMBOL_CHARS for name in names]
        if not keep.all():  # a footer's words are no symbol
            usable = [
                fit and bool(rows)
                for fit, rows in zip(usable, np.bincount(index[keep], minlength=len(names)), strict=True)
            ]
        found = [name for name, fit in zip(names, usable, strict=True) if fit]
        if table.layout.numbered and len(found) == 1 and self._own_name is None:
            self._symbol = self._symbol or self._options.sole_symbol  # a lone instrument's number is not its name
        if self._symbol is None:
            self._own_name = ""
            codes = [self._symbols[name] if fit else -1 for name, fit in zip(names, usable, strict=True)]
            return np.array(codes)[index]
        self._own_name = self._own_name or (self._symbol if self._symbol in found else next(iter(found), None))
        if self._own_name != self._symbol and set(found) - {self._own_name}:
            raise RtvolError(
                f"it holds several symbols ({listing({self._own_name, *found})}); leave out {self._symbol}="
            )
        code = self._symbols[self._symbol]
        return np.array([code if name == self._own_name else -2 if name else -1 for name in names])[index]

    def _from_wide(self, rows: np.ndarray, columns: list[pl.Series], layout: Layout) -> np.ndarray:
        prices = np.column_stack([self._prices(cells, layout) for cells in columns])
        for column, words in zip(layout.wide, np.sum(prices == np.inf, axis=0), strict=True):
            if words > max(len(prices) / 2, 1):
                raise RtvolError(
                    f"no price column among {listing(layout.names)}, and {layout.names[column]!r} holds names, so the "
                    "columns are not one for each symbol; say which is which with --columns symbol=NAME,price=NAME"
                )
        codes = np.array([self._symbols[layout.names[column]] for column in layout.wide])
        usable = self._usable(prices)
        self.dropped += Counter(bad_price=int(np.sum(~usable & ~np.isnan(prices))))
        at, which = np.nonzero(usable)
        rows = rows.take(at)
        rows["symbol"], rows["price"] = codes[which], prices[at, which]
        return rows


def _no_symbol(prices: np.ndarray) -> RtvolError:
    """Advice to name the symbol would merge instruments, so it is given only where the prices look like one's."""
    several = "say which column tells its instruments apart, as --columns symbol=NAME"
    with np.errstate(all="ignore"):
        moves = np.diff(np.log(prices))
    if np.sum((np.abs(moves[1:]) > _LEAP) & (moves[1:] * moves[:-1] <= 0)) > max(len(moves) / 20, 3):
        return RtvolError(f"there is no symbol column, and its prices leap as if of several instruments; {several}")
    return RtvolError(
        f"there is no symbol column; if it holds one instrument, name it as SYMBOL=path, and else {several}"
    )
