"""What no general rule can tell: the habits of particular vendors."""

import os
import re
from collections.abc import Mapping, Sequence
from statistics import median
from typing import Any, NamedTuple

from rtvol.feeds.files.layout import Layout, plain

_NUMBER, _WHOLE, _FLAG = r"\d+(?:[.,]\d*)?(?:e-?\d+)?", r"\d+", "true|false"
_EPOCH = r"\d{13}|\d{16}"


class _Headerless(NamedTuple):
    vendor: str
    cells: list[str]
    roles: dict[str, int]
    habits: Mapping[str, Any] = {}


_LEAN = {"tz": "America/New_York", "time_unit": "ms", "divisor": 10_000.0, "zero_is_unchanged": True}
_HEADERLESS = [
    _Headerless(
        "Binance aggTrades",
        [_WHOLE, _NUMBER, _NUMBER, _WHOLE, _WHOLE, _EPOCH, _FLAG, f"{_FLAG}|"],
        {"id": 0, "price": 1, "ts": 5},
    ),
    _Headerless(
        "Binance trades",
        [_WHOLE, _NUMBER, _NUMBER, _NUMBER, _EPOCH, _FLAG, f"{_FLAG}|"],
        {"id": 0, "price": 1, "ts": 4},
    ),
    _Headerless(
        "HistData", [r"\d{8} \d{9}", _NUMBER, _NUMBER, _WHOLE], {"ts": 0, "bid": 1, "ask": 2}, {"usual_tz": "UTC-05:00"}
    ),
    _Headerless(
        "Kraken history", [r"\d{10}(?:[.,]\d+)?", _NUMBER, _NUMBER, "[bs]?", "[lm]?", "", r"\d*"], {"ts": 0, "price": 1}
    ),
    _Headerless(
        "Lean equity quotes",
        [r"\d{1,8}", _WHOLE, _WHOLE, _WHOLE, _WHOLE, "[a-z]*", "[0-9a-f]*", "[01]"],
        {"ts": 0, "bid": 1, "ask": 3, "cancelled": 7},
        _LEAN,
    ),
    _Headerless(
        "Lean equity trades",
        [r"\d{1,8}", _WHOLE, _WHOLE, "[a-z]+", "[0-9a-f]*", "[01]"],
        {"ts": 0, "price": 1, "cancelled": 5},
        _LEAN,
    ),
]


def _fits(patterns: list[str], row: Sequence[str]) -> bool:
    width = max(len(patterns), len(row))
    pairs = zip(patterns + [""] * (width - len(patterns)), [*row] + [""] * (width - len(row)), strict=True)
    return all(re.fullmatch(pattern, cell, re.IGNORECASE | re.ASCII) for pattern, cell in pairs)


def _price_then_volume(rows: list[Sequence[str]]) -> bool:
    """Three bare numbers might as well be a time, a bid and an ask, or a time, a volume and a price."""
    prices, volumes = ([float(row[column].replace(",", ".")) or 1e-300 for row in rows] for column in (1, 2))
    steady, steady_volume = (
        median([abs(b / a - 1) for a, b in zip(values, values[1:], strict=False)] or [0.0])
        for values in (prices, volumes)
    )
    apart = median(abs(volume / price - 1) for price, volume in zip(prices, volumes, strict=True))
    return steady < 0.05 and apart > 0.2 and steady_volume > max(steady, 0.01)


def _day_in(name: str) -> str | None:
    return next(reversed(re.findall(r"(?<!\d)(?:19|20)\d{6}(?!\d)", name)), None)


def headerless(rows: list[list[str]], name: str) -> Layout | None:
    """The vendor's layout that nearly all these rows fit."""
    for vendor, patterns, roles, habits in _HEADERLESS:
        fitting: list[Sequence[str]] = [row for row in rows if _fits(patterns, row)]
        if len(fitting) < max(0.8 * len(rows), 1) or (vendor == "Kraken history" and not _price_then_volume(fitting)):
            continue
        layout = Layout([""] * len(patterns), dict(roles), vendor=vendor, **habits)
        layout.day = _day_in(name) if habits is _LEAN else None
        return layout
    return None


def adjust(layout: Layout, chosen: Mapping[str, str], source: str = "") -> Layout:
    """Apply the habits of the vendor whose header this is."""
    columns = {plain(name): column for column, name in enumerate(layout.names)}
    keys = set(columns)

    def ignore(role: str) -> None:
        if role not in chosen:
            layout.roles.pop(role, None)

    if {"tsevent", "rtype"} <= keys:
        layout.vendor, layout.divisor = "Databento", None
    if {"bidpx00", "askpx00"} <= keys and "bid" in layout.roles:
        layout.vendor = "Databento book"
        ignore("price")  # the order's, not the market's
        if "tsrecv" in keys and "action" not in keys and "rtype" in keys and "ts" not in chosen:
            layout.roles["ts"] = columns["tsrecv"]  # in sampled quotes, ts_event is the last trade's
    elif "trade" in layout.roles and ({"updatetime", "lastprice"} <= keys or "最新价" in keys) and "bid" not in chosen:
        layout.vendor, layout.zone_hint = "CTP", "Asia/Shanghai"  # at a price limit one side of its book is empty
        layout.roles["price"] = layout.roles.pop("trade")
        for role in ("bid", "ask", "venue"):
            layout.roles.pop(role, None)
    elif {"gmttime", "askvolume"} <= keys or {"localtime", "askvolume"} <= keys:
        layout.vendor, layout.date_order = "Dukascopy", "dmy"
    elif "siptimestamp" in keys:
        layout.vendor = "Polygon"
        ignore("id")  # unique only within one exchange
    elif keys & {"trscond", "salecondition", "symroot", "ofrsiz"} or {"cond", "corr", "ex"} <= keys:
        layout.vendor, layout.zone_hint = "TAQ", "America/New_York"
        layout.packed_clock, layout.day = True, None if "date" in layout.roles else _day_in(os.path.basename(source))
        ignore("id")
    return layout
