"""The schedule, the statuses and the fields."""

import dataclasses
import math
import tracemalloc
from collections import deque

import numpy as np
import pytest

import rtvol
from rtvol import RtvolError
from rtvol.base.times import SECOND
from rtvol.config.job import job_of
from rtvol.estimators.catalog import BATCH
from rtvol.risk.pipeline import Pipeline
from rtvol.ticks.batch import Ticks
from tests.support.made import START, as_dicts, pair_ticks, run, tick
from validation.books import factor_market

PAIR = [("A", "H")]


def both(prices, hedge_prices):
    return [
        tick(i + 1, price, name)
        for i, pair in enumerate(zip(prices, hedge_prices, strict=True))
        for name, price in zip("AH", pair, strict=True)
    ]


def test_runs_from_the_first_due_time_at_or_after_the_first_tick_to_that_after_the_last():
    assert [u.time[11:] for u in run([tick(0, 1), tick(120, 1)])[0]] == ["14:30:00Z", "14:31:00Z", "14:32:00Z"]
    assert [u.time[11:] for u in run([tick(1e-9, 1), tick(60 + 1e-9, 1)])[0]] == ["14:31:00Z", "14:32:00Z"]


def test_an_update_waits_until_the_clock_has_passed_its_time_by_the_lateness():
    engine = rtvol.Engine(symbols=["A"], lateness="2s")
    assert engine.push([tick(1, 1), tick(62, 1)]) == []
    assert engine.push(tick(60, 1)) == []
    (update,) = engine.push(tick(62 + 1e-9, 1))
    assert (update.time, update.final, update.n, update.asset_age_s) == ("2026-03-02T14:31:00Z", True, 1, 0)


def test_a_window_leaves_out_its_start_and_holds_its_end():
    update = run([tick(s, 100 + s / 100) for s in (0, 30, 60, 90, 100, 120)], windows=["1m"], clean=False)[0][-1]
    assert (update.n, update.span_s) == (2, 30)


def test_the_fields_follow_their_definitions():
    ticks = pair_ticks(price=50)
    u = run(ticks, pairs=PAIR, estimators=["auto"], multipliers={"A": 2, "H": 50}, confidence=0.9)[0][-1]
    last = {t["symbol"]: t for t in as_dicts(ticks)}
    assert (u.schema, u.status, u.reason, u.window, u.estimator) == (1, "ok", None, "1h", "auto")
    assert u.asset_vol == pytest.approx(math.sqrt(u.asset_var * 365 * 86400 / u.span_s))
    assert u.hedge_ratio == u.cov / u.hedge_var and u.corr == pytest.approx(
        u.cov / math.sqrt(u.asset_var * u.hedge_var)
    )
    assert u.hedge_units == pytest.approx(u.hedge_ratio * 2 * last["A"]["price"] / (50 * last["H"]["price"]))
    assert u.hedge_age_s == pytest.approx(3600 - (last["H"]["ts"] - START) / SECOND)
    for name in ("asset_vol", "hedge_vol", "corr", "hedge_ratio"):
        assert getattr(u, f"{name}_lo") < getattr(u, name) < getattr(u, f"{name}_hi")
    assert u.jump is False and u.asset_noise > 0 and abs(u.lag_s) < 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        u.n = 0


def test_the_lag_is_in_seconds():
    assert run(pair_ticks(9000, lag=4 / 3600), pairs=PAIR, estimators=["auto"])[0][-1].lag_s == pytest.approx(4, abs=1)


@pytest.mark.parametrize("name", BATCH)
def test_a_flat_hedge_gives_null_with_a_reason(name):
    walk = 100 + np.random.default_rng(0).normal(0, 0.01, 59).cumsum()
    (u,), _ = run(both(walk, [7.0] * 59), pairs=PAIR, estimators=[name])
    assert (u.status, u.hedge_ratio, u.corr, u.hedge_units, u.hedge_ratio_lo) == ("degenerate", None, None, None, None)
    assert "H is flat" in u.reason


def test_a_negative_variance_gives_null_with_a_reason():
    bounce = [100 + 0.01 * (i % 2) for i in range(59)]
    (u,), _ = run(both(bounce, np.linspace(50, 50.1, 59)), pairs=PAIR, estimators=["tsrv:K=2"])
    assert (u.status, u.asset_var, u.asset_vol, u.corr) == ("degenerate", None, None, None)
    assert "of A is negative" in u.reason and u.hedge_vol > 0


@pytest.mark.parametrize("name", BATCH)
def test_too_few_returns_give_null_with_a_reason(name):
    (u,), _ = run(both([100, 100.1], [50, 50.1]), pairs=PAIR, estimators=[name])
    assert (u.status, u.n, u.asset_var, u.cov, u.hedge_ratio) == ("warming_up", 1, None, None, None)
    assert "too few returns" in u.reason


@pytest.mark.parametrize("seed", range(12))
def test_no_field_is_ever_nan(seed):
    rng = np.random.default_rng(seed)
    prices = np.exp(np.round(rng.standard_t(1.5, (2, 150)).cumsum(axis=1).clip(-600, 600) * rng.choice([1, 1e-2]), 1))
    prices[1] = prices[seed % 2] if seed % 3 else 1 / prices[0]
    updates, _ = run(
        both(*prices), pairs=PAIR, symbols=["A"], windows=["45s"], every="7s", estimators=BATCH, clean=False
    )
    for update in updates:
        assert all(math.isfinite(value) for value in update.to_dict().values() if isinstance(value, float))
        assert (update.status == "ok") == (update.reason is None)


def test_a_leg_that_stops_is_stale_and_keeps_its_numbers_while_it_can():
    ticks = [t for t in as_dicts(pair_ticks()) if t["symbol"] == "H" or t["ts"] < START + 1200 * SECOND]
    updates = {u.time[11:16]: u for u in run(ticks, pairs=PAIR, windows=["10m"], estimators=["auto"])[0]}
    assert [updates[time].status for time in ("14:50", "14:52", "15:10")] == ["ok", "stale", "stale"]
    assert updates["14:52"].hedge_ratio > 0 and updates["15:10"].hedge_ratio is None
    assert 120 < updates["14:52"].asset_age_s < 130 and "no tick from A for 12" in updates["14:52"].reason


@pytest.mark.parametrize("symbols", [[0, 1], [1, 1]], ids=["both legs", "one leg stopped"])
def test_memory_is_flat(symbols):
    engine, sizes = rtvol.Engine(PAIR, windows=["1m"], every="10s", estimators=["auto", "siml", "hy"]), []
    engine.push(pair_ticks(start=START - 3600 * SECOND))
    prices = 100 + np.random.default_rng(0).normal(0, 0.001, 50_000)
    tracemalloc.start()
    for part in range(20):
        ticks = Ticks.of(
            START + (part * 50_000 + np.arange(50_000)) * 10**6 * 5, np.tile(symbols, 25_000), prices, ["A", "H"]
        )
        ticks.rows["id"] = ticks.rows["ts"]
        engine.push(ticks)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert max(sizes[10:]) < max(sizes[:4]) + 500_000


def test_a_weekend_is_noticed_and_does_not_flood_the_output(caplog):
    updates, counts = run([tick(s, 100) for s in (1, 2, 172_801, 172_802)])
    assert len(updates) == 121 and updates[-1].time == "2026-03-04T14:31:00Z" and counts.used == 4
    assert "no ticks for 48.0 hours" in caplog.text


@pytest.mark.parametrize(
    "options, words",
    [
        ({"pairs": ["AH"]}, "each pair is two symbols"),
        ({"pairs": [("A", "A")]}, "one symbol twice"),
        ({"pairs": []}, "say what to estimate"),
        ({"pairs": [("A", "x" * 300)]}, "1 to 256 characters"),
        ({"windows": ["1 fortnight"]}, "not a duration"),
        ({"windows": ["400d"]}, "limit of 366 days"),
        ({"every": "0s"}, "longer than zero"),
        ({"estimators": ["smil"]}, "did you mean 'siml'"),
        ({"estimators": ["siml:M=4"]}, "m, alpha"),
        ({"estimators": ["kernel:H=-1"]}, "whole number"),
        ({"confidence": 95}, "--confidence"),
        ({"sample": "1us"}, "points in a window"),
        ({"rolls": {"X": "2026-01-01"}}, "symbol in --roll"),
        ({"window": "1h"}, "did you mean 'windows'"),
    ],
)
def test_bad_settings_are_refused(options, words):
    with pytest.raises(RtvolError, match=words):
        rtvol.Engine(**{"pairs": PAIR, **options})


def test_the_number_of_threads_changes_no_digit(monkeypatch):
    ticks = factor_market(np.random.default_rng(0), np.full((1100, 1), 0.2), np.full(1100, 0.2), np.full(1100, 3), 240)
    book, found = {"positions": dict.fromkeys(ticks.names[:70], 1)}, []
    for count in (1, 2):
        monkeypatch.setattr("rtvol.base.threads.thread_count", lambda count=count: count)
        engine = rtvol.Engine([("*", "S0")], portfolio=book)
        found.append((engine.push(ticks) + engine.flush(), engine.events))
    assert found[0] == found[1] and found[0][0][-1].status == found[0][1][-1]["status"] == "ok"
    (table,) = deque(Pipeline(job_of({"symbols": ["*"]})).tables(ticks[:30_000]), maxlen=1)
    assert sum(table.in_batches(), []) == table.rows and table.words
