"""When the market is open: fixed daily hours, or an exchange's calendar."""

import re
from bisect import bisect_left
from collections.abc import Iterator
from copy import copy
from datetime import date, datetime, time, timedelta
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from rtvol.base.errors import RtvolError, require, unknown
from rtvol.base.times import DAY, EPOCH, FOREVER, MINUTE, NEVER, instant_of, zone

_DAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
_RANGE = re.compile(r"\s*(\d\d?):([0-5]\d)\s*[-–]\s*(\d\d?):([0-5]\d)\s*")
# Columns of `Hours.table`: a Stretch, the open time before it, and the part of that which is in its own session.
FIRST, LAST, SESSION, OPEN_BEFORE, INTO_SESSION = range(5)
_ALWAYS = np.array([[0, FOREVER, 0, 0, 0]])
_NOTICE = 42 * DAY  # of a calendar's end: time enough to get a newer one


class Stretch(NamedTuple):
    """Unbroken trading from `first` to `last`, both included. `session` is the open of its trading day."""

    first: int
    last: int
    session: int


class Hours:
    """A market that never closes; the base of those that do."""

    always_open, zone_name = True, "UTC"
    day, year = DAY, 365 * DAY  # the open time in a trading day, and in a trading year

    def stretch(self, instant: int) -> Stretch:
        """The stretch that holds `instant`, or else the next one."""
        return Stretch(NEVER, FOREVER, NEVER)

    def session_start(self, instant: int) -> int:
        """The `session` window at `instant` holds what came after this."""
        return (instant - 1) // DAY * DAY

    def is_open(self, instant: int) -> bool:
        return self.stretch(instant).first <= instant

    def table(self, instant: int | None) -> np.ndarray:
        """The stretches of the weeks before `instant` and the year after, for kernels."""
        return _ALWAYS

    def warning(self, instant: int) -> str | None:
        """What will soon go wrong with these hours."""
        return None

    def twin(self) -> "Hours":
        """The same hours for another thread, as asking about a far instant changes what is listed."""
        return self


class _Listed(Hours):
    """Hours whose stretches are listed a year at a time."""

    always_open = False

    def __init__(self, skip: int) -> None:
        self._skip = skip
        self._stretches: list[Stretch] = []
        self._lasts: list[int] = []
        self._covers, self._table = range(0), _ALWAYS

    def _sessions(self, start: date, stop: date) -> Iterator[list[tuple[int, int]]]:
        raise NotImplementedError

    def twin(self) -> Hours:
        twin = copy(self)
        twin._covers = range(0)
        return twin

    def _place(self, instant: int) -> int:
        if instant not in self._covers:
            today = (EPOCH + timedelta(days=instant // DAY)).date()
            self._stretches = []
            for session in self._sessions(today - timedelta(30), today + timedelta(400)):
                for first, last in session:
                    first = max(first + self._skip, self._stretches[-1].last + 1 if self._stretches else NEVER)
                    if first < last:
                        self._stretches.append(Stretch(first, last, session[0][0]))
            if not self._stretches or self._stretches[-1].last < instant:
                self._covers = range(0)
                raise RtvolError(
                    self.warning(instant) or f"the trading hours, less --skip-open, hold no open time from {today} on"
                )
            table = np.array([(*stretch, 0, 0) for stretch in self._stretches])
            lengths = table[:, LAST] - table[:, FIRST]
            table[:, OPEN_BEFORE] = before = np.cumsum(lengths) - lengths
            table[:, INTO_SESSION] = before - before[table[:, SESSION].searchsorted(table[:, SESSION])]
            self._table = table
            self._lasts = [stretch.last for stretch in self._stretches]
            self._covers = range(instant - 10 * DAY, min(instant + 30 * DAY, self._lasts[-1] + 1))
        return bisect_left(self._lasts, instant)

    def stretch(self, instant: int) -> Stretch:
        place = self._place(instant)
        return self._stretches[place]

    def table(self, instant: int | None) -> np.ndarray:
        if instant is not None and instant not in self._covers:
            self._place(instant)
        return self._table

    def session_start(self, instant: int) -> int:
        place = self._place(instant)
        if self._stretches[place].session > instant and place:
            place -= 1
        return self._stretches[place].session - 1


class DailyHours(_Listed):
    """The same local hours each trading day, such as "09:00-11:30,12:30-15:00" or "18:00-17:00"."""

    def __init__(self, hours: str, tz: str | None, days: str | None, skip: int) -> None:
        super().__init__(skip)
        if tz is None:
            raise RtvolError("--hours needs the market's zone: add --tz, such as America/New_York or UTC")
        self._zone = zone(tz)
        self._ranges = _minute_ranges(hours)
        # An overnight session belongs to the day on which it closes, as it does at the exchanges.
        self._overnight = self._ranges[-1][1] > 1440
        self._days = _weekdays(days or "mon-fri")
        daily = sum(stop - start for start, stop in self._ranges) * MINUTE
        if skip >= max(stop - start for start, stop in self._ranges) * MINUTE:
            raise RtvolError(f"--skip-open leaves nothing of --hours {hours}")
        self.day = daily
        self.year = daily * (365 if len(self._days) == 7 else round(252 * len(self._days) / 5))

    def _sessions(self, start: date, stop: date) -> Iterator[list[tuple[int, int]]]:
        for offset in range((stop - start).days):
            day = start + timedelta(offset)
            if (day.weekday() + self._overnight) % 7 in self._days:
                midnight = datetime.combine(day, time(), self._zone)
                yield [
                    (instant_of(midnight + timedelta(minutes=a)), instant_of(midnight + timedelta(minutes=b)))
                    for a, b in self._ranges
                ]


def _minute_ranges(hours: str) -> list[tuple[int, int]]:
    """Minutes from the midnight before the first open."""
    ranges: list[tuple[int, int]] = []
    for part in hours.split(","):
        match = _RANGE.fullmatch(part)
        if not match or int(match[1]) > 23 or int(match[3]) * 60 + int(match[4]) > 1440:
            raise RtvolError(f"--hours {hours!r} should look like 09:30-16:00 or 09:00-11:30,12:30-15:00")
        start, stop = int(match[1]) * 60 + int(match[2]), int(match[3]) * 60 + int(match[4])
        while ranges and start < ranges[-1][1]:
            start += 1440
        while stop <= start:
            stop += 1440
        ranges.append((start, stop))
    if ranges[-1][1] - ranges[0][0] > 1440:
        raise RtvolError(f"--hours {hours!r} overlap, or are out of order")
    return ranges


def _weekdays(days: str) -> set[int]:
    chosen: set[int] = set()
    for part in days.lower().split(","):
        ends = [name.strip() for name in part.split("-", 1)]
        for name in ends:
            if name not in _DAYS:
                raise unknown("day in --days", name, _DAYS)
        first, last = _DAYS.index(ends[0]), _DAYS.index(ends[-1])
        chosen.update((first + step) % 7 for step in range((last - first) % 7 + 1))
    return chosen


class CalendarHours(_Listed):
    """An exchange's own sessions, with holidays, half days and lunch breaks."""

    def __init__(self, name: str, skip: int) -> None:
        super().__init__(skip)
        self._name = name.upper()
        if self._name not in self._library.get_calendar_names():
            raise unknown("--calendar", name, self._library.get_calendar_names())
        self._last_day: date | None = None
        # A fixed year keeps the annualisation the same whichever day a run starts on.
        sessions = list(self._sessions(date(2025, 1, 1), date(2025, 12, 31)))
        daily = int(median(sum(last - first for first, last in session) for session in sessions))
        self.day = daily
        self.year = daily * (365 if len(sessions) > 360 else 252)

    def warning(self, instant: int) -> str | None:
        if self._last_day is None or instant < (self._last_day - EPOCH.date()).days * DAY - _NOTICE:
            return None
        return (
            f"--calendar {self._name} knows its holidays only up to {self._last_day}, and rtvol stops after its last "
            "session; upgrade the package exchange_calendars, or give --hours and --tz with a new --state folder"
        )

    @property
    def _library(self) -> Any:
        return require("exchange_calendars", "calendars", "--calendar")

    def _sessions(self, start: date, stop: date) -> Iterator[list[tuple[int, int]]]:
        kind = type(sample := self._library.get_calendar(self._name, start="2025-01-01", end="2025-01-31"))
        earliest, latest, self.zone_name = kind.bound_min(), kind.bound_max(), str(sample.tz)
        self._last_day = latest.date() if latest else None
        if latest and start >= latest.date():
            return
        try:
            calendar = kind(
                start=max(start, earliest.date()) if earliest else start,
                end=min(stop, latest.date()) if latest else stop,
            )
        except ValueError as error:
            raise RtvolError(f"--calendar {self._name} does not cover {start + timedelta(30)}: {error}") from None
        edges = (calendar.opens_nanos, calendar.break_starts_nanos, calendar.break_ends_nanos)
        for opens, pauses, resumes, closes in zip(
            *(edge.tolist() for edge in (*edges, calendar.closes_nanos)), strict=True
        ):
            yield ([(opens, pauses), (resumes, closes)] if opens < pauses < resumes < closes else [(opens, closes)])
