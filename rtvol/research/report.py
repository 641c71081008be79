"""One self-contained page on a pair."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtvol.base.errors import RtvolError
from rtvol.base.times import MINUTE, SECOND, ceil_to, iso, spell
from rtvol.config.horizons import horizon_of
from rtvol.config.job import Job
from rtvol.config.settings import Window
from rtvol.engine.schedule import Scheduler
from rtvol.estimators.catalog import parse_method
from rtvol.estimators.sampling import last_prices
from rtvol.research.clean import CleanTicks, Points
from rtvol.research.curves import curves
from rtvol.research.whole import estimate_all
from rtvol.sinks.web.pages import assemble, page_settings, path_points
from rtvol.ticks.batch import Ticks

ESTIMATORS = ["auto", "siml", "msrv", "tsrv", "kernel", "preaverage", "hy", "rv"]
_MOST_POINTS = 1200


def _prices(data: CleanTicks, pair: list[str], points: Points) -> list[list[float]]:
    """Each leg's last price at even steps, where the pair traded since the step before."""
    step = ceil_to(max(points.span // _MOST_POINTS, 1), SECOND // 10)
    grid = np.unique(ceil_to(points.times, step))  # type: ignore[arg-type]
    levels = last_prices([data.legs[name] for name in pair], grid)
    return np.column_stack([grid // 10**6, levels if data.settings.differences else np.exp(levels)]).tolist()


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
    ahead = next((one for one in settings.windows if one.horizon), Window("next:1h", None, horizon_of("1h", "")))
    rolling = Scheduler(replace(settings, windows=tuple(dict.fromkeys([window, ahead])), every=every, methods=methods))
    plain = 0 if window.horizon else len(methods) - 1
    paths = np.array(
        [path_points(table.time, table, table.take(np.full(len(table), plain), ())) for table in rolling.run(ticks)]
    )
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
            "estimates": [row for table in estimate_all(data) for row in table.rows],
            "prices": _prices(data, pair, points),
            "curves": curves(data, pair),
            "window": window.label,
            "estimator": label,
            "path": paths[:, 0].tolist(),
            "forecast": None if window.horizon else {"window": ahead.label, "path": paths[:, -1].tolist()},
            **page_settings(settings),
            "counts": data.counts.to_dict(),
        },
    )
