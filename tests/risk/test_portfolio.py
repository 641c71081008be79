import math

import numpy as np
import pytest

from rtvol import RtvolError, Update
from rtvol.base.times import SECOND
from rtvol.config.job import job_of
from rtvol.config.settings import settings_of
from rtvol.risk.pipeline import Pipeline
from rtvol.risk.portfolio import Portfolio
from rtvol.ticks.batch import Ticks
from tests.support.made import START

NEW_YORK = settings_of({"symbols": ["A"], "hours": "09:30-16:00", "tz": "America/New_York"}).hours


def update(asset, hedge, corr, vols=(0.3, 0.2), prices=(100.0, 5000.0)):
    fields = dict(zip(["asset_vol", "hedge_vol", "asset_price", "hedge_price"], [*vols, *prices], strict=True))
    return Update(time="", asset=asset, hedge=hedge, window="1h", estimator="auto", status="ok", corr=corr, **fields)


def portfolio(table):
    return Portfolio(job_of({"portfolio": table}).portfolios[0])


def test_by_hand():
    row = portfolio({"positions": {"A": 10_000}, "hedge": "ES"}).risk([update("A", "ES", 0.8)], {"ES": 50}, NEW_YORK)
    assert (row["net_value"], row["vol"], row["hedge_contracts"]) == (1e6, pytest.approx(300_000), -5)  # 4.8, rounded
    assert row["var"] == pytest.approx(2.326348 * 300_000 / math.sqrt(252))
    assert row["hedged_vol"] == pytest.approx(math.sqrt(300_000**2 + 250_000**2 - 2 * 0.8 * 300_000 * 250_000))


def test_correlations_that_contradict_each_other_cannot_make_a_negative_variance():
    updates = [
        update(a, b, corr, (0.2, 0.2), (1.0, 1.0))
        for a, b, corr in [("A", "B", 0.9), ("A", "C", 0.9), ("B", "C", -0.9)]
    ]
    cov, _ = portfolio({"positions": {"A": -1, "B": 1, "C": 1}})._matrix(updates)
    assert np.linalg.eigvalsh(cov)[0] > -1e-15 and np.diag(cov) == pytest.approx(0.04)


def test_from_ticks_with_a_member_that_goes_stale():
    rng, count, loads = np.random.default_rng(0), 7200, np.array([[1, 0.5, 0], [0.8, 0, 0.6], [1, 0, 0]])
    y = (rng.normal(0, 0.2 / math.sqrt(365 * 86400), (count, 3)) @ loads.T).cumsum(axis=0) + rng.normal(
        0, 3e-5, (count, 3)
    )
    ticks = Ticks.of(
        START + np.repeat(np.arange(count), 3) * SECOND, np.tile([0, 1, 2], count), 100 * np.exp(y.ravel()), "ABH"
    )
    ticks = ticks[(ticks.rows["symbol"] != 1) | (ticks.rows["ts"] < START + 7000 * SECOND)]
    pipeline = Pipeline(
        job_of({"pairs": [("H", "A")]} | {"portfolio": {"positions": {"A": 1000, "B": -400}, "hedge": "H"}})
    )
    outputs = list(pipeline.feed(ticks))
    assert {u.series for output in outputs for u in output.updates} == {("H", "A", "1h", "auto")}
    first, sound, last = (outputs[place].events[-1] for place in (0, 100, -1))
    assert (first["status"], first["vol"]) == ("warming_up", None)
    assert sound["vol"] == pytest.approx(0.2 * np.linalg.norm([100_000, -40_000, 0] @ loads), rel=0.1)
    assert sound["hedge_contracts"] == pytest.approx(-680, rel=0.15) and sound["hedged_vol"] < sound["vol"]
    assert last["status"] == "stale" and last["reason"].count("no tick from B") == 1 and last["vol"] > 0


@pytest.mark.parametrize(
    "table, words",
    [
        ({}, "needs positions"),
        ({"positions": {"A": "1"}}, "position in A"),
        ({"positions": {"A": 1}, "window": "2h"}, "window in"),
    ],
)
def test_bad_portfolios_are_refused(table, words):
    with pytest.raises(RtvolError, match=words):
        Pipeline(job_of({} | {"portfolio": table}))
