"""How each estimator is kept up to date as its window moves."""

from typing import NamedTuple, Protocol

from rtvol.engine.blocks import RollingSiml
from rtvol.engine.grid import Grid
from rtvol.engine.rolling import RollingSums
from rtvol.estimators.catalog import Method
from rtvol.estimators.result import Fit, pair_fit
from rtvol.estimators.separating import SimlRule


class Tracker(Protocol):
    def fit(self, grid: Grid, first: int) -> Fit:
        """The estimate on the grid's points from row `first` on. Raises TooFewReturns."""


class _WholeWindow(NamedTuple):
    """For a method with no rolling form: it reads the whole window each time."""

    method: Method

    def fit(self, grid: Grid, first: int) -> Fit:
        columns = 1 if grid.legs[0] == grid.legs[1] else 2
        return pair_fit(self.method.estimate(grid.y[first : grid.size, :columns]), 0, columns - 1)


def tracker_of(method: Method) -> Tracker:
    rule = method.rule()
    if rule is None:
        return _WholeWindow(method)
    return RollingSiml(rule) if isinstance(rule, SimlRule) else RollingSums(rule)
