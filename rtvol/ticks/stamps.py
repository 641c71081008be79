"""Time stamps as feeds and people spell them, read exactly."""

import re
from contextlib import suppress
from datetime import date, datetime, timedelta, tzinfo
from decimal import Decimal, InvalidOperation
from functools import lru_cache
from typing import Any

import numpy as np

from rtvol.base.errors import BadTick, RtvolError, log, unknown
from rtvol.base.times import DAY, EPOCH, FOREVER, HOUR, MINUTE, NEVER, SECOND, UNITS, instant_of, offset_of, zone

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_CLOCK = re.compile(r"(?<![\d:])(\d\d?):(\d\d)(?::(\d\d)(?:[.,:](\d+))?)?\s*(?:([ap])\.?m\.?)?\s*(.*)", re.IGNORECASE)
_COMPACT = re.compile(r"(\d{8})[ T_-](\d\d)(\d\d)(\d\d)[ .,]?(\d*)(Z?)")
_NUMBER = re.compile(r"\+?\d{1,20}([.,]\d*)?([eE]\+?\d\d?)?")
_DIGITS_ONLY = re.compile(r"(19|20)\d{12}(\d{3}|[.,]\d*)?")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s*")
_QUARTER = 15 * MINUTE  # every zone changes its offset on a quarter hour
_EXCEL_EPOCH = 25569  # days from a spreadsheet's day zero to 1970


class AmbiguousDate(RtvolError):
    """A date that reads both as day-first and as month-first."""


def _bad(value: object) -> BadTick:
    return BadTick("bad_time", f"cannot read the time {str(value)[:60]!r}")


def epoch_scale(number: int | Decimal) -> int:
    """Nanoseconds per unit of an epoch number, told by its size (right from 1973 on)."""
    return SECOND if number < 10**11 else 10**6 if number < 10**14 else 1000 if number < 10**17 else 1


def date_fields(text: str) -> list[str]:
    return re.findall(r"\d+|[a-z]{3,}", _WEEKDAY.sub("", text.strip().lower()))


@lru_cache(maxsize=4096)
def midnight(text: str, order: str | None) -> int:
    """The wall-clock reading at the start of a date. `order` is "dmy", "mdy" or None for unknown."""
    fields = date_fields(text)
    if len(fields) == 1 and len(fields[0]) == 8:
        fields = [fields[0][:4], fields[0][4:6], fields[0][6:]]
    if len(fields) != 3:
        raise _bad(text)
    first, second, third = fields
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, third
    elif first.isalpha() or (second.isdigit() and _month_first(text, first, second, order)):
        month, day, year = fields
    else:
        day, month, year = fields
    try:
        full_year = int(year) + (0 if len(year) > 2 else 2000 if int(year) < 70 else 1900)
        number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        return (date(full_year, number, int(day)) - EPOCH.date()).days * DAY
    except (ValueError, OverflowError):
        raise _bad(text) from None


def _month_first(text: str, first: str, second: str, order: str | None) -> bool:
    if order is None and 0 < int(first) <= 12 and 0 < int(second) <= 12 and int(first) != int(second):
        raise AmbiguousDate(
            f"the date {text.strip()!r} is ambiguous: day first or month first? "
            "Give --date-order dmy or --date-order mdy"
        )
    return order == "mdy" if order else int(second) > 12


def split_clock(text: str) -> tuple[str, int, str] | None:
    """The text before a time of day, that time in nanoseconds, and the text after it."""
    if match := _COMPACT.fullmatch(text):
        before, hour, minute, second, fraction, after = match.groups()
        half = None
    elif match := _CLOCK.search(text):
        before = text[: match.start()].rstrip("TtD_-, ")
        hour, minute, second, fraction, half, after = match.groups()
    else:
        return None
    hours = int(hour) % 12 + 12 * (half in "pP") if half and int(hour) <= 12 else int(hour)
    if hours > 24 or int(minute) > 59 or int(second or 0) > 60:
        raise _bad(text)
    nanos = int((fraction or "").ljust(9, "0")[:9])
    return before, hours * HOUR + int(minute) * MINUTE + int(second or 0) * SECOND + nanos, after.strip()


@lru_cache(maxsize=4096)
def _iso_second(text: str) -> int:
    try:
        instant = instant_of(datetime.fromisoformat(text)) if text[16] == ":" and text[10] in "T " else 0
    except ValueError:
        return 0
    return instant if 0 < instant < FOREVER - SECOND else 0


def _iso_utc(text: str) -> int:
    """The short way for the usual spelling, 2026-03-02T14:30:00.123Z; 0 for any other."""
    digits = text[20:-1]
    if text[-1:] == "Z" and text[19:20] == "." and digits.isascii() and digits.isdigit() and len(digits) <= 9:
        return (second := _iso_second(text[:19])) and second + int(digits) * 10 ** (9 - len(digits))
    return 0


class StampReader:
    """Turns one source's stamps into instants, by its zone, epoch unit, date and date order."""

    def __init__(
        self,
        tz: str | None = None,
        unit: str | None = None,
        day: str | None = None,
        order: str | None = None,
        noticed: set[str] | None = None,
    ) -> None:
        if unit is not None and unit not in (*UNITS, "excel"):
            raise unknown("--time-unit", unit, [*UNITS, "excel"])
        if order not in (None, "dmy", "mdy"):
            raise unknown("--date-order", order, ["dmy", "mdy"])
        self.zone: tzinfo | None = zone(tz) if tz else None
        self.scale = UNITS.get(unit or "")
        self.spreadsheet = unit == "excel"
        self.order = order
        try:
            self.day = midnight(day, order) if day else None
        except BadTick:
            raise RtvolError(f"--date {day!r} is not a date; write it like 2026-03-02") from None
        self._noticed = set() if noticed is None else noticed
        self._latest_repeated = NEVER
        self._second_pass = False

    def instant(self, value: Any) -> int:
        """The instant of one stamp. Raises BadTick."""
        if type(value) is str and (reading := _iso_utc(value)):
            return reading
        reading, is_utc = self.reading(value)
        if not is_utc:
            reading = int(self.localize(np.array([reading]))[0])
        if not 0 < reading < FOREVER:
            raise _bad(value)
        return reading

    def reading(self, value: Any) -> tuple[int, bool]:
        """Nanoseconds, and whether they are UTC (True) or a wall-clock reading with no zone."""
        if isinstance(value, str):
            result = self._text(value.strip())
        elif (
            type(value) is int
            and self.day is None
            and not self.spreadsheet
            and not _DIGITS_ONLY.fullmatch(str(value % 10**30))
        ):
            result = value * (self.scale or epoch_scale(value)), True
        elif isinstance(value, datetime) and value == value:  # pandas' NaT is a datetime
            result = instant_of(value), value.tzinfo is not None
        elif isinstance(value, np.datetime64):
            result = int(value.astype("M8[ns]").astype(np.int64)), False
        elif isinstance(value, int | float | Decimal | np.number) and not isinstance(value, bool):
            result = self._text(str(value))
        else:
            raise _bad(value)
        if not 0 <= result[0] < FOREVER:
            raise _bad(value)
        return result

    def _text(self, text: str) -> tuple[int, bool]:
        if len(text) > 64 or not text.isascii() and not (text := " ".join(text.split())).isascii():
            raise _bad(text)
        if _NUMBER.fullmatch(text):
            return self._number(text)
        parts = split_clock(text)
        if parts is None:
            return midnight(text, self.order), False
        before, clock, after = parts
        if before:
            clock += midnight(before, self.order)
        elif self.day is None:
            raise BadTick("bad_time", f"the time {text!r} has no date; give it with --date YYYY-MM-DD")
        else:
            clock += self.day
        if not after:
            return clock, False
        offset = offset_of(re.sub(r"\s*(\[.*\]|\(.*\)|(?<=\d) UTC)$", "", after))
        if offset is None and "/" in after:
            with suppress(RtvolError):
                offset = _offsets(zone(after.strip("[]")), clock // _QUARTER)[0]
        if offset is None:
            raise BadTick("bad_time", f"the zone {after!r} in {text!r} is not Z, UTC, an offset or an IANA name")
        return clock - offset, True

    def _number(self, text: str) -> tuple[int, bool]:
        try:
            number = Decimal(text.replace(",", "."))
        except InvalidOperation:
            raise _bad(text) from None
        if self.spreadsheet:  # a serial date holds no more than milliseconds
            return round((number - _EXCEL_EPOCH) * 86_400_000) * 10**6, False
        if self.day is not None and number * (self.scale or SECOND) < 2 * DAY:
            return self.day + int(number * (self.scale or SECOND)), False
        # 20260302143000 read as epoch microseconds would fall in 1970
        if self.scale is None and _DIGITS_ONLY.fullmatch(text):
            return self._text(f"{text[:8]} {text[8:]}")
        return int(number * (self.scale or epoch_scale(number))), True

    def localize(self, readings: np.ndarray) -> np.ndarray:
        """Wall-clock readings, in the order written, as instants; NEVER for a time that clocks skipped."""
        if self.zone is None:
            if len(readings) and "zone" not in self._noticed:
                self._noticed.add("zone")
                log.warning("time stamps with no zone are read as UTC; give --tz if they are local")
            return readings
        quarters, index = np.unique(readings // _QUARTER, return_inverse=True)
        offsets = np.array([_offsets(self.zone, int(q)) for q in quarters], np.int64).reshape(-1, 2)
        first, second = offsets[index, 0], offsets[index, 1]
        instants = np.where(first < second, NEVER, readings - first)
        for row in np.flatnonzero(first > second):
            if self._in_second_pass(int(readings[row])):
                instants[row] = readings[row] - second[row]
        return instants

    def _in_second_pass(self, reading: int) -> bool:
        """In the hour that autumn repeats, a step back in the written time starts the second pass."""
        if reading > self._latest_repeated + DAY:
            self._second_pass = False
        elif reading < self._latest_repeated - 10 * MINUTE:
            self._second_pass = True
        self._latest_repeated = max(self._latest_repeated, reading)
        return self._second_pass


@lru_cache(maxsize=4096)
def _offsets(where: tzinfo, quarter: int) -> tuple[int, ...]:
    moment = EPOCH + timedelta(minutes=15 * quarter)
    return tuple(instant_of(moment) - instant_of(moment.replace(tzinfo=where, fold=f)) for f in (0, 1))
