"""Real processes on loopback: brokers, services and subscribers."""

import getpass
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request

import paho.mqtt.client as mqtt

MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin:/usr/local/sbin")
RTVOL = [sys.executable, "-m", "rtvol"]


def free_port():
    """One below the range that the system hands to clients, so that none takes it while a broker restarts."""
    while True:
        with socket.socket() as probe:
            port = 10_000 + int.from_bytes(os.urandom(2)) % 20_000
            try:
                probe.bind(("127.0.0.1", port))
                return port
            except OSError:
                continue


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "what the test waited for did not happen"
        time.sleep(0.02)
    return found


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def fetch(port, path, method="GET", **headers):
    request = urllib.request.Request(f"http://127.0.0.1:{port}{path}", headers=headers, method=method)
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=10) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


class Mosquitto:
    def __init__(self, folder, settings="allow_anonymous true"):
        self.port, self.process = free_port(), None
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._config = folder / f"mosquitto-{self.port}.conf"
        self._config.write_text(
            f"user {getpass.getuser()}\nlistener {self.port} 127.0.0.1\n{settings}\nmax_queued_messages 0\n"
            f"persistence true\npersistence_location {folder}/\npersistence_file {self.port}.db\nlog_dest none\n"
        )

    def start(self):
        self.process = subprocess.Popen([MOSQUITTO, "-c", self._config])
        until(lambda: listening(self.port), 20)
        return self

    def stop(self):
        if self.process:
            self.process.terminate()
            self.process.wait()


class Process:
    """`rtvol` with these arguments. Its stderr goes to a file."""

    def __init__(self, folder, *arguments, **options):
        self._log = folder / f"stderr-{time.monotonic_ns()}"
        with self._log.open("w") as log:
            options.setdefault("stdout", subprocess.DEVNULL)
            self.process = subprocess.Popen([*RTVOL, *map(str, arguments)], stderr=log, **options)

    @property
    def said(self):
        return self._log.read_text()

    def wait_for(self, words, count=1):
        until(lambda: self.said.count(words) >= count or self.process.poll() is not None, 240)
        assert self.said.count(words) >= count, self.said
        return self

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.ended()

    def ended(self, seconds=240):
        code = self.process.wait(seconds)
        assert "Traceback" not in self.said, self.said
        return code

    def memory_mb(self):
        with open(f"/proc/{self.process.pid}/statm") as file:
            return int(file.read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20


class Client:
    """An outside program on the broker, with a session that outlasts the broker's restarts."""

    def __init__(self, port, topic="rtvol/#"):
        self.messages, self._subscribed = [], []
        self._client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, os.urandom(8).hex(), clean_session=False)
        self._client.on_connect = lambda client, *_: client.subscribe(topic, 1)
        self._client.on_subscribe = lambda *_: self._subscribed.append(True)
        self._client.on_message = lambda _, __, m: self.messages.append((m.topic, json.loads(m.payload), m.retain))
        self._client.reconnect_delay_set(1, 1)
        self._client.connect("127.0.0.1", port)
        self._client.loop_start()
        until(lambda: self._subscribed, 20)

    def send(self, topic, message, qos=1, retain=False):
        payload = message if isinstance(message, bytes) else json.dumps(message)
        self._client.publish(topic, payload, qos, retain).wait_for_publish(20)

    def on(self, prefix):
        return [row for topic, row, _ in list(self.messages) if topic.startswith(prefix)]

    @property
    def updates(self):
        return [row for _, row, _ in list(self.messages) if "kind" not in row]

    @property
    def status(self):
        return next((row for topic, row, _ in reversed(self.messages) if topic.startswith("rtvol/status/")), {})

    def until_read(self, count, seconds=120):
        return until(lambda: (counts := self.status.get("counts", {})).get("read", 0) >= count and counts, seconds)

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()


def certificate(folder, name, *extensions):
    key, pem = folder / f"{name}.key", folder / f"{name}.pem"
    command = f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name}".split()
    subprocess.run([*command, "-keyout", key, "-out", pem, *extensions], check=True, capture_output=True)
    return pem, key
