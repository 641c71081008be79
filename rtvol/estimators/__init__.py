"""Estimators of integrated variance and covariance, as pure functions of log prices.

Most take an array of shape (n + 1,) or (n + 1, p) on one grid and return an `Estimate`.
docs/estimators.md says when to choose each.
"""

from rtvol.estimators.auto.rule import auto
from rtvol.estimators.frequency import noise_variances, optimal_n, sparse, theta_squared, theta_squared_as_printed
from rtvol.estimators.likelihood import Likelihood, mle, mle_fit, quadratic
from rtvol.estimators.moment import zhou
from rtvol.estimators.multiscale import msrv, msrv_scales, msrv_weighted, optimal_bandwidth, optimal_weights
from rtvol.estimators.overlap import hy
from rtvol.estimators.parzen import kernel
from rtvol.estimators.preaveraging import preaverage
from rtvol.estimators.realized import rv, sparse_rv, subsampled
from rtvol.estimators.result import Estimate
from rtvol.estimators.sampling import clock_grid, refresh_times
from rtvol.estimators.separating import NoiseTest, noise_test, siml, siml_noise
from rtvol.estimators.twoscale import tsrv

__all__ = [
    "Estimate",
    "Likelihood",
    "NoiseTest",
    "auto",
    "clock_grid",
    "hy",
    "kernel",
    "mle",
    "mle_fit",
    "msrv",
    "msrv_scales",
    "msrv_weighted",
    "noise_test",
    "noise_variances",
    "optimal_bandwidth",
    "optimal_n",
    "optimal_weights",
    "preaverage",
    "quadratic",
    "refresh_times",
    "rv",
    "siml",
    "siml_noise",
    "sparse",
    "sparse_rv",
    "subsampled",
    "theta_squared",
    "theta_squared_as_printed",
    "tsrv",
    "zhou",
]
