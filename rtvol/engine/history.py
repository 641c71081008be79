"""Each leg's own ticks, kept only for Hayashi–Yoshida, which uses no common grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rtvol.engine.grid import AT, Grid
from rtvol.engine.prices import Slice
from rtvol.estimators.overlap import hy_fit
from rtvol.estimators.result import Fit
from rtvol.estimators.sampling import Leg
from rtvol.estimators.scales import need_returns


def split(leg: Leg, breaks: Sequence[int]) -> list[Leg]:
    """A leg's stretches. Each break is the last instant of one."""
    cuts = np.searchsorted(leg[0], np.array(breaks, np.int64), side="right")
    return list(zip(np.split(leg[0], cuts), np.split(leg[1], cuts), strict=True))


def hy_between(asset: Leg, hedge: Leg, breaks: Sequence[int]) -> Fit:
    need_returns(max(min(len(asset[0]), len(hedge[0])) - 1, 0), 2, "hy")
    return hy_fit(list(zip(split(asset, breaks), split(hedge, breaks), strict=True)))


class History:
    def __init__(self, symbols: int) -> None:
        self._grids = [Grid(code, code) for code in range(symbols)]
        self._breaks: list[list[int]] = [[] for _ in range(symbols)]

    def extend(self, piece: Slice, horizon: int) -> None:
        for code in piece.restarted:
            self._breaks[code] = [instant for instant in self._breaks[code] if instant > horizon]
            self._breaks[code].append(piece.begin - 1)
        for grid in self._grids:
            grid.extend(piece[:3], horizon, piece.end)

    def fit(self, legs: tuple[int, int], start: int) -> Fit:
        found = []
        for code in legs:
            grid = self._grids[code]
            rows = slice(grid.first_after(start)[0], grid.size)
            found.append((grid.times[rows, AT], grid.y[rows, 0]))
        return hy_between(found[0], found[1], sorted({*self._breaks[legs[0]], *self._breaks[legs[1]]}))

    def save(self, horizon: int) -> list[Any]:
        return [[grid.save(horizon), breaks] for grid, breaks in zip(self._grids, self._breaks, strict=True)]

    def load(self, saved: list[Any], codes: list[int | None]) -> None:
        for (grid, breaks), code in zip(saved, codes, strict=False):
            if code is not None:
                self._grids[code].load(grid)
                self._breaks[code] = list(breaks)
