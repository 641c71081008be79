"""Durations, zones and the printing of instants. An instant is int nanoseconds since the Unix epoch."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from decimal import Decimal
from functools import lru_cache
from zoneinfo import ZoneInfo

from rtvol.base.errors import RtvolError

SECOND = 10**9
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
NEVER = -(2**62)  # before any instant, and safe to subtract from one
FOREVER = 2**62
EPOCH = datetime(1970, 1, 1)

UNITS = {"ns": 1, "us": 1000, "µs": 1000, "ms": 10**6, "s": SECOND}
_SPANS = UNITS | {"sec": SECOND, "m": MINUTE, "min": MINUTE, "h": HOUR, "d": DAY}
_PART = re.compile(r"(\d+(?:\.\d+)?)\s*(ns|us|µs|ms|sec|s|min|m|h|d)\s*")
_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([+-])(\d\d?):?([0-5]\d)?", re.IGNORECASE)

Duration = str | timedelta | float


def duration(value: Duration, what: str, *, zero: bool = False) -> int:
    """Nanoseconds in "90s", "1h30m", a timedelta or a number of seconds."""
    if isinstance(value, timedelta):
        span = value // timedelta(microseconds=1) * 1000
    elif isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e10:
        span = round(value * SECOND)
    else:
        if re.search(r"\d\s*M\s*$", str(value)):
            raise RtvolError(
                f"{what} {value!r} could mean months or minutes; write 1m for a minute, or 30d for a month"
            )
        text = str(value).strip().lower()
        if text != "0" and (not text or _PART.sub("", text)):
            raise RtvolError(f"{what} {value!r} is not a duration; write it like 500ms, 30s, 5m, 1h or 1d")
        span = sum(int(Decimal(number) * _SPANS[unit]) for number, unit in _PART.findall(text))
    if span < 0 or (span == 0 and not zero):
        raise RtvolError(f"{what} must be longer than zero, not {value!r}")
    if span > 3660 * DAY:
        raise RtvolError(f"{what} {value!r} is longer than the limit of ten years")
    return span


def spell(span: int) -> str:
    """A duration in the largest unit that divides it: the inverse of `duration`."""
    unit = next(unit for unit in ("d", "h", "m", "s", "ms", "us", "ns") if span % _SPANS[unit] == 0)
    return f"{span // _SPANS[unit]}{unit}" if span else "0s"


def ceil_to(instant: int, step: int) -> int:
    return -(-instant // step) * step


def iso(instant: int) -> str:
    """ISO 8601 in UTC, with as many groups of three decimals as the instant needs."""
    seconds, nanos = divmod(instant, SECOND)
    fraction = f".{nanos:09d}".removesuffix("000").removesuffix("000") if nanos else ""
    return f"{_minute(seconds // 60)}{seconds % 60:02d}{fraction}Z"


@lru_cache(maxsize=16)
def _minute(number: int) -> str:
    return (EPOCH + timedelta(minutes=number)).isoformat()[:-2]


def instant_of(moment: datetime) -> int:
    """The instant of an aware datetime; for a naive one, its wall-clock reading."""
    since = moment.replace(tzinfo=None) - EPOCH - (moment.utcoffset() or timedelta())
    return since // timedelta(microseconds=1) * 1000 + getattr(moment, "nanosecond", 0)


def offset_of(text: str) -> int | None:
    """Nanoseconds east of UTC in "Z", "UTC", "+01:00" or "GMT-0500"; None for anything else."""
    if text.upper() in ("Z", "UTC", "GMT"):
        return 0
    match = _OFFSET.fullmatch(text)
    if not match or int(match[2]) > 18:
        return None
    return (int(match[2]) * HOUR + int(match[3] or 0) * MINUTE) * (-1 if match[1] == "-" else 1)


def zone(name: str) -> tzinfo:
    """An IANA zone or a fixed offset. Abbreviations are refused: they hide daylight saving."""
    offset = offset_of(name)
    if offset is not None:
        return timezone(timedelta(seconds=offset // SECOND)) if offset else UTC
    if "/" in name or name in ("Japan", "Singapore", "Hongkong"):
        try:
            return ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            pass
    raise RtvolError(
        f"--tz {name!r} is not an IANA time zone; use a name such as America/New_York, "
        "Europe/London or UTC, or a fixed offset such as UTC-05:00"
    )
