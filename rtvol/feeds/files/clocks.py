"""A column of time stamps as instants. The meaning of a stamp is StampReader's; this makes it fast."""

import numpy as np
import polars as pl

from rtvol.base.errors import BadTick, RtvolError
from rtvol.base.times import DAY, FOREVER, HOUR, NEVER, SECOND
from rtvol.feeds.files.table import Table
from rtvol.ticks.stamps import StampReader, date_fields, split_clock

# Without its seconds a stamp repeats for a whole minute, and is read once for all those rows.
_SECONDS = r"^(?<head>[^:]*\d:\d\d:|\d{8}[ T_-]\d{4})(?<whole>[0-5]\d)(?:[.,:]?(?<part>\d+))?(?<tail>\D.*)?$"
_PACKED = (5, 6, 8, 9, 11, 12, 14, 15)
_EPOCH = r"^[0-9]{1,19}(\.[0-9]*)?$"


_NO_DAYS = "^0(D| days )"  # a time of day as kdb+ and pandas write a span
_NIGHT = r"(^|\s)(1[89]|2\d|0?[0-5]):\d\d"


def _as_text(column: pl.Series) -> pl.Series:
    if column.dtype == pl.Duration:
        column = column.dt.total_nanoseconds().cast(pl.Time, strict=False)
    if column.dtype == pl.Time:
        return column.dt.to_string("%H:%M:%S%.9f")
    return column.dt.date().cast(pl.String) if column.dtype == pl.Datetime else column.cast(pl.String)


def _integers(column: pl.Series, missing: int = -1) -> np.ndarray:
    return column.cast(pl.Int64, strict=False).fill_null(missing).to_numpy()


def _nanoseconds(digits: pl.Series) -> np.ndarray:
    return _integers(digits.str.slice(0, 9).str.pad_end(9, "0"), 0)


def _unpacked(digits: pl.Series, longest: int) -> pl.Series:
    """HHMMSS and its fraction, perhaps without a leading zero."""
    return digits.str.zfill(-(-longest // 3) * 3).str.replace(r"^(..)(..)(..)", "$1:$2:$3.").str.strip_suffix(".")


def _longest(texts: pl.Series) -> int:
    return int(texts.filter(texts.str.contains(r"^\d+$")).str.len_chars().max() or 0)  # type: ignore[arg-type]


def stamp_texts(times: pl.Series, dates: pl.Series | None, reader: StampReader, packed: bool = False) -> pl.Series:
    """One column of stamps: a time of day is joined to its date. `packed` digits are a time of day if they can be."""
    if times.dtype == pl.String and times.head(100).str.contains(_NO_DAYS).any():
        times = times.str.replace(_NO_DAYS, "")
    if dates is None and reader.scale is None and times.dtype != pl.Datetime:
        packed = packed or (times.dtype == pl.String and times.head(100).str.contains(r"^0\d{14}$").any())
        if packed and (longest := _longest(_as_text(times))) in _PACKED:
            return _unpacked(_as_text(times), longest)
    if dates is None or times.dtype == pl.Datetime:
        return _as_text(times) if times.dtype in (pl.Time, pl.Duration) else times
    texts = _as_text(times)
    if texts.str.contains(r"^\d\d?:\d\d").any():
        days = _as_text(dates).str.replace(r"[ T]00:00(:00)?$|\.0$", "")
        return days + " " + texts
    if (longest := _longest(texts)) in _PACKED and reader.scale is None:
        return _as_text(dates) + " " + _unpacked(texts, longest)
    counts = texts.cast(pl.Int64, strict=False)
    if reader.scale and longest and (counts < 2 * DAY // reader.scale).all():
        return _as_text(dates) + " " + _as_text((counts * reader.scale).cast(pl.Time, strict=False))
    return times


def adjusted(stamps: np.ndarray, table: Table) -> np.ndarray:
    """With the columns that some vendors keep apart: milliseconds, and the hours that local time is ahead."""
    if table.layout.trading_day and _as_text(table.frame[str(table.layout.roles["ts"])]).str.contains(_NIGHT).any():
        raise RtvolError(
            "it has a night session, whose TradingDay is not its date; add the ActionDay column, or name the "
            "calendar date's with --columns date=NAME"
        )
    for role, unit in (("millis", 10**6), ("offset", -HOUR)):
        if (column := table.column(role)) is not None:
            shift = (column.cast(pl.Float64, strict=False).fill_null(0).to_numpy() * unit).round().astype(np.int64)
            stamps = np.where((stamps > 0) & ((stamps % SECOND == 0) | (unit < 0)), stamps + shift, stamps)
    return stamps


def date_order(texts: pl.Series) -> str | None:
    """The order that any date here proves, by a day above 12."""
    if texts.dtype != pl.String:
        return None
    for text in texts.str.extract(r"^(\D*\d\d?\W+\d\d?\W+\d{2,4})").drop_nulls().unique(maintain_order=True):
        first, second = (int(part) for part in [*filter(str.isdecimal, date_fields(text)), "0"][:2])
        if (first > 12) != (second > 12) and max(first, second) <= 31:
            return "dmy" if first > 12 else "mdy"
    return None


def instants(column: pl.Series, reader: StampReader) -> np.ndarray:
    """NEVER marks a stamp that cannot be read."""
    if isinstance(column.dtype, pl.Datetime):
        scale = {"ns": 1, "us": 1000, "ms": 10**6}[column.dtype.time_unit]
        counts = _integers(column.to_physical())
        readings = np.where((counts > 0) & (counts < FOREVER // scale), counts * scale, NEVER)
        return readings if column.dtype.time_zone else _localized(readings, readings > 0, reader)
    if column.dtype.is_integer() and (found := _epochs(_integers(column), None, reader)) is not None:
        return found
    column = column.cast(pl.String)
    if column.head(100).str.contains(r"^\d[.,]\d{1,5}E\+\d\d$").sum() > min(len(column), 100) / 2:
        raise RtvolError(f"a spreadsheet has rounded the times, as in {column[0]}; export them again as whole numbers")
    numeric = column.str.contains(_EPOCH)
    if numeric.sum() > len(column) / 2:
        parts = column.str.split_exact(".", 1).struct.unnest()
        whole = np.where(numeric.fill_null(False).to_numpy(), _integers(parts[:, 0]), -1)
        if (found := _epochs(whole, _nanoseconds(parts[:, 1]), reader)) is not None:
            if len(odd := numeric.not_().arg_true()):
                found[odd.to_numpy()] = _spelt(column.gather(odd), reader)
            return found
    return _spelt(column, reader)


def _epochs(whole: np.ndarray, billionths: np.ndarray | None, reader: StampReader) -> np.ndarray | None:
    """Plain counts of a unit; None for numbers that mean something else."""
    usable = whole >= 0
    if reader.spreadsheet or not usable.any():
        return None
    typical = int(np.median(whole[usable][:101]))
    if reader.scale is None:
        if str(typical)[:2] in ("19", "20") and len(str(typical)) in (14, 17):
            return None
        if reader.day is None and 10_000 < typical < 10**8:
            raise RtvolError(
                f"times such as {typical} are too small to be Unix times. If they count from midnight, give "
                "--date and --time-unit; for a spreadsheet's serial dates, --time-unit excel"
            )
        scale = np.select([whole < 10**11, whole < 10**14, whole < 10**17], [SECOND, 10**6, 1000], 1)
    else:
        scale = np.full(len(whole), reader.scale)
    usable &= whole < FOREVER // scale
    readings = whole * scale if billionths is None else whole * scale + billionths * scale // SECOND
    if reader.day is None:
        return np.where(usable, readings, NEVER)
    of_day = usable & (readings < 2 * DAY)
    if reader.scale is None and (usable & ~of_day & (whole < 10**8)).any():
        raise RtvolError(f"times such as {typical} are not seconds since midnight; give their --time-unit")
    return _localized(np.where(usable, readings + of_day * reader.day, NEVER), of_day, reader)


def _spelt(column: pl.Series, reader: StampReader) -> np.ndarray:
    parts = column.str.extract_groups(_SECONDS).struct.unnest()
    minutes = (parts["head"] + "00" + parts["tail"].fill_null("")).fill_null(column).fill_null("")
    distinct = minutes.unique(maintain_order=True)
    index = minutes.cast(pl.Enum(distinct)).to_physical().to_numpy()
    starts, local = np.full(len(distinct), NEVER), np.zeros(len(distinct), bool)
    for place, text in enumerate(distinct):
        try:
            starts[place], is_utc = reader.reading(text)
            local[place] = not is_utc
        except BadTick:
            pass
    seconds = _integers(parts["whole"], 0) * SECOND + _nanoseconds(parts["part"])
    return _localized(np.where(starts[index] == NEVER, NEVER, starts[index] + seconds), local[index], reader)


def _localized(readings: np.ndarray, local: np.ndarray, reader: StampReader) -> np.ndarray:
    if local.any():
        readings[local] = reader.localize(readings[local])
    return readings


def why_unreadable(value: object, reader: StampReader) -> str:
    try:
        reader.reading(value)
    except BadTick as error:
        return str(error)
    skipped = isinstance(value, str) and split_clock(value) or hasattr(value, "hour")
    return f"the time {value} does not exist in {reader.zone}" if skipped else f"cannot read the time {value!r}"
