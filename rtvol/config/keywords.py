"""The settings as Python keywords, typed so that an editor completes them. docs/python.md describes each."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date as Date
from os import PathLike
from typing import Any, Literal, TypedDict

from rtvol.base.errors import unknown
from rtvol.base.times import Duration


class MarketOptions(TypedDict, total=False):
    symbols: Iterable[str]
    estimators: Iterable[str]
    confidence: float
    clean: bool
    sample: Duration | None
    returns: Literal["log", "diff"]
    tz: str | None
    hours: str | None
    days: str | None
    calendar: str | None
    skip_open: Duration
    rolls: Mapping[str, Any]
    skews: Mapping[str, Duration]
    multipliers: Mapping[str, float]
    time_unit: str | None
    lateness: Duration


class ScheduleOptions(MarketOptions, total=False):
    windows: Iterable[Duration] | str
    every: Duration
    stale_after: Duration


class PortfolioOptions(TypedDict, total=False):
    name: str
    positions: Mapping[str, float] | str | PathLike[str]
    hedge: str | Sequence[str]
    confidence: float
    horizon: Duration
    window: str
    estimator: str
    member_pairs: bool


class BookOptions(TypedDict, total=False):
    portfolio: PortfolioOptions
    portfolios: Sequence[PortfolioOptions]


class EngineOptions(ScheduleOptions, BookOptions, total=False):
    alerts: Sequence[Mapping[str, Any]]
    matrix: Iterable[str] | str
    on_event: Callable[[dict[str, Any]], object]
    state: str | PathLike[str] | None
    warm_start: Any


class FileOptions(TypedDict, total=False):
    columns: str | Mapping[str, str | int] | None
    date: str | Date | None
    date_order: Literal["dmy", "mdy"] | None
    decimal: Literal[".", ","] | None
    encoding: str | None
    bar_stamp: Literal["start", "end"] | None
    price_format: Literal["32nds", "decimal"] | None


class ReplayOptions(EngineOptions, FileOptions, total=False):
    pass


class EstimateOptions(ScheduleOptions, FileOptions, total=False):
    """The schedule's options are taken, so that one set serves `replay` too, and have no effect."""


class BacktestOptions(EstimateOptions, BookOptions, total=False):
    interval: Duration


def checked_names(options: Mapping[str, Any], kind: Any) -> dict[str, Any]:
    for name in options.keys() - kind.__annotations__.keys():
        raise unknown("option", name, ["pairs", *kind.__annotations__])
    return dict(options)
