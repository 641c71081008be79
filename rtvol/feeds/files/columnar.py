"""Sources whose columns already have types: data frames, Parquet and Arrow."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl

from rtvol.base.errors import RtvolError
from rtvol.feeds.files import jsonlines, vendors
from rtvol.feeds.files.layout import layout_of, named_roles
from rtvol.feeds.files.sources import Stream, partitions
from rtvol.feeds.files.table import Table

MAGICS = (b"PAR1", b"ARROW1", b"\xff\xff\xff\xff")
_ROWS = 1 << 18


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
        elif isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufbMm":
            values = pl.Series(column.to_numpy(f"{column.dtype.kind}8[ns]" if column.dtype.kind in "Mm" else None))
        else:
            codes, kinds = column.factorize()
            values = pl.Series([*map(str, kinds), None], dtype=pl.String).gather(codes % (len(kinds) + 1))
        columns.setdefault(str(name), values)
    return pl.DataFrame(columns)


def _tables(lazy: pl.LazyFrame, name: str, chosen: Mapping[str, str], symbol: str | None) -> Iterator[Table]:
    schema = lazy.collect_schema()
    names, times = schema.names(), [c for c, kind in enumerate(schema.dtypes()) if kind == pl.Datetime]
    layout = vendors.adjust(layout_of(names, chosen, symbol, name, times[0] if len(times) == 1 else None), chosen, name)
    for column in layout.columns:
        if schema[names[column]].is_nested() or schema[names[column]] in (pl.Binary, pl.Object):
            raise RtvolError(f"{name}: cannot use the column {names[column]!r}, of type {schema[names[column]]}")
    lazy, start = lazy.select(pl.nth(column).alias(str(column)) for column in layout.columns), 0
    while True:
        frame = lazy.slice(start, _ROWS).collect()
        yield Table(layout, frame, start + 1)
        if frame.height < _ROWS:
            return
        start += _ROWS


def frame_tables(frame: Any, chosen: Mapping[str, str], symbol: str | None) -> Iterator[Table]:
    if hasattr(frame, "iloc") and not hasattr(frame, "columns"):  # a Series, whose index is the time
        if frame.index.dtype.kind in "iu" and len(frame) and frame.index[0] < 10**8:
            raise RtvolError("a Series of prices needs times as its index")
        frame = (
            frame.rename("price").to_frame()
            if frame.index.nlevels > 1
            else frame.rename("price").rename_axis("ts").to_frame()
        )
    if isinstance(frame, Mapping) and (records := jsonlines.enclosed(frame)) is not None:
        frame = pl.DataFrame(records, infer_schema_length=None, strict=False)
    elif isinstance(frame, Mapping):
        try:
            frame = pl.DataFrame(frame, strict=False)
        except (pl.exceptions.PolarsError, TypeError, ValueError) as error:
            raise RtvolError(f"the columns do not make a table: {error}") from None
    elif hasattr(frame, "iloc") and hasattr(frame, "columns"):
        frame = _from_pandas(frame)
    elif not isinstance(frame, pl.DataFrame | pl.LazyFrame):
        frame = pl.DataFrame(frame)
    return _tables(frame.lazy(), "the data frame", chosen, symbol)


def file_tables(stream: Stream, chosen: Mapping[str, str], symbol: str | None) -> Iterator[Table]:
    """Of a Parquet or an Arrow file. Folders named key=value add columns."""
    head = stream.data.peek(8)
    kind = "Parquet" if head.startswith(b"PAR1") else "Arrow"
    with tempfile.NamedTemporaryFile() as copy:
        if stream.path is None:
            shutil.copyfileobj(stream.data, copy)
            copy.flush()
        try:
            path = os.path.abspath(stream.path or copy.name)
            if kind == "Parquet":
                lazy = pl.scan_parquet(path, glob=False)
            else:
                with open(path, "rb") as file:
                    lazy = (pl.read_ipc if head.startswith(b"ARROW1") else pl.read_ipc_stream)(file).lazy()
            own, keys = named_roles(lazy.collect_schema().names()), partitions(stream.name)
            added = {
                key
                for key in keys
                if key in chosen.values() or named_roles([key]).keys() & {"symbol", "date", "venue"} - own.keys()
            }
            lazy = lazy.with_columns(pl.lit(keys[key]).alias(key) for key in sorted(added - {*lazy.collect_schema()}))
            yield from _tables(lazy, stream.name, chosen, symbol)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise RtvolError(f"{stream.name} is not readable {kind}: {str(error).splitlines()[0]}") from None
