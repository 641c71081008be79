"""Changing a service that runs, and what it serves over HTTP."""

import json
import signal

import numpy as np

import rtvol
from tests.support.live import fetch, free_port, until
from tests.support.made import as_dicts, finals
from validation.books import factor_market

TICKS = as_dicts(factor_market(np.random.default_rng(0), np.full((3, 1), 0.2), np.full(3, 0.1), np.ones(3), 2400))
CONFIG = 'pairs = [["S0", "S1"]]\nmatrix = "*"\n[[portfolios]]\nname = "a/b"\npositions = "p.csv"\n'


def test_sighup_changes_the_job_and_keeps_old_series_warm(broker, connect, start, tmp_path):
    (config := tmp_path / "c.toml").write_text(CONFIG)
    (positions := tmp_path / "p.csv").write_text("S0,100\nS1,100\nS2,100\n")
    monitor, port = connect(broker), free_port()
    flags = ["run", "--mqtt", broker.url, "--config", config, "--http", port, "--state", tmp_path / "s"]
    service = start(*flags).wait_for("connected")

    def served(route):
        return json.loads(fetch(port, f"/api/{route}")[1])

    monitor.send("ticks/all", TICKS[:3000])
    monitor.until_read(3000)
    for text, words in (("pairs = 3", "pairs must be"), ("sample = '1s'\n" + CONFIG, "needs a restart")):
        config.write_text(text)
        service.process.send_signal(signal.SIGHUP)
        service.wait_for(words)
        until(lambda words=words: words in str(monitor.status["problems"]))
    before = served("portfolio")[0]
    positions.write_text("S0,200\nS1,200\nS2,200\n")
    rule = '[[alerts]]\nname = "limit"\nfield = "var"\nabove = 1\n'
    config.write_text('windows = ["1h", "5m"]\n' + CONFIG.replace("]]\nmatrix", '], ["S2", "S1"]]\nmatrix') + rule)
    service.process.send_signal(signal.SIGHUP)
    monitor.send("ticks/all", TICKS[3000:4000])
    service.wait_for("reloaded")
    monitor.send("ticks/all", TICKS[4000:])
    assert monitor.until_read(len(TICKS))["dropped"] == {} and monitor.status["problems"] == []

    unbroken = rtvol.Engine([("S0", "S1")], matrix="*")
    expected = unbroken.push(TICKS)
    until(lambda: finals(monitor.on("rtvol/S0/S1/1h")) == finals(expected))
    assert monitor.on("rtvol/matrix/1h")[-1]["cov"] == unbroken.events[-1]["cov"] == served("matrix")[0]["cov"]
    assert monitor.on("rtvol/S2/S1/5m")[-1]["status"] == "ok" and served("alerts")[0]["rule"] == "limit"
    assert (
        monitor.on("rtvol/portfolio/a%2Fb/1h")[-1] == served("portfolio")[0]
        and served("portfolio")[0]["vol"] > 1.7 * before["vol"]
    )

    history = served("history?asset=S0&window=1h")
    assert [(row["time"], row["hedge_ratio"]) for row in history] == [(u.time, u.hedge_ratio) for u in expected]
    service.stop(signal.SIGKILL)
    start(*flags).wait_for("connected")
    assert served("history?asset=S0&window=1h") == history and fetch(port, "/api/history?aset=S0")[0] == 400
