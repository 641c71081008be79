"""What results share: frames with real times and float columns, and a table in a notebook."""

from collections.abc import Sequence
from typing import Any, Literal

from rtvol.base.errors import RtvolError, require, unknown
from rtvol.config.portfolios import NUMBERS
from rtvol.records.table import UpdateTable, frame_of

Kind = Literal["alert", "portfolio", "matrix"]


def _with_times(frame: Any) -> Any:
    import polars as pl

    names = [name for name in ("time", "valid_until") if name in frame.columns]
    stamps = pl.col(names).cast(pl.String).str.to_datetime("%Y-%m-%dT%H:%M:%S%.fZ", time_unit="ns")
    return frame.with_columns(stamps.dt.replace_time_zone("UTC"))


def updates_frame(tables: Sequence[UpdateTable]) -> Any:
    return _with_times(frame_of(tables))


def as_pandas(frame: Any) -> Any:
    """By way of numpy, so that pyarrow is not needed. Whole numbers that may be null become floats."""
    import polars as pl

    pandas, columns = require("pandas", "notebook", "to_pandas()"), {}
    for column in frame:
        if column.dtype == pl.Datetime:
            columns[column.name] = pandas.Series(column.dt.replace_time_zone(None).to_numpy()).dt.tz_localize("UTC")
        elif column.dtype == pl.Boolean and column.null_count():
            columns[column.name] = pandas.Series(column.to_list(), dtype="boolean")
        else:
            columns[column.name] = pandas.Series(column.to_list() if column.dtype.is_nested() else column.to_numpy())
    return pandas.DataFrame(columns)


class Framed:
    def to_polars(self) -> Any:
        raise NotImplementedError

    def to_pandas(self) -> Any:
        """As `to_polars`, with NaN for a null number."""
        return as_pandas(self.to_polars())

    def _repr_html_(self) -> str:
        frame = self.to_polars()
        leading = ["time", "asset", "hedge", "window", "estimator", "status", "asset_vol", "hedge_vol", "corr"]
        leading += ["hedge_ratio", "hedge_ratio_lo", "hedge_ratio_hi", "caution"]
        return (frame.select(leading) if set(leading) <= set(frame.columns) else frame)._repr_html_()


class Events(list[dict[str, Any]]):
    """Alert, portfolio and matrix records, as docs/risk.md lists them."""

    def to_polars(self, kind: Kind | None = None) -> Any:
        """The records of one kind, which can be left out where there is only one."""
        import polars as pl

        if kind not in (None, "alert", "portfolio", "matrix"):
            raise unknown("kind", kind, ["alert", "portfolio", "matrix"])
        rows = [row for row in self if kind in (None, row["kind"])]
        if len(kinds := sorted({row["kind"] for row in rows})) > 1:
            raise RtvolError(f"these events are of several kinds; say which, as in to_pandas({kinds[-1]!r})")
        frame = pl.DataFrame(rows, infer_schema_length=None, strict=False)
        blank = [name for name in NUMBERS if frame.schema.get(name) == pl.Null]
        return _with_times(frame.with_columns(pl.col(blank).cast(pl.Float64)))

    def to_pandas(self, kind: Kind | None = None) -> Any:
        return as_pandas(self.to_polars(kind))
