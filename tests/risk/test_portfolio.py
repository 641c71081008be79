import math

import numpy as np
import pytest

import rtvol
from rtvol import RtvolError
from rtvol.base.times import SECOND
from rtvol.forecast.tails import tail_factors
from rtvol.research.backtest import kupiec, traffic_light
from rtvol.ticks.batch import Ticks
from tests.support.made import NEW_YORK, sessions, write_csv
from validation.books import START, factor_market, hedged_vol_error

LOADS, OWN = np.array([[0.2, 0.1], [0.16, -0.2], [0.1, 0.1], [0.2, 0], [0, 0.2]]), np.array([0.1, 0.12, 0.2, 0, 0])
TICKS = factor_market(np.random.default_rng(0), LOADS, OWN, np.ones(5), 7200)
BOOK = {"positions": {"S0": 1000, "S1": -400, "S2": 500}}


def books(ticks=TICKS, **options):
    engine = rtvol.Engine(**{"every": "10m", **options})
    updates = engine.push(ticks) + engine.flush()
    return [event for event in engine.events if event["kind"] == "portfolio"], updates, engine.events


def test_by_hand():
    table = {"positions": {"A": 10_000}, "hedge": "H", "horizon": "1d"}
    rows, updates, _ = books(
        sessions(3), portfolio=table, pairs=[("A", "H")], windows=["1h", "next:1d"], multipliers={"H": 50}, **NEW_YORK
    )
    row, (hour, day) = rows[-1], updates[-2:]
    value, unit = 10_000 * hour.asset_price, 50 * hour.hedge_price
    assert (row["net_value"], row["vol"]) == pytest.approx((value, value * hour.asset_vol))
    assert row["hedges"] == {"H": pytest.approx(-hour.hedge_units * 10_000)} and row["hedge_contracts"] == round(
        row["hedges"]["H"]
    )
    held, (to_var, to_es) = row["hedge_contracts"] * unit, tail_factors(0.99)
    assert (row["var"], row["es"]) == pytest.approx(
        (to_var * value * day.asset_var**0.5, to_es * value * day.asset_var**0.5)
    )
    assert row["hedged_var"] == pytest.approx(
        to_var * math.sqrt(value**2 * day.asset_var + 2 * value * held * day.cov + held**2 * day.hedge_var)
    )
    assert row["risk_shares"] == {"A": pytest.approx(1)} and row["vol_lo"] < row["vol"] < row["vol_hi"]


@pytest.mark.parametrize("hours", [NEW_YORK, {}])
def test_var_never_falls_as_the_horizon_grows(hours):
    horizons = [
        "1m",
        "30m",
        "1h",
        "6h",
        *(["1d", "7h", "2d", "23h", "24h"] if hours else ["23h", "24h", "1d", "25h"]),
        "5d",
    ]
    tables = [{"name": one, "positions": {"A": 100, "H": -20}, "horizon": one} for one in horizons]
    rows = books(sessions(3, gap=0.5), portfolios=tables, **hours)[0][-20 * len(tables) :]
    assert (np.diff(np.reshape([row["var"] for row in rows], (-1, len(tables)))) >= 0).all()


def test_several_hedges_and_the_shares_of_risk():
    rows, updates, _ = books(
        portfolio=BOOK | {"hedge": ["S3", "S4"], "member_pairs": False}, windows=["2h"], multipliers={"S3": 10}
    )
    row, values = rows[-1], 100 * np.array([1000, -400, 500, 0, 0])
    true = LOADS @ LOADS.T + np.diag(OWN**2)
    assert updates == [] and row["vol"] == pytest.approx(math.sqrt(values @ true @ values), rel=0.08)
    assert (
        row["hedges"] == pytest.approx({"S3": -93, "S4": -1150}, rel=0.15) and type(row["hedge_contracts"]["S3"]) is int
    )
    assert (
        row["hedged_vol"] == pytest.approx(np.linalg.norm(values * OWN), rel=0.15)
        and row["hedged_es"] > row["hedged_var"]
    )
    assert list(row["risk_shares"].values()) == pytest.approx(
        (values * (true @ values) / (values @ true @ values))[:3], abs=0.05
    )


def test_a_hedged_book_of_fifty():
    assert abs(hedged_vol_error(0)) < 0.15


@pytest.mark.parametrize("estimator", ["auto", "msrv"])
def test_a_portfolio_alone_publishes_its_members_pairs_and_a_stale_member_shows(estimator):
    ticks = TICKS[TICKS.rows["ts"] < START + np.where(TICKS.rows["symbol"] == 1, 1300, 1500) * SECOND]
    rows, updates, _ = books(ticks, portfolio=BOOK, estimators=[estimator], every="2s")
    assert {u.series[:2] for u in updates} == {("S0", "S1"), ("S0", "S2"), ("S1", "S2")}
    assert (rows[0]["status"], rows[0]["vol"], rows[600]["status"]) == ("warming_up", None, "ok")
    assert rows[-1]["status"] == "stale" and rows[-1]["reason"].count("no tick from S1") == 1 and rows[-1]["vol"] > 0


@pytest.mark.parametrize("count", [0, 3])
@pytest.mark.parametrize("positions", [BOOK["positions"], {"S0": 1000}])
def test_a_member_with_too_little_data_gets_a_cautious_stand_in(count, positions):
    ticks = TICKS[(TICKS.rows["symbol"] != 4) | (np.cumsum(TICKS.rows["symbol"] == 4) <= count)]
    plain, small, large = (
        books(ticks, portfolio={"positions": positions | more})[0][-1] for more in ({}, {"S4": 1}, {"S4": -100})
    )
    assert small["status"] == "ok" and "S4" in small["caution"] and "stand-in" in small["caution"]
    assert (
        small["vol"] == pytest.approx(plain["vol"], rel=0.01)
        and large["vol"] > plain["vol"] + 2000
        and large["var"] > small["var"]
    )


def test_breaches_are_counted_as_the_losses_come_and_outlast_a_restart(tmp_path):
    ticks, options = (
        sessions(12),
        {"portfolio": {"positions": {"H": 100}, "horizon": "1h", "confidence": 0.9}, "every": "30m", **NEW_YORK},
    )
    rows = [row for row in books(ticks, **options)[0] if row["status"] == "ok"]
    same_day = [(a, b) for a, b in zip(rows, rows[2:], strict=False) if a["time"][:10] == b["time"][:10]]
    assert (
        len(rows) - 30 < rows[-1]["scored"] <= len(rows) - 2 and 0.03 < rows[-1]["breaches"] / rows[-1]["scored"] < 0.2
    )
    before = {row["time"]: rows[at - 1]["breaches"] for at, row in enumerate(rows)}
    assert all(
        b["breaches"] - before[b["time"]] == (a["net_value"] - b["net_value"] > a["var"])
        for a, b in same_day[1:]
        if b["time"][11:16] > "15:30"
    )
    for part in np.array_split(ticks.rows, 3):
        with rtvol.Engine(**options, state=tmp_path) as engine:
            engine.push(Ticks(part, ticks.names))
    assert engine.events[-1] == rows[-2]


def test_alerts_watch_any_field_and_a_symbol_that_is_only_in_the_book():
    ticks = TICKS[(TICKS.rows["symbol"] != 2) | (TICKS.rows["ts"] < START + 6000 * SECOND)]
    rules = [{"name": "limit", "field": "es", "above": 1, "portfolio": "b"}, {"name": "quiet", "stale": True}]
    rules += [{"name": "state", "field": "status", "equals": "stale", "portfolio": True}]
    events = books(ticks, pairs=[("S3", "S4")], portfolios=[BOOK | {"name": "a"}, BOOK | {"name": "b"}], alerts=rules)[
        2
    ]
    found = [(e["rule"], e.get("portfolio") or e["asset"]) for e in events if e["kind"] == "alert"]
    assert sorted(found) == [("limit", "b"), ("quiet", "S2"), ("state", "a"), ("state", "b")]


@pytest.mark.parametrize(
    "data",
    [
        b"S0,1000\nS1,-400\nS2,500\n",
        b'Desk 4\n\nSymbol,Units\nS0,"1,000"\nS1,(400)\nS2,500\nTotal,1100\n',
        "sep=;\nsymbol;units\nS0;1 000,0\nS1;−400\nS2;500\n".encode(),
        b"\xef\xbb\xbfAccount;Ticker;Quantity\r\nx;S0;600\r\ny;S0;400\r\n\r\nx;S1;-400\r\nx; S2 ;500\r\n",
        "symbol\tunits\nS0\t1e3\nS1\t-400\nS2\t500.0\n".encode("utf-16"),
    ],
)
def test_positions_from_a_file_beside_the_config(cli, tmp_path, data):
    (tmp_path / "p.csv").write_bytes(data)
    (tmp_path / "c.toml").write_text('every = "10m"\n[portfolio]\npositions = "p.csv"\n')
    assert (
        cli(
            "replay",
            write_csv(tmp_path / "t.csv", TICKS),
            "--config",
            tmp_path / "c.toml",
            "--risk-out",
            "-",
            "--out",
            tmp_path / "u.csv",
        ).rows
        == books(portfolio=BOOK)[0]
    )


@pytest.mark.parametrize(
    "options, words",
    [
        ({"portfolio": {}}, "needs positions"),
        ({"portfolio": {"positions": {"A": "1"}}}, "position in A"),
        ({"portfolio": {"positions": {"A": 1}, "window": "2h"}}, "window in"),
        ({"portfolio": {"positions": {"BRK": {"B": 1}}}}, 'quote the symbol.*"BRK.B"'),
        ({"portfolio": {"positions": "nowhere.csv"}}, "cannot read the positions"),
        ({"portfolios": [BOOK]}, "needs a name"),
        ({"portfolios": [BOOK | {"name": "a"}] * 2}, "portfolio 2 needs a name of its own"),
        (
            {"portfolio": BOOK, "alerts": [{"name": "r", "field": "var", "above": 1, "portfolio": "x"}]},
            "unknown portfolio",
        ),
    ],
)
def test_bad_portfolios_are_refused(options, words):
    with pytest.raises(RtvolError, match=words):
        rtvol.Engine(**options)


def test_kupiec_and_the_traffic_light_on_basels_250_days():
    assert [traffic_light(count, 250, 0.01) for count in (0, 4, 5, 9, 10)] == [
        "green",
        "green",
        "yellow",
        "yellow",
        "red",
    ]
    assert [kupiec(count, 250, 0.01) for count in (0, 7)] == pytest.approx([0.0250, 0.0190], abs=1e-4)


def test_a_backtest_scores_forecasts_and_var(cli, tmp_path):
    (config := tmp_path / "c.toml").write_text('[portfolio]\npositions = { A = 100, H = 50 }\nhorizon = "1h"\n')
    flags = [
        "backtest",
        write_csv(tmp_path / "t.csv", sessions(40)),
        "--config",
        config,
        "--hours",
        "09:30-16:00",
        "--tz",
        NEW_YORK["tz"],
    ]
    *hedges, var = cli(*flags, "--pair", "A", "H", "--window", "1h", "--window", "next:1h").rows
    left = {(row["window"], row["estimator"]): row["residual_var"] for row in hedges}
    assert left["next:1h", "auto"] < left["1h", "auto"] < left["1h", "no hedge"]
    assert (
        var["scored"] > 220
        and var["basel"] == "green"
        and var["kupiec_p"] == kupiec(var["breaches"], var["scored"], 1 - 0.99)
    )
    table = cli(*flags, "--format", "table").out
    assert "green" in table and max(map(len, table.splitlines())) <= 80


@pytest.mark.parametrize("row", ["S1;1,500", "S1;1.500", "S1;n/a", "S1;nan", ";5", "S1;5;5"])
def test_a_position_in_doubt_is_refused_with_its_line(tmp_path, row):
    (path := tmp_path / "p.csv").write_text(f"symbol;units\nS0;1\n{row}\n")
    with pytest.raises(RtvolError, match="p.csv, line 3"):
        rtvol.Engine(portfolio={"positions": path})
