"""`rtvol run` as a process, against a real mosquitto."""

import json
import signal
import subprocess

import pytest

import rtvol
from tests.support.live import certificate, until
from tests.support.made import START, as_dicts, at, finals, needs_data, pair_ticks, tick, write_csv
from validation.runner import DATA

PAIR = ["--pair", "A", "H", "--every", "10s"]
TICKS = pair_ticks(1500, 900)


def replayed(source, **options):
    return finals(rtvol.replay(source, [("A", "H")], every="10s", **options))


@pytest.fixture
def ticks_file(tmp_path):
    return write_csv(tmp_path / "ticks.csv", TICKS)


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_published_ticks_give_a_replays_updates_and_a_recording_that_does_too(
    broker, connect, start, cli, ticks_file, tmp_path, how
):
    monitor, out, recording = connect(broker), tmp_path / "out.jsonl", tmp_path / "recording"
    service = start(
        "run", "--mqtt", broker.url, *PAIR, "--out", out, "--record", recording, "--rotate", "50ms"
    ).wait_for("connected")
    assert cli("publish", ticks_file, "--mqtt", broker.url, "--speed", "900").code == 0
    monitor.send("ticks/A", tick(5, 1))
    monitor.until_read(len(TICKS) + 1)
    assert service.stop(how) == 0 and "late 1" in service.said
    until(lambda: monitor.status["state"] == "stopped")
    expected = replayed(ticks_file)
    assert finals(monitor.updates) == finals(map(json.loads, out.read_text().splitlines())) == expected
    assert replayed(recording) == expected and len(list(recording.iterdir())) > 1
    late = connect(broker, "rtvol/A/H/1h/auto")
    assert until(lambda: late.messages)[0][1:] == (monitor.updates[-1], True)


def test_bad_and_retained_messages_are_counted_and_odd_symbols_stay_one_topic_level(broker, connect, start):
    monitor = connect(broker)
    monitor.send("ticks/a%2Fb%2B%23%25", {"ts": START - 3600 * 10**9, "price": 1}, retain=True)
    service = start("run", "--mqtt", broker.url, "--symbol", "a/b+#%", "--every", "1s").wait_for("connected")
    for bad in (b"{", b"\xff", b"[" * 5000, {"ts": START, "price": 0}, {"ts": START, "price": "NaN"}, {"price": 1}):
        monitor.send("ticks/a%2Fb%2B%23%25", bad)
    monitor.send("ticks/a%2Fb%2B%23%25", [{"ts": START + i * 10**9, "price": 5} for i in range(4)], qos=0)
    assert monitor.until_read(11)["dropped"] == {"retained": 1, "malformed": 3, "bad_price": 2, "bad_time": 1}
    first = next(u for u in monitor.on("rtvol/a%2Fb%2B%23%25/-/1h/auto") if u["final"])
    assert (first["asset"], first["hedge"], first["time"]) == ("a/b+#%", None, "2026-03-02T14:30:00Z")
    assert service.stop() == 0


def test_starts_before_its_broker_outlives_a_restart_and_leaves_a_will(new_broker, connect, start):
    broker = new_broker()
    service = start("run", "--mqtt", broker.url, *PAIR, "--name", "desk/1").wait_for("cannot reach")
    monitor = connect(broker.start())
    service.wait_for("connected")
    monitor.send("ticks/A", as_dicts(TICKS)[:5])
    monitor.until_read(5)
    broker.stop()
    service.wait_for("lost")
    broker.start()
    service.wait_for("connected", 2)
    connect(broker).send("ticks/A", as_dicts(TICKS)[5:9])
    monitor.until_read(9)
    assert at(monitor.status["valid_until"]) > at(monitor.status["time"]) and service.said.count("cannot reach") == 1
    service.stop(signal.SIGKILL)
    until(lambda: monitor.status["state"] == "offline")
    assert monitor.messages[-1][0] == "rtvol/status/desk%2F1"


def test_an_unread_stdout_stalls_nothing(broker, connect, start, cli, ticks_file):
    monitor = connect(broker)
    service = start("run", "--mqtt", broker.url, "--pair", "A", "H", "--every", "1s", stdout=subprocess.PIPE).wait_for(
        "connected"
    )
    cli("publish", ticks_file, "--mqtt", broker.url)
    monitor.until_read(len(TICKS))
    assert service.stop() == 0 and len(finals(monitor.updates)) == 900
    assert "were not delivered to stdout" in service.said


def test_field_paths_and_the_record_command(broker, connect, start, tmp_path):
    fields = "ts=d.T,price=d.p"
    recorder = start(
        "record", "--mqtt", broker.url, "--topic", "md/+", "--fields", fields, "--out", tmp_path / "r"
    ).wait_for("connected")
    sender = connect(broker)
    for name in "AH":
        sender.send(
            f"md/{name}", [{"d": {"T": t["ts"], "p": str(t["price"])}} for t in as_dicts(TICKS) if t["symbol"] == name]
        )
    until(lambda: sum(path.read_text().count("\n") - 1 for path in (tmp_path / "r").iterdir()) == len(TICKS))
    assert recorder.stop() == 0 and f"{len(TICKS):,} used" in recorder.said
    assert replayed(tmp_path / "r", lateness="1h") == replayed(write_csv(tmp_path / "t.csv", TICKS))


def test_a_warm_start_joins_the_live_feed_as_if_unbroken(broker, connect, start, cli, ticks_file, tmp_path):
    monitor, early, late = (
        connect(broker),
        write_csv(tmp_path / "a.csv", TICKS[:2000]),
        write_csv(tmp_path / "b.csv", TICKS[1900:]),
    )
    service = start("run", "--mqtt", broker.url, *PAIR, "--warm-start", early).wait_for("connected")
    cli("publish", late, "--mqtt", broker.url)
    monitor.until_read(len(TICKS) + 100)
    service.stop()
    until(lambda: monitor.status["state"] == "stopped")
    found = finals(monitor.updates)
    assert 25 < len(found) < 35 and found <= replayed(ticks_file)


@needs_data
@pytest.mark.long
def test_real_bitcoin_through_the_broker(broker, connect, start):
    path, estimators = DATA / "pairs" / "btc_three_venues.parquet", ["auto", "siml", "msrv", "rv"]
    monitor, flags = connect(broker), [word for name in estimators for word in ("--estimator", name)]
    service = start("run", "--mqtt", broker.url, "--pair", "HYPERLIQUID", "BINANCE", *flags).wait_for("connected")
    assert start("publish", path, "--mqtt", broker.url, "--speed", "max").ended() == 0
    monitor.until_read(209_584)
    service.stop()
    until(lambda: monitor.status["state"] == "stopped")
    assert finals(monitor.updates) == finals(rtvol.replay(path, [("HYPERLIQUID", "BINANCE")], estimators=estimators))
    for name, ratio in zip(estimators, [1, 1, 1, 0.1], strict=True):
        found = sorted(u["hedge_ratio"] for u in monitor.updates if u["estimator"] == name and u["n"] > 3000)
        assert found[len(found) // 2] == pytest.approx(ratio, abs=0.11)


def test_tls_with_a_client_certificate_and_a_password_that_is_never_shown(
    new_broker, start, cli, ticks_file, tmp_path, monkeypatch
):
    (server, server_key), (client, client_key) = (
        certificate(tmp_path, "server", "-addext", "subjectAltName=IP:127.0.0.1"),
        certificate(tmp_path, "client"),
    )
    subprocess.run(["mosquitto_passwd", "-b", "-c", tmp_path / "users", "desk", "open-sesame"], check=True)
    broker = new_broker(
        f"certfile {server}\nkeyfile {server_key}\ncafile {client}\n"
        f"require_certificate true\npassword_file {tmp_path}/users"
    ).start()
    url, ours = f"mqtts://desk@127.0.0.1:{broker.port}", ["--tls-cert", client, "--tls-key", client_key]
    (password := tmp_path / "password").write_text("open-sesame\n")
    service = start(
        "run",
        "--mqtt",
        url,
        *PAIR,
        *ours,
        "--tls-ca",
        server,
        "--password-file",
        password,
        "--state",
        tmp_path / "s",
        "--out",
        tmp_path / "u.csv",
    )
    service.wait_for("connected")

    def publish(*flags, url=url):
        return cli("publish", ticks_file, "--mqtt", url, "--connect-timeout", "0", *flags)

    monkeypatch.setenv("RTVOL_MQTT_PASSWORD", "wrong-sesame")
    refusals = {"Not authorized": publish(*ours, "--tls-ca", server)}
    monkeypatch.setenv("RTVOL_MQTT_PASSWORD", "open-sesame")
    refusals |= {"CERTIFICATE_VERIFY_FAILED": publish(*ours), "client certificate": publish("--tls-ca", server)}
    refusals |= {"process list": publish(url=url.replace("desk", "desk:open-sesame"))}
    for words, result in refusals.items():
        assert result.code == 2 and words in result.err and "sesame" not in result.err
    assert publish(*ours, "--tls-ca", server).code == 0
    until(lambda: "2026-03-02T14:44:50Z" in (tmp_path / "u.csv").read_text())
    assert service.stop() == 0 and "sesame" not in service.said
    assert not any(b"sesame" in path.read_bytes() for path in (tmp_path / "s").iterdir())


def test_a_full_disk_stops_the_service_and_loses_nothing(broker, connect, start, cli, ticks_file, tmp_path):
    resource = pytest.importorskip("resource")
    monitor, flags = connect(broker), ["run", "--mqtt", broker.url, *PAIR, "--state", tmp_path / "state"]
    service = start(*flags).wait_for("connected")
    if not hasattr(resource, "prlimit"):
        pytest.skip("this system cannot limit another process's file sizes")
    resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (50_000, 50_000))
    cli("publish", ticks_file, "--mqtt", broker.url, "--speed", "900")
    assert service.ended() == 2 and "cannot write the journal" in service.said
    until(lambda: monitor.status["state"] != "online")
    start(*flags)
    assert until(lambda: monitor.status["state"] == "online") and monitor.until_read(len(TICKS))["read"] == len(TICKS)
    expected = {row for row in replayed(ticks_file) if dict(row)["time"] < "2026-03-02T14:45"}
    until(lambda: finals(monitor.updates) == expected, 20)
    second = start(*flags)
    assert second.ended() == 2 and "in use by another" in second.said
