"""Which column holds what, told from the columns' names."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from rtvol.base.errors import RtvolError, listing

# Best first: an exchange's own time before a receiver's, a trade's price before a bar's.
SYNONYMS = {
    "ts": "ts tsevent transacttime transactiontime tradetime exchangetime exchangetimestamp exchts timestamp "
    "datetime dt time timem gmttime utctime siptimestamp participanttimestamp eventtime createdtime "
    "createdat quotetime ticktime unixtime unix epoch localtime localtimestamp tsrecv t zeit uhrzeit heure hora",
    "date": "date tradedate day datum fecha",
    "symbol": "symbol sym ticker symroot instrument instid productid pair contract ric security asset code",
    "suffix": "symsuffix",
    "price": "price tradeprice px mid midprice midpx preis prix precio",
    "bid": "bid bidprice bidpx bidpx00 bestbid bestbidprice bidprice1 bid1 bids0price",
    "ask": "ask askprice askpx askpx00 bestask bestaskprice askprice1 ask1 asks0price ofr offer offerprice bestoffer",
    "last": "last lastprice lastpx close closeprice kurs rate p",
    "id": "id tradeid aggtradeid",
    "venue": "ex exchange venue",
    "correction": "corr trcorr correction tradecorrectionindicator correctionindicator",
    "condition": "cond trscond salecondition",
    "cancelled": "cancelled canceled iscancelled iscanceled suspicious",
    "action": "action status tradestatus",
    "side": "ticktype eventtype type side",
}
_NAMES = {role: names.split() for role, names in SYNONYMS.items()}
_TIME_SUFFIX = re.compile(r"(?<=[a-z]{2})(utc|gmt|ms|msc|millis|us|ns|sec|seconds)$")
_SIZES = {"size", "qty", "quantity", "volume", "vol", "amount", "side", "index", "unnamed0", ""}


@dataclass
class Layout:
    """`roles` maps a role to a column's number; `wide` lists columns that each hold one symbol's prices."""

    names: list[str]
    roles: dict[str, int]
    wide: list[int] = field(default_factory=list)
    vendor: str | None = None
    tz: str | None = None
    zone_hint: str | None = None
    date_order: str | None = None
    day: str | None = None
    time_unit: str | None = None
    divisor: float = 1.0
    zero_is_unchanged: bool = False

    @property
    def columns(self) -> list[int]:
        return sorted({*self.roles.values(), *self.wide})

    def __str__(self) -> str:
        shown = {role: column for role, column in self.roles.items() if role not in ("side", "action")}
        parts = [f"{role} = {self.names[column] or f'column {column + 1}'}" for role, column in shown.items()]
        parts += [f"prices of {listing(self.names[column] for column in self.wide)}"] if self.wide else []
        parts += [f"zone {self.tz}"] if self.tz else []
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
        roles = {role: column for role, column in roles.items() if role not in ("bid", "ask", "venue")}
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
    layout = Layout(list(names), roles)
    if re.search("utc|gmt", names[roles["ts"]], re.IGNORECASE) and not re.search(r"[+-]\s*\d", names[roles["ts"]]):
        layout.tz = "UTC"
    if "price" not in roles and "bid" not in roles:
        _widen(layout, symbol, place)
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
