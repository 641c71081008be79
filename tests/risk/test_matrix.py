import numpy as np
import pytest

import rtvol
from rtvol import RtvolError, estimators
from rtvol.base.times import MINUTE, SECOND
from rtvol.estimators.matrix.compose import means_of
from rtvol.estimators.matrix.conditioning import as_correlations, conditioned
from rtvol.estimators.matrix.panel import grid_of
from rtvol.ticks.batch import Ticks
from tests.support.made import finals, needs_data, write_csv
from validation import books
from validation.books import START, factor_market


def market(count, seconds=3600, wait=2.0):
    return factor_market(
        np.random.default_rng(0), np.full((count, 1), 0.2), np.full(count, 0.2), np.full(count, wait), seconds
    )


def matrices(*batches, **options):
    engine = rtvol.Engine(**{"matrix": "*", "every": "10m", **options})
    updates = [update for batch in batches for update in engine.push(batch)] + engine.flush()
    return engine.events, updates


def entries(row, names):
    places = [row["symbols"].index(name) for name in names]
    return np.array(row["cov"])[np.ix_(places, places)]


def test_a_hundred_noisy_names_beside_a_slow_one():
    bias, error = books.correlation_errors(0)
    assert abs(bias) < 0.04 and error < 0.07


@pytest.mark.parametrize("count", [2, 40, 300])
def test_each_record_is_symmetric_and_well_conditioned_and_in_the_updates_units(count):
    rows, updates = matrices(market(count, 1800), windows=["30m", "next:1h"], symbols=["S1"])
    for row, update in zip(rows[-4:], updates[-4:], strict=True):
        cov = np.array(row["cov"])
        assert row["status"] == "ok" and row["window"] == update.window and (cov == cov.T).all()
        assert np.linalg.eigvalsh(as_correlations(cov)[0])[0] > 0.01
        assert entries(row, ["S1"]) == pytest.approx(update.asset_var, rel=0.2)


@pytest.mark.parametrize("fault", ["slow", "repeated", "new", "halted", "missing"])
def test_a_faulty_name_changes_only_its_own_row(fault):
    ticks, names = market(20), [f"S{code}" for code in range(1, 20)]
    own, minutes = ticks.rows["symbol"] == 0, (ticks.rows["ts"] - START) / MINUTE
    gone = {
        "slow": np.cumsum(own) % 60 > 0,
        "new": minutes < 50,
        "halted": abs(minutes - 30) < 15,
        "missing": own,
        "repeated": False,
    }[fault]
    if fault == "repeated":
        ticks.rows["price"][own] = ticks.rows["price"][own][np.arange(own.sum()) // 60 * 60]
    ticks.rows["price"][own & (minutes > 45) & (fault == "halted")] *= 0.92
    row, without = matrices(ticks[~(own & gone)], matrix=ticks.names)[0][-1], matrices(ticks, matrix=names)[0][-1]
    assert entries(row, names) == pytest.approx(entries(without, names), rel=1e-3), "the longest span scales them all"
    assert row["status"] == "ok" and "S0" in row["caution"] and np.linalg.eigvalsh(row["cov"])[0] > 0
    assert fault == "missing" or 0 < entries(row, ["S0", "S1"])[0, 1] / entries(row, ["S1"]) < 1.5


def bars(count=8, minutes=3000):
    """One-minute closes, of which any two have a correlation of 0.5."""
    rng = np.random.default_rng(0)
    levels = (rng.normal(size=(minutes, 1)) + rng.normal(size=(minutes, count))).cumsum(axis=0) * 4e-4
    times, names = START + MINUTE * np.arange(1, minutes + 1), [f"S{code}" for code in range(count)]
    return Ticks.of(times.repeat(count), np.tile(np.arange(count), minutes), 100 * np.exp(levels.ravel()), names)


@pytest.mark.parametrize("fault", ["none", "new", "halted", "frozen", "jumping", "split"])
def test_the_forecast_correlations_are_unbiased(fault):
    ticks = bars()
    own, ago = ticks.rows["symbol"] == 0, 3000 - (ticks.rows["ts"] - START) / MINUTE
    halt = own & (ago < 130) & (ago > 10)
    if fault == "frozen":
        ticks.rows["price"][halt] = ticks.rows["price"][halt][0]
    for when, move in {"jumping": [(40, 0.9), (33, 0.9), (26, 1.1)], "split": [(30, 0.1)]}.get(fault, []):
        ticks.rows["price"][own & (ago < when)] *= move
    gone = {"new": own & (ago > 600), "halted": halt}.get(fault, own & False)
    row = matrices(ticks[~gone], windows=["next:1h"], every="100m")[0][-1]
    corr = as_correlations(entries(row, ticks.names))[0]
    assert corr[0, 1:].mean() == pytest.approx(0.5, abs=0.06)
    assert corr[1:, 1:][np.triu_indices(7, 1)].mean() == pytest.approx(0.5, abs=0.04)


def test_a_forecast_slope_does_not_depend_on_which_name_trades_more_often():
    rng, count = np.random.default_rng(0), 12 * 3600
    levels = (rng.normal(size=(count, 1)) + 0.1 * rng.normal(size=(count, 4))).cumsum(axis=0) * 5e-5
    second, code = np.nonzero(rng.random((count, 4)) < [1, 0.3, 0.3, 0.3])
    ticks = Ticks.of(START + SECOND * (second + 1), code, 100 * np.exp(levels[second, code]), ["H", "A", "B", "C"])
    cov = entries(matrices(ticks, windows=["next:1h"], every="1h")[0][-1], ticks.names)
    assert cov[0, 1:].mean() / cov[0, 0] == pytest.approx(1 / 1.01, abs=0.015)


@pytest.mark.parametrize("window", ["1h", "next:1h"])
@pytest.mark.parametrize("seconds", [30, 3600])
def test_a_hedge_that_jumps_alone_still_hedges_the_book(window, seconds):
    book, found = {"positions": {"S1": 100, "S2": 100, "S3": 100}, "hedge": "S0", "member_pairs": False}, []
    for move in (1, 0.97):
        ticks = market(4)
        since = (ticks.rows["ts"] - START - 30 * MINUTE) / SECOND
        ticks.rows["price"][(ticks.rows["symbol"] == 0) & (since > 0) & (since < seconds)] *= move
        found.append(matrices(ticks, windows=[window], portfolio=book)[0][-2:])
    (_, calm), (matrix, jumped) = found
    assert jumped["hedges"]["S0"] == pytest.approx(calm["hedges"]["S0"], rel=0.2)
    assert window != "1h" or all("S0 is from lone jumps" in row["caution"] for row in (matrix, jumped))


@pytest.mark.parametrize("count", [10, 400])
def test_exact_relations_stay_sharp_however_crowded(count):
    returns = np.random.default_rng(0).normal(size=(150, count)) + np.random.default_rng(1).normal(size=(150, 1))
    returns[:, 1] = returns[:, 0] + 0.02 * returns[:, 1]
    returns[:, 4] = returns[:, 2] - returns[:, 3] + 0.02 * returns[:, 4]
    corr, scale = as_correlations(returns.T @ returns)
    cov = conditioned(corr, 150) * np.outer(scale, scale)
    assert cov[0, 1] / cov[0, 0] == pytest.approx(1, abs=0.03) and np.linalg.eigvalsh(cov)[0] > 0
    assert np.linalg.solve(cov[2:4, 2:4], cov[2:4, 4]) == pytest.approx([1, -1], abs=0.06)


def test_auto_on_many_columns_predicts_its_least_variance_portfolio():
    rng = np.random.default_rng(0)
    true = 0.4 + 0.6 * np.eye(60)
    cov = estimators.auto(rng.multivariate_normal(np.zeros(60), true, 391).cumsum(axis=0)).cov / 390
    weights = np.linalg.solve(cov, np.ones(60))
    assert 0.6 < (weights @ true @ weights) / (weights @ cov @ weights) < 1.6


def test_patterns_join_when_first_seen_however_the_ticks_are_batched(tmp_path):
    ticks = market(12, 1800)
    ticks = ticks[(ticks.rows["symbol"] != 11) | (ticks.rows["ts"] > START + 15 * MINUTE)]
    options = {"pairs": [("*", "S0")], "symbols": ["S1*"], "matrix": "S1*", "every": "10m"}
    rows, updates = matrices(ticks, **options)
    assert [row["symbols"] for row in rows] == [["S1", "S10"], *[["S1", "S10", "S11"]] * 2] and len(
        updates
    ) == 12 + 2 * 14
    named = matrices(ticks, pairs=[("S11", "S0")], matrix=["S0"])[1]
    assert [u for u in updates if u.series[:2] == ("S11", "S0")] == named[1:]
    found, events = [], []
    for part in np.array_split(ticks.rows, 5):
        with rtvol.Engine(**options, state=tmp_path, on_event=events.append) as engine:
            found += engine.push(
                [{"ts": ts, "symbol": ticks.names[code], "price": price} for ts, _, price, code in part.tolist()]
            )
    assert (events, found) == (rows[:2], updates[:26])


def test_patterns_and_matrices_from_the_command_line(cli, tmp_path):
    path = write_csv(tmp_path / "t.csv", ticks := market(4))
    result = cli(
        "replay",
        path,
        "--pair",
        "*",
        "S0",
        "--matrix",
        "S1",
        "--matrix",
        "S*",
        "--every",
        "10m",
        "--risk-out",
        tmp_path / "r.jsonl",
    )
    assert (
        finals(result.rows) == finals(matrices(ticks, pairs=[("*", "S0")])[1])
        and '"symbols":["S1","S0","S2","S3"]' in (tmp_path / "r.jsonl").read_text()
    )
    rows, whole = cli("estimate", path, "--symbol", "*").rows, rtvol.covariance(path)
    assert [row["cov"] for row in rows[4:]] == whole.cov[np.triu_indices(4, 1)].tolist() and whole.corr[
        0, 1
    ] == pytest.approx(0.5, abs=0.15)
    assert all(row["corr_lo"] < row["corr"] < row["corr_hi"] and row["status"] == "ok" for row in rows[4:])
    with pytest.raises(RtvolError, match="no symbol matches 'X\\*'"):
        list(rtvol.replay(path, symbols=["X*"]))


@needs_data
def test_a_currency_triangle():
    ours, regression = books.triangle_errors("ETH")
    assert ours < regression


@pytest.mark.parametrize("kept_from", [0, 5])
def test_a_flat_name_counts_no_move_whatever_is_kept_from_before_the_window(kept_from):
    stamps = np.arange(kept_from, 20) + 1
    grid = grid_of(means_of([(stamps, np.sin(stamps)), (stamps, np.zeros(len(stamps)))], 1), 5, 20)
    assert grid.counts.tolist() == [15, 0]


def test_a_window_of_only_flat_names_has_a_spacing():
    assert grid_of(means_of([(np.arange(1, 20), np.zeros(19))], 1), 5, 20).spacing == 1
