"""Mids from quote rows in time order: one-sided rows update a book, and venues make a best bid and offer."""

import numpy as np

from rtvol.base.jit import kernel
from rtvol.base.times import HOUR
from rtvol.ticks.batch import TICK

VENUES = 32
# NaN in price, bid or ask is an empty cell.
QUOTE = np.dtype([*TICK.descr, ("bid", "<f8"), ("ask", "<f8"), ("venue", "<i8")])
_FORGOTTEN = 4 * HOUR  # a side that was quoted before the night is not a price the next morning


@kernel
def _mids(rows: np.ndarray, book: np.ndarray, quoted: np.ndarray, zero_is_unchanged: bool) -> np.ndarray:
    mids = np.empty(len(rows))
    for i in range(len(rows)):
        row = rows[i]
        mids[i], sides = row["price"], book[row["symbol"]]
        if row["ts"] > quoted[row["symbol"]] + _FORGOTTEN:
            sides[:] = 0.0
        quoted[row["symbol"]], news, broken = row["ts"], False, False
        for side, value in enumerate((row["bid"], row["ask"])):
            if 0 < value < np.inf or (value == 0 and not zero_is_unchanged):
                sides[row["venue"], side], news = value, True
            elif value < 0 or value == np.inf:
                broken = True
        if not np.isnan(row["price"]):
            continue
        bid, ask = 0.0, np.inf
        for venue in range(len(sides)):
            bid = max(bid, sides[venue, 0])
            ask = min(ask, sides[venue, 1]) if sides[venue, 1] else ask
        mids[i] = -1.0 if broken or not news else bid / 2 + ask / 2 if bid and ask < np.inf else np.nan
    return mids


class QuoteBook:
    def __init__(self, symbols: int, venues: int, zero_is_unchanged: bool) -> None:
        self._book, self._quoted = np.zeros((symbols, max(venues, 1), 2)), np.zeros(symbols, np.int64)
        self._zero_is_unchanged = zero_is_unchanged

    def ticks(self, quotes: np.ndarray) -> np.ndarray:
        """A tick for each row. Its price is NaN while a side is missing, and negative if the row is unusable."""
        rows = np.empty(len(quotes), TICK)
        rows["ts"], rows["id"], rows["symbol"] = quotes["ts"], quotes["id"], quotes["symbol"]
        rows["price"] = _mids(quotes, self._book, self._quoted, self._zero_is_unchanged)
        return rows
