"""The settings as Python keywords, typed so that an editor completes them. docs/python.md describes each."""

from collections.abc import Iterable, Mapping
from datetime import date as Date
from typing import Any, Literal, TypedDict

from rtvol.base.errors import unknown
from rtvol.base.times import Duration


class EngineOptions(TypedDict, total=False):
    symbols: Iterable[str]
    windows: Iterable[Duration] | str
    every: Duration
    estimators: Iterable[str]
    lateness: Duration
    stale_after: Duration
    confidence: float
    clean: bool
    sample: Duration | None
    tz: str | None
    hours: str | None
    days: str | None
    calendar: str | None
    skip_open: Duration
    rolls: Mapping[str, Any]
    multipliers: Mapping[str, float]
    time_unit: str | None


class FileOptions(TypedDict, total=False):
    columns: str | Mapping[str, str | int] | None
    date: str | Date | None
    date_order: Literal["dmy", "mdy"] | None
    decimal: Literal[".", ","] | None
    encoding: str | None


class ReplayOptions(EngineOptions, FileOptions, total=False):
    pass


def checked_names(options: Mapping[str, Any], kind: Any) -> dict[str, Any]:
    for name in options.keys() - kind.__annotations__.keys():
        raise unknown("option", name, ["pairs", *kind.__annotations__])
    return dict(options)
