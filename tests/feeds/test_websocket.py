"""Against local servers. No exchange is contacted."""

import asyncio
import gzip
import json
from collections import Counter
from contextlib import asynccontextmanager

import pytest
from websockets.asyncio.server import serve

import rtvol
from rtvol import RtvolError
from rtvol.config.feeds import Access, feed_spec, from_flags
from rtvol.feeds.intake import Intake
from rtvol.feeds.registry import make_feed
from rtvol.feeds.venues import VENUES
from rtvol.ticks.stamps import StampReader
from rtvol.transport.network import cancel
from tests.support.live import free_port
from tests.support.made import START, as_dicts, as_rows, at, finals, needs_data, pair_ticks, run
from validation.runner import DATA


@asynccontextmanager
async def server(*sessions, pause=0):
    """Plays one list of messages to each connection, after its first message. All but the last then hang up."""
    heard, left = [], list(sessions)

    async def play(socket):
        heard.append(await socket.recv())
        for message in left.pop(0):
            await socket.send(message if isinstance(message, str) else json.dumps(message))
            await asyncio.sleep(pause)
        if not left:
            await socket.wait_closed()

    async with serve(play, "127.0.0.1", 0) as running:
        yield f"ws://127.0.0.1:{running.sockets[0].getsockname()[1]}", heard


async def gathered(spec, total):
    """What the feed delivers, once it has accounted for `total` ticks and other messages."""
    intake, rows, dropped = Intake(StampReader(), ()), [], Counter()
    task = asyncio.ensure_future(make_feed(feed_spec(spec)).run(intake))
    try:
        async with asyncio.timeout(60):
            while len(rows) + dropped.total() < total and not task.done():
                await asyncio.sleep(0.01)
                ticks = intake.take()[0]
                rows += as_rows(ticks)
                dropped += ticks.dropped
        assert not task.done(), task.exception()
    finally:
        await cancel(task)
    return rows, dropped


def recorded(name):
    path = DATA / "websocket" / name
    if name.endswith(".gz"):
        return [line.split(" ", 1)[1] for line in gzip.decompress(path.read_bytes()).decode().splitlines() if line]
    return [line.split(": ", 1)[1] for line in path.read_text().splitlines() if line[:1].isdigit()]


def binance_trades(messages):
    data = [json.loads(message)["data"] for message in messages]
    return [(d["T"] * 10**6, float(d["p"])) for d in data if d.get("e") == "trade" and d.get("X", "MARKET") == "MARKET"]


@needs_data
@pytest.mark.parametrize("venue, name", [("binance", "binance_spot"), ("binance-usdm", "binance_usdm")])
async def test_binance_trades(venue, name):
    messages = recorded(f"{name}_btcusdt_20240808.txt.gz")[:8000]
    async with server(messages) as (url, heard):
        rows, dropped = await gathered(from_flags([f"BTC={venue}:btcusdt"])[0] | {"url": url}, len(messages))
    assert json.loads(heard[0])["params"] == ["btcusdt@trade"] and set(dropped) == {"not_a_tick"}
    assert rows == [(ts, "BTC", price) for ts, price in binance_trades(messages)] != []


@needs_data
async def test_binance_spot_quotes_take_the_exchanges_clock():
    messages = recorded("binance_spot_btcusdt_20240808.txt.gz")[:4000]
    async with server(messages) as (url, _):
        rows, _ = await gathered(
            {"venue": "binance", "markets": ["BTCUSDT"], "quotes": True, "url": url}, len(messages)
        )
    trades = binance_trades(messages)
    assert len(rows) > 1000 and rows[0][2] == pytest.approx(61837.635, rel=1e-12)
    assert trades[0][0] <= rows[0][0] and rows[-1][0] < trades[-1][0] + 60 * 10**9


@needs_data
async def test_coinbase_trades():
    messages = recorded("coinbase_exchange_2021.txt")
    async with server(messages) as (url, _):
        rows, _ = await gathered({"venue": "coinbase", "markets": ["SKL-USD"], "url": url}, len(messages))
    matches = [m for m in map(json.loads, messages) if m["type"] == "match"]
    assert rows == [(at(m["time"]), m["product_id"], float(m["price"])) for m in matches] != []


async def test_coinbase_quotes_move_with_the_book_though_nothing_trades():
    book = {"type": "snapshot", "bids": [["99", "1"], ["98", "1"]], "asks": [["101", "1"], ["104", "1"]]}
    changes = [[["buy", "100", "2"]], [["sell", "101", "0"]], [["buy", "100", "0.0"], ["buy", "99", "0"]]]
    news = [{"type": "l2update", "time": f"2026-03-02T14:30:0{s}Z", "changes": one} for s, one in enumerate(changes)]
    messages = [json.dumps(message | {"product_id": "X"}) for message in [book, *news]]
    async with server(messages) as (url, heard):
        rows, _ = await gathered({"venue": "coinbase", "markets": ["X"], "quotes": True, "url": url}, len(messages))
    assert rows == [(START + s * 10**9, "X", mid) for s, mid in enumerate([100.5, 102, 101])]
    assert json.loads(heard[0]) == {"type": "subscribe", "product_ids": ["X"], "channels": ["level2_batch"]}


@needs_data
async def test_okx_by_preset_by_field_paths_and_through_ccxt():
    ccxt = pytest.importorskip("ccxt.pro")
    messages = [m for m in map(json.loads, recorded("okx_v5_2022.txt")) if m["arg"]["instId"] == "BTC-USDT"]
    trades = [m for m in messages if m["arg"]["channel"] == "trades" and "data" in m]
    expected = [(int(t["ts"]) * 10**6, "X", float(t["px"])) for m in trades for t in m["data"]]
    total = len(expected) + len(messages) - len(trades)
    by_paths = {"fields": "ts=data.*.ts,symbol=arg.instId,price=data.*.px,id=data.*.tradeId", "subscribe": {"op": "x"}}
    for spec in ({"venue": "okx"}, by_paths):
        async with server(messages) as (url, _):
            assert (await gathered(spec | {"url": url, "names": {"BTC-USDT": "X"}}, total))[0] == expected != []

    burst = [{"arg": trades[0]["arg"], "data": [trades[0]["data"][0] | {"tradeId": str(i)} for i in range(3000)]}]
    async with server(trades + burst) as (url, _):
        exchange = ccxt.okx()
        market = {"id": "BTC-USDT", "symbol": "BTC/USDT", "base": "BTC", "quote": "USDT", "type": "spot", "spot": True}
        exchange.set_markets([exchange.safe_market_structure(market)])
        rows, _ = await gathered({"venue": exchange, "url": url, "names": {"BTC/USDT": "X"}}, len(expected) + 3000)
    assert len(exchange.trades["BTC/USDT"]) == 0, "what has been taken is not kept"
    assert Counter(rows) == Counter(expected + expected[:1] * 3000)


async def test_reconnects_subscribes_again_and_survives_nonsense(monkeypatch):
    monkeypatch.setenv("KEY", "sesame")
    first, second = [{"ts": START, "price": 1}, "{oops"], [{"ts": START + 1, "price": 2}]
    async with server(first, second) as (url, heard):
        rows, dropped = await gathered({"url": url, "subscribe": {"key": "${KEY}"}, "symbol": "X"}, 3)
    assert [row[2] for row in rows] == [1, 2] and dropped == {"malformed": 1} and heard == ['{"key":"sesame"}'] * 2


async def test_the_legs_of_a_pair_may_come_from_different_feeds():
    ticks, options = (
        as_dicts(pair_ticks(500, 600)),
        {"pairs": [("A", "H")], "estimators": ["auto"], "lateness": "20m"},
    )
    ticks += [{"ts": START + seconds * 10**9, "symbol": "H", "price": 100.0} for seconds in (1200, 1790)]
    asset = [{"t": t["ts"], "p": t["price"]} for t in ticks if t["symbol"] == "A"]
    expected = run(ticks, **options)[0][:9]
    async with (
        server(asset) as (one, _),
        server([[t for t in ticks[:-1] if t["symbol"] == "H"], *["0"] * 9, ticks[-1]], pause=0.2) as (other, _),
    ):
        feeds = [
            {"url": one, "subscribe": "go", "fields": "ts=t,price=p", "symbol": "A"},
            {"url": other, "subscribe": "go"},
        ]
        found = []
        async for update in rtvol.stream(feeds, **options):
            found += [update] * update.final
            if len(found) == 9:
                break
    assert finals(found) == finals(expected)


async def test_a_key_in_the_url_is_never_shown(caplog):
    feed = make_feed(feed_spec(f"ws://127.0.0.1:{free_port()}/stream?key=sesame", Access(patience_s=0.3)))
    with pytest.raises(RtvolError, match="cannot reach ws://127.0.0.1") as caught:
        await feed.run(Intake(StampReader(), ()))
    assert "sesame" not in caplog.text + str(caught.value)


@pytest.mark.parametrize(
    "spec, words",
    [
        ({"venue": "binanse", "markets": "X"}, "did you mean 'binance'"),
        ({"venue": "okx"}, "needs markets"),
        ({"url": "http://127.0.0.1"}, "should look like"),
        ({"url": "ws://127.0.0.1", "fields": "ts=t"}, "needs a price"),
        ({"url": "ws://127.0.0.1", "feilds": ""}, "did you mean 'fields'"),
        ({"url": "mqtt://127.0.0.1", "topics": "a/#/b"}, "topic filter"),
        ({"venue": "ccxt.nowhere", "markets": "X"}, "ccxt"),
    ],
)
def test_bad_feeds_are_refused_before_connecting(spec, words):
    with pytest.raises(RtvolError, match=words):
        make_feed(feed_spec(spec))


@pytest.mark.parametrize(
    "spec, replies, words",
    [
        (
            {"venue": "okx", "markets": ["X"]},
            [{"event": "error", "msg": "no such channel"}],
            "refused.*no such channel",
        ),
        ({"subscribe": "${KEY}"}, [{"error": "the key sesame is bad"}], "refused.*the key ... is bad"),
        ({"subscribe": "x"}, [{"status": "denied"}], "not taken.*denied"),
        ({"subscribe": "x"}, [], "not been answered"),
    ],
)
@pytest.mark.parametrize("hangs_up", [False, True])
async def test_a_refused_subscription_is_not_connected_and_the_timeout_holds(
    monkeypatch, spec, replies, words, hangs_up
):
    monkeypatch.setenv("KEY", "sesame")

    async def refuse(socket):
        await socket.recv()
        for reply in replies:
            await socket.send(json.dumps(reply))
        if not (hangs_up and replies):
            await socket.wait_closed()

    async with serve(refuse, "127.0.0.1", 0) as running:
        url = f"ws://127.0.0.1:{running.sockets[0].getsockname()[1]}"
        feed = make_feed(feed_spec(spec | {"url": url, "fields": "ts=t,price=p"}, Access(patience_s=0.5)))
        task = asyncio.ensure_future(feed.run(Intake(StampReader(), ())))
        while not (await asyncio.wait([task], timeout=0.01))[0]:
            assert not feed.connected
        with pytest.raises(RtvolError, match=words):
            task.result()


async def test_one_okx_message_covers_several_ids():
    trades = [
        {"instId": "A", "tradeId": str(last), "count": str(count), "px": "1", "ts": START // 10**6 + last}
        for last, count in [(1, 1), (2, 1), (7, 5), (8, 1)]
    ]
    pick = VENUES["okx"].picker(False)
    counts = run(pick({"arg": {"channel": "trades"}, "data": trades}))[1]
    assert (counts.used, counts.id_gaps) == (4, 0)
