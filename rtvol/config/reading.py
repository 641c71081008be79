"""What the user says about their files."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from rtvol.base.errors import RtvolError, unknown
from rtvol.ticks.stamps import StampReader

ROLES = [
    *("ts", "date", "symbol", "suffix", "price", "bid", "ask", "id", "venue"),
    *("correction", "condition", "cancelled", "action", "side", "record", "millis"),
]


@dataclass(frozen=True)
class ReadOptions:
    """`sole_symbol` serves a file that names none. `signed` prices may be zero or less."""

    tz: str | None = None
    time_unit: str | None = None
    date: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    sole_symbol: str | None = None
    bar_stamp: str | None = None
    price_format: str | None = None
    signed: bool = False
    for_engine: bool = False


def _columns(given: str | Mapping[str, str | int] | None) -> dict[str, str]:
    """--columns as role=name or role=number."""
    if isinstance(given, str):
        if not all("=" in part for part in given.split(",")):
            raise RtvolError(f"--columns {given!r} should look like ts=when,price=px, or ts=1,price=3 by position")
        given = dict(part.split("=", 1) for part in given.split(","))
    chosen = {role.strip().lower().replace("time", "ts"): str(name).strip() for role, name in (given or {}).items()}
    for role in chosen.keys() - set(ROLES):
        raise unknown("role in --columns", role, ROLES)
    return chosen


def read_options(given: Mapping[str, Any], sole_symbol: str | None = None, for_engine: bool = False) -> ReadOptions:
    for name, known in (("bar_stamp", ["start", "end"]), ("price_format", ["32nds", "decimal"])):
        if given.get(name) not in (None, *known):
            raise unknown(f"--{name.replace('_', '-')}", given[name], known)
    if given.get("decimal") not in (None, ".", ","):
        raise RtvolError(f"--decimal is . or , and not {given['decimal']!r}")
    try:
        b"a".decode(given.get("encoding") or "utf-8", "replace")
    except (LookupError, UnicodeError):
        raise RtvolError(
            f"--encoding {given['encoding']!r} is not known; try one such as cp1251, gbk or cp932"
        ) from None
    options = ReadOptions(
        tz=given.get("tz"),
        time_unit=given.get("time_unit"),
        date=given.get("date") and str(given["date"]),
        date_order=given.get("date_order"),
        decimal=given.get("decimal"),
        encoding=given.get("encoding"),
        columns=_columns(given.get("columns")),
        sole_symbol=sole_symbol,
        bar_stamp=given.get("bar_stamp"),
        price_format=given.get("price_format"),
        signed=given.get("returns") == "diff",
        for_engine=for_engine,
    )
    StampReader(options.tz, options.time_unit, options.date, options.date_order)  # checks them
    return options
