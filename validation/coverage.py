"""Each estimator against its own theory. Run: python -m validation.coverage [PART...]"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rtvol import estimators
from rtvol.base.errors import RtvolError
from rtvol.research.simulation import Model, simulate
from validation.runner import generator, in_parallel, marked, parts_asked, table

SIZES = [300, 5000, 20_000]
RUNS = [20_000, 2000, 2000]  # short samples are cheap, and it is there that coverage strays
# What each one's intervals assume. Noise is the variance of one price's error, in returns' variances.
_NO_NOISE: dict[str, Any] = {"noise": 0.0}
ASSUMES: dict[str, dict[str, Any]] = {
    **dict.fromkeys(["rv", "sparse_rv", "subsampled"], _NO_NOISE),
    "hy": {"noise": 0.0, "random_times": True},
    **dict.fromkeys(["siml", "mle"], {"noise": 1.0}),
    "siml_noise": {"noise": 1000.0},
    **dict.fromkeys(["tsrv", "msrv", "msrv_scales", "msrv_weighted"], {"noise": 1.0, "volatility": "falling"}),
    **dict.fromkeys(["kernel", "preaverage", "zhou", "quadratic", "sparse"], {"noise": 1.0, "volatility": "u"}),
}


def covered(found: estimators.Estimate, truth: np.ndarray) -> list[bool]:
    """Whether the intervals hold the two variances, the correlation, the hedge ratio and the covariance."""
    checks: list[tuple[Callable[[], tuple[float, float]], float]] = [
        (found.variance_interval, truth[0, 0]),
        (lambda: found.variance_interval(1), truth[1, 1]),
        (found.corr_interval, truth[0, 1] / np.sqrt(truth[0, 0] * truth[1, 1])),
        (found.hedge_ratio_interval, truth[0, 1] / truth[1, 1]),
        (found.cov_interval, truth[0, 1]),
    ]
    results = []
    for interval, value in checks:
        try:
            low, high = interval()
            results.append(bool(low <= value <= high))
        except RtvolError:  # a negative variance gives no interval, and that is a miss
            results.append(False)
    return results


def coverage_of(name: str, n: int, runs: int) -> np.ndarray:
    """For the asset's variance, the correlation, the hedge ratio and the covariance."""
    rng, found = generator("coverage", name, n), []
    model = Model(
        n=n, corr=0.7, noise_corr=0.3 * (name == "siml_noise"), **ASSUMES[name] | {"noise": ASSUMES[name]["noise"] / n}
    )
    for _ in range(runs):
        sample = simulate(model, rng)
        truth = sample.cov
        if name == "siml_noise":
            truth = model.noise * model.variance * np.array([[1, 0.3], [0.3, 1]]) * np.outer(*[[model.scale, 1]] * 2)
        inputs = (sample.times, sample.log_prices) if name == "hy" else (np.column_stack(sample.log_prices),)
        found.append(covered(getattr(estimators, name)(*inputs), truth))
    return np.mean(found, axis=0)[[0, 2, 3, 4]]


def intervals() -> None:
    found = iter(
        in_parallel(coverage_of, [(name, n, runs) for name in ASSUMES for n, runs in zip(SIZES, RUNS, strict=True)])
    )
    rows = [
        [f"`{name}`", *(" ".join(marked(100 * c, ".1f", 0.93 <= c <= 0.97) for c in next(found)) for _ in SIZES)]
        for name in ASSUMES
    ]
    title = "Coverage of 95% intervals: variance, corr, hedge ratio, covariance (target 93 to 97)"
    table(title, ["estimator", *(f"n = {n:,} ({runs:,} runs)" for n, runs in zip(SIZES, RUNS, strict=True))], rows)


def rejections(n: int, runs: int) -> float:
    rng = generator("size", n)
    return float(np.mean([estimators.noise_test(rng.normal(size=n + 1).cumsum()).p_value < 0.05 for _ in range(runs)]))


def test_size() -> None:
    found = in_parallel(rejections, [(n, 4000) for n in SIZES])
    table(
        "The no-noise test at 5%: share rejected with no noise (4,000 runs)",
        [f"n = {n:,}" for n in SIZES],
        [[f"{share:.1%}" for share in found]],
    )


def errors_at(n: int, runs: int, ratio: float = 1e-2) -> list[float]:
    """The RMSE of MSRV and TSRV, each at the bandwidth that theory gives it."""
    rng, found = generator("rates", n), []
    for _ in range(runs):
        y = rng.normal(0, n**-0.5, n + 1).cumsum() + rng.normal(0, ratio**0.5, n + 1)
        slow = round((12 * ratio**2) ** (1 / 3) * n ** (2 / 3))
        found.append([estimators.msrv(y, round(3.7 * (n * ratio) ** 0.5)).variance, estimators.tsrv(y, slow).variance])
    return np.sqrt(np.mean((np.array(found) - 1) ** 2, axis=0)).tolist()


def slopes(sizes: list[int], errors: list[list[float]]) -> np.ndarray:
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def rates() -> None:
    sizes = [4000, 16_000, 64_000, 256_000, 1_024_000]
    errors = in_parallel(errors_at, [(n, 600) for n in sizes])
    rows = [
        [name, *(f"{row[place]:.4f}" for row in errors), f"{slopes(sizes, errors)[place]:.3f}", theory]
        for place, (name, theory) in enumerate([("MSRV", "-0.250"), ("TSRV", "-0.167")])
    ]
    table("RMSE against n (noise ratio 0.01, 600 runs)", ["", *(f"{n:,}" for n in sizes), "slope", "theory"], rows)


def frequency_scores(noise: float, volatility: str, runs: int, n: int = 20_000) -> tuple[float, float, float]:
    """ϑ², by default and as printed, over the truth; and the MSE at the estimated n* over the best n's."""
    rng, model = (
        generator("frequency", noise, volatility),
        Model(n=n, variance=1.0, corr=0.5, hedge_ratio=0.5, noise=noise, volatility=volatility),
    )
    steps, thetas, errors = np.unique(np.geomspace(1, 1000, 40).round().astype(int)), [], []
    for _ in range(runs):
        y = np.column_stack((sample := simulate(model, rng)).log_prices)
        thetas.append([estimators.theta_squared(y), estimators.theta_squared_as_printed(y)])
        fixed = [np.prod(np.diff(y[np.append(np.arange(0, n, step), n)], axis=0), axis=1).sum() for step in steps]
        errors.append(np.array([estimators.sparse(y).cov[0, 1], *fixed]) - sample.cov[0, 1])
    unevenness = {"flat": 1.0, "falling": 3.7 / (11 / 6) ** 2}[volatility]  # ∫(3 − 3s + s²)² = 3.7
    default, printed = np.mean(thetas, axis=0) / (1.25 * unevenness)
    mse = np.mean(np.square(errors), axis=0)
    return float(default), float(printed), float(mse[0] / mse[1:].min())


def frequency() -> None:
    cells = [(noise, volatility, 1000) for volatility in ("flat", "falling") for noise in (1e-4, 1e-3, 1e-2)]
    rows = [
        [
            volatility,
            f"{noise:g}",
            marked(default, ".2f", abs(default - 1) <= 0.15),
            f"{printed:.2f}",
            marked(loss, ".2f", loss <= 1.3),
        ]
        for (noise, volatility, _), (default, printed, loss) in zip(
            cells, in_parallel(frequency_scores, cells), strict=True
        )
    ]
    heads = ["volatility", "noise ratio", "ϑ² / truth", "as printed", "MSE at n* / best n's"]
    table("Shin and Hwang (N = 20,000, 1,000 runs; targets within 15%, and 1.3)", heads, rows)


if __name__ == "__main__":
    parts_asked({"intervals": intervals, "size": test_size, "rates": rates, "frequency": frequency})
