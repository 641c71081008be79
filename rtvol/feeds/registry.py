"""From a description of a feed to the feed."""

import os
import re
from collections.abc import AsyncIterable
from typing import Any

import orjson

from rtvol.base.errors import RtvolError, unknown
from rtvol.config.feeds import FeedSpec
from rtvol.feeds.intake import Feed, Intake
from rtvol.feeds.paths import Decoder, by_paths
from rtvol.feeds.venues import VENUES


class IterableFeed(Feed):
    """Ticks from the caller's own async iterable, which is simply not read while there is no room."""

    def __init__(self, source: AsyncIterable[Any]) -> None:
        super().__init__("iterable")
        self._source, self.connected = source, True

    async def run(self, intake: Intake) -> None:
        self.sources[0].connected()
        async for message in self._source:
            if isinstance(message, str | bytes):
                intake.collector.add_payload(message, None, "the feed")
            else:
                intake.collector.add(list(message) if isinstance(message, tuple) else message, None, "the feed")
            intake.heard(self.sources[0])
            await intake.room()
        self.sources[0].behind = False


def _subscription(message: Any) -> str:
    """${NAME} stands for an environment variable, which keeps keys out of the config."""

    def variable(match: re.Match[str]) -> str:
        if match[1] not in os.environ:
            raise RtvolError(f"the subscribe message uses ${{{match[1]}}}, which is not set")
        return os.environ[match[1]]

    return re.sub(r"\$\{(\w+)\}", variable, message if isinstance(message, str) else orjson.dumps(message).decode())


def make_feed(spec: FeedSpec) -> Feed:
    if spec.messages is not None:
        return IterableFeed(spec.messages)
    if spec.venue is not None:
        return _venue_feed(spec)
    url, decoder = str(spec.url), Decoder(by_paths(spec.fields) if spec.fields else None, spec.names, spec.symbol)
    if url.startswith("ws"):
        from rtvol.feeds.websocket import WebsocketFeed

        return WebsocketFeed(url, list(map(_subscription, spec.subscribe)), decoder, spec.access)
    if url.startswith("kafka"):
        from rtvol.feeds.kafka import KafkaFeed
        from rtvol.transport.kafka import TICKS, Cluster

        return KafkaFeed(Cluster.of(url, spec.access), spec.topics or [TICKS], decoder, spec.access.patience_s)
    from rtvol.feeds.mqtt import MqttFeed
    from rtvol.transport.mqtt import Address

    return MqttFeed(Address.of(url, spec.access), spec.topics or ["ticks/#"], decoder, spec.access.patience_s)


def _venue_feed(spec: FeedSpec) -> Feed:
    venue = spec.venue
    markets = {str(market): spec.names.get(market, str(market)) for market in spec.markets or spec.names}
    if not markets:
        raise RtvolError(f"the feed from {venue} needs markets, such as markets = ['BTCUSDT']")
    if not isinstance(venue, str) or venue.startswith("ccxt."):
        from rtvol.feeds.exchange import ExchangeFeed

        return ExchangeFeed(venue[5:] if isinstance(venue, str) else venue, markets, spec)
    if venue not in VENUES:
        raise unknown("venue", venue, [*VENUES, "ccxt.<exchange>"])
    from rtvol.feeds.websocket import WebsocketFeed

    preset, markets = VENUES[venue], {market.upper(): name for market, name in markets.items()}
    subscribe = [_subscription(preset.subscribe(list(markets), spec.quotes))]
    decoder = Decoder(preset.picker(spec.quotes), markets)
    return WebsocketFeed(spec.url or preset.url, subscribe, decoder, spec.access, preset.ping, preset.confirms)
