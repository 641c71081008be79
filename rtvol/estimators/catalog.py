"""The estimators that can be asked for by name."""

from collections.abc import Callable
from inspect import signature
from typing import Any, NamedTuple

import numpy as np

from rtvol import estimators
from rtvol.base.errors import RtvolError, TooFewReturns, listing, unknown
from rtvol.estimators.auto.rule import AutoRule
from rtvol.estimators.multiscale import MsrvRule
from rtvol.estimators.realized import RvRule
from rtvol.estimators.result import Estimate
from rtvol.estimators.scales import ScaleRule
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
# Those that can roll with a window.
_RULES: dict[str, Callable[..., ScaleRule | SimlRule]] = {
    "auto": AutoRule,
    "msrv": MsrvRule,
    "rv": RvRule,
    "siml": SimlRule,
    "tsrv": TsrvRule,
}


class Method(NamedTuple):
    """An estimator with its arguments. `label` is what the user wrote."""

    label: str
    name: str
    arguments: dict[str, Any]

    def estimate(self, log_prices: np.ndarray) -> Estimate:
        return BATCH[self.name](log_prices, **self.arguments)

    def rule(self) -> ScaleRule | SimlRule | None:
        rolls = self.name in _RULES and self.arguments.get("M") != "optimal"
        return _RULES[self.name](**self.arguments) if rolls else None


AUTO = Method("auto", "auto", {})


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
        if method.rule() is None and arguments:
            method.estimate(np.sin(np.arange(128.0) ** 2).reshape(64, 2))
    except TooFewReturns:
        pass
    except RtvolError as error:
        raise RtvolError(f"estimator {label!r}: {error}") from None
    return method
