"""Estimates against the sampling interval: the signature of noise, and the Epps effect."""

import math
from contextlib import suppress
from typing import Any

from rtvol import estimators
from rtvol.base.errors import RtvolError
from rtvol.base.times import SECOND, spell
from rtvol.research.clean import CleanTicks

_INTERVALS_S = [1, 2, 5, 10, 20, 30, 60, 120, 300, 600]
_MOST_GRID = 5_000_000


def curves(data: CleanTicks, legs: list[str]) -> list[dict[str, Any]]:
    """The plain estimate and SIML at each interval, for a pair or one instrument."""
    rows, refreshed = [], data.points(legs, 0)
    for step in [0, *(seconds * SECOND for seconds in _INTERVALS_S)]:
        if step and refreshed.span // step > _MOST_GRID:
            continue
        points = data.points(legs, step) if step else refreshed
        row: dict[str, Any] = {"interval": spell(step) if step else "tick"}
        for name, method in (("rv", estimators.rv), ("siml", estimators.siml)):
            with suppress(RtvolError):  # too few returns, or a flat leg
                found = method(points.y)
                vols = [
                    math.sqrt(variance * data.settings.hours.year / points.span) for variance in found.cov.diagonal()
                ]
                paired = {"corr": found.corr, "hedge_ratio": found.hedge_ratio} if len(legs) == 2 else {}
                row[name] = dict(zip(("asset_vol", "hedge_vol"), vols, strict=False)) | paired
        if "siml" in row and "rv" in row:
            rows.append(row | {"n": len(points.y) - 1})
    return rows
