"""Putting together the service that a job describes."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing

import orjson

from rtvol.base.errors import RtvolError
from rtvol.config.job import Job
from rtvol.feeds.files.reader import Reader
from rtvol.feeds.intake import Feed
from rtvol.feeds.registry import make_feed
from rtvol.records.update import topic_level
from rtvol.risk.pipeline import Pipeline
from rtvol.service.loop import Service
from rtvol.service.outlets import Outlets
from rtvol.service.store import Store
from rtvol.sinks.mqtt import MqttSink
from rtvol.sinks.outbox import WriterSink
from rtvol.sinks.targets import targets, writer_for
from rtvol.ticks.batch import Ticks
from rtvol.ticks.recording import Recorder
from rtvol.transport.mqtt import Address
from rtvol.transport.network import Retry


def open_feeds(job: Job) -> list[Feed]:
    if not job.feeds:
        raise RtvolError(
            "say where ticks come from: --mqtt URL, --feed VENUE:MARKET, --ws URL, or [[feeds]] in --config"
        )
    return [make_feed(spec) for spec in job.feeds]


def recorder_of(folder: str, job: Job, feeds: list[Feed]) -> Recorder:
    written = dict(job.written)  # as spelt, so that a folder's files stay one recorder's from release to release
    about = [*(feed.name for feed in feeds), *written.get("feed", []), *written.get("topics", [])]
    return Recorder(folder, about, job.serving.rotate)


def add_dashboard(service: Service, job: Job, stack: ExitStack) -> None:
    if job.outputs.http:
        from rtvol.sinks.web.server import serving

        shown = stack.enter_context(serving(job.outputs.http, job.outputs.http_token_file, service.worker.pipeline))
        service.outlets.watchers.append(shown.show)
        service.on_status.append(shown.set_status)


def _add_broker(service: Service, url: str, job: Job) -> None:
    address, name = Address.of(url, job.access), job.serving.name
    topic = f"rtvol/status/{topic_level(name)}"
    will = orjson.dumps({"schema": 1, "kind": "status", "name": name, "state": "offline"})
    # The feed on the same broker already says when that is down.
    retry = Retry(address.name, job.access.patience_s, quiet=url == job.serving.mqtt)
    sink, outlets = MqttSink(address, retry, will=(topic, will)), service.outlets
    for sinks in (outlets.updates, outlets.alerts, outlets.portfolio, outlets.paced_by):
        sinks.append(sink)
    service.senders.append(sink.run)
    service.on_status.append(
        lambda status: sink.set_status(topic, orjson.dumps(status | {"name": name}), status["state"] == "stopped")
    )


def _add_files(service: Service, job: Job, stack: ExitStack) -> None:
    def sink(path: str, kind: str) -> WriterSink:
        name = "stdout" if path == "-" else path
        return stack.enter_context(closing(WriterSink(name, writer_for(path, kind, append=True))))

    files = [path for path in job.outputs.out if "://" not in path]
    if files or not (job.outputs.out or job.outputs.quiet):
        for path, kind in targets(files, job.outputs.format):
            service.outlets.updates.append(added := sink(path, kind))
            service.outlets.paced_by += [added] * os.path.isfile(path)
    if job.outputs.risk_out:
        service.outlets.alerts.append(risk := sink(job.outputs.risk_out, "jsonl"))
        service.outlets.portfolio.append(risk)


def warm_ticks(job: Job) -> Iterator[Ticks]:
    with Reader(list(job.serving.warm_start), job.reading) as reader:
        yield from reader


def build(job: Job, stack: ExitStack, lock_wait_s: float = 0) -> Service:
    """`stack` owns the service's files and servers."""
    pipeline, feeds, serving = Pipeline(job), open_feeds(job), job.serving
    store = stack.enter_context(closing(Store(serving.state, lock_wait_s))) if serving.state else None
    service = Service(pipeline, feeds, Outlets(), store)
    for url in dict.fromkeys([serving.mqtt or "", *job.outputs.out]):
        if "://" in url:
            _add_broker(service, url, job)
    _add_files(service, job, stack)
    if job.webhook:
        from rtvol.sinks.webhook import WebhookSink

        service.outlets.alerts.append(hook := WebhookSink(job.webhook))
        service.senders.append(hook.run)
    add_dashboard(service, job, stack)
    if serving.record:
        service.recorder = recorder_of(serving.record, job, feeds)
    if serving.warm_start:
        service.warm_start = warm_ticks(job)
    return service
