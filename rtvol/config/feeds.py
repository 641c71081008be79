"""Where live ticks come from, and how to prove who we are there."""

import re
from collections.abc import AsyncIterable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from rtvol.base.errors import RtvolError, unknown
from rtvol.base.times import SECOND, duration


@dataclass(frozen=True)
class Access:
    """How to prove who we are, whom to trust, and for how many seconds to wait for a peer that is down."""

    password_file: str | None = None
    password_env: str = "RTVOL_MQTT_PASSWORD"
    tls_ca: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
    tls_insecure: bool = False
    sasl: str | None = None
    patience_s: float | None = None


@dataclass(frozen=True)
class FeedSpec:
    """One feed: at a `url`, at a `venue` (a name, or a ready ccxt exchange), or the caller's own `messages`."""

    url: str | None = None
    venue: Any = None
    messages: AsyncIterable[Any] | None = None
    markets: tuple[str, ...] = ()
    quotes: bool = False
    subscribe: tuple[Any, ...] = ()
    fields: str | Mapping[str, str] | None = None
    topics: tuple[str, ...] = ()
    symbol: str | None = None
    names: Mapping[str, str] = field(default_factory=dict)
    access: Access = Access()


_ACCESS = [one.name for one in fields(Access) if one.name != "patience_s"]
_KEYS = [one.name for one in fields(FeedSpec) if one.name not in ("messages", "access")] + _ACCESS


def access_of(given: Mapping[str, Any]) -> Access:
    timeout = given.get("connect_timeout")
    patience_s = None if timeout is None else duration(timeout, "--connect-timeout", zero=True) / SECOND
    return Access(**{name: given[name] for name in _ACCESS if name in given}, patience_s=patience_s)


def feed_spec(given: Any, access: Access | None = None) -> FeedSpec:
    """From a URL, a [[feeds]] table or an async iterable."""
    if isinstance(given, AsyncIterable):
        return FeedSpec(messages=given)
    given = {"url": given} if isinstance(given, str) else given
    if not isinstance(given, Mapping) or not (given.get("url") or given.get("venue")):
        raise RtvolError("a feed is a URL, a table with a url or a venue, or an async iterable of ticks")
    table = {str(key).replace("-", "_"): value for key, value in given.items() if value is not None}
    for key in table.keys() - set(_KEYS):
        raise unknown("key in a feed", key, _KEYS)
    if not isinstance(table.get("names", {}), Mapping) or not isinstance(table.get("fields", ""), str | Mapping):
        raise RtvolError("a feed's names and fields are tables, such as names = { BTCUSDT = 'SPOT' }")
    table["access"] = replace(access or Access(), **{key: table.pop(key) for key in _ACCESS if key in table})
    for key in table.keys() & {"markets", "subscribe", "topics"}:
        table[key] = tuple(table[key]) if isinstance(table[key], list | tuple) else (table[key],)
    return replace(FeedSpec(**table), url=table.get("url") and str(table["url"]))


def from_flags(texts: Iterable[str]) -> list[dict[str, Any]]:
    """--feed [NAME=]VENUE:MARKET[@quotes], with one connection for each venue."""
    specs: dict[tuple[str, bool], dict[str, Any]] = {}
    for text in texts:
        match = re.fullmatch(r"(?:(.+)=)?([\w.-]+):([^@=]+)(?:@(quotes|trades))?", text)
        if not match or match[3].startswith("//"):
            raise RtvolError("--feed should look like binance:BTCUSDT, SPOT=okx:BTC-USDT@quotes or ccxt.kraken:BTC/USD")
        name, venue, market, quotes = match[1], match[2], match[3], match[4] == "quotes"
        spec = specs.setdefault((venue, quotes), {"venue": venue, "quotes": quotes, "markets": [], "names": {}})
        spec["markets"].append(market)
        spec["names"][market] = name or market
    return list(specs.values())


def feeds_of(given: Mapping[str, Any], access: Access, sole_symbol: str | None) -> tuple[FeedSpec, ...]:
    if not isinstance(given.get("feeds", []), list):
        raise RtvolError("each feed is a table that starts [[feeds]]")
    tables = [*given.get("feeds", []), *from_flags(given.get("feed", []))]
    paths = given.get("fields")
    if "ws" in given:
        tables.append({"url": given["ws"], "subscribe": given.get("subscribe"), "fields": paths, "symbol": sole_symbol})
    if "mqtt" in given:
        if not given["mqtt"].startswith("mqtt"):
            raise RtvolError("--mqtt should look like mqtt://host:port or mqtts://host:port")
        tables.append({"url": given["mqtt"], "topics": given.get("topics"), "fields": None if "ws" in given else paths})
    if "kafka" in given:
        if not given["kafka"].startswith("kafka"):
            raise RtvolError("--kafka should look like kafka://host:port or kafkas://host:port")
        alone = not given.keys() & {"ws", "mqtt"}
        tables.append(
            {
                "url": given["kafka"],
                "topics": None if "mqtt" in given else given.get("topics"),
                "fields": paths if alone else None,
            }
        )
    return tuple(feed_spec(table, access) for table in tables)
