"""Ticks from any exchange that ccxt can stream."""

import asyncio
from collections.abc import Mapping
from typing import Any

from rtvol.base.errors import RtvolError, require, unknown
from rtvol.config.feeds import FeedSpec
from rtvol.feeds.intake import Intake
from rtvol.transport.network import Retry

_TRADES_KEPT = 100_000  # ccxt's default of 1,000 loses trades in a burst


class ExchangeFeed:
    """`markets` maps ccxt's names, such as BTC/USD, to ours. `exchange` is an id, or a ready instance."""

    def __init__(self, exchange: Any, markets: Mapping[str, str], spec: FeedSpec) -> None:
        self._ccxt = require("ccxt.pro", "ccxt", "a ccxt feed")
        if isinstance(exchange, str) and exchange not in self._ccxt.exchanges:
            raise unknown("ccxt exchange", exchange, self._ccxt.exchanges)
        self.name, self.connected = f"ccxt.{getattr(exchange, 'id', exchange)}", False
        self._exchange, self._markets, self._quotes = exchange, markets, spec.quotes
        self._retry = Retry(self.name, spec.access.patience_s)

    async def run(self, intake: Intake) -> None:
        exchange = getattr(self._ccxt, self._exchange)() if isinstance(self._exchange, str) else self._exchange
        exchange.options["tradesLimit"], exchange.newUpdates = _TRADES_KEPT, True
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
                self.connected = False
                await self._retry.wait(f"{type(error).__name__}: {str(error)[:200]}")
                continue
            if not self.connected:
                self.connected = True
                self._retry.up()
            if intake.full:
                intake.overload(len(ticks), self.name)
            else:
                intake.collector.add(ticks, self._markets[market], self.name)
            intake.arrived.set()

    async def _next(self, exchange: Any, market: str) -> list[dict[str, Any]]:
        if not self._quotes:
            trades = await exchange.watch_trades(market)
            return [{"ts": trade["timestamp"], "price": trade["price"], "id": trade["id"]} for trade in trades]
        book = await exchange.watch_order_book(market)
        bid, ask = (side[0][0] if side else None for side in (book["bids"], book["asks"]))
        return [{"ts": book["timestamp"] or exchange.milliseconds(), "bid": bid, "ask": ask}]
