"""Presets for exchanges' public websockets. Each gives either trades or quotes: mixing them adds noise."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, NoReturn

from sortedcontainers import SortedSet

from rtvol.feeds.paths import Picker
from rtvol.transport.network import Refused


class Venue(NamedTuple):
    url: str
    subscribe: Callable[[list[str], bool], dict[str, Any]]
    picker: Callable[[bool], Picker]
    confirms: str  # a pattern in its reply to a subscription that it has taken
    ping: str | None = None  # text that the venue wants when the line is quiet


_MOST_MERGED = 1000


def _complain(venue: str, message: Any) -> NoReturn:
    raise Refused(f"{venue} reports an error: {repr(message)[:300]}")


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
    return {"type": "subscribe", "product_ids": markets, "channels": ["level2_batch" if quotes else "matches"]}


class _Book:
    """The prices at which there are bids, and asks."""

    def __init__(self, snapshot: dict[str, Any]) -> None:
        self._sides = {
            side: SortedSet(float(level[0]) for level in snapshot[key])
            for side, key in (("buy", "bids"), ("sell", "asks"))
        }

    def change(self, changes: list[list[str]]) -> dict[str, float]:
        """Returns the best bid and ask."""
        for side, price, size in changes:
            (self._sides[side].add if float(size) else self._sides[side].discard)(float(price))
        return {"bid": self._sides["buy"][-1], "ask": self._sides["sell"][0]}


def _coinbase(quotes: bool) -> Picker:
    """Quotes come from the book, as the ticker channel speaks only when there is a trade."""
    books: dict[str, _Book] = {}

    def pick(message: Any) -> list[dict[str, Any]]:
        kind = message.get("type") if type(message) is dict else None
        if kind == "error":
            return _complain("coinbase", message)
        if quotes and kind in ("snapshot", "l2update"):
            with suppress(KeyError, IndexError, TypeError, ValueError):  # it is then counted as not a tick
                if kind == "l2update":
                    best = books[message["product_id"]].change(message["changes"])
                    return [{"ts": message.get("time"), "symbol": message["product_id"], **best}]
                books[message["product_id"]] = _Book(message)
        # "last_match" repeats a trade from before we connected, however old.
        if kind != ("ticker" if quotes else "match") or (quotes and str(message.get("product_id")) in books):
            return []
        tick = {"ts": message.get("time"), "symbol": message.get("product_id"), "id": message.get("trade_id")}
        sides = {"bid": message.get("best_bid"), "ask": message.get("best_ask")}
        return [tick | (sides if quotes else {"price": message.get("price")})]

    return pick


def _okx_subscribe(markets: list[str], quotes: bool) -> dict[str, Any]:
    return {"op": "subscribe", "args": [{"channel": "tickers" if quotes else "trades", "instId": m} for m in markets]}


def _unmerged(tick: dict[str, Any], count: str) -> list[dict[str, Any]]:
    """One message stands for `count` trades at one price, and bears the id of the last."""
    if not (count.isdecimal() and 1 < int(count) <= _MOST_MERGED and str(tick.get("id")).isdecimal()):
        return [tick]
    return [tick | {"id": int(tick["id"]) - back} for back in reversed(range(int(count)))]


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
        ticks = [({ours: row.get(theirs) for ours, theirs in fields.items()}, row) for row in rows if type(row) is dict]
        return [one for tick, row in ticks for one in _unmerged(tick, str(row.get("count")))]

    return pick


_BINANCE_TOOK = r'"result"\s*:\s*null'
VENUES = {
    "binance": Venue("wss://stream.binance.com:9443/stream", _binance_subscribe, _binance, _BINANCE_TOOK),
    "binance-usdm": Venue("wss://fstream.binance.com/public/stream", _binance_subscribe, _binance, _BINANCE_TOOK),
    "coinbase": Venue(
        "wss://ws-feed.exchange.coinbase.com", _coinbase_subscribe, _coinbase, r'"subscriptions".*"name"'
    ),
    "okx": Venue("wss://ws.okx.com/ws/v5/public", _okx_subscribe, _okx, r'"event"\s*:\s*"subscribe"', "ping"),
}
