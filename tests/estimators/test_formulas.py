"""Each batch estimator against its literal formula."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rtvol import estimators
from rtvol.estimators import lagsums, profile
from rtvol.estimators.auto import ladder
from rtvol.estimators.intervals import kernel_spread
from tests.support import plain
from tests.support.made import noisy_prices

Y = noisy_prices(700, noise=1e-3)
R, N = np.diff(Y, axis=0), len(Y) - 1


def autocovariance(h):
    return R[h:].T @ R[: N - h] if h >= 0 else autocovariance(-h).T


@pytest.mark.parametrize(
    "found, literal",
    [
        (lambda: estimators.rv(Y), lambda: R.T @ R),
        (lambda: estimators.sparse_rv(Y, 7), lambda: plain.lagged(Y[::7], 1)),
        (lambda: estimators.subsampled(Y, 7), lambda: sum(plain.lagged(Y[k::7], 1) for k in range(7)) / 7),
        (lambda: estimators.tsrv(Y, 30), lambda: plain.on_scales(Y, [1, 30])),
        (lambda: estimators.tsrv(Y, 30, J=3), lambda: plain.on_scales(Y, [3, 30])),
        (lambda: estimators.msrv(Y, 16), lambda: plain.on_scales(Y, range(1, 17))),
        (lambda: estimators.msrv(Y, 650, q=2), lambda: plain.on_scales(Y, range(3, 651))),
        (lambda: estimators.msrv_scales(Y, [2, 5, 9]), lambda: plain.on_scales(Y, [2, 5, 9])),
        (lambda: estimators.siml(Y), lambda: plain.siml(Y, 19)),
        (lambda: estimators.siml(Y, alpha=0.3), lambda: plain.siml(Y, 7)),
        (lambda: estimators.zhou(Y, 1), lambda: sum(map(autocovariance, (-1, 0, 1)))),
    ],
)
def test_matrix(found, literal):
    assert_allclose(found().cov, literal(), rtol=1e-9)


def test_siml_noise():
    k, j = np.arange(N - 49, N + 1)[:, None], np.arange(1, N + 1)
    z = np.sqrt(2 * N / (N + 0.5)) * np.cos(np.pi * (2 * k - 1) * (j - 0.5) / (2 * N + 1)) @ R
    weights = 4 * N * np.sin(np.pi / 2 * (2 * k - 1) / (2 * N + 1)) ** 2
    assert_allclose(estimators.siml_noise(Y, l=50).cov, (z / weights).T @ z / 50, rtol=1e-9)


def test_parzen_kernel():
    def parzen(x):
        return 1 - 6 * x**2 + 6 * x**3 if x <= 0.5 else 2 * (1 - x) ** 3

    literal = sum(parzen(abs(h) / 10) * autocovariance(h) for h in range(-9, 10))
    assert_allclose(estimators.kernel(Y, H=9).cov, literal, rtol=1e-9)


def test_preaveraging():
    k = 12
    g = np.minimum(np.arange(k + 1), k - np.arange(k + 1)) / k
    bars = np.array([g[1:k] @ R[i : i + k - 1] for i in range(N - k + 2)])
    noise_gain = np.sum(np.diff(g) ** 2) / 2
    literal = (bars.T @ bars * N / len(bars) - noise_gain * R.T @ R) / (g @ g - noise_gain)
    assert_allclose(estimators.preaverage(Y, k).cov, literal, rtol=1e-9)


def test_hayashi_yoshida_with_shared_stamps():
    rng = np.random.default_rng(1)
    s, t = (np.sort(rng.choice(200, size, replace=False)) for size in (60, 90))
    x, y = rng.normal(size=60).cumsum(), rng.normal(size=90).cumsum()
    assert estimators.hy([s, t], [x, y]).cov[0, 1] == pytest.approx(plain.hayashi_yoshida(s, x, t, y))


def test_refresh_times_of_three_legs():
    rng = np.random.default_rng(2)
    times = [np.sort(rng.integers(0, 300, 150)) for _ in range(3)]
    prices = [rng.normal(size=150) for _ in range(3)]
    rows = sorted(
        ((t, leg, np.exp(p)) for leg in range(3) for t, p in zip(times[leg], prices[leg], strict=True)),
        key=lambda r: r[0],
    )
    for found, literal in zip(estimators.refresh_times(times, prices), plain.refresh(rows, [0, 1, 2]), strict=True):
        assert_allclose(found, literal, atol=1e-12)


def test_lead_sums():
    gaps = [autocovariance(h)[0, 1] - autocovariance(-h)[0, 1] for h in range(11)]
    sums = lagsums.lag_sums(Y, np.array([11]))[0]
    assert sums[lagsums.LEAD_MOMENT] == pytest.approx(np.arange(11) @ gaps, rel=1e-9)


def test_the_ladders_candidates_are_msrv_without_their_narrowest_scales():
    found = ladder.candidates.py_func(lagsums.lag_sums(Y, lagsums.LADDER[:12]), N).T
    bands = {0: (1, 2), 1: (1, 3), 2: (2, 4), 7: (2, 23), 10: (4, 64)}
    for place, (first, last) in bands.items():
        assert_allclose(found[place], plain.on_scales(Y, range(first, last + 1)).ravel()[[0, 1, 3]], rtol=1e-9)


def test_block_returns_are_differences_of_local_means():
    y = noisy_prices(10_000)
    starts = np.arange(profile.BLOCKS + 1) * (len(y) - 8) // profile.BLOCKS
    means = np.array([y[start : start + 8].mean(axis=0) for start in starts])
    assert_allclose(profile.block_returns(y), np.diff(means, axis=0).T, atol=1e-13)


def log_likelihood(returns, variance, noise):
    n = len(returns)
    cov = (variance / n + 2 * noise) * np.eye(n) - noise * (np.eye(n, k=1) + np.eye(n, k=-1))
    centred = returns - returns.mean()
    return -(np.linalg.slogdet(cov)[1] + centred @ np.linalg.solve(cov, centred)) / 2


def test_mle_is_the_maximum_and_its_information_is_the_curvature():
    y = Y[:301, 0]
    fit = estimators.mle_fit(y)
    best = log_likelihood(np.diff(y), fit.variance, fit.noise)
    for scale in [(1.01, 1), (0.99, 1), (1, 1.01), (1, 0.99)]:
        assert log_likelihood(np.diff(y), fit.variance * scale[0], fit.noise * scale[1]) < best
    shape = 2 * np.eye(300) - np.eye(300, k=1) - np.eye(300, k=-1)
    inverse = np.linalg.inv(fit.variance / 300 * np.eye(300) + fit.noise * shape)
    slopes = [inverse / 300, inverse @ shape]
    assert_allclose(fit.information[1:, 1:], [[np.trace(a @ b) / 2 for a in slopes] for b in slopes], rtol=1e-8)
    assert fit.information[0, 0] == pytest.approx(inverse.sum() / 300**2)
    assert fit.drift == y[-1] - y[0]


def test_mle_stops_at_zero_noise():
    returns = np.convolve(np.random.default_rng(3).normal(size=501), [1, 0.5], "valid")
    fit = estimators.mle_fit(np.append(0, returns.cumsum()))
    assert (fit.noise, fit.variance) == (0, pytest.approx(500 * returns.var()))


@pytest.mark.parametrize("estimator", [lambda y: estimators.quadratic(y, r=0.01), lambda y: estimators.zhou(y, 3)])
def test_covariance_is_that_of_the_sum_and_difference(estimator):
    plus, minus = (estimator(Y[:, 0] + sign * Y[:, 1]).variance for sign in (1, -1))
    assert estimator(Y).cov[0, 1] == pytest.approx((plus - minus) / 4)


@pytest.mark.parametrize(
    "estimator",
    [
        lambda y: estimators.quadratic(y, r=0.05),
        lambda y: estimators.msrv(y, 8),
        lambda y: estimators.msrv_weighted(y, 8, "cosine"),
        lambda y: estimators.msrv_weighted(y, 8, lambda x: 12 * x * (x - 0.5)),
        lambda y: estimators.preaverage(y, 6),
    ],
)
def test_exactly_unbiased_under_white_noise(estimator):
    """The mean of a quadratic form is its sum over the independent shocks, taken one at a time."""
    n = 40
    assert np.trace(estimator(np.tri(n + 1, n, -1)).cov) == pytest.approx(n)
    assert np.trace(estimator(np.eye(n + 1)).cov) == pytest.approx(0, abs=1e-9)


def test_optimal_weights_beat_every_other_choice():
    n, M, ratio = 10**6, 40, 1e-4

    def variance(weights):
        on_lags = np.cumsum(np.cumsum((weights / np.arange(1, M + 1))[::-1]))[::-1]
        unit = kernel_spread(on_lags)
        return unit.signal / n + 2 * unit.cross * ratio + unit.noise * n * ratio**2

    best, rng, K = estimators.optimal_weights(n, M, ratio), np.random.default_rng(4), np.arange(1, M + 1)
    assert best.sum() == pytest.approx(1, abs=1e-3) and (best / K).sum() == pytest.approx(0, abs=1e-5)
    constraints = np.linalg.qr(np.column_stack([np.ones(M), 1 / K]))[0]
    for _ in range(20):
        change = 1e-3 * rng.normal(size=M)
        assert variance(best + change - constraints @ (constraints.T @ change)) > variance(best)


def test_siml_intervals_are_chi_square_student_and_fisher():
    from scipy import stats

    found = estimators.siml(Y, m=12)
    (a, c), (_, h) = found.cov
    assert_allclose(found.variance_interval(), 12 * a / stats.chi2.ppf([0.975, 0.025], 12))
    width = stats.t.ppf(0.975, 11) * np.sqrt((a - c * c / h) / h / 11)
    assert_allclose(found.hedge_ratio_interval(), [c / h - width, c / h + width])
    assert_allclose(
        np.arctanh(found.corr_interval()), np.arctanh(found.corr) + np.array([-1, 1]) * 1.959964 / np.sqrt(10)
    )
