"""How each estimator other than `auto` is kept up to date as its window moves."""

from typing import Protocol

from rtvol.config.breaks import breaks_between
from rtvol.config.settings import Series
from rtvol.engine.blocks import RollingSiml
from rtvol.engine.grid import Grid
from rtvol.engine.prices import PriceStream
from rtvol.engine.rolling import RollingSums
from rtvol.estimators.catalog import Method
from rtvol.estimators.overlap import hy_between, uneven_spans
from rtvol.estimators.result import Fit, pair_fit
from rtvol.estimators.scales import need_returns
from rtvol.estimators.separating import SimlRule


class Tracker(Protocol):
    doubt: str | None  # about its last fit

    def fit(self, grid: Grid, first: int, start: int) -> Fit:
        """The estimate on the grid's points from row `first` on, which come after `start`. Raises TooFewReturns."""


class _WholeWindow:
    """For a method with no rolling form: it reads the whole window each time."""

    doubt: str | None = None

    def __init__(self, method: Method) -> None:
        self._method = method

    def fit(self, grid: Grid, first: int, start: int) -> Fit:
        columns = 1 if grid.single else 2
        return pair_fit(self._method.estimate(grid.y[first:, :columns]), 0, columns - 1)


class _OwnTicks:
    """Hayashi–Yoshida uses no common grid."""

    doubt: str | None = None

    def __init__(self, series: Series, prices: PriceStream) -> None:
        self._names, self._prices = [series.asset, series.hedge or series.asset], prices

    def fit(self, grid: Grid, first: int, start: int) -> Fit:
        self.doubt, prices = None, self._prices
        need_returns(max(grid.size - first - 1, 0), 1, "hy")
        legs = [(t[at:], y[at:]) for t, y in map(prices.leg, self._names) for at in [t.searchsorted(start, "right")]]
        fit = hy_between(legs[0], legs[1], breaks_between(prices.settings, self._names, start, prices.released))
        self.doubt = uneven_spans(fit)
        return fit


def tracker_of(series: Series, prices: PriceStream) -> Tracker:
    rule = series.method.rule()
    if rule is None:
        return _OwnTicks(series, prices) if series.method.name == "hy" else _WholeWindow(series.method)
    return RollingSiml(rule) if isinstance(rule, SimlRule) else RollingSums(rule)
