"""What estimators return."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rtvol.base.errors import RtvolError
from rtvol.estimators import intervals
from rtvol.estimators.intervals import Errors, Interval, Moments, Spread
from rtvol.estimators.prices import between, two_columns
from rtvol.estimators.profile import unevenness


class Diagnosis(NamedTuple):
    """What explains an `auto` estimate. `lag` counts returns, and is positive when the asset follows."""

    asset_noise: float
    hedge_noise: float
    lag: float
    asset_jump_share: float
    hedge_jump_share: float


class Fit(NamedTuple):
    """One pair's estimate in plain floats: the form that the engine publishes from."""

    moments: Moments
    bandwidth: int | None
    errors: Errors | None
    diagnosis: Diagnosis | None = None
    spans: tuple[int, int] = (0, 0)  # the time that each leg's variance covers, where that is not the sample's


_ERRORS = ["asset_se", "asset_dof", "hedge_se", "hedge_dof", "cov_se", "ratio_se", "ratio_dof", "odds_se", "odds_slope"]
_ADJUSTMENTS = [f"{name}_bias" for name in ("asset", "cov", "hedge")]
_ADJUSTMENTS += [f"{leg}_shift_{end}" for leg in ("asset", "hedge") for end in ("low", "high")]
_QUANTILES = ["asset_low", "asset_high", "hedge_low", "hedge_high", "ratio_t"]  # zero leaves them to the kernel
# A Fit as the record that kernels fill and read, with its sample's size. NaN is None.
FIT = np.dtype(
    [(name, "<i8") for name in ["ready", "n", "span", "asset_span", "hedge_span"]]
    + [(name, "<f8") for name in ["asset", "cov", "hedge", "bandwidth", *_ERRORS, *Diagnosis._fields]]
    + [(name, "<f8") for name in _ADJUSTMENTS + _QUANTILES]
)


def record_of(fit: Fit | None, n: int, span: int, confidence: float) -> tuple[float, ...]:
    """The fields of a FIT."""
    if fit is None:
        return 0, n, span, *[0] * (len(FIT.names or ()) - 3)
    errors, exact = fit.errors or Errors(*[math.nan] * len(_ERRORS)), list[float]()  # type: ignore[arg-type]
    for dof, wanted in ((errors.asset_dof, (0, 1)), (errors.hedge_dof, (0, 1)), (errors.ratio_dof, (2,))):
        exact += [intervals.quantiles(dof, confidence)[at] if math.isfinite(dof) else 0.0 for at in wanted]
    sample = 1, n, span, *fit.spans, *fit.moments, math.nan if fit.bandwidth is None else fit.bandwidth
    diagnosis = fit.diagnosis or [math.nan] * len(Diagnosis._fields)
    return *sample, *(getattr(errors, name) for name in _ERRORS), *diagnosis, *errors.bias, *errors.shifts, *exact


def fit_of(record: np.void) -> Fit:
    found: dict[str, Any] = dict(zip(FIT.names or (), record.item(), strict=True))
    return Fit(
        (found["asset"], found["cov"], found["hedge"]),
        round(found["bandwidth"]),
        Errors(**{name: found[name] for name in _ERRORS}),
        Diagnosis(**{name: found[name] for name in Diagnosis._fields}),
    )


def moments_of(matrix: np.ndarray, asset: int, hedge: int) -> Moments:
    return float(matrix[asset, asset]), float(matrix[asset, hedge]), float(matrix[hedge, hedge])


def usable_noise(noise: Moments) -> Moments:
    """Estimated noise moments made positive semi-definite, for use in a standard error."""
    asset, hedge = max(noise[0], 0.0), max(noise[2], 0.0)
    bound = math.sqrt(asset * hedge)
    return asset, min(max(noise[1], -bound), bound), hedge


@dataclass(frozen=True, eq=False)
class Estimate:
    """An integrated covariance matrix, with intervals.

    Where a method takes `asset` and `hedge` they are column numbers, by default the first two.

    Attributes:
        cov: the p×p matrix, integrated over the sample.
        n: the number of returns.
        bandwidth: the m, M, K or other tuning number that was used.
    """

    cov: np.ndarray
    n: int
    bandwidth: int | None
    _fit: Callable[[int, int], Fit] = field(repr=False)
    _noise: Callable[[], np.ndarray] | None = field(default=None, repr=False)

    @property
    def variance(self) -> float:
        """The first instrument's integrated variance."""
        return float(self.cov[0, 0])

    @property
    def noise_cov(self) -> np.ndarray | None:
        """The covariance of one observation's noise, from methods that estimate it."""
        return self._noise() if self._noise else None

    @property
    def corr(self) -> float:
        """The correlation of the first two instruments."""
        return intervals.corr_of(*self._positive_moments(0, 1))

    @property
    def hedge_ratio(self) -> float:
        """The first instrument's hedge ratio on the second."""
        variance = self._positive(1)
        return float(self.cov[0, 1]) / variance

    def variance_se(self, asset: int = 0) -> float:
        errors, is_hedge = self._own_errors(asset)
        return errors.hedge_se if is_hedge else errors.asset_se

    def cov_se(self, asset: int = 0, hedge: int = 1) -> float:
        return self._errors(asset, hedge).cov_se

    def variance_interval(self, asset: int = 0, *, confidence: float = 0.95) -> Interval:
        errors, is_hedge = self._own_errors(asset, confidence)
        return intervals.variance_interval(float(self.cov[asset, asset]), errors, is_hedge, confidence)

    def cov_interval(self, asset: int = 0, hedge: int = 1, *, confidence: float = 0.95) -> Interval:
        errors = self._errors(asset, hedge, confidence)
        return intervals.cov_interval(moments_of(self.cov, asset, hedge), errors, confidence)

    def corr_interval(self, asset: int = 0, hedge: int = 1, *, confidence: float = 0.95) -> Interval:
        errors = self._errors(asset, hedge, confidence)
        return intervals.corr_interval(self._positive_moments(asset, hedge), errors, confidence)

    def hedge_ratio_interval(self, asset: int = 0, hedge: int = 1, *, confidence: float = 0.95) -> Interval:
        errors = self._errors(asset, hedge, confidence)
        return intervals.ratio_interval(self._positive_moments(asset, hedge), errors, confidence)

    def _columns(self, *columns: int) -> None:
        for column in columns:
            if not 0 <= column < len(self.cov):
                raise RtvolError(f"there is no column {column}: the prices have {len(self.cov)}")

    def _positive(self, column: int) -> float:
        self._columns(column)
        variance = float(self.cov[column, column])
        if variance <= 0:
            raise RtvolError(f"the variance estimate of column {column} is {variance:.3g}, not positive")
        return variance

    def _positive_moments(self, asset: int, hedge: int) -> Moments:
        self._positive(asset)
        self._positive(hedge)
        return moments_of(self.cov, asset, hedge)

    def _own_errors(self, column: int, confidence: float = 0.95) -> tuple[Errors, bool]:
        """A column's errors, and whether it is their hedge. In a pair, one leg's variance may lean on the other's."""
        self._columns(column)
        if len(self.cov) == 2:
            return self._errors(0, 1, confidence), column == 1
        return self._errors(column, column, confidence), False

    def _errors(self, asset: int, hedge: int, confidence: float = 0.95) -> Errors:
        between(confidence, "confidence", 0, 1)
        self._columns(asset, hedge)
        errors = self._fit(asset, hedge).errors
        if errors is None:
            raise RtvolError("this estimator has no standard error")
        return errors


def pair_fit(estimate: Estimate, asset: int, hedge: int) -> Fit:
    """Two of an estimate's columns in the form that the engine publishes from."""
    return estimate._fit(asset, hedge)


def quadratic_estimate(
    y: np.ndarray, cov: np.ndarray, bandwidth: int | None, spread: Spread, noise: np.ndarray | None = None
) -> Estimate:
    """The Estimate of a quadratic form in returns, with errors that allow for varying volatility."""
    n = len(y) - 1

    def fit(asset: int, hedge: int) -> Fit:
        level = (0.0, 0.0, 0.0) if noise is None else moments_of(noise, asset, hedge)
        pair = two_columns(y, asset, hedge)
        return quadratic_fit(pair, moments_of(cov, asset, hedge), bandwidth, spread, level)

    return Estimate(cov, n, bandwidth, fit, None if noise is None else lambda: noise)


def quadratic_fit(y: np.ndarray, signal: Moments, bandwidth: int | None, spread: Spread, noise: Moments) -> Fit:
    ratio = signal[1] / signal[2] if signal[2] > 0 else 0.0
    return Fit(signal, bandwidth, intervals.errors_of(spread, signal, usable_noise(noise), unevenness(y, ratio)))


def nearest_psd(cov: np.ndarray) -> np.ndarray:
    """`cov` with its correlation matrix's negative eigenvalues set to zero. Positive variances are kept."""
    scale = np.sqrt(np.maximum(np.diag(cov), 0.0))
    inverse = np.divide(1.0, scale, out=np.zeros_like(scale), where=scale > 0)
    values, vectors = np.linalg.eigh(cov * np.outer(inverse, inverse))
    if values[0] >= 0 and (np.diag(cov) >= 0).all():
        return cov
    root = vectors * np.sqrt(np.maximum(values, 0.0))
    length = np.linalg.norm(root, axis=1)
    root *= np.divide(scale, length, out=np.zeros_like(scale), where=length > 0)[:, None]
    return root @ root.T
