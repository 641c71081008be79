"""Rolling state against the literal formulas on each window."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rtvol
from rtvol import estimators
from rtvol.base.times import DAY, SECOND, duration
from rtvol.estimators.catalog import BATCH
from rtvol.ticks.batch import Ticks
from tests.support import plain
from tests.support.made import START, as_dicts, as_rows, at, needs_data, pair_ticks, run
from validation.runner import DATA

ROLLING = ["rv", "tsrv", "tsrv:K=30", "msrv", "msrv:M=16", "siml", "siml:m=40", "auto"]
PAIR = [("A", "H")]


def check(updates, times, y):
    checked = 0
    for update in updates:
        end = at(update.time)
        begin = (end - 1) // DAY * DAY if update.window == "session" else end - duration(update.window, "")
        window = y[times.searchsorted(begin, "right") : times.searchsorted(end, "right")]
        assert update.n == max(len(window) - 1, 0)
        if update.cov is None:
            assert update.n <= 40
            continue
        cov = (
            estimators.auto(window).cov
            if update.estimator == "auto"
            else plain.literal(update.estimator, window, update.bandwidth)
        )
        assert update.cov == pytest.approx(cov[0, 1], rel=1e-8, abs=0)
        for found, literal in ((update.asset_var, cov[0, 0]), (update.hedge_var, cov[1, 1])):
            assert found == (pytest.approx(literal, rel=1e-8, abs=0) if literal >= 0 else None)
        checked += 1
    return checked


def test_simulated_ticks_in_several_windows_over_midnight():
    ticks = pair_ticks(9000, 7200, start=START + 8 * 3600 * SECOND)
    updates, _ = run(ticks, pairs=PAIR, windows=["20s", "7m", "1h", "session"], every="2m", estimators=ROLLING)
    assert check(updates, *plain.refresh(as_rows(ticks), PAIR[0])) > 1400


@pytest.mark.parametrize("seed", range(6))
def test_bursts_and_lulls_in_which_only_one_end_of_the_window_moves(seed):
    ticks, rng = pair_ticks(6000, 900, seed), np.random.default_rng(seed)
    busy = rng.choice([0, 0.05, 1], 60)[(ticks.rows["ts"] - START) // (15 * SECOND)]
    ticks = ticks[rng.random(len(ticks)) < busy]
    options = {"windows": ["100s", "1h"], "every": "7s", "estimators": ["auto", "msrv", "tsrv", "siml"], "clean": False}
    assert check(run(ticks, pairs=PAIR, **options)[0], *plain.refresh(as_rows(ticks), PAIR[0])) > 500


@needs_data
def test_real_ticks():
    path = DATA / "pairs" / "etf_aaa_bbb_trades.csv"
    frame = pl.read_csv(path).select(pl.col("DT").str.to_datetime(time_unit="ns").cast(pl.Int64), "SYMBOL", "PRICE")
    updates = rtvol.replay(
        path, [("BBB", "ETF")], windows=["30m", "session"], every="10m", estimators=ROLLING, clean=False
    )
    assert check(updates, *plain.refresh(frame.rows(), ["BBB", "ETF"])) > 600


def alternating(log_prices, first):
    count = log_prices.size
    ts = START + (first + np.arange(count)) * 10**7
    return Ticks.of(ts, np.arange(count) % 2, np.exp(log_prices.ravel()), ["A", "H"])


@pytest.mark.long
def test_after_ten_million_ticks():
    engine = rtvol.Engine(PAIR, windows=["100s"], every="20s", estimators=ROLLING, clean=False)
    rng, level = np.random.default_rng(0), np.log([5000.0, 70.0])
    for part in range(10):
        path = level + (rng.normal(size=(500_000, 2)) @ [[1e-5, 1e-5], [0, 1e-5]]).cumsum(axis=0)
        ticks, level = alternating(path + rng.normal(0, 2e-5, path.shape), part * 10**6), path[-1]
        updates = engine.push(ticks)
    assert check(updates[-80:], ticks.rows["ts"][1::2], np.log(ticks.rows["price"]).reshape(-1, 2)) == 80


@pytest.mark.parametrize("length", [1, 300])
def test_a_hundredfold_spike_leaves_no_trace(length):
    y = np.log(100) + np.random.default_rng(1).normal(0, 1e-6, (30_000, 2)).cumsum(axis=0)
    y[7000 : 7000 + length] += np.log(100)
    ticks = alternating(y, 0)
    updates, _ = run(ticks, pairs=PAIR, windows=["60s"], every="5s", estimators=ROLLING, clean=False)
    after = [update for update in updates if at(update.time) > START + 206 * SECOND]
    assert check(after, ticks.rows["ts"][1::2], np.log(ticks.rows["price"]).reshape(-1, 2)) > 600


@pytest.mark.parametrize("jump", [0, 2e-3])
def test_floods_and_trickles_in_turn_keep_the_sums_exact(jump):
    """Each is rolled in its own way. The jump is just too small for its leaving to have the sums taken afresh."""
    rng = np.random.default_rng(3)
    y = np.log(100) + (rng.normal(0, 1e-6, (60_000, 2)) @ [[0.6, 0], [0.8, 1]]).cumsum(axis=0)
    y[9000:] += jump
    kept = rng.random(len(y)) < rng.choice([0.02, 1], 30)[np.arange(len(y)) // 2000]
    ticks = alternating(y, 0)[np.repeat(kept, 2)]
    updates, _ = run(ticks, pairs=PAIR, windows=["200s"], every="17s", estimators=["msrv", "tsrv", "auto"], clean=False)
    assert check(updates, ticks.rows["ts"][1::2], np.log(ticks.rows["price"]).reshape(-1, 2)) > 150


def test_a_window_that_has_gone_flat_gives_exactly_zero():
    y = np.log(100) + np.random.default_rng(2).normal(0, 1e-4, (10_000, 2)).cumsum(axis=0)
    y[3000:] = y[3000]
    updates, _ = run(alternating(y, 0), pairs=PAIR, windows=["60s"], every="1s", estimators=ROLLING)
    late = [update for update in updates if at(update.time) > START + 121 * SECOND]
    assert {(u.asset_var, u.cov, u.hedge_var, u.status) for u in late} == {(0, 0, 0, "degenerate")}


TICKS = pair_ticks(600, 600, jumps=3)
OPTIONS = {"pairs": PAIR, "symbols": ["H"], "windows": ["3m"], "every": "20s", "estimators": ["auto", "siml", "hy"]}


@given(st.lists(st.integers(0, len(TICKS)), max_size=30), st.integers(0, 5))
def test_other_batches_change_nothing(cuts, seed):
    shuffled = TICKS[np.argsort(TICKS.rows["ts"] + np.random.default_rng(seed).integers(0, 2 * SECOND, len(TICKS)))]
    edges = [0, *sorted(cuts), len(TICKS)]
    assert run(*(shuffled[a:b] for a, b in zip(edges, edges[1:], strict=False)), **OPTIONS) == run(shuffled, **OPTIONS)


@given(st.integers(1, 25), st.floats(0.5, 2), st.integers(1, 3))
def test_ticks_after_an_update_do_not_change_it(step, factor, thinning):
    cut = START + step * 20 * SECOND
    before = [tick for tick in as_dicts(TICKS) if tick["ts"] <= cut]
    after = [tick | {"price": tick["price"] * factor} for tick in as_dicts(TICKS)[len(before) :: thinning]]
    found, expected = ([u for u in run(ticks, **OPTIONS)[0] if at(u.time) <= cut] for ticks in (before + after, TICKS))
    assert found == expected != []


@pytest.mark.parametrize("name", BATCH)
def test_every_method_runs_by_name_on_the_window(name):
    ticks = pair_ticks(1500, 1200)
    pair, single = run(ticks, pairs=PAIR, symbols=["A"], windows=["10m"], every="5m", estimators=[name])[0][-2:]
    begin = at(pair.time) - 600 * SECOND
    (s, x), (t, y), (tau, both) = (plain.refresh(as_rows(ticks), names) for names in (["A"], ["H"], PAIR[0]))
    inputs = ([s[s > begin], t[t > begin]], [x[s > begin], y[t > begin]]) if name == "hy" else (both[tau > begin],)
    found = BATCH[name](*inputs)
    assert_allclose([pair.asset_var, pair.cov, pair.hedge_var], found.cov.ravel()[[0, 1, 3]], rtol=1e-6)
    assert_allclose([pair.hedge_ratio_lo, pair.hedge_ratio_hi], found.hedge_ratio_interval(), rtol=1e-6)
    alone = BATCH[name](*(([s[s > begin]], [x[s > begin]]) if name == "hy" else (x[s > begin],)))
    assert single.asset_var == pytest.approx(alone.variance, rel=1e-6) and single.hedge_ratio is None


@pytest.mark.parametrize("step", ["1s", "10s"])
def test_a_clock_grid(step):
    ticks = pair_ticks(1500, 1200)
    updates, _ = run(ticks, pairs=PAIR, windows=["8m"], every="1m", estimators=["msrv", "siml"], sample=step)
    (s, x), (t, y) = (plain.refresh(as_rows(ticks), [name]) for name in PAIR[0])
    assert check(updates, *estimators.clock_grid([s, t], [x, y], duration(step, ""))) > 30
