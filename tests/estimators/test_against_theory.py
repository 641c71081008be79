"""A quick part of the simulations in validation/."""

import numpy as np
import pytest

from rtvol import estimators
from tests.support.made import noisy_prices
from validation import coverage, tables

SMALL = {
    design.table: design for design in reversed(tables.printed()) if design.n <= (500 if "Z" in design.table else 5000)
}


@pytest.mark.parametrize("table", SMALL)
def test_a_column_of_each_printed_table(table):
    found = tables.compare(SMALL[table], runs=150)
    assert [one for one in found if one.distance > tables.AGREES_WITHIN and not tables.misprint(one)] == []


@pytest.mark.parametrize("name", ["siml", "msrv", "hy", "quadratic", "kernel"])
def test_intervals_cover(name):
    covered = coverage.coverage_of(name, 300, runs=2000)
    assert (covered >= 0.93).all() and (covered <= 0.97).all()


def test_the_no_noise_test_has_its_size_and_finds_noise():
    assert coverage.rejections(300, runs=4000) == pytest.approx(0.05, abs=0.01)
    assert estimators.noise_test(noisy_prices(5000)[:, 0]).p_value < 1e-6


def test_errors_fall_at_their_rates():
    sizes = [2000, 64_000]
    assert coverage.slopes(sizes, [coverage.errors_at(n, 300) for n in sizes]) == pytest.approx(
        [-1 / 4, -1 / 6], abs=0.05
    )


@pytest.mark.long
def test_theta_squared_and_the_optimal_frequency():
    default, printed, loss = coverage.frequency_scores(1e-3, "flat", runs=200)
    assert default == pytest.approx(1, abs=0.15) and printed < 0.5 and loss <= 1.3


def test_noise_variances_leave_out_the_signal():
    y = noisy_prices(20_000, noise=5e-5, corr=1.0)
    assert estimators.noise_variances(y) == pytest.approx([5e-9, 5e-9], rel=0.1)
    assert estimators.noise_variances(y, as_printed=True) == pytest.approx([7.5e-9, 7.5e-9], rel=0.1)


@pytest.mark.parametrize("name", ["auto", "siml", "msrv", "tsrv", "mle", "quadratic", "kernel", "preaverage", "zhou"])
def test_the_noise_covariance_is_found(name):
    found = getattr(estimators, name)(noisy_prices(20_000, corr=1.0, noise=1e-2, noise_corr=0.5)).noise_cov
    assert found.ravel() == pytest.approx([1e-6, 5e-7, 5e-7, 1e-6], rel=0.15)


def test_msrv_standard_errors_hold_when_volatility_varies():
    samples = [noisy_prices(5000, seed, volatility="falling") for seed in range(400)]
    found = [estimators.msrv(y, "optimal") for y in samples]
    spread = np.std([one.variance for one in found])
    assert np.mean([one.variance_se() for one in found]) == pytest.approx(spread, rel=0.12)
