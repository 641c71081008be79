import tracemalloc

import numpy as np
import pytest
from scipy import stats

import rtvol
from rtvol import RtvolError
from rtvol.base.times import MINUTE, SECOND, iso
from rtvol.config.horizons import horizon_of
from rtvol.config.settings import settings_of
from rtvol.forecast.horizon import plan
from rtvol.forecast.tails import tail_factors
from rtvol.ticks.batch import Ticks
from tests.support.made import NEW_YORK, START, at, needs_data, pair_ticks, run, sessions
from validation import forecasts

AHEAD = {"pairs": [("A", "H")], "windows": ["next:1h"], "every": "30m"}


def by_clock(updates, clock):
    return [update for update in updates if update.time[11:16] == clock]


def test_it_learns_the_time_of_day_and_the_closes():
    shape = 1 + 8 * (np.abs(np.arange(390) - 210) < 30)  # a busy hour from 12:30, which no prior expects
    updates = run(sessions(30, shape, gap=0.5), **AHEAD | {"windows": ["next:1h", "next:1d"]}, **NEW_YORK)[0]
    hours, days = (
        [u for u in updates if u.window == window and u.time > "2026-01-26"] for window in ("next:1h", "next:1d")
    )
    busy, calm = (np.mean([u.hedge_var for u in by_clock(hours, clock)]) for clock in ("17:30", "19:30"))
    assert busy > 3 * calm and calm == pytest.approx(60e-8, rel=0.35)
    assert np.mean([u.hedge_var for u in days]) == pytest.approx(1.5 * shape.sum() * 1e-8, rel=0.2)
    opening = by_clock(hours, "15:00")[-1]
    assert opening.status == "ok" and opening.caution is None and opening.hedge_ratio == pytest.approx(0.5, abs=0.1)
    assert (
        opening.hedge_vol**2 == pytest.approx(opening.hedge_var * 252 * 6.5)
        and opening.cov == opening.hedge_ratio * opening.hedge_var
    )


@pytest.mark.parametrize("ratio", [-0.5, 0.3, 2.0])
def test_noise_and_lag_do_not_mislead_it_and_it_does_not_lean_toward_one(ratio):
    ticks = pair_ticks(40_000, 8 * 3600, hedge_ratio=ratio, corr=0.9, noise=1e-4, lag=2 / (8 * 3600))
    update = run(ticks, **AHEAD)[0][-1]
    assert update.hedge_ratio == pytest.approx(ratio, rel=0.1) and update.hedge_var == pytest.approx(1e-5 / 8, rel=0.25)
    assert abs(update.corr) == pytest.approx(0.9, abs=0.05) and update.hedge_ratio_lo < ratio < update.hedge_ratio_hi


def test_with_little_history_it_answers_more_widely_and_says_so():
    updates = run(pair_ticks(60_000, 30 * 3600), **AHEAD | {"every": "5m"})[0]
    young, old = (u.asset_vol_hi / u.asset_vol_lo for u in (updates[1], updates[-1]))
    assert (
        updates[1].status == "ok"
        and "--warm-start" in updates[1].caution
        and updates[-1].caution is None
        and young > 2 * old**0.5
    )


def test_it_never_looks_ahead_and_batches_restarts_and_neighbours_change_nothing(tmp_path):
    ticks, options = sessions(4), AHEAD | {"windows": ["next:1h", "next:close", "now"]} | NEW_YORK
    whole = run(ticks, **options)[0]
    cut, found = len(ticks) // 2 + 1, []
    early = run(ticks[:cut], **options)[0][:-3]
    assert early == whole[: len(early)] != []
    for part in np.array_split(ticks.rows, 7):
        with rtvol.Engine(**options, state=tmp_path) as engine:
            found += engine.push(Ticks(part, ticks.names))
    assert found == whole[:-3]
    assert [u for u in run(ticks, **options, symbols=["H"], estimators=["siml"])[0] if u.hedge] == whole


def test_a_warm_start_fills_the_memory():
    ticks, options = sessions(4), AHEAD | NEW_YORK
    past = {
        "ts": ticks.rows["ts"][:-600],
        "symbol": np.array(["A", "H"])[ticks.rows["symbol"][:-600]],
        "price": ticks.rows["price"][:-600],
    }
    warm = run(ticks[-600:], **options, warm_start=past)[0]
    assert warm == run(ticks, **options)[0][-len(warm) :] and warm[0].caution is None


def test_memory_is_flat_over_a_year():
    engine, sizes, ticks = rtvol.Engine(**AHEAD | {"every": "1d"}, **NEW_YORK), [], sessions(260)
    tracemalloc.start()
    for part in np.array_split(ticks.rows, 52):
        engine.push(Ticks(part, ticks.names))
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert max(sizes[26:]) < max(sizes[4:26]) + 100_000


@pytest.mark.parametrize(
    "time, horizon, minutes, closes, end",
    [
        ("2026-03-02T15:00", "1h", 60, 0, "2026-03-02T16:00"),
        ("2026-03-02T20:30", "1h", 60, 1, "2026-03-03T15:00"),
        ("2026-03-02T20:30", "close", 30, 0, "2026-03-02T21:00"),
        ("2026-03-06T15:00", "1d", 390, 1, "2026-03-09T14:00"),
        ("2026-03-02T23:00", "1d", 390, 1, "2026-03-03T21:00"),
        ("2026-03-02T15:00", "13h", 780, 2, "2026-03-04T15:00"),
    ],
)
def test_what_a_horizon_spans(time, horizon, minutes, closes, end):
    found = plan(settings_of(NEW_YORK).hours, at(time + "Z"), horizon_of(horizon, ""))
    assert (found.span, found.closes, iso(found.end)[:16]) == (minutes * MINUTE, closes, end)


@pytest.mark.parametrize("confidence", [0.95, 0.99, 0.999])
def test_the_tails_are_students(confidence):
    unit = stats.t(5, scale=0.6**0.5)
    assert tail_factors(confidence) == pytest.approx(
        (var := unit.ppf(confidence), unit.expect(lb=var, conditional=True))
    )


@pytest.mark.parametrize(
    "window, words",
    [("next:", "not a duration"), ("next:1.5d", "whole sessions"), ("1ns", "too short"), ("1M", "months or minutes")],
)
def test_windows_that_are_mistakes(window, words):
    with pytest.raises(RtvolError, match=words):
        rtvol.Engine(symbols=["A"], windows=[window])


def test_now_follows_volatility_as_well_as_the_best_window():
    ours, *trailing = forecasts.spot_errors(6, 0.5, days=11)
    assert ours < 1.1 * min(trailing)


@needs_data
def test_on_the_stock_indices():
    ours, recipe, _, _, covers = forecasts.variance_scores("sp_nq", peers=False).mean(axis=0)
    assert ours < 1.05 * recipe and 0.9 < covers < 0.98


def followed(change, step=1, hours=24):
    """The last `next:1h` of a pair with a ratio of 1 and a correlation of 0.9, once `change` has had its prices."""
    rng, count = np.random.default_rng(0), hours * 3600 // step
    hedge, own = rng.normal(0, 1e-4 * step**0.5, (2, count)).cumsum(axis=1)
    prices = np.column_stack([change(100 * np.exp(hedge + own / 2), rng), 100 * np.exp(hedge)])
    times = START + step * SECOND * np.arange(1, count + 1)
    ticks = Ticks.of(times.repeat(2), np.arange(2 * count) % 2, prices.ravel(), ["A", "H"])
    return run(ticks, pairs=[("A", "H")], windows=["next:1h"], every="1h")[0][-1]


@pytest.mark.parametrize("step, wait", [(1, 30), (1, 100), (1, 300), (60, 200)])
def test_a_last_price_that_is_sent_again_does_not_lower_the_ratio(step, wait):
    def repeated(prices, rng):
        return prices[np.maximum.accumulate(np.arange(len(prices)) * (rng.random(len(prices)) < step / wait))]

    assert followed(repeated, step).hedge_ratio == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("lag", [20, 45])
def test_a_leg_that_follows_slowly_is_waited_for(lag):
    assert followed(lambda prices, _: np.append(np.full(lag, 100), prices[:-lag])).hedge_ratio > 0.85


@pytest.mark.parametrize("step", [1, 60])
@pytest.mark.parametrize("size, coarse", [(0.5, True), (0.02, False)])
def test_a_forecast_names_a_coarse_tick(step, size, coarse):
    caution = followed(lambda prices, _: np.round(prices / size) * size, step).caution
    assert ("A's tick of" in (caution or "")) == coarse
