"""Presets for exchanges' public websockets. Each gives either trades or quotes: mixing them adds noise."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

from rtvol.base.errors import log
from rtvol.feeds.paths import Picker


class Venue(NamedTuple):
    url: str
    subscribe: Callable[[list[str], bool], dict[str, Any]]
    picker: Callable[[bool], Picker]
    ping: str | None = None  # text that the venue wants when the line is quiet


def _complain(venue: str, message: Any) -> list[dict[str, Any]]:
    log.warning("%s reports an error: %s", venue, repr(message)[:300])
    return []


def _binance_subscribe(markets: list[str], quotes: bool) -> dict[str, Any]:
    channels = ["trade", "bookTicker"] if quotes else ["trade"]
    return {"method": "SUBSCRIBE", "params": [f"{m.lower()}@{c}" for m in markets for c in channels], "id": 1}


def _binance(quotes: bool) -> Picker:
    """Spot quotes carry no time. They take the exchange's latest, run on by our clock for up to a minute.

    Our own wall clock would not do: a second's error would put this leg behind every other.
    """
    latest, heard = 0, 0

    def pick(message: Any) -> list[dict[str, Any]]:
        nonlocal latest, heard
        data = message.get("data", message) if type(message) is dict else None
        if type(data) is not dict:
            return []
        if "error" in data or "code" in data:
            return _complain("binance", data)
        now, stamp = time.monotonic_ns(), data.get("T")
        estimate = latest + min(now - heard, 60 * 10**9) if latest else 0
        if type(stamp) is int and stamp > 0:
            latest, heard = stamp * (10**6 if stamp < 10**14 else 1000), now
        if data.get("e") in ("trade", "aggTrade"):
            # Futures also print insurance-fund and liquidation fills, at prices that are not the market's.
            wanted = not quotes and data.get("X", "MARKET") == "MARKET"
            tick = {"ts": stamp, "symbol": data.get("s"), "price": data.get("p"), "id": data.get("t", data.get("a"))}
            return [tick] if wanted else []
        if quotes and "u" in data and type(data.get("b")) is str and (stamp or estimate):
            return [{"ts": stamp or estimate, "symbol": data.get("s"), "bid": data["b"], "ask": data.get("a")}]
        return []

    return pick


def _coinbase_subscribe(markets: list[str], quotes: bool) -> dict[str, Any]:
    return {"type": "subscribe", "product_ids": markets, "channels": ["ticker" if quotes else "matches"]}


def _coinbase(quotes: bool) -> Picker:
    def pick(message: Any) -> list[dict[str, Any]]:
        kind = message.get("type") if type(message) is dict else None
        if kind == "error":
            return _complain("coinbase", message)
        # "last_match" repeats a trade from before we connected, however old.
        if kind != ("ticker" if quotes else "match"):
            return []
        tick = {"ts": message.get("time"), "symbol": message.get("product_id"), "id": message.get("trade_id")}
        sides = {"bid": message.get("best_bid"), "ask": message.get("best_ask")}
        return [tick | (sides if quotes else {"price": message.get("price")})]

    return pick


def _okx_subscribe(markets: list[str], quotes: bool) -> dict[str, Any]:
    return {"op": "subscribe", "args": [{"channel": "tickers" if quotes else "trades", "instId": m} for m in markets]}


def _okx(quotes: bool) -> Picker:
    fields = {"bid": "bidPx", "ask": "askPx"} if quotes else {"price": "px", "id": "tradeId"}
    fields |= {"ts": "ts", "symbol": "instId"}

    def pick(message: Any) -> list[dict[str, Any]]:
        if type(message) is not dict:
            return []
        if message.get("event") == "error":
            return _complain("okx", message)
        about, rows = message.get("arg"), message.get("data")
        if (
            type(about) is not dict
            or type(rows) is not list
            or about.get("channel") != ("tickers" if quotes else "trades")
        ):
            return []
        return [{ours: row.get(theirs) for ours, theirs in fields.items()} for row in rows if type(row) is dict]

    return pick


VENUES = {
    "binance": Venue("wss://stream.binance.com:9443/stream", _binance_subscribe, _binance),
    "binance-usdm": Venue("wss://fstream.binance.com/public/stream", _binance_subscribe, _binance),
    "coinbase": Venue("wss://ws-feed.exchange.coinbase.com", _coinbase_subscribe, _coinbase),
    "okx": Venue("wss://ws.okx.com/ws/v5/public", _okx_subscribe, _okx, "ping"),
}
