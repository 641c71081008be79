"""What the engine is asked to do, checked once."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from rtvol.base import limits
from rtvol.base.errors import BadTick, RtvolError, unknown
from rtvol.base.times import DAY, Duration, duration, spell
from rtvol.config.hours import CalendarHours, DailyHours, Hours
from rtvol.estimators.catalog import Method, parse_method
from rtvol.estimators.prices import between
from rtvol.ticks.stamps import StampReader

Pair = tuple[str, str | None]
# Ticks under this name only move the clock, which keeps a shard on the schedule of the whole run.
PULSE = "\0pulse"


class Window(NamedTuple):
    label: str
    span: int | None  # None for `session`


@dataclass(frozen=True)
class Settings:
    """Durations are in nanoseconds, and a `sample` of 0 means refresh times.

    Attributes:
        also: symbols that are watched though they are in no pair.
        rolls: each roll's instant and symbol, in time order.
        fingerprint: what shapes the stored points. State kept under other values cannot be carried on.
    """

    pairs: tuple[Pair, ...]
    windows: tuple[Window, ...]
    methods: tuple[Method, ...]
    every: int
    lateness: int
    stale_after: int
    confidence: float
    clean: bool
    sample: int
    tz: str | None
    time_unit: str | None
    hours: Hours
    rolls: tuple[tuple[int, str], ...]
    multipliers: Mapping[str, float]
    fingerprint: Mapping[str, Any]
    also: tuple[str, ...] = ()

    @cached_property
    def symbols(self) -> list[str]:
        return list(dict.fromkeys([*(leg for pair in self.pairs for leg in pair if leg is not None), *self.also]))

    def series(self) -> list[tuple[str, str | None, str, str]]:
        """What each due time gives an update of, in order."""
        return [(*pair, w.label, m.label) for pair in self.pairs for w in self.windows for m in self.methods]

    def window_start(self, window: Window, time: int) -> int:
        """The window at `time` holds what came after this."""
        return self.hours.session_start(time) if window.span is None else time - window.span

    def multiplier_ratio(self, asset: str, hedge: str | None) -> float:
        return self.multipliers.get(asset, 1.0) / self.multipliers.get(hedge or asset, 1.0)

    def check_names(self, symbols: Collection[str]) -> None:
        if len(symbols) > limits.SYMBOLS:
            raise RtvolError(f"{len(symbols):,} symbols is over the limit of {limits.SYMBOLS:,}")
        for flag, names in (("--roll", [name for _, name in self.rolls]), ("--multiplier", self.multipliers)):
            for name in names:
                if symbols and name not in symbols:
                    raise unknown(f"symbol in {flag}", name, symbols)


def settings_of(given: Mapping[str, Any]) -> Settings:
    windows = tuple(dict.fromkeys(map(_window, _several(given.get("windows", "1h"), "window"))))
    every = duration(given.get("every", "1m"), "--every")
    if every < 10**6:
        raise RtvolError(f"--every must be at least 1ms, not {spell(every)}")
    sample = 0 if given.get("sample") in (None, "refresh") else duration(given["sample"], "--sample")
    if sample and max(w.span or DAY for w in windows) // sample > limits.WINDOW_POINTS:
        raise RtvolError(f"--sample {spell(sample)} puts over {limits.WINDOW_POINTS:,} points in a window")
    tz, hours, days, calendar = (given.get(name) for name in ("tz", "hours", "days", "calendar"))
    skip = duration(given.get("skip_open", 0), "--skip-open", zero=True)
    clean = bool(given.get("clean", not given.get("no_clean")))
    return Settings(
        pairs=tuple(checked_pairs(given.get("pairs", ()), given.get("symbols", ()))),
        windows=windows,
        methods=tuple(map(parse_method, dict.fromkeys(_several(given.get("estimators", "auto"), "estimator")))),
        every=every,
        lateness=duration(given.get("lateness", "1s"), "--lateness", zero=True),
        stale_after=duration(given.get("stale_after", "1m"), "--stale-after"),
        confidence=between(given.get("confidence", 0.95), "--confidence", 0, 1),
        clean=clean,
        sample=sample,
        tz=tz,
        time_unit=given.get("time_unit"),
        hours=_hours(hours, tz, days, calendar, skip),
        rolls=_rolls(given.get("rolls", {}), StampReader(tz, given.get("time_unit"))),
        multipliers={
            symbol: between(value, f"the multiplier of {symbol}", 0, math.inf)
            for symbol, value in given.get("multipliers", {}).items()
        },
        fingerprint={
            "sample": spell(sample) if sample else "refresh",
            "hours": hours and f"{hours} {tz} {days or 'mon-fri'}",
            "calendar": calendar and calendar.upper(),
            "skip-open": spell(skip),
            "clean": clean,
        },
    )


def _rolls(rolls: Mapping[str, Any], stamps: StampReader) -> tuple[tuple[int, str], ...]:
    found = set()
    for symbol, moments in rolls.items():
        for moment in moments if isinstance(moments, list | tuple | set) else [moments]:
            try:
                found.add((stamps.instant(str(moment)), symbol))
            except BadTick as error:
                raise RtvolError(f"--roll for {symbol}: {error}") from None
    return tuple(sorted(found))


def _several(values: Any, what: str) -> list[Any]:
    chosen = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    if not chosen:
        raise RtvolError(f"give at least one {what}")
    return chosen


def _symbol(name: object) -> str:
    if not isinstance(name, str) or not 0 < len(name) <= limits.SYMBOL_CHARS:
        raise RtvolError(f"a symbol is text of 1 to {limits.SYMBOL_CHARS} characters, not {repr(name)[:80]}")
    if any("\ud800" <= char <= "\udfff" for char in name):
        raise RtvolError(f"the symbol {name!r} is not valid Unicode")
    return name


def checked_pairs(given: Iterable[Sequence[str]], symbols: Iterable[str]) -> list[Pair]:
    pairs: list[Pair] = []
    for pair in given:
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise RtvolError(f"each pair is two symbols, as in pairs=[('AAA', 'ETF')], not {pair!r}")
        if pair[0] == pair[1]:
            raise RtvolError(f"the pair {pair[0]} {pair[1]} has one symbol twice; use --symbol for volatility alone")
        pairs.append((_symbol(pair[0]), _symbol(pair[1])))
    pairs += [(_symbol(name), None) for name in ([symbols] if isinstance(symbols, str) else symbols)]
    return list(dict.fromkeys(pairs))


def _window(value: Duration) -> Window:
    if isinstance(value, str) and value.lower() == "session":
        return Window(value, None)
    span = duration(value, "--window")
    if span > limits.WINDOW_DAYS * DAY:
        raise RtvolError(f"--window {value} is longer than the limit of {limits.WINDOW_DAYS} days")
    return Window(value if isinstance(value, str) else spell(span), span)


def _hours(hours: str | None, tz: str | None, days: str | None, calendar: str | None, skip: int) -> Hours:
    if calendar and (hours or days):
        raise RtvolError("--calendar sets the hours and days itself; leave out --hours and --days")
    if calendar:
        return CalendarHours(calendar, skip)
    if hours:
        return DailyHours(hours, tz, days, skip)
    if skip or days:
        raise RtvolError("--skip-open and --days need an open: add --hours and --tz, or --calendar")
    return Hours()
