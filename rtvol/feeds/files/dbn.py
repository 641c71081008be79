"""Databento's binary files. Trades give their price, and book records their best bid and ask."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import polars as pl

from rtvol.base.errors import RtvolError, log, require
from rtvol.base.times import DAY, EPOCH, iso
from rtvol.feeds.files.layout import Layout
from rtvol.feeds.files.sources import Stream
from rtvol.feeds.files.table import Table

_SAMPLED = ("BBOMsg", "CBBOMsg")  # their ts_event is the last trade's, and ts_recv the time of the quote
_SCHEMA = {"0": pl.UInt64, "1": pl.String, "2": pl.Float64, "3": pl.Float64, "4": pl.Float64}


class _Names:
    """An instrument's id stands for a symbol only between two dates."""

    def __init__(self, metadata: Any, is_parent: bool) -> None:
        self._spans: dict[str, list[tuple[int, int, str]]] = {}
        self._ids: dict[str, str] = {}
        for name, spans in sorted(metadata.mappings.items()):
            for span in spans:
                days = ((span[end] - EPOCH.date()).days for end in ("start_date", "end_date"))
                self._spans.setdefault(span["symbol"], []).append((next(days), next(days), name))
        if is_parent and len(self._spans) > len(metadata.mappings):
            self._spans = {}  # one parent stands for many contracts, which must not be mixed

    def of(self, record: Any) -> str:
        key, day = str(record.instrument_id), record.ts_recv // DAY
        spans = self._spans.get(key, [])
        name = next((name for start, end, name in spans if start <= day < end), spans[0][2] if len(spans) == 1 else key)
        if self._ids.setdefault(name, key) != key:
            self._ids[name], when = key, iso(day * DAY)
            log.warning(
                "%s has a new instrument id from %s; if that is a new contract, give --roll %s=%s", *(name, when) * 2
            )
        return name


def tables(stream: Stream) -> Iterator[Table]:
    dbn = require("databento_dbn", "dbn", f"{stream.name}: a DBN file")
    columns, roles = ["ts_event", "symbol", "price", "bid_px_00", "ask_px_00"], ["ts", "symbol", "price", "bid", "ask"]
    layout = Layout(columns, {role: place for place, role in enumerate(roles)}, vendor="Databento DBN", divisor=1e9)
    decoder, start = dbn.DBNDecoder(), 1
    while data := stream.data.read(1 << 20):
        try:
            decoder.write(data)
            records = decoder.decode()
        except Exception as error:  # the library's errors share no narrower base
            raise RtvolError(f"{stream.name} is not readable DBN: {error}") from None
        rows: list[tuple[Any, ...]] = []
        others = 0
        for record in records:
            if isinstance(record, dbn.Metadata):
                names = _Names(record, record.stype_in == dbn.SType.PARENT)
            elif levels := getattr(record, "levels", None):
                ts = record.ts_recv if type(record).__name__ in _SAMPLED else record.ts_event
                rows.append((ts, names.of(record), None, float(levels[0].bid_px), float(levels[0].ask_px)))
            elif isinstance(record, dbn.TradeMsg) or (isinstance(record, dbn.MBOMsg) and str(record.action) == "T"):
                rows.append((record.ts_event, names.of(record), float(record.price), None, None))
            else:
                others += 1
        fault = "only trade and book records hold a market price" if others else None
        frame = pl.DataFrame(rows, _SCHEMA, orient="row")
        yield Table(layout, frame, start, "record", +Counter(not_a_tick=others), fault)
        start += len(rows)
    if decoder.buffer():
        raise RtvolError(f"{stream.name} is damaged or cut short: it ends in the middle of a record")
