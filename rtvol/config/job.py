"""A whole job. `job_of` is the one place where settings are read by name; everything after it is typed."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from rtvol.base.errors import RtvolError, unknown
from rtvol.base.times import HOUR, MINUTE, SECOND, duration
from rtvol.config.feeds import Access, FeedSpec, access_of, feeds_of
from rtvol.config.portfolios import PortfolioSpec, portfolio_of
from rtvol.config.reading import ReadOptions, read_options
from rtvol.config.rules import Rule, parse_rules
from rtvol.config.settings import Settings, settings_of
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
    """`mqtt` is the broker that is both read and published to."""

    mqtt: str | None = None
    state: str | None = None
    name: str = "main"
    webhook: str | None = None
    warm_start: tuple[str, ...] = ()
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

    def states(self, name: str) -> bool:
        """Whether the user gave this setting, and did not leave it to its default."""
        return name in dict(self.written)

    def settings_with(self, default_estimators: list[str]) -> Settings:
        methods = tuple(map(parse_method, default_estimators))
        return self.settings if self.states("estimators") else replace(self.settings, methods=methods)

    @property
    def symbols(self) -> list[str]:
        """Every symbol that the job names."""
        return list(dict.fromkeys([*self.settings.symbols, *(name for one in self.portfolios for name in one.members)]))

    @property
    def webhook(self) -> str | None:
        return self.serving.webhook or os.environ.get("RTVOL_WEBHOOK")

    def require_series(self) -> None:
        if not (self.settings.pairs or self.portfolios):
            raise RtvolError("say what to estimate: --pair ASSET HEDGE, or --symbol NAME for volatility alone")


def _picked(kind: type, given: Mapping[str, Any]) -> dict[str, Any]:
    found = {one.name: given[one.name] for one in fields(kind) if given.get(one.name) is not None}
    return {name: tuple(value) if type(value) is list else value for name, value in found.items()}


def _speed(text: str) -> float:
    try:
        speed = math.inf if text == "max" else float(text.removesuffix("x"))
    except ValueError:
        speed = math.nan
    if not speed > 0:
        raise RtvolError(f"--speed {text!r} should be a number above zero, or max")
    return speed


def job_of(given: Mapping[str, Any]) -> Job:
    """`given` has the flags' names, with underscores, and the config's tables."""
    settings = settings_of(given)
    portfolios = (portfolio_of(given["portfolio"], settings),) if given.get("portfolio") is not None else ()
    if not settings.pairs:  # a portfolio alone publishes the pairs among its members
        settings = replace(settings, pairs=tuple(pair for one in portfolios for pair in one.pairs(())))
    symbols = {*settings.symbols, *(name for one in portfolios for name in one.members)}
    settings.check_names(symbols)
    sole, access = next(iter(symbols)) if len(symbols) == 1 else None, access_of(given)
    if given.get("format") not in (None, "table", "jsonl", "csv"):
        raise unknown("--format", given["format"], ["table", "jsonl", "csv"])
    if given.get("webhook") and not given.get("alerts"):
        raise RtvolError("--webhook has nothing to send: add [[alerts]] to the --config file")
    return Job(
        settings=settings,
        alerts=tuple(parse_rules(given.get("alerts") or [], settings)) if settings.pairs else (),
        portfolios=portfolios,
        files=tuple(given.get("files", ())),
        reading=read_options(given, sole),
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
    )
