"""Halts, lone jumps, thin legs, coarse ticks and prices below zero."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import rtvol
from rtvol.base.times import HOUR, MINUTE, SECOND
from rtvol.ticks.batch import Ticks
from tests.support.made import NEW_YORK, START, as_dicts, nearly, needs_data, pair_ticks, run, tick
from validation import disturbed
from validation.runner import DATA

PAIR = {"pairs": [("A", "H")], "estimators": ["auto", "rv"], "windows": ["1h", "next:1h"], "every": "10m"}


def changed(jumps, halt=0, seed=0):
    """Three hours, with these jumps half an hour before the end, and the asset halted for `halt` before that."""
    ticks = pair_ticks(12_000, 3 * 3600, seed, variance=3e-5, hedge_ratio=0.6, corr=0.7)
    since, leg = ticks.rows["ts"] - START - 150 * MINUTE, ticks.rows["symbol"]
    ticks.rows["price"] *= 1 + np.array(jumps)[leg] * (since > 0)
    return run(ticks[~((leg == 0) & (-halt < since) & (since <= 0))], **PAIR)[0][-3:]


@pytest.mark.parametrize("jumps, halt", [([-0.08, 0], 20 * MINUTE), ([-0.08, 0], 0), ([0, 0.05], 0)])
def test_a_jump_in_one_leg_leaves_the_ratio_alone(jumps, halt):
    (auto, plain, ahead), (calm, _, calm_ahead) = changed(jumps, halt), changed([0, 0])
    assert auto.hedge_ratio == pytest.approx(calm.hedge_ratio, abs=0.2) and auto.jump and auto.status == "ok"
    assert (
        ahead.hedge_ratio == pytest.approx(calm_ahead.hedge_ratio, abs=0.05)
        and ahead.asset_vol < 1.5 * calm_ahead.asset_vol
    )
    assert plain.caution and auto.caution and calm.caution is None


def altered(change, **options):
    """The last updates of three hours, once `change(rows, minutes)` has had the ticks. It may return those to drop."""
    ticks = pair_ticks(12_000, 3 * 3600, variance=3e-5, hedge_ratio=0.6, corr=0.7, tick=0.01)
    dropped = change(ticks.rows, (ticks.rows["ts"] - START) / MINUTE)
    return run(ticks if dropped is None else ticks[~dropped], **PAIR | options)[0][-3:]


@pytest.mark.parametrize("leg", [0, 1])
@pytest.mark.parametrize("start, stop, news", [(135, 165, 0.92), (135, 165, 1), (155, 181, 1), (100, 145, 0.92)])
def test_a_halt_in_which_the_last_price_is_sent_again_is_still_a_halt(leg, start, stop, news):
    def halt(rows, minutes):
        own = rows["symbol"] == leg
        rows["price"][own & (minutes > stop)] *= news
        return own & (start < minutes) & (minutes <= stop)

    def freeze(rows, minutes):
        rows["price"][halt(rows, minutes)] = rows["price"][(rows["symbol"] == leg) & (minutes <= start)][-1]

    (auto, plain, ahead), (halted, _, halted_ahead) = altered(freeze), altered(halt)
    for name in ("hedge_ratio", "hedge_ratio_lo", "asset_vol", "hedge_vol"):
        assert getattr(auto, name) == pytest.approx(getattr(halted, name), rel=0.05)
    assert ahead.hedge_ratio == pytest.approx(halted_ahead.hedge_ratio, abs=0.05)
    assert [ahead.asset_vol, ahead.hedge_vol] == pytest.approx(
        [halted_ahead.asset_vol, halted_ahead.hedge_vol], rel=0.2
    )
    for update in (auto, plain, ahead) if stop > 180 else (auto, plain):
        assert f"the price of {'AH'[leg]} is unchanged" in update.caution


def test_estimate_knows_a_frozen_price_too():
    ticks = pair_ticks(6000, 3600, hedge_ratio=0.6, corr=0.7)
    frozen = (ticks.rows["symbol"] == 0) & (abs(ticks.rows["ts"] - START - 30 * MINUTE) < 15 * MINUTE)
    ticks.rows["price"][frozen] = ticks.rows["price"][frozen][0]
    (found,) = rtvol.estimate(pl.DataFrame(as_dicts(ticks)), [("A", "H")])
    assert found.hedge_ratio_lo < 0.6 < found.hedge_ratio_hi and "A is unchanged for 29 minutes" in found.caution


def test_a_quote_that_bounces_and_rests_on_a_coarse_grid_is_not_frozen():
    bouncing = [tick(s, 2 + (s % 1200 < 300) * (s % 2) / 100) for s in range(1, 7201)]
    updates = run(bouncing, estimators=["auto"], windows=["1h", "next:1h"], every="5m")[0]
    assert not [one.caution for one in updates if one.window == "1h" and "unchanged" in (one.caution or "")]


@pytest.mark.parametrize("leg", [0, 1])
@pytest.mark.parametrize("seconds", [10, 30, 120, 600])
def test_a_jump_in_one_leg_that_is_undone_leaves_the_ratio_alone(leg, seconds):
    def crash(rows, minutes):
        rows["price"][(rows["symbol"] == leg) & (minutes > 150) & (minutes < 150 + seconds / 60)] *= 0.97

    (auto, plain, _), calm = altered(crash), altered(lambda *_: None)[0]
    assert auto.hedge_ratio == pytest.approx(calm.hedge_ratio, abs=0.05)
    assert "jumped alone" in auto.caution and "jumped alone" in plain.caution


def test_brief_halts_one_after_another():
    def halts(rows, minutes):
        own = rows["symbol"] == 0
        for start, move in ((140, 0.9), (147, 0.9), (154, 1.1)):
            rows["price"][own & (minutes > start)] *= move
        return own & (minutes > 140) & (minutes < 161) & (minutes % 7 < 5)

    auto, calm = altered(halts)[0], altered(lambda *_: None)[0]
    assert auto.hedge_ratio == pytest.approx(calm.hedge_ratio, abs=0.1) and auto.jump and auto.caution


def test_a_crash_in_both_legs_counts_though_one_is_late():
    def crash(rows, minutes):
        for leg, (late, move) in enumerate([(0.3, 0.94), (0, 0.97)]):
            rows["price"][(rows["symbol"] == leg) & (abs(minutes - late - 150) < 3)] *= move

    auto = altered(crash)[0]
    assert auto.hedge_ratio > 1.5 and auto.caution is None


def test_a_jump_in_both_legs_counts():
    auto = changed([-0.08, -0.04])[0]
    assert auto.hedge_ratio == pytest.approx(2, abs=0.1) and auto.jump


@pytest.mark.parametrize("case", list(disturbed.CASES)[::2])
def test_the_interval_covers_or_there_is_a_caution(case):
    ratio, _, _, _, _, either = disturbed.scores(case, 40)
    assert ratio == pytest.approx(1, abs=0.15) and either >= 0.85


def test_a_window_that_is_nearly_empty_and_a_night_with_no_hours():
    day = pair_ticks(3000, 3600)
    updates = run(day, pairs=[("A", "H")], estimators=["auto"])[0]
    assert "nearly empty" in updates[1].caution and updates[-1].caution is None
    both = [day, pair_ticks(3000, 3600, 1, start=START + 24 * HOUR)]
    assert "--hours" in run(*both, pairs=[("A", "H")], windows=["2d"], every="1h")[0][-1].caution


def test_what_no_market_could_give():
    wild = [tick(s, 100 * 1.5 ** (s % 2) + s % 7 / 100) for s in range(1, 2000)]
    caution = run(wild, clean=False)[0][-1].caution
    assert "no market is this volatile" in caution and "leaping between two prices" in caution


def test_differences_do_not_depend_on_the_level():
    ticks, book = pair_ticks(6000, 7200, variance=1e-3), {"positions": {"A": 10}, "hedge": "H"}
    found = []
    for shift in (0, -100):
        engine = rtvol.Engine(**PAIR, returns="diff", portfolio=book, multipliers={"A": 50})
        update = engine.push(Ticks.of(ticks.rows["ts"], ticks.rows["symbol"], ticks.rows["price"] + shift, ticks.names))
        found.append([replace(one, asset_price=0, hedge_price=0).to_dict() for one in update[-3:]])
        found[-1].append({name: engine.events[-1][name] for name in ("vol", "var", "hedged_var", "hedge_contracts")})
        assert not engine.counts.dropped
    assert found[1] == [nearly(row, 1e-6) for row in found[0]]
    assert found[0][0]["hedge_units"] == pytest.approx(50, rel=0.1) and found[0][3]["hedge_contracts"] == pytest.approx(
        -500, rel=0.1
    )


def test_hy_covers_each_legs_own_span():
    ticks = pair_ticks(6000, 3600, noise=0)
    late = ticks[(ticks.rows["symbol"] == 1) | (ticks.rows["ts"] > START + 3300 * SECOND)]
    pair, alone = run(late, pairs=[("A", "H")], symbols=["H"], estimators=["hy"], every="1h")[0][-2:]
    assert pair.hedge_vol == pytest.approx(alone.asset_vol, rel=0.01) and "much less of the window" in pair.caution


def test_ticks_in_order_never_look_skewed_however_they_pause():
    """After each pause the asset trades alone for a while, as at an open."""
    ticks = pair_ticks(20_000, 3600)
    second = (ticks.rows["ts"] - START) // SECOND % 100
    updates = run(ticks[(second >= 45) | ((second >= 30) & (ticks.rows["symbol"] == 0))], **PAIR | {"every": "5s"})[0]
    assert not [one.caution for one in updates if "skew" in (one.caution or "")]


@needs_data
def test_sound_real_markets_seldom_get_a_caution():
    path = DATA / "pairs" / "us_equities.parquet"
    frame = rtvol.replay(path, [("IBM", "SPY"), ("AIG", "SPY")], **NEW_YORK).to_polars()
    assert frame["caution"].is_not_null().mean() < 0.05
