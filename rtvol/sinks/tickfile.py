"""Ticks written in the normal form: ts, symbol, price."""

import sys
import tempfile
from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path

import polars as pl

from rtvol.sinks.files import as_text
from rtvol.ticks.batch import Ticks


def _frame(ticks: Ticks, kind: str) -> pl.DataFrame:
    names = pl.Series(list(map(as_text, ticks.names) if kind == "csv" else ticks.names), dtype=pl.String)
    times = pl.Series(ticks.rows["ts"]).cast(pl.Datetime("ns"))
    return pl.DataFrame(
        {
            "ts": times.dt.replace_time_zone("UTC")
            if kind == "parquet"
            else times.dt.to_string("%Y-%m-%dT%H:%M:%S%.fZ"),
            "symbol": names.gather(ticks.rows["symbol"]),
            "price": ticks.rows["price"],
        }
    )


def write_ticks(batches: Iterable[Ticks], path: str, kind: str) -> None:
    """`batches` holds at least one, which may be empty."""
    if kind == "parquet":
        with tempfile.TemporaryDirectory() as folder, open(path, "wb") as file:
            parts: list[Path] = []
            for ticks in batches:
                parts.append(Path(folder, f"{len(parts)}.parquet"))
                _frame(ticks, kind).write_parquet(parts[-1])
            pl.scan_parquet(parts, glob=False).sink_parquet(file)
        return
    with nullcontext(sys.stdout.buffer) if path == "-" else open(path, "wb") as out:
        for count, ticks in enumerate(batches):
            frame = _frame(ticks, kind)
            out.write((frame.write_csv(include_header=not count) if kind == "csv" else frame.write_ndjson()).encode())
        out.flush()
