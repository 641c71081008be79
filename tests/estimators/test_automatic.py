import numpy as np
import pytest

from rtvol import estimators
from rtvol.estimators.result import pair_fit
from tests.support.made import needs_data, noisy_prices
from validation import scoreboard


def diagnosis(y):
    return pair_fit(estimators.auto(y), 0, 1).diagnosis


@pytest.mark.parametrize("seed", range(40))
def test_positive_semi_definite_on_awkward_prices(seed):
    rng = np.random.default_rng(seed)
    n, p = int(rng.choice([20, 35, 200, 3000])), int(rng.choice([2, 2, 4]))
    steps = rng.standard_t(2, (n + 1, 1)) * rng.normal(size=p) + rng.normal(size=(n + 1, p)) * rng.choice([0, 0.01, 1])
    y = np.round(steps.cumsum(axis=0) + rng.normal(size=(n + 1, p)) * rng.choice([0, 0.3]))
    cov = estimators.auto(y).cov
    assert np.linalg.eigvalsh(cov)[0] >= -1e-10 * np.trace(cov)


def test_no_lurch_as_the_ladder_grows_and_the_bandwidth_moves():
    y = noisy_prices(2500, noise=4e-4, lag=1e-3)
    found = [estimators.auto(y[: n + 1]) for n in range(400, 2500)]
    assert len({one.bandwidth for one in found}) > 10
    ratios, half_widths = np.array([(one.hedge_ratio, np.ptp(one.hedge_ratio_interval()) / 2) for one in found]).T
    assert np.max(np.abs(np.diff(ratios)) / half_widths[1:]) < 0.5


def test_does_not_lean_toward_any_ratio():
    y = noisy_prices(3000)
    assert estimators.auto(y * [-7, 1]).hedge_ratio == pytest.approx(-7 * estimators.auto(y).hedge_ratio)


def test_reads_each_legs_noise():
    found = diagnosis(noisy_prices(20_000, noise=1e-3, hedge_ratio=1.8))
    assert (found.asset_noise, found.hedge_noise) == pytest.approx((2 * 1e-7**0.5, 1e-7**0.5), rel=0.05)


@pytest.mark.parametrize("lag", [0, 1, 6])
def test_reads_the_lag_and_its_sign(lag):
    samples = [noisy_prices(20_000, seed, lag=lag / 20_000) for seed in range(20)]
    for order in (1, -1):
        found = np.median([diagnosis(y[:, ::order]).lag for y in samples])
        assert found == pytest.approx(order * lag, abs=0.1 + 0.15 * lag)


def test_flags_a_jump_under_noise_and_nothing_without_one():
    calm = [noisy_prices(5000, seed, noise=1e-3) for seed in range(100)]
    assert sum(diagnosis(y).hedge_jump_share > 0 for y in calm) <= 2
    shares = [diagnosis(y + 0.01 * (np.arange(5001) > 2222)[:, None]).hedge_jump_share for y in calm]
    assert min(shares) > 0 and np.median(shares) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("ratio", [1e-5, 1e-2])
def test_near_the_cramer_rao_bound(ratio):
    assert scoreboard.over_the_bound(ratio, runs=300)[0] <= 1.3


def test_near_the_best_fixed_bandwidth():
    bias, loss = scoreboard.against_hindsight(-0.5, 0.6, 2500, runs=300)
    assert abs(bias) < 0.2 and loss <= 1.75


def test_intervals_cover_under_everything_at_once():
    covered = scoreboard.scenario_coverage("all five", 2000, runs=2000)
    assert (covered >= 0.92).all() and (covered <= 0.98).all()


@needs_data
@pytest.mark.parametrize("twin", scoreboard.TWINS)
def test_real_twins(twin):
    scores = scoreboard.twin_scores(*twin)
    assert scores["auto"] <= min(scores["siml"], scores["regression"]) and scores["covers"] >= 0.88


@needs_data
@pytest.mark.parametrize("asset", ["IBM", "BAC", "AIG"])
def test_hedges_better_than_a_five_minute_regression(asset):
    found = scoreboard.hedged("us_equities", asset, "SPY")
    assert found["auto"] < found["5m regression"] < found["no hedge"]
