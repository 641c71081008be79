"""simulate, estimate and backtest."""

import json

import numpy as np
import pytest

from rtvol.research.simulation import NOISES, VOLATILITIES, Model, simulate
from tests.support.made import START, needs_data, pair_ticks, write_csv
from validation.runner import DATA

REFERENCE = {  # estimator and field: AAA, BBB
    ("siml:m=40", "n"): (4195, 7246),
    ("siml:m=40", "asset_var"): (3.03494208191662e-4, 3.08038878619369e-4),
    ("siml:m=40", "cov"): (2.50537368224315e-4, 2.65900716127281e-4),
    ("siml:m=40", "hedge_var"): (2.88435447335005e-4, 2.60504131171595e-4),
    ("hy", "cov"): (2.91943542173697e-4, 2.44159878022066e-4),
    ("tsrv:K=30,J=1", "cov"): (2.90845340657582e-4, 2.83790308368666e-4),
    ("msrv:M=16", "asset_var"): (4.75637743536474e-4, 3.29529966583849e-4),
    ("msrv:M=16", "cov"): (2.95111728277947e-4, 2.80816423563895e-4),
    ("msrv:M=16", "hedge_var"): (2.66401015309345e-4, 2.68191284359547e-4),
}


def flags(name, values):
    return [word for value in values for word in (f"--{name}", value)]


@needs_data
@pytest.mark.parametrize("cleaning", [[], ["--no-clean"]])
def test_the_values_of_highfrequency_and_yuima(cli, cleaning):
    path, estimators = (DATA / "pairs" / "etf_aaa_bbb_trades.csv", flags("estimator", {name for name, _ in REFERENCE}))
    rows = cli("estimate", path, "--pair", "AAA", "ETF", "--pair", "BBB", "ETF", *estimators, *cleaning).rows
    for (estimator, field), values in REFERENCE.items():
        tolerance = 1e-5 if estimator.startswith("tsrv") else 1e-10  # highfrequency counts prices, not returns, as n
        assert [row[field] for row in rows if row["estimator"] == estimator] == pytest.approx(
            values, rel=tolerance, abs=0
        )


@pytest.mark.parametrize(
    "more",
    [[], ["--sample", "10s"], ["--hours", "14:40-15:00,15:05-15:20", "--tz", "UTC", "--roll", "A=2026-03-02T14:50Z"]],
)
def test_estimate_equals_a_replay_whose_window_holds_everything(cli, tmp_path, more):
    common = [
        write_csv(tmp_path / "t.csv", pair_ticks()),
        "--pair",
        "A",
        "H",
        *flags("estimator", ["auto", "siml", "hy"]),
        *more,
    ]
    for whole, last in zip(
        cli("estimate", *common).rows, cli("replay", *common, "--window", "1d").rows[-3:], strict=True
    ):
        names = ["n", "span_s", "cov", "asset_vol", "hedge_ratio_lo", "hedge_units"]
        assert [whole[name] for name in names] == pytest.approx([last[name] for name in names], rel=1e-8)


@pytest.mark.parametrize("estimator", ["auto", "msrv:M=100", "siml", "hy", "mle", "sparse"])
def test_three_symbols_give_one_positive_semi_definite_matrix(cli, tmp_path, estimator):
    twins = (pair_ticks(400, corr=1.0, noise=1e-2), pair_ticks(400, corr=1.0, noise=1e-2, hedge_ratio=-2, names="BC"))
    arguments = ["estimate", write_csv(tmp_path / "t.csv", *twins), *flags("symbol", "AHBC"), "--estimator", estimator]
    cov = np.full((4, 4), np.nan)
    for row in cli(*arguments).rows:
        i, j = "AHBC".index(row["asset"]), "AHBC".index(row["hedge"] or row["asset"])
        cov[i, j] = cov[j, i] = row["asset_var" if i == j else "cov"]
    assert np.linalg.eigvalsh(cov)[0] > -1e-12 * np.trace(cov)
    assert f"{cov[0, 3]:.4e}" in cli(*arguments, "--format", "table").out


@pytest.mark.parametrize("volatility", VOLATILITIES)
def test_the_stated_truth_is_the_paths_own(volatility):
    sample = simulate(
        Model(n=200_000, noise=0, hedge_ratio=-2, volatility=volatility, jumps=2), np.random.default_rng(0)
    )
    returns = np.diff(sample.on_grid(), axis=0)
    assert returns.T @ returns == pytest.approx(sample.cov, rel=0.03)


@pytest.mark.parametrize("kind", NOISES)
def test_the_noise_is_as_stated(kind):
    def prices(noise):
        return simulate(
            Model(n=200_000, corr=1, noise=noise, noise_kind=kind, noise_corr=0.5), np.random.default_rng(0)
        ).on_grid()

    noise = prices(0.01) - prices(0)
    assert np.cov(noise.T) == pytest.approx(np.array([[1e-6, 5e-7], [5e-7, 1e-6]]), rel=0.03)
    assert np.corrcoef(noise[1:, 1], noise[:-1, 1])[0, 1] == pytest.approx(0.4 * (kind == "ma1"), abs=0.01)


def test_simulate_is_seeded_rounds_to_the_tick_and_is_estimated_right(cli, tmp_path):
    model = ["simulate", "--hedge-ratio", "-0.5", "--vol", "0.4", "--tick", "0.01", "--random-times", "--lag", "2s"]
    first = cli(*model)
    assert first == cli(*model) != cli(*model, "--seed", "1") and "hedge_ratio -0.5000" in first.err
    assert all(row["price"] == round(row["price"], 2) for row in first.rows)
    cli(*model, "--out", tmp_path / "t.parquet")
    (row,) = cli("estimate", tmp_path / "t.parquet", "--pair", "SPOT", "FUT").rows
    assert (row["hedge_ratio"], row["hedge_vol"], row["lag_s"]) == pytest.approx((-0.5, 0.4, 2), rel=0.15)


def test_a_backtest_by_hand_and_with_no_look_ahead(cli, tmp_path):
    """The asset is the hedge times 1, 2, then 4, an hour each; so a hedge from the hour before leaves 1, then 2."""
    steps = np.random.default_rng(0).normal(0, 1e-4, (3, 360))
    y = np.column_stack([np.append(0, (steps * scale).cumsum()) for scale in ([[1], [2], [4]], 1)])
    start = START + 1800 * 10**9
    lines = [
        json.dumps({"ts": start + i * 10**10, "symbol": name, "price": price})
        for i, row in enumerate(np.exp(y))
        for name, price in zip("AH", row, strict=True)
    ]
    (path := tmp_path / "t.jsonl").write_text("\n".join(lines))
    rows = {row["estimator"]: row for row in cli("backtest", path, "--pair", "A", "H").rows}
    slow = (steps.reshape(3, 12, 30).sum(axis=2) ** 2).sum(axis=1)
    assert list(rows) == ["auto", "siml", "msrv", "rv", "5m regression", "ratio 1", "no hedge"]
    for name, left in {
        "auto": (1, 4),
        "rv": (1, 4),
        "5m regression": (1, 4),
        "ratio 1": (1, 9),
        "no hedge": (4, 16),
    }.items():
        assert rows[name]["residual_var"] == pytest.approx(slow[1:] @ left / 24) and rows[name]["windows"] == 2
    surprise = 4 * slow[1:] / slow[:-1]
    assert rows["5m regression"]["qlike"] == pytest.approx(np.mean(surprise - np.log(surprise) - 1))
    assert (rows["siml"]["turnover"], rows["ratio 1"]["turnover"], rows["ratio 1"]["qlike"]) == (
        pytest.approx(1),
        0,
        None,
    )
    assert "needs two windows" in cli("backtest", path, "--pair", "A", "H", "--window", "1d").err
