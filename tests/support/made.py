"""Ticks and prices for tests."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import rtvol
from rtvol.base.times import SECOND, instant_of
from rtvol.research.simulation import Model, simulate
from rtvol.ticks.batch import Ticks
from validation.runner import DATA

START = 1_772_461_800 * SECOND  # Monday 2026-03-02, 14:30 UTC
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the real ticks are absent; RTVOL_DATA names their folder")


def at(text):
    return instant_of(datetime.fromisoformat(text))


def tick(seconds, price, symbol="A", **more):
    return {"ts": START + round(seconds * SECOND), "symbol": symbol, "price": price, **more}


def noisy_prices(n=2000, seed=0, **model):
    return np.column_stack(simulate(Model(n=n, **model), np.random.default_rng(seed)).log_prices)


def pair_ticks(n=3000, seconds=3600, seed=0, names=("A", "H"), start=START, **model):
    model = Model(**{"n": n, "random_times": True, "variance": 1e-5, **model})
    return simulate(model, np.random.default_rng(seed)).ticks(list(names), start, seconds * SECOND)


def as_rows(ticks):
    return [(ts, ticks.names[symbol], price) for ts, _, price, symbol in ticks.rows.tolist()]


def as_dicts(ticks):
    return [{"ts": ts, "symbol": symbol, "price": price} for ts, symbol, price in as_rows(ticks)]


def write_csv(path, *batches):
    rows = sorted((row for ticks in batches for row in as_rows(ticks)), key=lambda row: row[0])
    path.write_text("ts,symbol,price\n" + "".join(f"{ts},{symbol},{price!r}\n" for ts, symbol, price in rows))
    return str(path)


def run(*messages, **options):
    """Push each message, then flush. Returns the updates and the counts."""
    engine = rtvol.Engine(**{"estimators": ["rv"], **({} if "pairs" in options else {"symbols": ["A"]}), **options})
    updates = [update for message in messages for update in engine.push(message)] + engine.flush()
    counts = engine.counts
    assert counts.read == counts.used + sum(counts.dropped.values()) and not counts.waiting
    return updates, counts


def nearly(row, rel):
    return {name: pytest.approx(value, rel=rel) if type(value) is float else value for name, value in row.items()}


def finals(rows):
    """The distinct final updates, without the one field that follows the wall clock."""
    rows = [row if isinstance(row, dict) else row.to_dict() for row in rows]
    return {tuple((row | {"valid_until": None}).items()) for row in rows if row.get("final") and "asset" in row}


NEW_YORK = {"hours": "09:30-16:00", "tz": "America/New_York"}


def sessions(days, shape=1, gap=0.0, seed=0):
    """One-minute closes of A and H in New York from 2026-01-05, with a hedge ratio of 0.5.

    H's variance is 1e-8 times `shape` in each minute, and `gap` times the session's across each close.
    """
    rng, dates = np.random.default_rng(seed), np.busday_offset("2026-01-05", np.arange(days))
    opens = np.array(
        [instant_of(datetime.fromisoformat(f"{day}T09:30").replace(tzinfo=ZoneInfo(NEW_YORK["tz"]))) for day in dates]
    )
    variances = np.full(390, 1e-8) * shape
    hedge, own = rng.standard_normal((2, days, 391)) * np.sqrt(np.append(gap * variances.sum(), variances))
    levels = np.column_stack([(0.5 * hedge + 0.3 * own).cumsum(), hedge.cumsum()])
    times = (opens[:, None] + np.arange(391) * 60 * SECOND).repeat(2)
    return Ticks.of(times, np.arange(len(times)) % 2, 100 * np.exp(levels.ravel()), ["A", "H"])
