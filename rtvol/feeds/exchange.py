"""Ticks from any exchange that ccxt can stream."""

import asyncio
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

from rtvol.base.errors import RtvolError, require, unknown
from rtvol.config.feeds import FeedSpec
from rtvol.feeds.intake import Feed, Intake
from rtvol.transport.network import Retry, split_url, tls_context

_TRADES_KEPT = 100_000  # ccxt's default of 1,000 loses trades in a burst


def _pointed(urls: Any, url: str) -> Any:
    """Every one of an exchange's addresses at this one: websockets as it is, and the rest over HTTP."""
    if isinstance(urls, dict):
        return {key: _pointed(value, url) for key, value in urls.items()}
    if not isinstance(urls, str):
        return urls
    given, own = urlsplit(url), urlsplit(urls)
    if urls.startswith("ws"):
        return url if given.path.strip("/") else f"{given.scheme}://{given.netloc}{own.path}"
    return f"{given.scheme.replace('ws', 'http')}://{given.netloc}{own.path}"


class ExchangeFeed(Feed):
    """`markets` maps ccxt's names, such as BTC/USD, to ours. `exchange` is an id, or a ready instance."""

    def __init__(self, exchange: Any, markets: Mapping[str, str], spec: FeedSpec) -> None:
        self._ccxt = require("ccxt.pro", "ccxt", "a ccxt feed")
        if isinstance(exchange, str) and exchange not in self._ccxt.exchanges:
            raise unknown("ccxt exchange", exchange, self._ccxt.exchanges)
        super().__init__(f"ccxt.{getattr(exchange, 'id', exchange)}")
        self._url, access = spec.url, spec.access
        if self._url:
            split_url(self._url, ("ws", "wss"), "a ccxt feed's url")
        self._tls = tls_context(access) if access.tls_ca or access.tls_cert or access.tls_insecure else None
        self._exchange, self._markets, self._quotes = exchange, markets, spec.quotes
        self._retry = Retry(self.name, spec.access.patience_s)

    async def run(self, intake: Intake) -> None:
        exchange = getattr(self._ccxt, self._exchange)() if isinstance(self._exchange, str) else self._exchange
        exchange.options["tradesLimit"], exchange.newUpdates = _TRADES_KEPT, True
        if self._url:
            exchange.urls["api"] = _pointed(exchange.urls["api"], self._url)
        if self._tls:
            exchange.ssl_context = self._tls
        tasks = [asyncio.ensure_future(self._watch(exchange, market, intake)) for market in self._markets]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()
            await exchange.close()

    async def _watch(self, exchange: Any, market: str, intake: Intake) -> None:
        while True:
            try:
                ticks = await self._next(exchange, market)
            except (self._ccxt.BadSymbol, self._ccxt.NotSupported, self._ccxt.AuthenticationError) as error:
                raise RtvolError(f"{self.name}: {error}") from None
            except self._ccxt.BaseError as error:
                self.connected, self.trouble = False, f"{type(error).__name__}: {str(error)[:200]}"
                await self._retry.wait(self.trouble)
                continue
            if not self.connected:
                self.connected, self.trouble = True, None
                self._retry.up()
            if intake.full:
                intake.overload(len(ticks), self.name)
            else:
                intake.collector.add(ticks, self._markets[market], self.name)
            intake.heard(self.sources[0])

    async def _next(self, exchange: Any, market: str) -> list[dict[str, Any]]:
        if not self._quotes:
            trades = list(await exchange.watch_trades(market))
            if trades and (kept := exchange.trades.get(trades[-1]["symbol"])) is not None:
                kept.clear()  # ccxt would keep them until its cache was full
            return [{"ts": trade["timestamp"], "price": trade["price"], "id": trade["id"]} for trade in trades]
        book = await exchange.watch_order_book(market)
        bid, ask = (side[0][0] if side else None for side in (book["bids"], book["asks"]))
        return [{"ts": book["timestamp"] or exchange.milliseconds(), "bid": bid, "ask": ask}]
