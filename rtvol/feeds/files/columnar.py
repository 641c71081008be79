"""Sources whose columns already have types: data frames, Parquet and DBN."""

import os
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl

from rtvol.base.errors import RtvolError, require
from rtvol.feeds.files import vendors
from rtvol.feeds.files.layout import Layout, layout_of
from rtvol.feeds.files.sources import Stream
from rtvol.feeds.files.table import Table

_ROWS = 1 << 18
_NO_DBN_PRICE = 2**63 - 1


def is_frame(thing: object) -> bool:
    return type(thing).__module__.partition(".")[0] in ("pandas", "polars", "pyarrow")


def _from_pandas(frame: Any) -> pl.DataFrame:
    """By way of numpy, so that neither pandas nor pyarrow is needed here."""
    if frame.index.dtype.kind == "M" or any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    columns: dict[str, pl.Series] = {}
    for name, column in frame.items():
        if getattr(column.dtype, "tz", None) is not None:
            values = pl.Series(column.dt.tz_convert(None).to_numpy("M8[ns]")).dt.replace_time_zone("UTC")
        elif isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufbM":
            values = pl.Series(column.to_numpy("M8[ns]" if column.dtype.kind == "M" else None))
        else:
            codes, kinds = column.factorize()
            values = pl.Series([*map(str, kinds), None], dtype=pl.String).gather(codes % (len(kinds) + 1))
        columns.setdefault(str(name), values)
    return pl.DataFrame(columns)


def _tables(lazy: pl.LazyFrame, name: str, chosen: Mapping[str, str], symbol: str | None) -> Iterator[Table]:
    schema = lazy.collect_schema()
    names, times = schema.names(), [c for c, kind in enumerate(schema.dtypes()) if kind == pl.Datetime]
    layout = vendors.adjust(layout_of(names, chosen, symbol, name, times[0] if len(times) == 1 else None), chosen)
    for column in layout.columns:
        if schema[names[column]].is_nested() or schema[names[column]] in (pl.Binary, pl.Object, pl.Duration):
            raise RtvolError(f"{name}: cannot use the column {names[column]!r}, of type {schema[names[column]]}")
    lazy, start = lazy.select(pl.nth(column).alias(str(column)) for column in layout.columns), 0
    while True:
        frame = lazy.slice(start, _ROWS).collect()
        yield Table(layout, frame, start + 1)
        if frame.height < _ROWS:
            return
        start += _ROWS


def frame_tables(frame: Any, chosen: Mapping[str, str], symbol: str | None) -> Iterator[Table]:
    if isinstance(frame, Mapping):
        try:
            frame = pl.DataFrame(frame, strict=False)
        except (pl.exceptions.PolarsError, TypeError, ValueError) as error:
            raise RtvolError(f"the columns do not make a table: {error}") from None
    elif hasattr(frame, "iloc") and hasattr(frame, "columns"):
        frame = _from_pandas(frame)
    elif not isinstance(frame, pl.DataFrame | pl.LazyFrame):
        frame = pl.DataFrame(frame)
    return _tables(frame.lazy(), "the data frame", chosen, symbol)


def parquet_tables(stream: Stream, chosen: Mapping[str, str], symbol: str | None) -> Iterator[Table]:
    with tempfile.NamedTemporaryFile() as copy:
        if stream.path is None:
            shutil.copyfileobj(stream.data, copy)
            copy.flush()
        try:
            lazy = pl.scan_parquet(os.path.abspath(stream.path or copy.name), glob=False)
            yield from _tables(lazy, stream.name, chosen, symbol)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise RtvolError(f"{stream.name} is not readable Parquet: {str(error).splitlines()[0]}") from None


def dbn_tables(stream: Stream) -> Iterator[Table]:
    """Trades give their price, and book records their best bid and ask."""
    dbn = require("databento_dbn", "dbn", f"{stream.name}: a DBN file")
    names = ["ts_event", "symbol", "price", "bid_px_00", "ask_px_00"]
    layout = Layout(names, {"ts": 0, "symbol": 1, "price": 2, "bid": 3, "ask": 4}, vendor="Databento DBN")
    schema = {"0": pl.UInt64, "1": pl.String, "2": pl.Float64, "3": pl.Float64, "4": pl.Float64}
    decoder, symbols, start = dbn.DBNDecoder(), {}, 1
    while data := stream.data.read(1 << 20):
        try:
            decoder.write(data)
            records = decoder.decode()
        except Exception as error:  # the library's errors share no narrower base
            raise RtvolError(f"{stream.name} is not readable DBN: {error}") from None
        rows, others = [], 0
        for record in records:
            if isinstance(record, dbn.Metadata):
                symbols = {span["symbol"]: name for name, spans in record.mappings.items() for span in spans}
                if len(symbols) > len(record.mappings) and record.stype_in == dbn.SType.PARENT:
                    symbols = {}  # one parent stands for many contracts, which must not be mixed
                continue
            key = str(record.instrument_id)
            if levels := getattr(record, "levels", None):
                sides = [0.0 if px == _NO_DBN_PRICE else px / 1e9 for px in (levels[0].bid_px, levels[0].ask_px)]
                rows.append((record.ts_event, symbols.get(key, key), None, *sides))
            elif isinstance(record, dbn.TradeMsg):
                price = 0.0 if record.price == _NO_DBN_PRICE else record.price / 1e9
                rows.append((record.ts_event, symbols.get(key, key), price, None, None))
            else:
                others += 1
        fault = "only trade and book records hold a market price" if others else None
        frame = pl.DataFrame(rows, schema, orient="row")
        yield Table(layout, frame, start, "record", +Counter(not_a_tick=others), fault)
        start += len(rows)
    if decoder.buffer():
        raise RtvolError(f"{stream.name} is damaged or cut short: it ends in the middle of a record")
