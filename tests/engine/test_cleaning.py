import math

import numpy as np
import pytest

import rtvol
from rtvol import estimators
from rtvol.base.times import DAY, SECOND
from tests.support.made import needs_data, pair_ticks, run, tick
from validation.runner import DATA
from validation.scoreboard import NEW_YORK, real

CALMS = {"wandering": 57_000 + np.random.default_rng(0).normal(0, 2, 300).cumsum(), "flat": np.full(300, 57_000.0)}


def last(prices, step=0.1, **options):
    updates, counts = run([tick(step * (i + 1), price) for i, price in enumerate(prices)], **options)
    return updates[-1].asset_var, counts.dropped


@pytest.mark.parametrize("calm", CALMS.values(), ids=CALMS)
@pytest.mark.parametrize("place", [3, 150, 300])
@pytest.mark.parametrize("prints", [[58_500], [55_500], [58_500, 58_510, 58_490], [58_500, 55_500], [570]])
def test_off_market_prints_are_dropped(calm, place, prints):
    variance, dropped = last(np.insert(calm, place, prints))
    assert variance == pytest.approx(last(calm)[0]) and dropped == {"spike": len(prints)}


@pytest.mark.parametrize("calm", CALMS.values(), ids=CALMS)
@pytest.mark.parametrize("step", [0.01, 1, 10])
def test_a_move_that_stays_counts_in_full(calm, step):
    variance, dropped = last(calm + 1500 * (np.arange(300) >= 150), step)
    assert variance == pytest.approx(math.log(58_500 / 57_000) ** 2, rel=0.02) and set(dropped) == {"unconfirmed_jump"}


def test_a_crash_that_keeps_going_is_followed():
    prices = np.append(CALMS["wandering"], 57_000 * 0.99 ** np.arange(1, 60))
    updates, _ = run([tick(0.01 * i, price) for i, price in enumerate(prices)])
    assert updates[-1].asset_price <= prices[-5]


def test_a_market_that_is_always_wild_is_learnt():
    assert last(100 * np.exp(0.1 * (np.arange(200) % 2) + 0.3 * (np.arange(200) > 0)))[1].get("spike", 0) < 15


def test_no_clean_keeps_the_print():
    assert last(np.insert(CALMS["flat"], 150, 58_500), clean=False) == (pytest.approx(2 * math.log(58.5 / 57) ** 2), {})


@pytest.mark.parametrize(
    "model", [{}, {"noise": 1e-2}, {"volatility": "clustered"}, {"tick": 0.05, "price": 5}, {"variance": 1.0}]
)
def test_honest_prices_pass_untouched(model):
    assert run(pair_ticks(20_000, **model), pairs=[("A", "H")])[1].dropped.keys() <= {"same_stamp"}


@needs_data
@pytest.mark.parametrize("hours", [NEW_YORK, {}], ids=["regular hours", "all hours"])
def test_spy_agrees_with_its_one_minute_variance(hours):
    times, y = real("us_equities", "SPY", "IBM", **hours).legs["SPY"]
    path = DATA / "pairs" / "us_equities.parquet"
    found = [u for u in rtvol.replay(path, symbols=["SPY"], windows=["session"], every="1d", **hours) if u.n]
    for update, day in zip(found, np.unique(times // DAY), strict=True):
        each_second = estimators.clock_grid([times[times // DAY == day]], [y[times // DAY == day]], SECOND)[1]
        assert update.asset_var == pytest.approx(estimators.subsampled(each_second, 60).variance, rel=0.25)


@needs_data
def test_the_euro_news_jump_survives():
    def at_news(clean):
        path = DATA / "pairs" / "eurusd_two_brokers.parquet"
        updates = rtvol.replay(path, [("FXCM", "OANDA")], every="1h", clean=clean)
        return next(u for u in updates if u.time == "2014-05-02T13:00:00Z")

    cleaned, raw = at_news(True), at_news(False)
    assert cleaned.hedge_var == pytest.approx(raw.hedge_var, rel=0.1) and cleaned.jump
