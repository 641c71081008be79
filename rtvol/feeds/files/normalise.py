"""One source's tables as rows of ticks or quotes, with an account of every row that is left out."""

import re
from collections import Counter

import numpy as np
import polars as pl

from rtvol.base import limits
from rtvol.base.errors import RtvolError, listing
from rtvol.config.reading import ReadOptions
from rtvol.feeds.files import clocks, numbers
from rtvol.feeds.files.layout import Layout
from rtvol.feeds.files.quotes import QUOTE, VENUES
from rtvol.feeds.files.table import Table
from rtvol.ticks.batch import NO_ID, TICK, text_id
from rtvol.ticks.stamps import StampReader

# TAQ's sale conditions for prints that are not the market's price now: averaged, derived, contingent,
# settled on other terms, reported late, or official opens and closes.
_OFF_MARKET = "[BW47VCNRPZUGHMQ9]"
_QUOTED = re.compile(r"^'(?=[' ]*[=+\-@\t\r])")  # the apostrophe that keeps a spreadsheet from running a symbol
_BID, _ASK = "(?i)^(best.?)?bid$", "(?i)^(best.?)?(ask|offer)$"
_TRUE = r"(?i)^(1|1\.0|true|t|yes|y)$"
_UNDONE = "(?i)^(cancel|bust|delet|void|correct)"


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
        self._mark = options.decimal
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
                layout.tz or given.tz,
                given.time_unit or layout.time_unit,
                layout.day or given.date,
                given.date_order or layout.date_order,
                self._noticed,
            )
            if layout.time_unit and self._stamps.day is None:
                raise RtvolError("its times count from midnight, and its name has no date; give --date YYYY-MM-DD")
        return self._stamps

    def time_column(self, table: Table) -> pl.Series:
        times = table.frame[str(table.layout.roles["ts"])]
        return clocks.stamp_texts(times, table.column("date"), self.stamps(table.layout))

    def rows(self, table: Table) -> np.ndarray:
        """Rows of dtype QUOTE if the layout has a bid and an ask, and else of TICK, in the order written."""
        self.layout = layout = table.layout
        self.dropped += table.dropped
        if table.fault:
            self.faults.setdefault(next(iter(table.dropped)), table.fault)
        sides = table.column("side")
        if self._by_side is None and table.frame.height:  # one price column, and another that says bid or ask
            self._by_side = bool(_matches(sides if sides is None else sides.unique(), f"{_BID}|{_ASK}").any())
        rows = np.empty(table.frame.height, QUOTE if "bid" in layout.roles or self._by_side else TICK)
        if not len(rows):
            return rows
        stamps, times = self.stamps(layout), self.time_column(table)
        stamps.order = stamps.order or clocks.date_order(times)
        rows["ts"] = clocks.instants(times, stamps)
        rows["id"] = NO_ID if (ids := table.column("id")) is None else _ids(ids)
        keep = np.ones(len(rows), bool)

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
        self._mark = self._mark or numbers.decimal_mark(priced, table.separator)
        if layout.wide:
            return self._from_wide(rows.compress(keep), [cells.filter(keep) for cells in priced], layout)
        rows["price"] = np.nan
        for role in ("price", "bid", "ask"):
            if (cells := table.column(role)) is not None:
                rows[role] = numbers.prices(cells, self._mark) / layout.divisor
        for role, pattern in (("bid", _BID), ("ask", _ASK)) if self._by_side else ():
            rows[role] = np.where(_matches(sides, pattern), rows["price"], np.nan)
            rows["price"][~np.isnan(rows[role])] = np.nan
        if rows.dtype == TICK:
            leave_out("bad_price", ~((rows["price"] > 0) & (rows["price"] < np.inf)), priced[0])
        elif (venues := table.column("venue")) is not None:
            names, index = _distinct(venues)
            rows["venue"] = np.array([self.venues[name] for name in names])[index]
        else:
            rows["venue"] = 0
        undone = np.zeros(len(rows), bool)
        for role, pattern in (("correction", "[1-9]"), ("cancelled", f"{_TRUE}|{_UNDONE}"), ("action", _UNDONE)):
            undone |= _matches(table.column(role), pattern)
        leave_out("cancelled", undone)
        if layout.vendor == "TAQ" and "bid" not in layout.roles:
            leave_out("sale_condition", _matches(table.column("condition"), _OFF_MARKET))
        rows["symbol"] = codes = self._codes(table, keep)
        if not isinstance(codes, int):
            leave_out("bad_symbol", codes == -1, table.column("symbol"))
            leave_out("other_symbol", codes == -2)
        self.undone += rows[["ts", "id", "symbol"]][undone & (rows["id"] != NO_ID)].tolist()
        return rows if keep.all() else rows.compress(keep)

    def _codes(self, table: Table, keep: np.ndarray) -> np.ndarray | int:
        """-1 for a row with no usable symbol, and -2 for one that SYMBOL=path passes over."""
        column = table.column("symbol")
        if column is None or (self._symbol and column.is_null().all()):
            if (symbol := self._symbol or self._options.sole_symbol) is None:
                raise RtvolError("there is no symbol column; name the file's symbol, as SYMBOL=path")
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
        if self._symbol is None:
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
        prices = np.column_stack([numbers.prices(cells, self._mark) for cells in columns])
        codes = np.array([self._symbols[layout.names[column]] for column in layout.wide])
        usable = (prices > 0) & (prices < np.inf)
        self.dropped += Counter(bad_price=int(np.sum(~usable & ~np.isnan(prices))))
        at, column = np.nonzero(usable)
        rows = rows.take(at)
        rows["symbol"], rows["price"] = codes[column], prices[at, column]
        return rows


def _matches(column: pl.Series | None, pattern: str) -> np.ndarray:
    if column is None:
        return np.zeros(1, bool)
    return column.cast(pl.String).str.contains(pattern).fill_null(False).to_numpy()
