"""Which rows of a table are the market's prices, and which are orders, depth or corrections."""

import numpy as np
import polars as pl

from rtvol.base.errors import RtvolError
from rtvol.feeds.files.layout import plain
from rtvol.feeds.files.table import Table

BID, ASK = "(?i)^(best.?)?bid$", "(?i)^(best.?)?(ask|offer)$"
# TAQ's sale conditions for prints that are not the market's price now: averaged, derived, contingent,
# settled on other terms, reported late, or official opens and closes.
_OFF_MARKET = "[BW47VCNRPZUGHMQ9]"
_TRUE = r"(?i)^(1|1\.0|true|t|yes|y)$"
_UNDONE = "(?i)^(cancel|bust|delet|void|correct)"
_TRADE = "(?i)^(trade|trd|exec|fill|match|deal|t$)"
_ORDER = "(?i)^(enter|add|submit|place|open$|(new|limit).?order|order|quote)"
_CHANGE = "(?i)^(new|amend|modif|replace|insert)"  # said of trades too, unless other rows say trade
_DEPTH = {"issnapshot", "level", "depth", "pricelevel", "booklevel", "orderid"}


def matches(column: pl.Series | None, pattern: str) -> np.ndarray:
    if column is None:
        return np.zeros(1, bool)
    return column.cast(pl.String).str.contains(pattern).fill_null(False).to_numpy()


def _any(column: pl.Series | None, pattern: str) -> bool:
    return column is not None and bool(matches(column.unique(), pattern).any())


def is_by_side(table: Table) -> bool:
    """One price column, and another that says bid or ask."""
    if not _any(table.column("side"), f"{BID}|{ASK}") or orders(table).any():
        return False
    if deep := [name for name in table.layout.names if plain(name) in _DEPTH]:
        raise RtvolError(
            f"its rows are book depth (it has a column {deep[0]!r}), and most are not the best bid or ask; "
            "export trades or top-of-book quotes"
        )
    return True


def orders(table: Table) -> np.ndarray:
    """The rows of an order log that are not its trades: their prices are limits."""
    if "bid" not in table.layout.roles:
        has_orders = "orderid" in map(plain, table.layout.names)
        for column in filter(lambda column: column is not None, map(table.column, ("record", "action", "side"))):
            lettered = has_orders and _any(column, "^[ACMR]$") and column.name != str(table.layout.roles.get("side"))  # type: ignore[union-attr]
            if lettered or _any(column, _ORDER) or (_any(column, _CHANGE) and (has_orders or _any(column, _TRADE))):
                return ~matches(column, _TRADE)
    return np.zeros(1, bool)


def undone(table: Table) -> np.ndarray:
    found = np.zeros(table.frame.height, bool)
    for role, pattern in (("correction", "[1-9]"), ("cancelled", f"{_TRUE}|{_UNDONE}"), ("action", _UNDONE)):
        found |= matches(table.column(role), pattern)
    return found


def off_market(table: Table) -> np.ndarray:
    taq_trades = table.layout.vendor == "TAQ" and "bid" not in table.layout.roles
    return matches(table.column("condition") if taq_trades else None, _OFF_MARKET)
