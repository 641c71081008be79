"""Prices with a known truth, under the models of the five papers."""

import math
from dataclasses import dataclass

import numpy as np

from rtvol.base.errors import RtvolError, unknown
from rtvol.base.jit import kernel
from rtvol.estimators.prices import between
from rtvol.estimators.sampling import refresh_times
from rtvol.ticks.batch import Ticks, by_time

# a0 + a1·s + a2·s², from Kunitomo and Sato 2008a, cases I to IV
POLYNOMIALS = {"flat": (1, 0, 0), "rising": (1, 1, 1), "u": (1, -1, 1), "falling": (3, -3, 1)}
VOLATILITIES = [*POLYNOMIALS, "stochastic", "clustered"]
NOISES = ["gaussian", "t", "bernoulli", "ma1"]


@dataclass(frozen=True)
class Model:
    """An asset and its hedge over a span of 1.

    Attributes:
        n: ticks per leg, or their expected number when `random_times` is set.
        variance: the hedge's expected integrated variance.
        noise: each leg's noise variance over its own integrated variance.
        volatility: a polynomial shape; "stochastic", the tick-by-tick log-AR(1) of 2008a (4.4); or
            "clustered", a log-AR(1) that swings over a tenth of the span.
        tick: the size that prices are rounded to, or 0.
        lag: how far the asset's prices run behind, as a share of the span.
        jumps: the expected number of common jumps, each with a variance of a tenth of `variance`.
    """

    n: int = 20_000
    variance: float = 1e-4
    hedge_ratio: float = 1.0
    corr: float = 0.9
    noise: float = 1e-4
    volatility: str = "flat"
    noise_kind: str = "gaussian"
    noise_corr: float = 0.0
    price: float = 100.0
    tick: float = 0.0
    random_times: bool = False
    lag: float = 0.0
    jumps: float = 0.0

    def __post_init__(self) -> None:
        if self.volatility not in VOLATILITIES:
            raise unknown("volatility model", self.volatility, VOLATILITIES)
        if self.noise_kind not in NOISES:
            raise unknown("noise kind", self.noise_kind, NOISES)
        between(self.n, "the number of ticks per leg", 1, 50_000_001)
        for name in ("variance", "price"):
            between(getattr(self, name), name, 0, math.inf)
        for name, most in (("noise", 1e6), ("tick", self.price), ("lag", 1), ("jumps", 1e6)):
            if not 0 <= getattr(self, name) < most:
                raise RtvolError(f"{name} must be at least 0 and below {most:g}, not {getattr(self, name)!r}")
        if not (abs(self.corr) <= 1 and abs(self.noise_corr) <= 1 and math.isfinite(self.hedge_ratio)):
            raise RtvolError("correlations must lie from -1 to 1, and the hedge ratio must be finite")
        if (self.corr == 0) != (self.hedge_ratio == 0):
            raise RtvolError("the correlation and the hedge ratio must both be zero, or neither")

    @property
    def scale(self) -> float:
        """The asset's volatility over the hedge's. The correlation takes the hedge ratio's sign."""
        return abs(self.hedge_ratio / self.corr) if self.corr else 1.0


@dataclass(frozen=True, eq=False)
class Sample:
    """Each leg's tick times in [0, 1] and log prices, asset first, and the true integrated covariance."""

    times: list[np.ndarray]
    log_prices: list[np.ndarray]
    cov: np.ndarray

    def ticks(self, names: list[str], start: int, span: int, tick: float = 0.0) -> Ticks:
        """The sample as ticks from the instant `start`. `tick` takes the rounding error off rounded prices."""
        ts = start + np.rint(np.concatenate(self.times) * (span / 1000)).astype(np.int64) * 1000
        symbols = np.repeat([0, 1], [len(times) for times in self.times])
        prices = np.exp(np.concatenate(self.log_prices))
        ticks = Ticks.of(ts, symbols, prices.round(9 - math.floor(math.log10(tick))) if tick else prices, names)
        return Ticks(by_time(ticks.rows), names)

    def on_grid(self) -> np.ndarray:
        """Log prices at refresh times, shape (n + 1, 2)."""
        return refresh_times(self.times, self.log_prices)[1]


@kernel
def _autoregression(shocks: np.ndarray, memory: float) -> np.ndarray:
    """A stationary AR(1) of unit variance."""
    path = shocks.copy()
    for i in range(1, len(path)):
        path[i] = memory * path[i - 1] + math.sqrt(1 - memory**2) * shocks[i]
    return path


def _spot_variance(model: Model, at: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Variance per unit of time, with an expected integral of 1."""
    if model.volatility in POLYNOMIALS:
        a0, a1, a2 = POLYNOMIALS[model.volatility]
        return (a0 + a1 * at + a2 * at**2) / (a0 + a1 / 2 + a2 / 3)
    memory, size = (0.9, 0.2 / math.sqrt(0.19)) if model.volatility == "stochastic" else (math.exp(-10 / model.n), 0.7)
    path = _autoregression(rng.standard_normal(model.n), memory)
    return np.exp(size * path - size**2 / 2)[np.clip((at * model.n).astype(int), 0, model.n - 1)]


def _noise(kind: str, size: int, rng: np.random.Generator) -> np.ndarray:
    """Noise of unit variance."""
    if kind == "t":
        return rng.standard_t(5, size) * math.sqrt(3 / 5)
    if kind == "bernoulli":
        return rng.integers(0, 2, size) * 2.0 - 1
    white = rng.standard_normal(size + 1)
    return (white[1:] + 0.5 * white[:-1]) / math.sqrt(1.25) if kind == "ma1" else white[1:]


def simulate(model: Model, rng: np.random.Generator) -> Sample:
    if model.random_times:
        counts = (max(rng.poisson(model.n), 2) for _ in range(2))
        times = [np.sort(rng.random(count)) for count in counts]
    else:
        times = [np.arange(model.n + 1) / model.n] * 2
    read_at = [times[0] - model.lag, times[1]]
    grid = np.unique(np.concatenate([*read_at, [0.0, 1.0]]))
    middles = (grid[1:] + grid[:-1]) / 2
    variances = model.variance * _spot_variance(model, middles, rng) * np.diff(grid)
    common, own = rng.standard_normal((2, len(middles))) * np.sqrt(variances)
    inside = middles > 0
    total = variances[inside].sum()
    jump_at = np.searchsorted(grid, rng.random(rng.poisson(model.jumps))).clip(1) - 1
    jumps = np.bincount(jump_at, rng.normal(0, math.sqrt(model.variance / 10), len(jump_at)), len(middles))
    hedge = common + jumps
    asset = model.hedge_ratio * hedge + model.scale * math.sqrt(1 - model.corr**2) * own
    loads = np.array([model.hedge_ratio, 1.0])
    cov = np.outer(loads, loads) * (total + jumps @ jumps)
    cov[0, 0] += model.scale**2 * (1 - model.corr**2) * total

    noises = [_noise(model.noise_kind, len(t), rng) for t in times]
    shared = noises[1][np.searchsorted(times[1], times[0], side="right").clip(1) - 1]
    noises[0] = model.noise_corr * shared + math.sqrt(1 - model.noise_corr**2) * noises[0]
    log_prices = []
    for steps, at, noise, scale in zip((asset, hedge), read_at, noises, (model.scale, 1.0), strict=True):
        path = math.log(model.price) + np.concatenate(([0.0], np.cumsum(steps)))[np.searchsorted(grid, at)]
        path += noise * scale * math.sqrt(model.noise * model.variance)
        if model.tick:
            path = np.log(np.maximum(np.floor(np.exp(path) / model.tick + 0.5), 1) * model.tick)
        log_prices.append(path)
    return Sample(times, log_prices, cov)
