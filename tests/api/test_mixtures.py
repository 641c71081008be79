"""Random settings on awkward markets: nothing fails, the numbers hang together, and a restart changes no digit."""

import json

import numpy as np
import pytest

import rtvol
from rtvol.base.times import DAY, HOUR, MINUTE, SECOND
from rtvol.ticks.batch import Ticks, by_time
from tests.support.made import START

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

KINDS = ["plain"] * 3 + ["flat", "twin", "halted", "coarse", "new", "dead", "bars", "spiky", "frozen", "flash"]
WINDOWS = ["5m", "1h", "1d", "session", "next:5m", "next:1h", "next:1d", "next:close", "now"]
HOURS = [
    {},
    {},
    {"hours": "09:00-11:30,12:30-15:00", "tz": "Asia/Tokyo"},
    {"hours": "18:00-17:00", "tz": "America/New_York"},
]


def one_of(rng, *choices):
    return choices[rng.integers(len(choices))]


def leg(rng, code, span, market):
    kind, when = one_of(rng, *KINDS), np.sort(rng.random(one_of(rng, 3, 40, 500, 4000, 4000)))
    when = when[{"halted": abs(when - 0.45) > 0.15, "new": when > 0.7, "dead": when < 0.3}.get(kind, when >= 0)]
    own = rng.normal(0, 0.01 / np.sqrt(len(when) + 1), len(when)).cumsum() + rng.normal(0, 1e-5, len(when))
    y = market[(when * len(market)).astype(int)] + own * (kind != "twin") - 0.1 * (kind == "halted") * (when > 0.5)
    prices = 100 * np.exp(y * (kind != "flat") + 0.1 * (kind == "spiky") * (rng.random(len(when)) < 0.02))
    prices *= 1 - 0.3 * (kind == "flash") * (abs(when - 0.6) < 0.01)
    if kind == "frozen" and (rest := abs(when - 0.5) < 0.2).any():
        prices[rest] = prices[rest][0]
    step = MINUTE if kind == "bars" else SECOND // 1000
    stamps = START + (when * (span // step)).astype(np.int64) * step
    return Ticks.of(stamps, code, np.round(prices * 2) / 2 if kind == "coarse" else prices, ()).rows


def mixture(rng):
    names, span = [f"S{code}" for code in range(one_of(rng, 2, 3, 9))], one_of(rng, 10 * MINUTE, 2 * HOUR, 2 * DAY)
    market = rng.normal(0, 1e-4, 10_000).cumsum()
    ticks = Ticks(by_time(np.concatenate([leg(rng, code, span, market) for code in range(len(names))])), names)
    book = {"positions": {name: one_of(rng, 100, -50, 1) for name in names[1:]}, "hedge": "S0"}
    options = {"pairs": [("*", "S0")], "windows": rng.choice(WINDOWS, 2, False).tolist(), "every": span / SECOND / 60}
    options |= {"estimators": one_of(rng, ["auto"], ["auto", "msrv", "hy"]), "matrix": "*", "portfolio": book}
    options |= {"alerts": [{"name": "silent", "stale": True}, {"name": "risky", "field": "var", "above": 100}]}
    return ticks, options | one_of(rng, *HOURS) | one_of(rng, {}, {"sample": "30s"}, {"returns": "diff"})


def published(parts, options):
    """With a restart after each part."""
    updates, events = [], []
    for part in parts:
        with rtvol.Engine(**options) as engine:
            updates += engine.push(part) + (engine.flush() if part is parts[-1] else [])
            events += engine.events
    counts = engine.counts
    assert counts.read == sum(map(len, parts)) == counts.used + sum(counts.dropped.values())
    return [update.to_dict() for update in updates], events


def check(ticks, options, cuts, folder):
    updates, events = whole = published([ticks], options)
    json.dumps(whole, allow_nan=False)
    for row in (row for row in updates if (row["status"], row["estimator"]) == ("ok", "auto")):
        for name in ("asset_vol", "hedge_vol", "corr", "hedge_ratio"):
            assert row[f"{name}_lo"] <= row[name] <= row[f"{name}_hi"]
    for row in events:
        if row["kind"] == "matrix" and row["cov"]:
            assert np.linalg.eigvalsh(row["cov"])[0] > 0
        if row["kind"] == "portfolio" and row["status"] == "ok":
            assert 0 <= row["var"] <= row["es"]
    parts = [Ticks(rows, ticks.names) for rows in np.split(ticks.rows, cuts)]
    assert published(parts, options | {"state": folder}) == whole


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=[pytest.mark.long] * (seed >= 8)) for seed in range(300)])
def test_a_mixture(seed, tmp_path):
    ticks, options = mixture(rng := np.random.default_rng(seed))
    check(ticks, options, np.sort(rng.integers(0, len(ticks), 2)), tmp_path)


def walks(*legs):
    """Each is a symbol's seconds, and how far its price moves at each."""
    rng, rows = np.random.default_rng(0), []
    for code, (seconds, size) in enumerate(legs):
        prices = 100 * np.exp(rng.normal(0, size, len(seconds)).cumsum())
        rows.append(Ticks.of(START + np.array(seconds) * SECOND, code, prices, ()).rows)
    return Ticks(by_time(np.concatenate(rows)), [f"S{code}" for code in range(len(legs))])


def test_a_sampled_grid_that_shrinks_when_its_dead_leg_returns(tmp_path):
    ticks = walks((range(1, 200_000, 50), 1e-4), ([1, 2, 3, 190_000], 1e-4))
    check(ticks, {"pairs": [("S1", "S0")], "windows": "session", "every": "48m", "sample": "30s"}, [2000], tmp_path)


def test_a_backlog_reaches_the_correlations_within_their_minute(tmp_path):
    ticks = walks(*[(range(1, 900), 1e-4)] * 3)
    seconds = (ticks.rows["ts"] - START) // SECOND
    arrivals = np.where((ticks.rows["symbol"] == 1) & (seconds > 400), np.maximum(seconds, 615), seconds)
    options = {"matrix": "*", "windows": "next:1h", "every": "10s"}
    check(ticks[np.argsort(arrivals, kind="stable")], options, [3 * 625], tmp_path)


def test_a_window_that_runs_low_and_fills_again(tmp_path):
    seconds = [*range(1, 400), *range(400, 720, 18), *range(720, 900)]
    options = {"pairs": [("S1", "S0")], "windows": "5m", "every": "10s", "estimators": ["auto", "msrv:M=18"]}
    check(walks((seconds, 1e-4), (seconds, 1e-4)), options, [840], tmp_path)
