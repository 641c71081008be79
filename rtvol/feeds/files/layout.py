"""Which column holds what, told from the columns' names."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from rtvol.base.errors import RtvolError, listing
from rtvol.base.times import zone

_NUMBERED = "instrumentid instrumenttoken securityid conid isin cusip permno"  # codes that are seldom used as names
# Best first: an exchange's own time before a receiver's, a trade's price before a bar's.
SYNONYMS = {
    "ts": "ts tsevent transacttime transactiontime tradetime exchangetime exchangetimestamp exchts timestamp "
    "datetime dt time timem gmttime utctime siptimestamp participanttimestamp eventtime createdtime "
    "createdat quotetime ticktime unixtime unix epoch localtime localtimestamp tsrecv t zeit uhrzeit heure hora "
    "updatetime closetime opentime 更新时间 最后修改时间 时间",
    "date": "date dates tradedate actionday day datum fecha tradingday 业务日期 日期 交易日",
    "millis": "updatemillisec millisec 最后修改毫秒",
    "symbol": "symbol sym ticker symroot instrument instid productid pair contract ric security asset code "
    f"tradingsymbol 合约代码 证券代码 {_NUMBERED}",
    "suffix": "symsuffix",
    "price": "price tradeprice px mid midprice midpx preis prix precio",
    "bid": "bid bidprice bidpx bidpx00 bestbid bestbidprice bidprice1 bid1 bids0price bp 买价一 申买价一",
    "ask": "ask askprice askpx askpx00 bestask bestaskprice askprice1 ask1 asks0price ofr offer offerprice bestoffer "
    "ap 卖价一 申卖价一",
    "last": "last lastprice lastpx close closeprice kurs rate p 最新价",
    "id": "id tradeid aggtradeid",
    "venue": "ex exchange venue",
    "correction": "corr trcorr correction tradecorrectionindicator correctionindicator",
    "condition": "cond trscond salecondition",
    "cancelled": "cancelled canceled iscancelled iscanceled suspicious",
    "action": "action status tradestatus",
    "record": "recordtype messagetype msgtype updatetype event",
    "side": "ticktype eventtype type side",
}
_NAMES = {role: names.split() for role, names in SYNONYMS.items()}
_TIME_SUFFIX = re.compile(r"(?<=[a-z]{2})(utc|gmt|ms|msc|millis|us|ns|sec|seconds)$")
_LEVELS = re.compile(r"\('(.*)', '(.*)'\)")  # as pandas writes a column under two headings
_ZONES = {"G": "UTC", "ET": "America/New_York", "CT": "America/Chicago", "JST": "Asia/Tokyo", "HKT": "Asia/Hong_Kong"}
_SIZES = {"size", "qty", "quantity", "volume", "vol", "amount", "side", "index", "unnamed0", ""}


@dataclass
class Layout:
    """`roles` maps a role to a column's number; `wide` lists columns that each hold one symbol's prices.

    Attributes:
        tz: a zone that the file states, whatever --tz says. `usual_tz` is one that serves without --tz.
        divisor: of its prices; None where they are billionths if they have no decimals.
        packed_clock: whether a time of all digits is HHMMSS and a fraction.
    """

    names: list[str]
    roles: dict[str, int]
    wide: list[int] = field(default_factory=list)
    vendor: str | None = None
    tz: str | None = None
    zone_hint: str | None = None
    date_order: str | None = None
    day: str | None = None
    time_unit: str | None = None
    usual_tz: str | None = None
    divisor: float | None = 1.0
    zero_is_unchanged: bool = False
    packed_clock: bool = False
    bars: bool = False

    def _key(self, role: str) -> str | None:
        return plain(self.names[self.roles[role]]) if role in self.roles else None

    @property
    def numbered(self) -> bool:
        return self._key("symbol") in _NUMBERED.split()

    @property
    def trading_day(self) -> bool:
        return self._key("date") in ("tradingday", "交易日")

    @property
    def columns(self) -> list[int]:
        return sorted({*self.roles.values(), *self.wide})

    def __str__(self) -> str:
        shown = {
            role: column for role, column in self.roles.items() if role not in ("side", "action", "record", "trade")
        }
        parts = [f"{role} = {self.names[column] or f'column {column + 1}'}" for role, column in shown.items()]
        parts += [f"prices of {listing(self.names[column] for column in self.wide)}"] if self.wide else []
        parts += [f"zone {self.tz}"] if self.tz else []
        parts += ["bars"] if self.bars else []
        return (f"{self.vendor}: " if self.vendor else "") + ", ".join(parts)


def plain(name: str) -> str:
    """A column's name without case, punctuation, a unit in brackets, or a translation after a slash."""
    name = re.sub(r"\(.*\)|\[[^\d]*\]|/.*[^\x00-\x7f].*", "", name)
    return re.sub(r"[\W_]", "", name.lower())


def find_column(names: Sequence[str], wanted: str) -> int | None:
    for spell in (str, str.lower, plain):
        spelt = [spell(name.strip()) for name in names]
        if spell(wanted) and spell(wanted) in spelt:
            return spelt.index(spell(wanted))
    return int(wanted) - 1 if wanted.isdecimal() and 0 < int(wanted) <= len(names) else None


def named_roles(names: Sequence[str]) -> dict[str, int]:
    keys = [plain(name) for name in names]
    roles = {}
    for role, synonyms in _NAMES.items():
        spelt = [key if key in synonyms else _TIME_SUFFIX.sub("", key) for key in keys] if role == "ts" else keys
        if found := next((name for name in synonyms if name in spelt), None):
            roles[role] = spelt.index(found)
    return roles


def layout_of(
    names: Sequence[str], chosen: Mapping[str, str], symbol: str | None, place: str, time_column: int | None = None
) -> Layout:
    """The layout under these column names. `time_column` holds times by its looks, whatever its name."""
    names, given = [name.strip() for name in names], {}
    if "price" not in chosen and (stacked := _stacked(names, chosen, symbol, place, time_column)):
        return stacked
    for role, wanted in chosen.items():
        if (column := find_column(names, wanted)) is not None:
            given[role] = column
        elif wanted:
            raise RtvolError(f"{place}: --columns names {wanted!r}, but the columns are: {listing(names)}")
    roles = {r: c for r, c in named_roles(names).items() if c not in given.values() and r not in chosen}
    if "price" in given or "bid" in given:  # what the user chose is the price, and nothing else is
        for role in ("last", "price", *(("bid", "ask") if "price" in given else ())):
            roles.pop(role, None)
    roles |= given
    last, keys = roles.pop("last", None), [plain(name) for name in names]
    if "bid" not in roles or "ask" not in roles:
        side = next((role for role in ("bid", "ask") if role in roles), None)
        roles = {role: column for role, column in roles.items() if role not in ("bid", "ask")}
        if "id" not in roles:
            roles.pop("venue", None)
        if "price" not in roles and last is not None and (len(keys[last]) > 1 or "symbol" in roles or symbol):
            roles["price"] = last
        if "price" not in roles and side:
            raise RtvolError(
                f"{place}: there is a {side} but not both sides; to use it alone give --columns price=NAME"
            )
    if "ts" not in roles or (time_column is not None and len(keys[roles["ts"]]) == 1):
        if (column := roles.pop("date", time_column)) is None:
            raise RtvolError(f"{place}: no time column among {listing(names)}; name it with --columns ts=NAME")
        roles["ts"] = column
    if "bid" in roles:
        roles.pop("side", None)
        roles |= {} if last is None else {"trade": last}
    layout = Layout(list(names), roles, tz=_stated_zone(names[roles["ts"]]))
    layout.bars = (
        "price" in roles and "close" in keys[roles["price"]] and any(key.startswith(("open", "high")) for key in keys)
    )
    if names[roles["ts"]].endswith("[L]") and "gmtoffset" in keys:
        layout.tz, roles["offset"] = "UTC", keys.index("gmtoffset")
    if "price" not in roles and "bid" not in roles:
        _widen(layout, symbol, place)
    return layout


def _stated_zone(name: str) -> str | None:
    """As in time_utc, Time[G], Time (UTC+8) or Time (America/Chicago)."""
    if offset := re.search(r"(?:utc|gmt)\s*([+-]\s*\d\d?(:?\d\d)?)", name, re.IGNORECASE):
        return f"UTC{offset[1].replace(' ', '')}"
    if re.search("utc|gmt", name, re.IGNORECASE):
        return "UTC"
    stated = re.search(r"[(\[]\s*([\w/+-]+)\s*[)\]]$", name)
    with suppress(RtvolError):
        return stated and (_ZONES.get(stated[1]) or (stated[1] if zone(stated[1]) else None))
    return None


def _stacked(
    names: list[str], chosen: Mapping[str, str], symbol: str | None, place: str, time_column: int | None
) -> Layout | None:
    """Columns under two headings, a field and a ticker in either order, as yfinance gives them."""
    levels = {column: found.groups() for column, name in enumerate(names) if (found := _LEVELS.fullmatch(name))}
    closes = {
        column: pair[1 - at]
        for column, pair in levels.items()
        for at in (0, 1)
        if plain(pair[at]) == "close" and pair[1 - at]
    }
    if not closes:
        return None
    flat = [
        closes.get(column) or (name if column not in levels else "" if all(levels[column]) else "".join(levels[column]))
        for column, name in enumerate(names)
    ]
    others = ["" if column in closes else name for column, name in enumerate(flat)]
    layout = layout_of([*others, "price"], chosen, symbol, place, time_column)
    layout.names, layout.bars = flat, True
    del layout.roles["price"]
    own = [column for column, name in closes.items() if name == symbol] or list(closes)
    if symbol is not None and len(own) > 1:
        raise RtvolError(f"{place}: it holds several symbols ({listing(closes.values())}); leave out {symbol}=")
    layout.roles, layout.wide = (layout.roles, own) if symbol is None else (layout.roles | {"price": own[0]}, [])
    return layout


def _widen(layout: Layout, symbol: str | None, place: str) -> None:
    """With no price column, each other column is a symbol's prices."""
    names, times = layout.names, {role: layout.roles[role] for role in ("ts", "date") if role in layout.roles}
    others = [c for c, name in enumerate(names) if c not in times.values() and plain(name) not in _SIZES]
    if symbol is not None and symbol in names:
        others = [names.index(symbol)]
    if "symbol" in layout.roles or not others or (symbol is not None and len(others) > 1):
        raise RtvolError(
            f"{place}: no price column, nor a bid and an ask, among {listing(names)}; name it with --columns price=NAME"
        )
    layout.roles = times | ({"price": others[0]} if symbol is not None else {})
    layout.wide = [] if symbol is not None else others
