"""From a description of a feed to the feed."""

import os
import re
from collections.abc import AsyncIterable, Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

import orjson

from rtvol.errors import RtvolError, unknown
from rtvol.feeds.intake import Feed, Intake
from rtvol.feeds.paths import Decoder, by_paths
from rtvol.feeds.venues import VENUES
from rtvol.network import Access

_ACCESS = [field.name for field in fields(Access)]
_KEYS = ["url", "venue", "markets", "quotes", "subscribe", "fields", "topics", "symbol", "names", *_ACCESS]


class IterableFeed:
    """Ticks from the caller's own async iterable, which is simply not read while there is no room."""

    name, connected = "iterable", True

    def __init__(self, source: AsyncIterable[Any]) -> None:
        self._source = source

    async def run(self, intake: Intake) -> None:
        async for message in self._source:
            if isinstance(message, str | bytes):
                intake.collector.add_payload(message, None, "the feed")
            else:
                intake.collector.add(list(message) if isinstance(message, tuple) else message, None, "the feed")
            intake.arrived.set()
            await intake.room()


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


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def _subscription(message: Any) -> str:
    """${NAME} stands for an environment variable, which keeps keys out of the config."""

    def variable(match: re.Match[str]) -> str:
        if match[1] not in os.environ:
            raise RtvolError(f"the subscribe message uses ${{{match[1]}}}, which is not set")
        return os.environ[match[1]]

    return re.sub(r"\$\{(\w+)\}", variable, message if isinstance(message, str) else orjson.dumps(message).decode())


def make_feed(spec: Any, access: Access, patience: float | None = None) -> Feed:
    if isinstance(spec, AsyncIterable):
        return IterableFeed(spec)
    spec = {"url": spec} if isinstance(spec, str) else spec
    if not isinstance(spec, Mapping) or not (spec.get("url") or spec.get("venue")):
        raise RtvolError("a feed is a URL, a table with a url or a venue, or an async iterable of ticks")
    spec = {str(key).replace("-", "_"): value for key, value in spec.items() if value is not None}
    for key in spec.keys() - set(_KEYS):
        raise unknown("key in a feed", key, _KEYS)
    if not isinstance(spec.get("names", {}), Mapping) or not isinstance(spec.get("fields", ""), str | Mapping):
        raise RtvolError("a feed's names and fields are tables, such as names = { BTCUSDT = 'SPOT' }")
    access = replace(access, **{key: spec[key] for key in _ACCESS if key in spec})
    if "venue" in spec:
        return _venue_feed(spec, access, patience)
    url = str(spec["url"])
    decoder = Decoder(by_paths(spec["fields"]) if "fields" in spec else None, spec.get("names"), spec.get("symbol"))
    if url.startswith("ws"):
        from rtvol.feeds.websocket import WebsocketFeed

        return WebsocketFeed(url, [_subscription(m) for m in _listed(spec.get("subscribe"))], decoder, access, patience)
    from rtvol.broker import Address
    from rtvol.feeds.mqtt import MqttFeed

    return MqttFeed(Address.of(url, access), _listed(spec.get("topics")) or ["ticks/#"], decoder, patience)


def _venue_feed(spec: dict[str, Any], access: Access, patience: float | None) -> Feed:
    venue, quotes, names = spec["venue"], bool(spec.get("quotes")), spec.get("names", {})
    markets = {str(market): names.get(market, str(market)) for market in _listed(spec.get("markets")) or names}
    if not markets:
        raise RtvolError(f"the feed from {venue} needs markets, such as markets = ['BTCUSDT']")
    if not isinstance(venue, str) or venue.startswith("ccxt."):
        from rtvol.feeds.exchange import ExchangeFeed

        return ExchangeFeed(venue[5:] if isinstance(venue, str) else venue, markets, quotes, patience)
    if venue not in VENUES:
        raise unknown("venue", venue, [*VENUES, "ccxt.<exchange>"])
    from rtvol.feeds.websocket import WebsocketFeed

    preset, markets = VENUES[venue], {market.upper(): name for market, name in markets.items()}
    subscribe = [_subscription(preset.subscribe(list(markets), quotes))]
    decoder = Decoder(preset.picker(quotes), markets)
    return WebsocketFeed(spec.get("url", preset.url), subscribe, decoder, access, patience, preset.ping)
