"""The correlations that are expected among many names, from their last days of one-minute means."""

import numpy as np

from rtvol.base.times import DAY
from rtvol.estimators.matrix.compose import Relations, relations
from rtvol.estimators.matrix.panel import Means, grid_of, panel_of, width_for

REACH = 30 * DAY
OWN_SHARE = 0.8  # of what sets a name's forecast apart from the market's: an optimiser would seek out its errors
_HALF_LIVES, _SHARES = np.array([[120.0], [1500.0]]), np.array([0.4, 0.6])  # minutes of trading
_EVERY_STEP = 1.25  # a typical name that misses fewer steps than this allows needs no averaging
_LEVEL_STEPS = 15  # on each side, for the market's volatility at the time


def expected_relations(means: Means, end: int) -> Relations | None:
    """Each return is weighed against the market's volatility about its time, so that wild hours do not drown the rest.

    Not against its own size: the largest are those that all names share, so that would lower the correlations.
    """
    grid = grid_of(means, end - REACH, end)
    panel = panel_of(means, grid, 1 if grid.spacing < _EVERY_STEP else width_for(grid.spacing, 1, grid.steps))
    if not panel.returns.size:
        return None
    squares = panel.returns[panel.seen >= np.median(panel.seen)] ** 2
    level = (1 / np.maximum(squares.mean(axis=1), 1e-300)) @ squares / len(squares)
    near = np.bartlett(2 * _LEVEL_STEPS + 3)
    around = np.convolve(level, near / near.sum())[_LEVEL_STEPS + 1 : -_LEVEL_STEPS - 1]
    ages = np.arange(len(level))[::-1] * panel.width
    weights = _SHARES @ (0.5 ** (ages / _HALF_LIVES) / _HALF_LIVES)
    return relations(panel, weights / (0.1 + around))
