"""Streaming, noise-robust intraday volatility and hedge ratios."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rtvol import estimators
    from rtvol.api.streams import Engine, replay, stream
    from rtvol.api.studies import backtest, covariance, estimate
    from rtvol.base.errors import RtvolError
    from rtvol.records.update import Update

__version__ = "0.1.0"
__all__ = ["Engine", "RtvolError", "Update", "backtest", "covariance", "estimate", "estimators", "replay", "stream"]

# Loaded on first use, so that `rtvol --help` does not pay for numpy and numba.
_HOMES = {
    "Engine": "rtvol.api.streams",
    "RtvolError": "rtvol.base.errors",
    "Update": "rtvol.records.update",
    "backtest": "rtvol.api.studies",
    "covariance": "rtvol.api.studies",
    "estimate": "rtvol.api.studies",
    "replay": "rtvol.api.streams",
    "stream": "rtvol.api.streams",
}


def __getattr__(name: str) -> Any:
    if name == "estimators":
        return import_module("rtvol.estimators")
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'rtvol' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
