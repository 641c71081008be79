"""Mids from quote rows in time order: one-sided rows update a book, and venues make a best bid and offer."""

import numpy as np

from rtvol.base.jit import kernel
from rtvol.base.limits import STUB
from rtvol.base.times import HOUR
from rtvol.ticks.batch import TICK

VENUES = 32
# NaN in price, bid or ask is an empty cell. A side of −∞ is withdrawn, and one of +∞ is not a number.
QUOTE = np.dtype([*TICK.descr, ("bid", "<f8"), ("ask", "<f8"), ("venue", "<i8")])
_FORGOTTEN = 4 * HOUR  # a side that was quoted before the night is not a price the next morning


@kernel
def _mids(rows: np.ndarray, book: np.ndarray, quoted: np.ndarray, zero: float, signed: bool) -> np.ndarray:
    mids = np.empty(len(rows))
    for i in range(len(rows)):
        row = rows[i]
        mids[i], sides = row["price"], book[row["symbol"]]
        if row["ts"] > quoted[row["symbol"]] + _FORGOTTEN:
            sides[:] = np.nan
        quoted[row["symbol"]], news, broken = row["ts"], False, False
        for side, value in enumerate((row["bid"], row["ask"])):
            value = zero if value == 0 else value
            if value == np.inf or (-np.inf < value < 0 and not signed):
                broken = True
            elif value == value:
                sides[row["venue"], side], news = value if value > -np.inf else np.nan, True
        if not np.isnan(row["price"]):
            continue
        bid, ask = -np.inf, np.inf
        for venue in range(len(sides)):
            bid = sides[venue, 0] if sides[venue, 0] > bid else bid
            ask = sides[venue, 1] if sides[venue, 1] < ask else ask
        mids[i] = bid / 2 + ask / 2 if bid > -np.inf and ask < np.inf else np.nan
        if broken or not news:
            mids[i] = np.inf
        elif mids[i] == mids[i] and ask > STUB * bid and not signed:
            mids[i] = -np.inf
    return mids


class QuoteBook:
    """Where prices are `signed`, zero is a price like any other."""

    def __init__(self, symbols: int, venues: int, zero_is_unchanged: bool, signed: bool) -> None:
        self._book, self._quoted = np.full((symbols, max(venues, 1), 2), np.nan), np.zeros(symbols, np.int64)
        self._rules = np.nan if zero_is_unchanged else 0.0 if signed else -np.inf, signed

    def ticks(self, quotes: np.ndarray) -> np.ndarray:
        """A tick for each row. Its price is NaN while a side is missing, −∞ for a stub, and +∞ if it is unusable."""
        rows = np.empty(len(quotes), TICK)
        rows["ts"], rows["id"], rows["symbol"] = quotes["ts"], quotes["id"], quotes["symbol"]
        rows["price"] = _mids(quotes, self._book, self._quoted, *self._rules)
        return rows
