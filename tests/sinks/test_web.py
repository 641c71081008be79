"""The HTTP routes, and the pages in a real browser."""

import json
import os
import re
import shutil
import signal
from pathlib import Path

import jsonschema
import pytest
from prometheus_client.parser import text_string_to_metric_families

import rtvol
from rtvol.base.times import SECOND
from rtvol.config.job import job_of
from rtvol.risk.pipeline import Pipeline
from rtvol.sinks.web.server import serving
from rtvol.ticks.batch import Ticks
from tests.support.live import fetch, free_port, until
from tests.support.made import NEW_YORK, START, as_dicts, pair_ticks, write_csv

ROOT = Path(__file__).parents[2]
EVIL = "<img src=x onerror=alert(1)>"
CHROMIUM = os.environ.get("RTVOL_CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = "--disable-gpu --disable-quic --no-first-run --disable-background-networking "
OFFLINE += "--disable-component-update --disable-sync"


CUT_OFF = """() => [...document.querySelectorAll("td, .tile b")]
  .filter((one) => one.getBoundingClientRect().right > innerWidth || one.scrollWidth > one.clientWidth + 1)
  .map((one) => one.textContent)"""


@pytest.fixture
def page():
    if not CHROMIUM:
        pytest.skip("there is no chromium on PATH, and RTVOL_CHROMIUM names none")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM, args=OFFLINE.split())
        opened, faults = browser.new_page(viewport={"width": 1440, "height": 900}), []
        opened.on("pageerror", faults.append)
        opened.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        opened.on(
            "request",
            lambda request: request.url.startswith(("http://127.0.0.1", "file:")) or faults.append(request.url),
        )
        opened.set_default_timeout(60_000)
        yield opened
        browser.close()
    assert faults == []


def test_the_dashboard_follows_a_live_service(page, broker, connect, start):
    port, monitor, ticks = free_port(), connect(broker), as_dicts(pair_ticks(3000, 1800, names=[EVIL, "H"]))
    service = start("run", "--mqtt", broker.url, "--pair", EVIL, "H", "--http", port).wait_for("connected")
    assert fetch(port, "/readyz")[0] == 503 and fetch(port, "/healthz") == (200, "ok\n")
    page.goto(f"http://127.0.0.1:{port}/")
    engine = rtvol.Engine([(EVIL, "H")])
    for message in (ticks[:2000], ticks[2000:4000]):
        monitor.send("ticks/all", message)
        update = engine.push(message)[-1]
        page.wait_for_selector(f"#clock:has-text('{update.time[11:19]}')")
        assert (
            page.inner_text("td.hedge_ratio") == f"{update.hedge_ratio:.3f}"
            and page.inner_text("td.asset_vol") == f"{update.asset_vol:.1%}"
        )
    assert page.inner_text("td.pair") == f"{EVIL} on H" and page.locator("img").count() == 0
    assert page.locator("#hedge-ratio polygon.band").count() and page.locator("#hedge-ratio polyline.dashed").count()
    assert fetch(port, "/readyz")[0] == 200 and page.is_hidden("#banner")
    assert {u["estimator"] for u in monitor.updates} == {"auto"}, "the plain estimate is for the page alone"

    monitor.send("ticks/all", [tick for tick in ticks[4000:] if tick["symbol"] == "H"])
    page.wait_for_selector("tr.stale")
    assert f"no tick from {EVIL}" in page.inner_text("#reason") and "stale" in page.inner_text("#banner")
    service.stop(signal.SIGKILL)
    page.wait_for_selector("body.lost")
    assert "not live" in page.inner_text("#banner") and page.title().startswith("DISCONNECTED")


def test_forecasts_books_the_map_cautions_and_zoom_on_a_desk_and_a_phone(page):
    book = {"positions": {"A": 100_000}, "hedge": "H", "horizon": "1m", "confidence": 0.8}
    options = {"pairs": [("A", "H")], "windows": ["1h", "next:1h"], "matrix": "*", "portfolio": book, "http": "0"}
    options |= NEW_YORK | {"alerts": [{"name": "busy", "field": "n", "above": 100}]}
    pipeline, port = Pipeline(job_of(options)), free_port()
    with serving(str(port), None, lambda: pipeline) as shown:
        for output in pipeline.run([pair_ticks(6000, 7200)]):
            shown.show(output)
        matrix, _, risk = output.events[-3:]
        page.goto(f"http://127.0.0.1:{port}/")
        page.wait_for_selector("#map rect")
        assert page.inner_text("#clock") == "as of 2026-03-02 11:30:00 New York"
        assert "2026-03-02 09:3" in page.inner_text("#alerts")
        assert page.locator("#volatility polyline.third").count() and "next:1h" in page.inner_text("#volatility")
        (a, c), (_, h) = matrix["cov"]
        assert page.locator("#map text.inside").first.text_content() == f"{c / (a * h) ** 0.5:.2f}"
        text = page.inner_text(".book")
        assert f"{risk['var']:,.0f}" in text and "100.0%" in text and "units" in text and "contracts" not in text
        assert page.locator(".book circle.bad").count() == risk["breaches"] > 0

        page.click("tr.caution")
        page.wait_for_selector("#caution:has-text('minutes of history')")
        box, line = page.locator("#volatility").bounding_box(), page.locator("#volatility polyline.first").last
        points = len(line.get_attribute("points").split())
        page.mouse.move(box["x"] + 200, box["y"] + 100)
        page.mouse.down()
        page.mouse.move(box["x"] + 300, box["y"] + 100)
        page.mouse.up()
        assert len(line.get_attribute("points").split()) < points / 3
        page.dispatch_event("button.reset", "click")
        assert len(line.get_attribute("points").split()) == points

        page.set_viewport_size({"width": 360, "height": 800})
        page.wait_for_function("document.documentElement.scrollWidth <= 360")
        assert page.evaluate(CUT_OFF) == []


def test_five_hundred_pairs_sort_filter_and_open_behind_a_token(page, monkeypatch):
    monkeypatch.setenv("RTVOL_HTTP_TOKEN", "sesame")
    port, one = free_port(), pair_ticks(300, 300)
    pipeline = Pipeline(job_of({"pairs": [(f"S{i}", "H") for i in range(500)], "lateness": "1h"} | {"http": "0"}))
    asset, hedge = (one.rows[one.rows["symbol"] == leg] for leg in (0, 1))
    with serving(str(port), None, lambda: pipeline) as shown:
        list(pipeline.feed(Ticks(hedge, ["", "H"])))
        for i in range(500):
            list(pipeline.feed(Ticks.of(asset["ts"], 0, asset["price"] ** (1 + i / 100), [f"S{i}"])))
        for output in pipeline.finish():
            shown.show(output)
        assert [
            fetch(port, "/metrics", **given)[0]
            for given in ({}, {"Authorization": "Bearer x"}, {"Authorization": "Bearer sesame"})
        ] == [401, 401, 200]
        page.goto(f"http://127.0.0.1:{port}/?token=sesame")
        page.wait_for_selector("#pairs tbody tr:nth-child(500)", state="attached")
        page.dblclick("th:has-text('Hedge ratio')")
        assert page.inner_text("tbody tr:first-child td.pair") == "S499 on H"
        page.fill("#filter", "s77 ")
        page.click("tbody tr:visible")
        page.wait_for_selector("#title:has-text('S77 on H')")
        assert page.locator("tbody tr:visible").count() == 1


def test_the_report_is_one_file_that_shows_the_estimates(page, cli, tmp_path):
    names = [EVIL, "</script><script>alert(2)</script>"]
    source = write_csv(tmp_path / "t.csv", pair_ticks(6000, 7200, names=names))
    assert cli("report", source, "--pair", *names, "--out", tmp_path / "r.html").code == 0
    (row,) = cli("estimate", source, "--pair", *names).rows
    page.goto((tmp_path / "r.html").as_uri())
    assert page.inner_text("h1") == " on ".join(names) and page.locator("img").count() == 0
    assert page.inner_text(".tile b") == f"{row['hedge_ratio']:.3f}"
    assert page.locator(".chart svg").count() == 7 and page.locator("#estimates tr").count() == 9
    assert "used" in page.inner_text("#counts") and "NaN" not in page.evaluate(
        "document.querySelector('main').innerHTML"
    )
    page.set_viewport_size({"width": 360, "height": 800})
    page.wait_for_function("document.documentElement.scrollWidth <= 360")
    assert page.evaluate(CUT_OFF) == []


def test_routes_metrics_schemas_and_the_grafana_file(broker, connect, start, tmp_path):
    name, port, monitor = 'A"\\\n}', free_port(), connect(broker)
    (config := tmp_path / "c.toml").write_text('[portfolio]\npositions = { H = 1 }\nhedge = "H"\n')
    start(
        "run",
        "--mqtt",
        broker.url,
        "--pair",
        name,
        "H",
        "--symbol",
        "H",
        "--http",
        port,
        "--config",
        config,
        "--every",
        "20s",
    ).wait_for("connected")
    ticks = pair_ticks(1500, 900, names=[name, "H"], start=START + 19 * SECOND)
    monitor.send("ticks/all", as_dicts(ticks))
    monitor.until_read(len(ticks))
    latest = until(lambda: (rows := json.loads(fetch(port, "/api/updates")[1])) == monitor.updates[-2:] and rows)
    samples = [
        sample for family in text_string_to_metric_families(fetch(port, "/metrics")[1]) for sample in family.samples
    ]
    values = {(sample.name, sample.labels.get("asset")): sample.value for sample in samples}
    assert values["rtvol_hedge_ratio", name] == latest[0]["hedge_ratio"] and ("rtvol_hedge_ratio", "H") not in values
    assert (
        values["rtvol_ticks_read_total", None]
        == len(ticks)
        == json.loads(fetch(port, "/api/status")[1])["counts"]["read"]
    )
    charted = set(re.findall(r"rtvol_\w+", json.dumps(json.loads((ROOT / "examples" / "grafana.json").read_text()))))
    assert len(charted) > 8 and charted <= {sample.name for sample in samples}

    assert fetch(port, "/api/updates", "POST")[0] == 405 and fetch(port, "/", Host="rebound.example")[0] == 403
    validator = jsonschema.Draft202012Validator(json.loads((ROOT / "docs" / "schemas" / "update.json").read_text()))
    assert list(validator.schema["properties"]) == list(latest[0]) and len({u["status"] for u in monitor.updates}) > 1
    assert [error.message for update in monitor.updates for error in validator.iter_errors(update)] == []
    assert not validator.is_valid(latest[0] | {"corr": 2})


def test_the_tick_schema_fits_what_publish_sends(broker, connect, cli, tmp_path):
    validator = jsonschema.Draft202012Validator(json.loads((ROOT / "docs" / "schemas" / "tick.json").read_text()))
    listener, ticks = connect(broker, "ticks/#"), pair_ticks(200, 5)
    cli("publish", write_csv(tmp_path / "t.csv", ticks), "--mqtt", broker.url)
    until(lambda: sum(map(len, listener.on("ticks/"))) == len(ticks))
    assert all(topic == f"ticks/{tick['symbol']}" for topic, message, _ in listener.messages for tick in message)
    assert all(
        map(
            validator.is_valid,
            [*listener.on("ticks/"), *cli("simulate", "--ticks", "9").rows, {"ts": 1, "bid": "1", "ask": 2}],
        )
    )
    assert not any(map(validator.is_valid, [{"ts": 1}, {"price": 1}, {"ts": 1, "price": 0}, {"ts": 1, "bid": 1}]))


def test_a_replay_stays_up_to_be_looked_at(start, tmp_path):
    port, source = free_port(), write_csv(tmp_path / "t.csv", pair_ticks())
    replay = start("replay", source, "--pair", "A", "H", "--http", port).wait_for("stays up")
    assert json.loads(fetch(port, "/api/updates")[1]) == [list(rtvol.replay(source, [("A", "H")]))[-1].to_dict()]
    assert replay.stop() == 0
