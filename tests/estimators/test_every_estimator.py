"""What holds for every estimator that can be asked for by name."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rtvol import RtvolError, estimators
from rtvol.estimators.catalog import BATCH
from tests.support.made import noisy_prices

ON_A_GRID = pytest.mark.parametrize(
    "estimator", [f for name, f in BATCH.items() if name != "hy"], ids=lambda f: f.__name__
)
Y = noisy_prices(1500, noise=1e-3)


def test_each_public_function_is_documented():
    assert [name for name in estimators.__all__ if not getattr(estimators, name).__doc__] == []


@ON_A_GRID
def test_scales_with_the_prices_and_ignores_their_level(estimator):
    assert_allclose(estimator(3 * Y + 100).cov, 9 * estimator(Y).cov, rtol=1e-6)


@ON_A_GRID
def test_takes_one_column_or_many(estimator):
    assert estimator(list(Y[:, 0])).cov.shape == (1, 1)
    found = estimator(np.column_stack([Y, noisy_prices(1500, seed=1)[:, 0]]))
    assert_allclose(found.cov, found.cov.T)
    assert found.cov.shape == (3, 3) and found.n == 1500
    low, high = found.variance_interval(2)
    assert low < found.cov[2, 2] < high


@pytest.mark.parametrize("estimator", [f for name, f in BATCH.items() if name not in ("hy", "kernel")])
def test_intervals_hold_the_estimate_and_grow_with_confidence(estimator):
    found = estimator(Y)
    for interval, value in [
        (found.corr_interval, found.corr),
        (found.hedge_ratio_interval, found.hedge_ratio),
        (found.cov_interval, found.cov[0, 1]),
    ]:
        (low, high), (lower, higher) = interval(), interval(confidence=0.99)
        assert lower < low < value <= high <= higher  # a correlation may stop at 1


def test_the_kernels_intervals_lie_about_the_truth_and_stretch_to_its_biased_estimate():
    found = [estimators.kernel(noisy_prices(1500, seed, noise=1e-3, corr=0.9)) for seed in range(200)]
    corrs = np.array([one.corr for one in found])
    (low, high), (lower, higher) = (
        np.transpose([one.corr_interval(confidence=c) for one in found]) for c in (0.95, 0.99)
    )
    assert ((lower <= low) & (low <= corrs) & (corrs < high) & (high < higher)).all()
    assert corrs.mean() < 0.88 and (low + high).mean() / 2 == pytest.approx(0.9, abs=0.012)
    assert np.mean((low <= 0.9) & (high >= 0.9)) >= 0.93


@pytest.mark.parametrize("name", ["tsrv", "msrv", "zhou", "sparse", "mle"])
def test_a_correlation_that_noise_puts_beyond_one_keeps_an_interval_of_some_width(name):
    found = [BATCH[name](noisy_prices(300, seed, noise=1e-2, corr=0.99)) for seed in range(30)]
    beyond = [one for one in found if one.cov[0, 1] ** 2 > one.cov[0, 0] * one.cov[1, 1] > 0]
    assert beyond and all(one.corr == one.corr_interval()[1] == 1 > one.corr_interval()[0] + 1e-3 for one in beyond)


@ON_A_GRID
def test_a_flat_hedge_has_no_ratio(estimator):
    found = estimator(np.column_stack([Y[:, 0], np.full(len(Y), 4.6)]))
    assert found.cov[1, 1] == 0
    with pytest.raises(RtvolError, match="column 1 is 0"):
        _ = found.hedge_ratio


@ON_A_GRID
def test_on_pure_noise_or_a_flat_leg_an_interval_is_finite_or_refused(estimator):
    rng, finite = np.random.default_rng(0), 0
    for scales in [(1, 1)] * 40 + [(0, 1), (1, 0), (0, 0)]:
        found = estimator(rng.normal(size=(120, 2)) * scales)
        for interval in (found.variance_interval, found.cov_interval, found.corr_interval, found.hedge_ratio_interval):
            try:
                low, high = interval()
            except RtvolError as error:
                assert "not positive" in str(error)
            else:
                assert -np.inf < low <= high < np.inf
                finite += 1
    assert finite >= 80


@ON_A_GRID
@pytest.mark.parametrize(
    "prices, words",
    [
        ([], "too few"),
        ([1.0], "too few"),
        (np.where(np.arange(99) == 7, np.nan, 1.0), "row 7 is NaN"),
        (["a"] * 99, "numbers"),
        (np.ones((9, 9, 9)), "shape"),
    ],
)
def test_bad_prices_are_refused(estimator, prices, words):
    with pytest.raises(RtvolError, match=words):
        estimator(prices)


@pytest.mark.parametrize(
    "name, key",
    [
        ("siml", "m"),
        ("msrv", "M"),
        ("tsrv", "K"),
        ("kernel", "H"),
        ("preaverage", "k"),
        ("zhou", "k"),
        ("sparse", "n"),
        ("subsampled", "K"),
    ],
)
@pytest.mark.parametrize("value, words", [(5000, "too few returns"), (0, "whole number"), (2.5, "whole number")])
def test_bad_bandwidths_are_refused(name, key, value, words):
    with pytest.raises(RtvolError, match=words):
        BATCH[name](Y, **{key: value})
