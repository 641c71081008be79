import asyncio
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from aiohttp import web

from rtvol import RtvolError, Update
from rtvol.base.times import MINUTE, SECOND, iso
from rtvol.config.rules import parse_rules
from rtvol.config.settings import settings_of
from rtvol.records.table import UpdateTable
from rtvol.risk.alerts import Alerts
from rtvol.sinks.webhook import WebhookSink
from rtvol.transport.network import cancel
from tests.support.live import free_port, until
from tests.support.made import START, as_dicts, pair_ticks, write_csv

SETTINGS = settings_of({"pairs": [("A", "H")]})


def events(rule, *steps, restart_at=None):
    """The minutes at which the rule fires (+) and clears (−), given each minute's fields."""

    def fresh():
        alerts = Alerts(parse_rules([{"name": "r", **rule}], SETTINGS), SETTINGS.hours)
        alerts.watch([("A", "H", "1h", "auto")], np.arange(1))
        return alerts

    alerts, found = fresh(), []
    for minute, fields in enumerate(steps, 1):
        if minute == restart_at:
            saved, alerts = json.loads(json.dumps(alerts.save())), fresh()
            alerts.load(saved)
        fields = fields if isinstance(fields, dict) else {rule["field"]: fields}
        update = Update(
            time=iso(START + minute * MINUTE),
            asset="A",
            hedge="H",
            window="1h",
            estimator="auto",
            **{"status": "ok", **fields},
        )
        table = UpdateTable.of(START + minute * MINUTE, [update.to_dict()])
        table.final = update.final
        found += [minute if e["state"] == "firing" else -minute for e in alerts.check(table)]
    return found


def test_hysteresis_makes_a_hovering_value_fire_once_and_clear_once():
    vols = [0.3, 0.41, 0.39, 0.42, 0.385, None, 0.37, 0.39]
    assert events({"field": "asset_vol", "above": 0.4}, *vols) == [2, -7]
    assert events({"field": "asset_vol", "above": 0.4, "hysteresis": 0}, *vols) == [2, -3, 4, -5]
    assert events({"field": "corr", "below": 0.5, "hysteresis": 0.1}, 0.6, 0.4, 0.55, 0.45, 0.61) == [2, -5]


@pytest.mark.parametrize("restart_at", [None, 4, 7])
def test_a_hold_time_applies_both_ways_and_outlasts_a_restart(restart_at):
    assert events({"field": "n", "above": 5, "hold": "2m"}, 9, 1, 9, 9, 9, 1, 9, 1, 1, 1, restart_at=restart_at) == [
        5,
        -10,
    ]


def test_changes():
    ratios = [1.0, 1.0, 1.1, 1.25, 1.25, 1.25]
    assert events({"field": "hedge_ratio", "change": 0.2, "over": "2m"}, *ratios) == [4, -5]
    assert events({"field": "hedge_ratio", "change_pct": 9, "over": "1m"}, *ratios) == [3, -5]


def test_a_value_of_any_field():
    assert events({"field": "jump", "equals": True}, False, True, True, False) == [2, -4]
    assert events({"field": "status", "equals": "degenerate"}, "ok", "degenerate", "ok") == [2, -3]


def test_a_held_ratio_leaving_its_interval():
    steps = [
        {"hedge_ratio": mid, "hedge_ratio_lo": mid - 0.1, "hedge_ratio_hi": mid + 0.1}
        for mid in (1, 1.11, 1.095, 1.11, 1.05)
    ]
    assert events({"held_ratio": 1.0}, *steps) == [2, -5]


def test_a_stale_leg_fires_on_a_silent_feed_and_not_when_closed():
    ages = [{"asset_age_s": age, "hedge_age_s": 1.0, "final": age < 60} for age in (1, 61, 121, 2)]
    assert events({"stale": True}, *ages) == [2, -4]
    assert events({"stale": "2m"}, *ages) == [3, -4]
    assert events({"stale": True}, *(step | {"status": "closed"} for step in ages)) == []


@pytest.mark.parametrize(
    "rule, words",
    [
        ({}, "exactly one of"),
        ({"field": "vol", "above": 1}, "unknown field"),
        ({"field": "corr", "above": "1"}, "must be a number"),
        ({"field": "corr", "change": 1}, "goes with a period"),
        ({"field": "status", "equals": "stael"}, "did you mean 'stale'"),
        ({"field": "jump", "equals": "yes"}, "never equals"),
        ({"stale": True, "asset": "X"}, "no pair"),
        ({"stale": True, "hodl": 1}, "did you mean 'hold'"),
    ],
)
def test_bad_rules_are_refused_by_name(rule, words):
    with pytest.raises(RtvolError, match=f"alert 'r'.*{words}"):
        events(rule)


async def posted(monkeypatch, replies):
    """What a server that answers with these statuses hears, and the sink. None never answers."""
    monkeypatch.setattr(WebhookSink, "TIMEOUT_S", 0.5)
    monkeypatch.setattr(WebhookSink, "FIRST_WAIT_S", 0.001)
    heard, port = [], free_port()

    async def answer(request):
        heard.append((await request.json())["rule"])
        status = replies.pop(0)
        await asyncio.sleep(0 if status else 1)
        return web.Response(status=status or 200)

    (app := web.Application()).router.add_post("/sesame", answer)
    await (runner := web.AppRunner(app)).setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    sink = WebhookSink(f"http://127.0.0.1:{port}/sesame")
    sink.outbox.put({"rule": name, "state": "firing", "message": ""} for name in "ab")
    task = asyncio.ensure_future(sink.run())
    while len(sink.outbox):
        await asyncio.sleep(0.01)
    await cancel(task)
    await runner.cleanup()
    return "".join(heard), sink.outbox.dropped


@pytest.mark.parametrize(
    "replies, outcome",
    [([500, None, 200, 204], ("aaab", 0)), ([503] * 4 + [200], ("aaaab", 1)), ([404, 200], ("ab", 1))],
)
async def test_a_webhook_retries_within_bounds(monkeypatch, caplog, replies, outcome):
    assert await posted(monkeypatch, replies) == outcome
    assert ("not delivered" in caplog.text) == bool(outcome[1]) and "sesame" not in caplog.text


def test_the_same_rules_give_the_same_alerts_live_and_in_replay(broker, connect, start, cli, tmp_path, cleanup):
    ticks = pair_ticks(3000, 1800)
    ticks = ticks[(ticks.rows["symbol"] == 1) | (abs(ticks.rows["ts"] - START - 900 * SECOND) > 200 * SECOND)]
    (config := tmp_path / "rtvol.toml").write_text(
        'pairs = [["A", "H"]]\nwindows = ["5m", "1h"]\n[portfolio]\npositions = { A = 100 }\nhedge = "H"\n'
        '[[alerts]]\nname = "quiet/leg"\nstale = true\n'
    )
    result = cli(
        "replay", write_csv(tmp_path / "t.csv", ticks), "--config", config, "--risk-out", tmp_path / "risk.jsonl"
    )
    replayed = [json.loads(line) for line in (tmp_path / "risk.jsonl").read_text().splitlines()]
    alerts = [row for row in replayed if row["kind"] == "alert"]
    assert [(row["asset"], row["state"]) for row in alerts] == [("A", "firing"), ("A", "cleared")]
    assert "alert 'quiet/leg' firing: A: last tick" in result.err
    monitor = connect(broker)
    posts = []

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self):
            posts.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(204)
            self.end_headers()

    hook = cleanup.enter_context(HTTPServer(("127.0.0.1", 0), Hook))
    threading.Thread(target=hook.serve_forever, daemon=True).start()
    cleanup.callback(hook.shutdown)
    url = f"http://127.0.0.1:{hook.server_port}/"
    service = start("run", "--mqtt", broker.url, "--config", config, "--webhook", url).wait_for("connected")
    monitor.send("ticks/all", as_dicts(ticks))
    monitor.until_read(len(ticks))
    service.stop()
    until(lambda: monitor.status["state"] == "stopped")
    assert (
        monitor.on("rtvol/alerts/quiet%2Fleg") == alerts == [{k: v for k, v in p.items() if k != "text"} for p in posts]
    )
    assert [row | {"valid_until": None} for row in monitor.on("rtvol/portfolio/5m") if row["final"]] == [
        row for row in replayed if row not in alerts
    ]
