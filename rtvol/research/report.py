"""One self-contained page on a pair."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rtvol import estimators
from rtvol.base.errors import RtvolError
from rtvol.base.times import MINUTE, SECOND, ceil_to, iso, spell
from rtvol.config.job import Job
from rtvol.config.settings import Window
from rtvol.engine.schedule import Scheduler
from rtvol.estimators.catalog import parse_method
from rtvol.estimators.sampling import last_prices
from rtvol.research.clean import CleanTicks, Points
from rtvol.research.whole import estimate_all
from rtvol.sinks.web.pages import assemble, path_point
from rtvol.ticks.batch import Ticks

ESTIMATORS = ["auto", "siml", "msrv", "tsrv", "kernel", "preaverage", "hy", "rv"]
_INTERVALS_S = [1, 2, 5, 10, 20, 30, 60, 120, 300, 600]
_MOST_POINTS = 1200
_MOST_GRID = 5_000_000


def _prices(data: CleanTicks, pair: list[str], points: Points) -> list[list[float]]:
    """Each leg's last price at even steps, where the pair traded since the step before."""
    step = ceil_to(max(points.span // _MOST_POINTS, 1), SECOND // 10)
    grid = np.unique(ceil_to(points.times, step))  # type: ignore[arg-type]
    return np.column_stack([grid // 10**6, np.exp(last_prices([data.legs[name] for name in pair], grid))]).tolist()


def _curves(data: CleanTicks, pair: list[str], refreshed: Points) -> list[dict[str, Any]]:
    """The plain estimate and SIML against the sampling interval."""
    rows = []
    for step in [0, *(seconds * SECOND for seconds in _INTERVALS_S)]:
        if step and refreshed.span // step > _MOST_GRID:
            continue
        points = data.points(pair, step) if step else refreshed
        row: dict[str, Any] = {"interval": spell(step) if step else "tick"}
        for name, method in (("rv", estimators.rv), ("siml", estimators.siml)):
            with suppress(RtvolError):  # too few returns, or a flat leg
                found = method(points.y)
                vols = [math.sqrt(found.cov[leg, leg] * data.settings.hours.year / points.span) for leg in (0, 1)]
                row[name] = {
                    "asset_vol": vols[0],
                    "hedge_vol": vols[1],
                    "corr": found.corr,
                    "hedge_ratio": found.hedge_ratio,
                }
        if "siml" in row and "rv" in row:
            rows.append(row | {"n": len(points.y) - 1})
    return rows


def page(data: CleanTicks, ticks: Iterable[Ticks], job: Job) -> str:
    settings, pair = data.settings, [str(name) for name in data.settings.pairs[0]]
    points = data.points(pair, 0)
    if len(points.y) < 3:
        raise RtvolError(
            f"{pair[0]} and {pair[1]} hardly trade at the same time: there is nothing to report. {data.counts}"
        )
    span, label = points.span, settings.methods[0].label
    window, every = settings.windows[0], settings.every
    if not job.states("windows") and span <= 180 * MINUTE:
        window = Window(spell(quarter := ceil_to(span // 4 + 1, MINUTE)), quarter)
    if not job.states("every"):
        every = ceil_to(span // _MOST_POINTS + 1, MINUTE if span > 180 * MINUTE else 5 * SECOND)
    methods = tuple(map(parse_method, dict.fromkeys([label, "rv"])))
    rolling = Scheduler(replace(settings, windows=(window,), every=every, methods=methods))
    return assemble(
        "report",
        {
            "asset": pair[0],
            "hedge": pair[1],
            "files": [Path(name).name for name in job.files],
            "from": iso(int(points.times[0]) // SECOND * SECOND),
            "to": iso(int(points.times[-1]) // SECOND * SECOND),
            "year": "a 365-day year" if settings.hours.always_open else "the trading year",
            "confidence": settings.confidence,
            "estimates": [vars(update) for update in estimate_all(data)],
            "prices": _prices(data, pair, points),
            "curves": _curves(data, pair, points),
            "window": window.label,
            "estimator": label,
            "path": [path_point(rolling.published, due[0], due[-1]) for due in rolling.run(ticks)],
            "counts": data.counts.to_dict(),
        },
    )
