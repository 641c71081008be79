"""A whole job. `job_of` is the one place where settings are read by name; everything after it is typed."""

import math
import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from rtvol.base import limits
from rtvol.base.errors import RtvolError, listing, require_symbols, unknown
from rtvol.base.times import HOUR, MINUTE, SECOND, duration, spell
from rtvol.config.feeds import Access, FeedSpec, access_of, feeds_of
from rtvol.config.portfolios import PortfolioSpec, portfolios_of
from rtvol.config.reading import ReadOptions, read_options
from rtvol.config.rules import Rule, parse_rules
from rtvol.config.settings import Settings, checked_symbol, is_pattern, matches, settings_of
from rtvol.estimators.catalog import parse_method
from rtvol.estimators.prices import between, whole


@dataclass(frozen=True)
class Outputs:
    out: tuple[str, ...] = ()
    format: str | None = None
    quiet: bool = False
    risk_out: str | None = None
    http: str | None = None
    http_token_file: str | None = None


@dataclass(frozen=True)
class Serving:
    """`mqtt` and `kafka` are brokers that are both read and published to."""

    mqtt: str | None = None
    kafka: str | None = None
    state: str | None = None
    name: str = "main"
    webhook: str | None = None
    warm_start: Any = None  # whatever `rtvol.replay` takes as its source
    record: str | None = None
    rotate: int = HOUR


@dataclass(frozen=True)
class Simulation:
    """The flags of `rtvol simulate`. The model checks them."""

    ticks: int = 20_000
    start: str = "2026-03-02T14:30:00Z"
    duration: str = "6h30m"
    vol: float = 0.2
    hedge_ratio: float = 1.0
    corr: float = 0.9
    volatility: str = "flat"
    noise: float = 1e-4
    noise_kind: str = "gaussian"
    noise_corr: float = 0.0
    price: float = 100.0
    tick: float = 0.0
    random_times: bool = False
    lag: str = "0"
    jumps: float = 0.0
    seed: int = 0


@dataclass(frozen=True)
class Job:
    """Durations are in nanoseconds. `written` keeps the user's own spelling, to tell one job from another."""

    settings: Settings
    alerts: tuple[Rule, ...]
    portfolios: tuple[PortfolioSpec, ...]
    matrix: tuple[str, ...]
    files: tuple[str, ...]
    reading: ReadOptions
    feeds: tuple[FeedSpec, ...]
    access: Access
    outputs: Outputs
    serving: Serving
    simulation: Simulation
    speed: float
    batch: int
    interval: int
    demo_seconds: float
    address: str
    shards: int
    written: tuple[tuple[str, Any], ...]
    arguments: tuple[str, ...] = ()  # of the command line that made it, to read it again

    def states(self, name: str) -> bool:
        """Whether the user gave this setting, and did not leave it to its default."""
        return name in dict(self.written)

    def asks(self, name: str) -> bool:
        """Whether the user gave any of this list."""
        return bool(dict(self.written).get(name))

    def without(self, name: str) -> "Job":
        return replace(self, written=tuple(item for item in self.written if item[0] != name))

    def settings_with(self, default_estimators: list[str]) -> Settings:
        methods = tuple(map(parse_method, default_estimators))
        return self.settings if self.states("estimators") else replace(self.settings, methods=methods)

    @property
    def symbols(self) -> list[str]:
        """Every symbol that the job names in full."""
        members = [name for one in self.portfolios for name in one.members]
        return list(
            dict.fromkeys([*self.settings.symbols, *members, *(name for name in self.matrix if not is_pattern(name))])
        )

    @property
    def patterns(self) -> list[str]:
        return [
            name
            for name in (*self.matrix, *(leg for pair in self.settings.patterns for leg in pair))
            if name and is_pattern(name)
        ]

    @property
    def webhook(self) -> str | None:
        return self.serving.webhook or os.environ.get("RTVOL_WEBHOOK")

    def require_fitting(self, seen: Collection[str], span: int) -> None:
        """Against recorded ticks, which name these symbols and cover this long."""
        require_symbols(self._needed(seen), seen)
        for pattern in self.patterns:
            if not any(matches(pattern, name) for name in seen):
                raise RtvolError(f"no symbol matches {pattern!r}; the symbols seen are: {listing(sorted(seen))}")
        if (count := span // self.settings.every) > limits.REPLAY_UPDATES and self.settings.every < SECOND:
            raise RtvolError(
                f"--every {spell(self.settings.every)} over these {span / HOUR:.1f} hours is {count:,} updates of each "
                f"series, and the limit is {limits.REPLAY_UPDATES:,}; give a longer --every"
            )

    def _needed(self, seen: Collection[str]) -> list[str]:
        """A book or a matrix can do without a few of its names, and says so."""
        groups = [*(one.members for one in self.portfolios), [name for name in self.matrix if not is_pattern(name)]]
        needed = [name for names in groups if 2 * sum(name in seen for name in names) <= len(names) for name in names]
        return [*(self.settings.symbols if self.asks("pairs") or self.asks("symbols") else ()), *needed]

    def require_same_service(self, new: "Job") -> None:
        """What a running service is connected to cannot change."""
        parts = {"the feeds": lambda job: (job.feeds, job.access), "the outputs": lambda job: job.outputs}
        parts["state, name, webhook or record"] = lambda job: replace(job.serving, warm_start=None)
        parts["tz or time-unit"] = lambda job: (job.settings.tz, job.settings.time_unit)
        for what, part in parts.items():
            if part(_unnamed(self)) != part(_unnamed(new)):
                raise RtvolError(f"a change to {what} needs a restart")
        for name, value in self.settings.fingerprint.items():
            if new.settings.fingerprint[name] != value:
                raise RtvolError(
                    f"a change to {name} changes which prices count, and needs a restart with a new --state"
                )

    def require_series(self) -> None:
        if not (self.settings.pairs or self.settings.patterns or self.portfolios or self.matrix):
            raise RtvolError("say what to estimate: --pair ASSET HEDGE, or --symbol NAME for volatility alone")


def _unnamed(job: Job) -> Job:
    """Without the symbol that a feed takes from a run that has only one."""
    return replace(job, feeds=tuple(replace(feed, symbol=None) for feed in job.feeds))


def _picked(kind: type, given: Mapping[str, Any]) -> dict[str, Any]:
    found = {one.name: given[one.name] for one in fields(kind) if given.get(one.name) is not None}
    found = {name: os.fspath(value) if isinstance(value, os.PathLike) else value for name, value in found.items()}
    return {name: tuple(value) if type(value) is list else value for name, value in found.items()}


def _speed(text: str) -> float:
    try:
        speed = math.inf if text == "max" else float(text.removesuffix("x"))
    except ValueError:
        speed = math.nan
    if not speed > 0:
        raise RtvolError(f"--speed {text!r} should be a number above zero, or max")
    return speed


def job_of(given: Mapping[str, Any], arguments: Iterable[str] = ()) -> Job:
    """`given` has the flags' names, with underscores, and the config's tables."""
    settings = settings_of(given)
    portfolios, matrix = portfolios_of(given, settings), given.get("matrix") or ()
    matrix = tuple(dict.fromkeys(map(checked_symbol, [matrix] if isinstance(matrix, str) else matrix)))
    if not (settings.pairs or settings.patterns or matrix):  # a portfolio alone publishes the pairs among its members
        settings = replace(settings, pairs=tuple(dict.fromkeys(pair for one in portfolios for pair in one.pairs)))
    symbols = {*settings.symbols, *(name for one in portfolios for name in one.members), *matrix}
    settings.check_names(symbols, matrix)
    named = len(symbols) == 1 and not settings.patterns and not any(map(is_pattern, matrix))
    sole, access = next(iter(symbols)) if named else None, access_of(given)
    if given.get("format") not in (None, "table", "jsonl", "csv"):
        raise unknown("--format", given["format"], ["table", "jsonl", "csv"])
    if given.get("webhook") and not given.get("alerts"):
        raise RtvolError("--webhook has nothing to send: add [[alerts]] to the --config file")
    return Job(
        settings=settings,
        alerts=tuple(parse_rules(given.get("alerts") or [], settings, portfolios))
        if symbols or settings.patterns
        else (),
        matrix=matrix,
        portfolios=portfolios,
        files=tuple(given.get("files", ())),
        reading=read_options(given, sole, for_engine=bool(symbols or settings.patterns)),
        feeds=feeds_of(given, access, sole),
        access=access,
        outputs=Outputs(**_picked(Outputs, given)),
        serving=replace(Serving(**_picked(Serving, given)), rotate=duration(given.get("rotate", "1h"), "--rotate")),
        simulation=Simulation(**_picked(Simulation, given)),
        speed=_speed(given.get("speed", "max")),
        batch=duration(given["batch"], "--batch", zero=True) if "batch" in given else SECOND // 4,
        interval=duration(given["interval"], "--interval") if "interval" in given else 5 * MINUTE,
        demo_seconds=between(given.get("seconds", 15), "--seconds", 0, math.inf),
        address=given.get("address", ""),
        shards=whole(given.get("shards", 2), "--shards"),
        written=tuple(given.items()),
        arguments=tuple(arguments),
    )
