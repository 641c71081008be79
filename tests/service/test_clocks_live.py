"""Faulty clocks at the wall clock's pace, through a real mosquitto."""

import time
from datetime import datetime

import pytest

import rtvol
from rtvol.base.times import SECOND
from tests.support.live import until
from tests.support.made import as_dicts, finals, nearly, pair_ticks

PAIRS = [("LATE", "H"), ("FAST", "G"), ("SOUND", "K")]


@pytest.mark.parametrize("skew", [5, pytest.param(180, marks=pytest.mark.long)])
def test_a_late_leg_a_fast_clock_and_a_wild_stamp_at_once(broker, connect, start, tmp_path, skew):
    monitor, flags = connect(broker), [word for pair in PAIRS for word in ("--pair", *pair)]
    service = start("run", "--mqtt", broker.url, *flags, "--every", "1s", "--record", tmp_path / "r")
    service.wait_for("connected")
    now = time.time_ns()
    true = [
        one for seed, pair in enumerate(PAIRS) for one in as_dicts(pair_ticks(340, 17, seed, pair, now - 3 * SECOND))
    ]
    sent = [(one["ts"] + 3 * SECOND * (one["symbol"] == "LATE"), one) for one in true]
    sent = [(due, one | {"ts": one["ts"] + skew * SECOND * (one["symbol"] == "FAST")}) for due, one in sent]
    sent = [(due, one) for due, one in sent if now < due < now + 14 * SECOND]
    sound = [one for _, one in sent if one["symbol"] not in PAIRS[1]]
    sent.append((now + 6 * SECOND, {"ts": now + 600 * SECOND, "symbol": "K", "price": 100}))
    for due, one in sorted(sent, key=lambda item: item[0]):
        time.sleep(max(due - time.time_ns(), 0) / SECOND)
        monitor.send("ticks/all", one, qos=0)
    counts = monitor.until_read(len(sent))
    assert counts["dropped"] == {"future": 1} and counts["delays_s"]["LATE"] > 2

    live = [one for one in monitor.updates if one["final"]]
    times = [datetime.fromisoformat(one["time"]).timestamp() - now / SECOND for one in live]
    assert 8 < max(times) < 14, "it keeps up, and nothing is published for a time to come"
    assert "skew" in live[-2]["caution"] and "--skew FAST=" in live[-2]["caution"]
    assert "skew" not in (live[-1]["caution"] or "")
    orderly = {(one.time, one.asset): one for one in rtvol.Engine(PAIRS[::2], every="1s").push(sound)}
    for row in (live[-1], live[-3]):
        expected = orderly[row["time"], row["asset"]].to_dict()
        assert row | {"caution": expected["caution"], "valid_until": None} == nearly(expected, 1e-8)
    until(lambda: finals(live) <= finals(rtvol.replay(tmp_path / "r", PAIRS, every="1s")), 10)
