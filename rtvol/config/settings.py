"""What the engine is asked to do, checked once."""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any, NamedTuple

from rtvol.base import limits
from rtvol.base.errors import BadTick, RtvolError, unknown
from rtvol.base.times import DAY, SECOND, Duration, duration, spell
from rtvol.config.horizons import NOW, Horizon, horizon_of
from rtvol.config.hours import CalendarHours, DailyHours, Hours
from rtvol.estimators.catalog import AUTO, Method, parse_method
from rtvol.estimators.prices import between
from rtvol.ticks.stamps import StampReader

Pair = tuple[str, str | None]
# Ticks under this name only move the clock, which keeps a shard on the schedule of the whole run.
PULSE = "\0pulse"


class Window(NamedTuple):
    """A trailing window has a `span`, or None for `session`. A forecast has a `horizon` instead."""

    label: str
    span: int | None
    horizon: Horizon | None = None


class Series(NamedTuple):
    """What one update of each due time is of."""

    asset: str
    hedge: str | None
    window: Window
    method: Method

    @property
    def key(self) -> tuple[str, str | None, str, str]:
        return self.asset, self.hedge, self.window.label, self.method.label


@dataclass(frozen=True)
class Settings:
    """Durations are in nanoseconds, and a `sample` of 0 means refresh times.

    Attributes:
        also: symbols that are watched though they are in no pair.
        patterns: pairs with a wildcard in a leg, which stand for each symbol that matches.
        differences: whether returns are differences of prices, and not of their logarithms.
        skews: how fast the clocks of some symbols, or patterns of them, are known to be.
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
    differences: bool
    skews: Mapping[str, int]
    patterns: tuple[Pair, ...] = ()
    also: tuple[str, ...] = ()

    @cached_property
    def symbols(self) -> list[str]:
        """Those that are named in full."""
        legs = [leg for pair in self.pairs for leg in pair if leg is not None]
        legs += [leg for pair in self.patterns for leg in pair if leg is not None and not is_pattern(leg)]
        return list(dict.fromkeys([*legs, *self.also]))

    @property
    def zone(self) -> str:
        """The market's, for showing times."""
        return self.tz or self.hours.zone_name

    def series(self, pairs: Iterable[Pair]) -> list[Series]:
        """A forecast has one method, whatever estimators the trailing windows use."""
        kinds = [(w, m) for w in self.windows for m in ((AUTO,) if w.horizon else self.methods)]
        return [Series(*pair, window, method) for pair in pairs for window, method in kinds]

    def pairs_of(self, symbol: str) -> list[Pair]:
        """The pairs that the patterns make of this symbol."""
        found: list[Pair] = []
        for asset, hedge in self.patterns:
            if matches(asset if is_pattern(asset) else hedge or "", symbol) and symbol not in (asset, hedge):
                found.append((symbol, hedge) if is_pattern(asset) else (asset, symbol))
        return found

    def skew(self, symbol: str) -> int:
        return self.skews.get(symbol) or next((by for name, by in self.skews.items() if matches(name, symbol)), 0)

    def window_start(self, window: Window, time: int) -> int:
        """The window at `time` holds what came after this."""
        return self.hours.session_start(time) if window.span is None else time - window.span

    def multiplier(self, symbol: str) -> float:
        return self.multipliers.get(symbol, 1.0)

    def multiplier_ratio(self, asset: str, hedge: str | None) -> float:
        return self.multiplier(asset) / self.multiplier(hedge or asset)

    def check_names(self, symbols: Collection[str], patterns: Collection[str]) -> None:
        if len(symbols) > limits.SYMBOLS:
            raise RtvolError(f"{len(symbols):,} symbols is over the limit of {limits.SYMBOLS:,}")
        rolled, skewed = [name for _, name in self.rolls], [name for name in self.skews if not is_pattern(name)]
        for flag, names in (("--roll", rolled), ("--multiplier", self.multipliers), ("--skew", skewed)):
            for name in names:
                if (
                    symbols
                    and name not in symbols
                    and not self.pairs_of(name)
                    and not any(matches(one, name) for one in patterns)
                ):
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
    if (returns := given.get("returns", "log")) not in ("log", "diff"):
        raise unknown("--returns", returns, ["log", "diff"])
    pairs = checked_pairs(given.get("pairs", ()), given.get("symbols", ()))
    return Settings(
        pairs=tuple(pair for pair in pairs if not any(map(is_pattern, pair))),
        patterns=tuple(pair for pair in pairs if any(map(is_pattern, pair))),
        differences=returns == "diff",
        skews={symbol: _skew(symbol, value) for symbol, value in given.get("skews", {}).items()},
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
            "returns": returns,
        },
    )


def _skew(symbol: str, value: Any) -> int:
    what = f"the --skew of {symbol}"
    if isinstance(value, str):
        return duration(value.strip().lstrip("+-"), what, zero=True) * (-1 if value.strip().startswith("-") else 1)
    if isinstance(value := value.total_seconds() if isinstance(value, timedelta) else value, int | float):
        return duration(abs(value), what, zero=True) * (-1 if value < 0 else 1)
    raise RtvolError(f"{what} is a duration, such as 5s or -250ms, and not {value!r}")


def is_pattern(name: str | None) -> bool:
    return name is not None and "*" in name


def matches(pattern: str, symbol: str) -> bool:
    """Only * is special, as symbols hold every other mark."""
    if not is_pattern(pattern):
        return pattern == symbol
    return symbol != PULSE and fnmatchcase(symbol, re.sub(r"([?[])", r"[\1]", pattern))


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


def checked_symbol(name: object) -> str:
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
        pairs.append((checked_symbol(pair[0]), checked_symbol(pair[1])))
        if all(map(is_pattern, pair)):
            raise RtvolError(f"the pair {pair[0]} {pair[1]} has two patterns; for all against all, use --matrix")
    pairs += [(checked_symbol(name), None) for name in ([symbols] if isinstance(symbols, str) else symbols)]
    return list(dict.fromkeys(pairs))


def _window(value: Duration) -> Window:
    if isinstance(value, str) and value.lower() == "session":
        return Window(value, None)
    if isinstance(value, str) and value.lower() == "now":
        return Window(value, None, NOW)
    if isinstance(value, str) and value.lower().startswith("next:"):
        return Window(value, None, horizon_of(value[5:], f"--window {value}: the horizon"))
    span = duration(value, "--window")
    if span < SECOND // 1000:
        raise RtvolError(f"--window {value} is too short to hold any returns; the least is 1ms")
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
