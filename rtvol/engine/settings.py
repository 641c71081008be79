"""What the engine is asked to do, checked once."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from rtvol import limits
from rtvol.engine.hours import CalendarHours, DailyHours, Hours
from rtvol.engine.methods import Method, parse_method
from rtvol.errors import BadTick, RtvolError, unknown
from rtvol.estimators.prices import between
from rtvol.stamps import StampReader
from rtvol.times import DAY, Duration, duration, spell

Pair = tuple[str, str | None]
# Ticks under this name only move the clock, which keeps a shard on the schedule of the whole run.
PULSE = "\0pulse"


@dataclass(frozen=True)
class Options:
    """The settings as a user writes them; docs/reference.md describes each."""

    pairs: Iterable[Sequence[str]] = ()
    symbols: Iterable[str] = ()
    windows: Iterable[Duration] | str = ("1h",)
    every: Duration = "1m"
    estimators: Iterable[str] = ("auto",)
    lateness: Duration = "1s"
    stale_after: Duration = "1m"
    confidence: float = 0.95
    clean: bool = True
    sample: Duration | None = None
    tz: str | None = None
    hours: str | None = None
    days: str | None = None
    calendar: str | None = None
    skip_open: Duration = 0
    rolls: Mapping[str, Any] = field(default_factory=dict)
    multipliers: Mapping[str, float] = field(default_factory=dict)
    time_unit: str | None = None


OPTION_NAMES = [option.name for option in fields(Options)]


class Window(NamedTuple):
    label: str
    span: int | None  # None for `session`


class Settings:
    """Checked options, with durations in nanoseconds. `pulse` adds the symbol PULSE."""

    def __init__(self, options: Mapping[str, Any], pulse: bool = False) -> None:
        for name in options.keys() - set(OPTION_NAMES):
            raise unknown("option", name, OPTION_NAMES)
        given = Options(**options)
        self.pairs = checked_pairs(given.pairs, given.symbols)
        if not self.pairs:
            raise RtvolError("say what to estimate: --pair ASSET HEDGE, or --symbol NAME for volatility alone")
        legs = [leg for pair in self.pairs for leg in pair if leg is not None]
        self.symbols = list(dict.fromkeys(legs + [PULSE] * pulse))
        if len(self.symbols) > limits.SYMBOLS:
            raise RtvolError(f"{len(self.symbols):,} symbols is over the limit of {limits.SYMBOLS:,}")
        self.windows = list(dict.fromkeys(map(_window, _several(given.windows, "window"))))
        self.methods: list[Method] = [
            parse_method(text) for text in dict.fromkeys(_several(given.estimators, "estimator"))
        ]
        self.every = duration(given.every, "--every")
        if self.every < 10**6:
            raise RtvolError(f"--every must be at least 1ms, not {spell(self.every)}")
        self.lateness = duration(given.lateness, "--lateness", zero=True)
        self.stale_after = duration(given.stale_after, "--stale-after")
        self.confidence = between(given.confidence, "--confidence", 0, 1)
        self.clean = bool(given.clean)
        self.sample = 0 if given.sample in (None, "refresh") else duration(given.sample, "--sample")
        if self.sample and max(w.span or DAY for w in self.windows) // self.sample > limits.WINDOW_POINTS:
            raise RtvolError(f"--sample {spell(self.sample)} puts over {limits.WINDOW_POINTS:,} points in a window")
        self.tz, self.time_unit = given.tz, given.time_unit
        self.hours = _hours(given)
        self.rolls = self._rolls(given.rolls, StampReader(given.tz, given.time_unit))
        self.multipliers = {
            self._known(symbol, "--multiplier"): between(value, f"the multiplier of {symbol}", 0, math.inf)
            for symbol, value in given.multipliers.items()
        }
        # What shapes the stored refresh points. State kept under other values cannot be carried on.
        self.fingerprint = {
            "sample": spell(self.sample) if self.sample else "refresh",
            "hours": given.hours and f"{given.hours} {given.tz} {given.days or 'mon-fri'}",
            "calendar": given.calendar and given.calendar.upper(),
            "skip-open": spell(duration(given.skip_open, "--skip-open", zero=True)),
            "clean": self.clean,
        }

    def series(self) -> list[tuple[str, str | None, str, str]]:
        """What each due time gives an update of, in order."""
        return [(*pair, w.label, m.label) for pair in self.pairs for w in self.windows for m in self.methods]

    def window_start(self, window: Window, time: int) -> int:
        """The window at `time` holds what came after this."""
        return self.hours.session_start(time) if window.span is None else time - window.span

    def multiplier_ratio(self, asset: str, hedge: str | None) -> float:
        return self.multipliers.get(asset, 1.0) / self.multipliers.get(hedge or asset, 1.0)

    def _known(self, symbol: str, flag: str) -> str:
        if symbol not in self.symbols:
            raise unknown(f"symbol in {flag}", symbol, self.symbols)
        return symbol

    def _rolls(self, rolls: Mapping[str, Any], stamps: StampReader) -> list[tuple[int, int]]:
        found = set()
        for symbol, moments in rolls.items():
            code = self.symbols.index(self._known(symbol, "--roll"))
            for moment in moments if isinstance(moments, list | tuple | set) else [moments]:
                try:
                    found.add((stamps.instant(str(moment)), code))
                except BadTick as error:
                    raise RtvolError(f"--roll for {symbol}: {error}") from None
        return sorted(found)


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


def pair_options(pairs: Sequence[Pair]) -> dict[str, Any]:
    """The reverse of `checked_pairs`."""
    return {"pairs": [pair for pair in pairs if pair[1]], "symbols": [asset for asset, hedge in pairs if not hedge]}


def _window(value: Duration) -> Window:
    if isinstance(value, str) and value.lower() == "session":
        return Window(value, None)
    span = duration(value, "--window")
    if span > limits.WINDOW_DAYS * DAY:
        raise RtvolError(f"--window {value} is longer than the limit of {limits.WINDOW_DAYS} days")
    return Window(value if isinstance(value, str) else spell(span), span)


def _hours(given: Options) -> Hours:
    skip = duration(given.skip_open, "--skip-open", zero=True)
    if given.calendar and (given.hours or given.days):
        raise RtvolError("--calendar sets the hours and days itself; leave out --hours and --days")
    if given.calendar:
        return CalendarHours(given.calendar, skip)
    if given.hours:
        return DailyHours(given.hours, given.tz, given.days, skip)
    if skip or given.days:
        raise RtvolError("--skip-open and --days need an open: add --hours and --tz, or --calendar")
    return Hours()
