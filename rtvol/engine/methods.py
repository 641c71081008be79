"""The estimators that can be asked for by name, and how each is kept up to date."""

from collections.abc import Callable
from inspect import signature
from typing import Any, NamedTuple, Protocol

import numpy as np

from rtvol import estimators
from rtvol.engine.blocks import RollingSiml
from rtvol.engine.grid import Grid
from rtvol.engine.rolling import RollingSums
from rtvol.errors import RtvolError, TooFewReturns, listing, unknown
from rtvol.estimators.automatic import AutoRule
from rtvol.estimators.multiscale import MsrvRule
from rtvol.estimators.realized import RvRule
from rtvol.estimators.result import Estimate, Fit
from rtvol.estimators.separating import SimlRule
from rtvol.estimators.twoscale import TsrvRule

# `hy` takes each leg's own ticks; all the others take log prices on a grid.
BATCH: dict[str, Callable[..., Estimate]] = {
    "auto": estimators.auto,
    "hy": estimators.hy,
    "kernel": estimators.kernel,
    "mle": estimators.mle,
    "msrv": estimators.msrv,
    "msrv_scales": estimators.msrv_scales,
    "msrv_weighted": estimators.msrv_weighted,
    "preaverage": estimators.preaverage,
    "quadratic": estimators.quadratic,
    "rv": estimators.rv,
    "siml": estimators.siml,
    "siml_noise": estimators.siml_noise,
    "sparse": estimators.sparse,
    "sparse_rv": estimators.sparse_rv,
    "subsampled": estimators.subsampled,
    "tsrv": estimators.tsrv,
    "zhou": estimators.zhou,
}
ROLLING: dict[str, Callable[..., "Tracker"]] = {
    "auto": lambda: RollingSums(AutoRule()),
    "msrv": lambda **given: RollingSums(MsrvRule(**given)),
    "rv": lambda: RollingSums(RvRule()),
    "siml": lambda **given: RollingSiml(SimlRule(**given)),
    "tsrv": lambda **given: RollingSums(TsrvRule(**given)),
}


class Tracker(Protocol):
    def fit(self, grid: Grid, first: int) -> Fit:
        """The estimate on the grid's points from row `first` on. Raises TooFewReturns."""


class Method(NamedTuple):
    """An estimator with its arguments. `label` is what the user wrote."""

    label: str
    name: str
    arguments: dict[str, Any]

    def estimate(self, log_prices: np.ndarray) -> Estimate:
        return BATCH[self.name](log_prices, **self.arguments)

    def fit(self, grid: Grid, first: int) -> Fit:
        """With no rolling form, the method is its own tracker: it reads the whole window each time."""
        y = grid.y[first : grid.size]
        return self.estimate(y[:, :1])._fit(0, 0) if grid.legs[0] == grid.legs[1] else self.estimate(y)._fit(0, 1)

    def tracker(self) -> Tracker:
        rolls = self.name in ROLLING and self.arguments.get("M") != "optimal"
        return ROLLING[self.name](**self.arguments) if rolls else self


def _value(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return [_value(part) for part in text.split("/")] if "/" in text else text


def parse_method(label: str) -> Method:
    """Read "name" or "name:key=value,...", and refuse bad arguments now, not at the first update."""
    name, _, rest = str(label).partition(":")
    name = name.strip().lower()
    if name not in BATCH:
        raise unknown("estimator", name, BATCH)
    known = [key for key in signature(BATCH[name]).parameters if key not in ("log_prices", "times")]
    arguments = {}
    for part in rest.split(",") if rest else ():
        key, equals, text = (piece.strip() for piece in part.partition("="))
        if not equals or key not in known or key in arguments:
            raise RtvolError(f"estimator {label!r}: cannot use {part!r}; write key=value once, of: {listing(known)}")
        arguments[key] = _value(text)
    method = Method(label, name, arguments)
    try:
        if method.tracker() is method and arguments:
            method.estimate(np.sin(np.arange(128.0) ** 2).reshape(64, 2))
    except TooFewReturns:
        pass
    except RtvolError as error:
        raise RtvolError(f"estimator {label!r}: {error}") from None
    return method
