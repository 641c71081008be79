"""What `rtvol backtest` prints: the scores of hedges, and the tests of each portfolio's value at risk."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from rtvol.base.errors import RtvolError
from rtvol.config.job import Job, Outputs
from rtvol.records.counts import Counts
from rtvol.research import hedging
from rtvol.research.clean import usable_ticks
from rtvol.risk.breaches import Outcome
from rtvol.risk.pipeline import Pipeline
from rtvol.ticks.batch import Ticks

_VAR_COLUMNS: dict[str, Any] = {"portfolio": str, "horizon": str, "confidence": float, "scored": int, "breaches": int}
_VAR_COLUMNS |= {"breach_rate": float, "kupiec_p": float, "basel": str, "overlapping_rate": float}
_YELLOW, _RED = 0.95, 0.9999  # the Basel Committee's bounds on the chance of so few breaches from a sound model


def kupiec(breaches: int, scored: int, expected: float) -> float:
    """The p-value of the likelihood ratio test that breaches come at the expected rate."""
    counts = ((breaches, expected), (scored - breaches, 1 - expected))
    half = sum(count * math.log(count / scored / chance) for count, chance in counts if count)
    return math.erfc(math.sqrt(max(half, 0.0)))


def traffic_light(breaches: int, scored: int, expected: float) -> str:
    from scipy.special import bdtr

    chance = bdtr(breaches, scored, expected) if breaches else 0.0
    return "green" if chance < _YELLOW else "yellow" if chance < _RED else "red"


def _apart(outcomes: list[Outcome]) -> list[Outcome]:
    """Both tests assume horizons that do not overlap."""
    found: list[Outcome] = []
    for outcome in outcomes:
        if not found or outcome.time >= found[-1].end:
            found.append(outcome)
    return found


def _var_rows(job: Job, ticks: Iterable[Ticks]) -> tuple[list[dict[str, Any]], Counts]:
    settings = replace(job.settings, pairs=(), patterns=(), every=job.interval)
    pipeline, rows = Pipeline(replace(job, settings=settings, alerts=(), matrix=(), outputs=Outputs())), []
    for book in pipeline.books:
        book.breaches.outcomes = []
    for _ in pipeline.run(ticks):
        pass
    for book in pipeline.books:
        spec, apart = book.spec, _apart(book.breaches.outcomes or [])
        if not apart:
            raise RtvolError(f"no VaR can be scored: the data must hold a whole horizon of {spec.horizon} after one")
        counts = sum(outcome.loss > outcome.var for outcome in apart), len(apart), 1 - spec.confidence
        row = {"schema": 1, "window": spec.ahead.label, "estimator": "auto", "portfolio": spec.name or "portfolio"}
        row |= {"horizon": spec.horizon, "confidence": spec.confidence, "scored": counts[1], "breaches": counts[0]}
        row |= {"breach_rate": counts[0] / counts[1], "kupiec_p": kupiec(*counts), "basel": traffic_light(*counts)}
        rows.append(row | {"overlapping_rate": book.breaches.breaches / book.breaches.scored})
    return rows, pipeline.scheduler.prices.counts()


def backtest(job: Job, ticks: Iterable[Ticks]) -> tuple[list[dict[str, Any]], dict[str, Any], Counts]:
    """The rows, their columns and the count of ticks. `ticks` is gone through more than once."""
    if job.asks("symbols"):
        raise RtvolError("a backtest is of hedges, so it takes --pair and not --symbol")
    job.require_series()
    rows, columns, counts = [], hedging.COLUMNS | (_VAR_COLUMNS if job.portfolios else {}), Counts()
    if job.asks("pairs"):
        data = usable_ticks(ticks, job.settings_with(["auto", "siml", "msrv", "rv"]))
        rows, counts = hedging.backtest(data, job.interval, ticks), data.counts
    if job.portfolios:
        tested, counts = _var_rows(job, ticks)
        rows += tested
    return [dict.fromkeys(columns) | row for row in rows], columns, counts
