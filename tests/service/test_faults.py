"""No failure may be quiet: brokers, feeds and sinks that misbehave, through a real mosquitto."""

import json
import resource
import signal
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

import paho.mqtt.client as mqtt
import pytest

import rtvol
from rtvol.base.times import SECOND
from rtvol.config.job import job_of
from rtvol.records.counts import Counts
from rtvol.service.health import TickHealth
from rtvol.sinks.files import open_writer
from tests.support.live import fetch, free_port, until
from tests.support.made import NEW_YORK, START, as_dicts, finals, pair_ticks, tick, write_csv

TICKS = as_dicts(pair_ticks(3000, 3600))
PAIR = ["--pair", "A", "H"]


def send_each(client, ticks, size=50, topic="ticks/all"):
    for at in range(0, len(ticks), size):
        client.send(topic, ticks[at : at + size])


def problem(monitor, words):
    return until(lambda: [text for text in monitor.status.get("problems", []) if words in text], 30)[0]


def test_two_brokers_a_restart_and_a_backlog_on_each(new_broker, connect, start, tmp_path):
    brokers = [new_broker().start() for _ in "AH"]
    clients = dict(zip("AH", map(connect, brokers), strict=True))
    (config := tmp_path / "c.toml").write_text(f'[[feeds]]\nurl = "{brokers[1].url}"\n')
    flags = [
        "run",
        "--config",
        config,
        "--mqtt",
        brokers[0].url,
        *PAIR,
        "--state",
        tmp_path / "s",
        "--record",
        tmp_path / "r",
    ]
    assert start(*flags).wait_for("connected", 2).stop() == 0
    for leg, client in clients.items():
        send_each(client, [one for one in TICKS if one["symbol"] == leg], 10 if leg == "A" else 500)
    start(*flags)
    assert clients["A"].until_read(len(TICKS))["dropped"] == {}
    expected = finals(rtvol.Engine([("A", "H")]).push(TICKS))
    until(lambda: len(finals(clients["A"].updates)) >= len(expected))
    assert finals(clients["A"].updates) == expected < finals(rtvol.replay(tmp_path / "r", [("A", "H")]))


def test_live_the_arrival_time_shows_a_stamp_to_be_in_the_future(broker, connect, start, tmp_path):
    monitor, now = connect(broker), time.time_ns()
    start("run", "--mqtt", broker.url, "--symbol", "A", "--every", "1s", "--record", tmp_path / "r").wait_for(
        "connected"
    )
    ticks = [{"ts": now - (100 - i) * SECOND, "symbol": "A", "price": 100 + i % 3 / 100} for i in range(100)]
    monitor.send("ticks/A", ticks)
    monitor.until_read(100)
    monitor.send("ticks/A", [one | {"ts": one["ts"] + 8 * 3600 * SECOND} for one in ticks])
    assert (
        monitor.until_read(200)["dropped"]
        == {"future": 100}
        == rtvol.replay(tmp_path / "r", symbols=["A"]).counts.dropped
    )


def test_steady_drops_and_silence_are_problems_everywhere(broker, connect, start):
    monitor, port = connect(broker), free_port()
    service = start("run", "--mqtt", broker.url, *PAIR, "--stale-after", "2s", "--http", port).wait_for("connected")
    assert "ACL" in problem(monitor, "no ticks arrive")
    for second in range(45):
        monitor.send("ticks/A", [tick(second, 100), tick(second, 0)])
        time.sleep(0.1)
    text = problem(monitor, "steadily dropped as bad_price")
    assert text in service.said and "no ticks arrive" in service.said
    assert (
        f'rtvol_problem{{problem="{text}"}} 1' in fetch(port, "/metrics")[1]
        and text in fetch(port, "/dashboard-state")[1]
    )


@pytest.mark.parametrize("hours", [NEW_YORK, {"calendar": "XSHG"}])
def test_asking_the_wall_clocks_hours_leaves_the_engines_alone(monkeypatch, hours):
    settings = job_of({"symbols": ["A"], **hours}).settings
    listed = settings.hours.table(START)
    monkeypatch.setattr(time, "time_ns", lambda: START + 20 * 365 * 86_400 * SECOND)
    assert TickHealth().problems(Counts(), [], settings) == [] and settings.hours.table(None) is listed


def test_no_tick_of_an_earlier_topic_counts(broker, connect, start, tmp_path):
    monitor, flags = (
        connect(broker),
        ["run", "--mqtt", broker.url, "--symbol", "A", "--state", tmp_path / "s", "--topic"],
    )
    assert start(*flags, "uat/#").wait_for("connected").stop() == 0
    monitor.send("uat/A", tick(1, 1))
    start(*flags, "prod/#").wait_for("connected")
    monitor.send("uat/A", tick(2, 1))
    monitor.send("prod/A", tick(3, 100))
    counts = monitor.until_read(2)
    assert (counts["read"], counts["waiting"], counts["dropped"]) == (2, 1, {"other_topic": 1})


@pytest.mark.parametrize(
    "setting, words, publishes",
    [
        ("acl_file {acl}", "not authorized", False),
        ("message_size_limit 500", "size limit", False),
        ("max_packet_size 600", "size limit", False),
        ("max_qos 0", "lacks QoS 1", False),
        ("retain_available false", "lacks retain", True),
    ],
)
def test_a_broker_that_refuses(new_broker, cli, start, tmp_path, setting, words, publishes):
    (acl := tmp_path / "acl").write_text("topic read #\n")
    broker = new_broker("allow_anonymous true\n" + setting.format(acl=acl)).start()
    result = cli("publish", write_csv(tmp_path / "t.csv", pair_ticks(500, 5)), "--mqtt", broker.url)
    assert result.code == 0 if publishes else result.code == 2 and words in result.err
    start("run", "--mqtt", broker.url, *PAIR, "--every", "200ms", "--http", port := free_port()).wait_for(words)
    until(lambda: words in fetch(port, "/readyz")[1], 20)


def test_a_lost_session_and_a_stolen_id(broker, start, tmp_path):
    flags = ["run", "--mqtt", broker.url, *PAIR, "--state", tmp_path / "s"]
    assert start(*flags).wait_for("connected").stop() == 0
    broker.stop()
    identity = next(
        word for word in (tmp_path / f"{broker.port}.db").read_bytes().split(b"rtvol-")[1:] if word[12:14] == b"-0"
    )
    (tmp_path / f"{broker.port}.db").unlink()
    broker.start()
    service = start(*flags).wait_for("the broker has lost the session").wait_for("connected")
    thief = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, f"rtvol-{identity[:14].decode()}")
    thief.connect("127.0.0.1", broker.port)
    service.wait_for("another client")
    thief.disconnect()


@pytest.mark.parametrize("count", [5000, pytest.param(150_000, marks=pytest.mark.long)])
def test_a_restart_behind_a_queue_takes_one_connection_and_counts_each_once(broker, connect, start, tmp_path, count):
    monitor, flags = connect(broker), ["run", "--mqtt", broker.url, "--symbol", "A", "--state", tmp_path / "s"]
    assert start(*flags).wait_for("connected").stop() == 0
    for number in range(count - 1):
        sent = monitor._client.publish("ticks/A", json.dumps(tick(number / 10, 100)), 1)
        if number % 5000 == 0:
            sent.wait_for_publish(60)
    monitor.send("ticks/A", tick(count, 100))
    first = start(*flags)
    until(lambda: any(path.stat().st_size > count * 5 for path in (tmp_path / "s").glob("journal*")))
    first.stop(signal.SIGKILL)
    service = start(*flags).wait_for("connected")
    monitor.until_read(count)
    assert (
        service.stop() == 0
        and f"{count:,} ticks read" in service.said.splitlines()[-1]
        and "retrying" not in service.said
    )


def test_two_services_on_one_broker(broker, connect, start, tmp_path):
    (config := tmp_path / "c.toml").write_text("[portfolio]\npositions = { A = 1 }\n")
    services = [start("run", "--mqtt", broker.url, "--config", config) for _ in range(2)]
    for service in services:
        service.wait_for("give --name").wait_for("also publishes rtvol/portfolio/1h")
    services[0].stop(signal.SIGKILL)
    services[1].wait_for("has died")


@pytest.fixture
def hook(cleanup):
    class Hook(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            server.heard += [body] * server.up
            self.send_response(200 if server.up else 503)
            self.end_headers()

    server = cleanup.enter_context(HTTPServer(("127.0.0.1", 0), Hook))
    server.heard, server.up, server.url = [], True, f"http://127.0.0.1:{server.server_port}/"
    threading.Thread(target=server.serve_forever, daemon=True).start()
    cleanup.callback(server.shutdown)
    return server


def test_an_alert_outlasts_a_webhooks_failure_and_a_kill_and_arrives_once(broker, connect, start, hook, tmp_path):
    (config := tmp_path / "c.toml").write_text('[[alerts]]\nname = "busy"\nfield = "n"\nabove = 100\n')
    monitor, port, hook.up = connect(broker), free_port(), False
    flags = [
        "run",
        "--mqtt",
        broker.url,
        *PAIR,
        "--config",
        config,
        "--state",
        tmp_path / "s",
        "--webhook",
        hook.url,
        "--http",
        port,
    ]
    service = start(*flags).wait_for("connected")
    monitor.send("ticks/all", TICKS[:2000])
    service.wait_for("tried again")
    until(lambda: "webhook" in fetch(port, "/readyz")[1])
    service.stop(signal.SIGKILL)
    hook.up, service = True, start(*flags).wait_for("connected")
    until(lambda: hook.heard and fetch(port, "/readyz")[0] == 200)
    time.sleep(0.5)
    service.stop(signal.SIGKILL)
    service = start(*flags).wait_for("connected")
    monitor.send("ticks/all", TICKS[2000:])
    monitor.until_read(len(TICKS))
    assert service.stop() == 0 and len(hook.heard) == len(monitor.on("rtvol/alerts")) == 1


def test_a_backlog_cannot_clear_an_alert_before_it_fired(broker, connect, start, tmp_path):
    (config := tmp_path / "c.toml").write_text('[[alerts]]\nname = "quiet"\nstale = "2s"\n')
    monitor, ticks = connect(broker), [tick(i / 10, 100 + i % 3 / 100) for i in range(200)]
    start("run", "--mqtt", broker.url, "--symbol", "A", "--every", "500ms", "--config", config).wait_for("connected")
    monitor.send("ticks/A", ticks[:50])
    until(lambda: monitor.on("rtvol/alerts"))
    monitor.send("ticks/A", ticks[50:])
    fired, cleared = until(lambda: len(found := monitor.on("rtvol/alerts")) > 1 and found)[:2]
    assert (fired["state"], cleared["state"]) == ("firing", "cleared") and cleared["time"][:19] >= fired["time"][
        :19
    ] > "2026"


@pytest.mark.parametrize("kind", ["csv", "jsonl"])
def test_a_full_disk_leaves_whole_rows(tmp_path, kind):
    path, limits = tmp_path / f"u.{kind}", resource.getrlimit(resource.RLIMIT_FSIZE)
    writer, rows = open_writer(str(path), kind, {"ts": int}, append=True), [{"ts": START}] * 1000
    writer.write(rows)
    whole = path.read_bytes()
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(whole) + 30, limits[1]))
    try:
        with pytest.raises(OSError):
            writer.write(rows)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == whole
    writer.write(rows)
    assert len(path.read_text().splitlines()) == 2000 + (kind == "csv")
