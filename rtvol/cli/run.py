"""rtvol run"""

import asyncio
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing

import orjson

from rtvol.broker import Address
from rtvol.cli.live import access_of, add_dashboard, feeds_of, on_signals, patience_of, recorder_of
from rtvol.cli.parser import Given
from rtvol.cli.setup import engine_options, outputs, reading, writer_for
from rtvol.errors import RtvolError, log
from rtvol.network import Retry
from rtvol.risk.desk import Desk
from rtvol.service.loop import Service
from rtvol.service.outlets import Outlets
from rtvol.service.store import Store
from rtvol.sinks.mqtt import MqttSink
from rtvol.sinks.outbox import WriterSink
from rtvol.ticks import Ticks
from rtvol.update import topic_level


def _add_broker(service: Service, url: str, given: Given) -> None:
    address, name = Address.of(url, access_of(given)), given.get("name", "main")
    topic = f"rtvol/status/{topic_level(name)}"
    will = orjson.dumps({"schema": 1, "kind": "status", "name": name, "state": "offline"})
    # The feed on the same broker already says when that is down.
    retry = Retry(address.name, patience_of(given), quiet=url == given.get("mqtt"))
    sink, outlets = MqttSink(address, retry, will=(topic, will)), service.outlets
    for sinks in (outlets.updates, outlets.alerts, outlets.portfolio, outlets.paced_by):
        sinks.append(sink)
    service.senders.append(sink.run)
    service.on_status.append(
        lambda status: sink.set_status(topic, orjson.dumps(status | {"name": name}), status["state"] == "stopped")
    )


def _add_files(service: Service, given: Given, stack: ExitStack) -> None:
    def sink(path: str, kind: str) -> WriterSink:
        name = "stdout" if path == "-" else path
        return stack.enter_context(closing(WriterSink(name, writer_for(path, kind, append=True))))

    files = [path for path in given.get("out", []) if "://" not in path]
    if files or not (given.get("out") or given.get("quiet")):
        for path, kind in outputs(given | {"out": files}):
            service.outlets.updates.append(added := sink(path, kind))
            service.outlets.paced_by += [added] * os.path.isfile(path)
    if "risk_out" in given:
        service.outlets.alerts.append(risk := sink(given["risk_out"], "jsonl"))
        service.outlets.portfolio.append(risk)


def _warm_ticks(given: Given, desk: Desk) -> Iterator[Ticks]:
    with reading(given, desk.settings, "warm_start") as reader:
        yield from reader


def build(given: Given, stack: ExitStack, lock_wait_s: float = 0) -> Service:
    """The service that these settings describe. `stack` owns its files and servers."""
    desk = Desk(engine_options(given), given.get("alerts"), given.get("portfolio"), plain="http" in given)
    feeds = feeds_of(given)
    store = stack.enter_context(closing(Store(given["state"], lock_wait_s))) if "state" in given else None
    service = Service(desk, feeds, Outlets(), store)
    for url in dict.fromkeys([given.get("mqtt", ""), *given.get("out", [])]):
        if "://" in url:
            _add_broker(service, url, given)
    _add_files(service, given, stack)
    if url := given.get("webhook") or os.environ.get("RTVOL_WEBHOOK"):
        from rtvol.sinks.webhook import WebhookSink

        if "webhook" in given and not given.get("alerts"):
            raise RtvolError("--webhook has nothing to send: add [[alerts]] to the --config file")
        service.outlets.alerts.append(hook := WebhookSink(url))
        service.senders.append(hook.run)
    add_dashboard(service, given, stack)
    if "record" in given:
        service.recorder = recorder_of(given["record"], given, feeds)
    if "warm_start" in given:
        service.warm_start = _warm_ticks(given, desk)
    return service


async def _serve(given: Given) -> None:
    with ExitStack() as stack:
        service = build(given, stack)
        on_signals(service.stop)
        await service.run()
    if service.worker.counts.read:
        service.notice_unseen()
    for sink in service.outlets.sinks:
        if missed := sink.outbox.dropped + (0 if service.store else len(sink.outbox)):
            log.warning("%s messages were not delivered to %s", f"{missed:,}", sink.outbox.name)
    log.info("%s", service.worker.counts)


def run(given: Given) -> None:
    sys.setswitchinterval(0.001)  # or a busy engine makes each socket read wait 5 ms for its turn
    asyncio.run(_serve(given))
