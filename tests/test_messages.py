"""The tick decoder and time stamps."""

import json
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtvol.base import limits
from rtvol.feeds.paths import Decoder, by_paths
from rtvol.feeds.venues import VENUES
from rtvol.ticks.messages import Collector
from rtvol.ticks.stamps import StampReader
from tests.support.made import START, at


def decoded(payload, **stamps):
    collector = Collector(StampReader(**stamps))
    collector.add_payload(payload if isinstance(payload, bytes | str) else json.dumps(payload), "A", "test")
    return collector.take()


@pytest.mark.parametrize(
    "stamp, nanos",
    [
        ('"2026-03-02T14:30:00.123456789Z"', 123_456_789),
        ('"2026-03-02 09:30:00.5-05:00"', 500_000_000),
        ('"2026-03-02T14:30:00"', 0),
        ("1772461800", 0),
        ("1772461800123", 123_000_000),
        ('"1772461800123456"', 123_456_000),
        ("1772461800000000099", 99),
        ("1772461800.123456789", 123_456_789),
        ("1772461800123.000099", 123_000_099),
        ("1.7724618001e9", 100_000_000),
        ("20260302143000123", 123_000_000),
    ],
)
def test_stamps_keep_every_digit(stamp, nanos):
    assert decoded(f'{{"ts": {stamp}, "price": 1}}').rows["ts"].tolist() == [START + nanos]


def test_milliseconds_then_microseconds_are_a_millisecond_apart():
    rows = decoded([{"ts": 1735689599999, "price": 1}, {"ts": 1735689600000000, "price": 1}]).rows
    assert np.diff(rows["ts"]).tolist() == [10**6]


def test_the_unit_and_the_zone_can_be_given(caplog):
    assert decoded({"ts": 5000, "price": 1}, unit="ms").rows["ts"] == 5 * 10**9
    assert decoded({"ts": "2026-03-02 09:30", "price": 1}, tz="America/New_York").rows["ts"] == START
    assert not caplog.text
    decoded([{"ts": "2026-03-02 09:30", "price": 1}] * 3)
    assert caplog.text.count("read as UTC") == 1


def test_the_hour_that_autumn_repeats_is_told_by_order():
    stamps = StampReader("America/New_York")
    found = [stamps.instant(f"2026-11-01 01:{minute}") for minute in ("10", "50", "05")]
    assert found == [at(f"2026-11-01T{time}Z") for time in ("05:10", "05:50", "06:05")]


@pytest.mark.parametrize(
    "stamp", [datetime(2026, 3, 2, 14, 30, tzinfo=UTC), np.datetime64(START, "ns"), np.int64(START), Decimal(START)]
)
def test_python_stamps(stamp):
    assert StampReader("UTC").instant(stamp) == START


@pytest.mark.parametrize(
    "fields, price",
    [
        ({"price": "2.5"}, 2.5),
        ({"bid": "1", "ask": 2}, 1.5),
        ({"bid": 2, "ask": 1}, 1.5),
        ({"bid": 1, "ask": 1}, 1),
        ({"price": 9, "bid": 1, "ask": 2}, 9),
        ({"price": None, "bid": 1, "ask": 2}, 1.5),
    ],
)
def test_the_price_is_used_and_else_the_mid_even_when_crossed(fields, price):
    assert decoded({"ts": START, **fields}).rows["price"].tolist() == [price]


@pytest.mark.parametrize(
    "change, reason",
    [
        *(
            ({"price": bad}, "bad_price")
            for bad in (0, 1e308, "nan", float("nan"), float("inf"), "x", None, True, [1], 10**400)
        ),
        ({"price": None, "bid": 0, "ask": 2}, "bad_price"),
        ({"price": None, "bid": 43, "ask": 199999.99}, "stub_quote"),
        *(
            ({"ts": bad}, "bad_time")
            for bad in (None, "soon", -5, 10**30, True, {}, "2026-02-30T00:00:00Z", "03/04/2026 10:00")
        ),
        *(({"symbol": bad}, "bad_symbol") for bad in ("", "x" * 300, ["A"], "\ud800")),
    ],
)
def test_a_bad_tick_is_counted_and_its_neighbours_are_kept(change, reason):
    good = {"ts": START, "price": 1.5}
    ticks = decoded([good, good | change, good])
    assert len(ticks) == 2 and ticks.dropped == {reason: 1}


@pytest.mark.parametrize(
    "payload, reason",
    [
        (b"", "malformed"),
        (b"\xff\xfe{", "malformed"),
        (b"7", "malformed"),
        (b"[" * 100_000, "malformed"),
        (b" " * (limits.MESSAGE_BYTES + 1), "too_large"),
    ],
    ids=range(5),
)
def test_a_bad_message_is_counted(payload, reason):
    assert decoded(payload).dropped == {reason: 1}


def test_a_flood_of_symbols_cannot_crowd_out_ours(monkeypatch):
    monkeypatch.setattr(limits, "SYMBOLS", 5)
    collector = Collector(StampReader(), ["ours"])
    collector.add([{"ts": START, "price": 1, "symbol": name} for name in [*"abcdefgh", "ours"]], None, "test")
    ticks = collector.take()
    assert ticks.dropped == {"too_many_symbols": 4} and ticks.names[ticks.rows[-1]["symbol"]] == "ours"


KEYS = st.sampled_from(
    [
        "ts",
        "price",
        "bid",
        "ask",
        "id",
        "symbol",
        "data",
        "arg",
        "channel",
        "e",
        "T",
        "p",
        "s",
        "t",
        "u",
        "b",
        "a",
        "type",
        "time",
        "px",
        "instId",
    ]
)
LEAVES = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(max_size=30),
    st.text("0123456789-:.TZ e+/", max_size=32),
    st.sampled_from([START, 1.5, "trade", "match", "trades", "2026-03-02T14:30:00.1Z"]),
)
VALUES = st.recursive(
    LEAVES, lambda inner: st.lists(inner, max_size=4) | st.dictionaries(KEYS, inner, max_size=6), max_leaves=15
)
TICK_LIKE = st.fixed_dictionaries({"ts": LEAVES, "price": LEAVES}, optional={"id": VALUES, "symbol": LEAVES})
PICKERS = [
    None,
    by_paths("ts=data.*.t,price=data.*.p,symbol=arg.0"),
    *(venue.picker(quotes) for venue in VENUES.values() for quotes in (False, True)),
]


@given(st.binary(max_size=200) | (VALUES | TICK_LIKE | st.lists(TICK_LIKE)).map(json.dumps))
def test_fuzz_any_message_is_ticks_or_counted_drops(payload):
    for pick in PICKERS:
        collector = Collector(StampReader("Europe/London"))
        Decoder(pick).decode(payload, "A", collector, "test")
        ticks = collector.take()
        assert len(ticks) + ticks.dropped.total() > 0 or payload.strip() in ("[]", b"[]")
        assert ((ticks.rows["price"] != 0) & np.isfinite(ticks.rows["price"]) & (ticks.rows["ts"] > 0)).all()
