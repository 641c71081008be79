"""Checks on what estimators are given."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtvol.base import limits
from rtvol.base.errors import RtvolError, TooFewReturns


def as_prices(log_prices: ArrayLike, need: int, what: str) -> np.ndarray:
    """Finite log prices of shape (n + 1, p), with n at least `need`."""
    try:
        y = np.asarray(log_prices, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise RtvolError(f"{what}: log prices must be numbers ({error})") from None
    if y.ndim not in (1, 2) or (y.ndim == 2 and y.shape[1] == 0):
        raise RtvolError(f"{what}: log prices must have shape (n + 1,) or (n + 1, p), not {y.shape}")
    y = y[:, None] if y.ndim == 1 else y
    if not np.isfinite(y).all():
        row = int(np.flatnonzero(~np.isfinite(y).all(axis=1))[0])
        raise RtvolError(f"{what}: the log price in row {row} is NaN or infinite")
    if len(y) - 1 < need:
        raise TooFewReturns(max(len(y) - 1, 0), need, what)
    return y


def two_columns(y: np.ndarray, first: int, second: int) -> np.ndarray:
    """The layout that the kernels take."""
    return np.column_stack((y[:, first], y[:, second]))


def whole(value: Any, name: str, least: int = 1) -> int:
    """A bandwidth or count given by the user."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= limits.BANDWIDTH:
        raise RtvolError(f"{name} must be a whole number from {least} to {limits.BANDWIDTH:,}, not {value!r}")
    return int(value)


def between(value: Any, name: str, low: float, high: float) -> float:
    """A number given by the user that must lie strictly inside a range."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise RtvolError(f"{name} must be a number above {low:g} and below {high:g}, not {value!r}")
    return float(value)
