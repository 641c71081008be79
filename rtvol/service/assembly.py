"""Putting together the service that a job describes."""

import os
import secrets
from contextlib import ExitStack, closing
from typing import Any

from rtvol.base.errors import RtvolError
from rtvol.config.job import Job
from rtvol.feeds.intake import Feed
from rtvol.feeds.registry import make_feed
from rtvol.risk.pipeline import Pipeline
from rtvol.service.health import Rivals
from rtvol.service.loop import Service
from rtvol.service.outlets import Outlets
from rtvol.service.store import Store
from rtvol.service.worker import warm_ticks
from rtvol.sinks.kafka import KafkaSink
from rtvol.sinks.mqtt import MqttSink, topic_of
from rtvol.sinks.outbox import WriterSink
from rtvol.sinks.targets import targets, writer_for
from rtvol.ticks.recording import Recorder
from rtvol.transport.kafka import EVENTS, UPDATES, Cluster, is_kafka
from rtvol.transport.mqtt import Address
from rtvol.transport.network import Retry


def open_feeds(job: Job) -> list[Feed]:
    if not job.feeds:
        raise RtvolError(
            "say where ticks come from: --mqtt URL, --kafka URL, --feed VENUE:MARKET, --ws URL, "
            "or [[feeds]] in --config"
        )
    return [make_feed(spec) for spec in job.feeds]


def recorder_of(folder: str, job: Job, feeds: list[Feed]) -> Recorder:
    written = dict(job.written)  # as spelt, so that a folder's files stay one recorder's from release to release
    about = [*(feed.name for feed in feeds), *written.get("feed", []), *written.get("topics", [])]
    return Recorder(folder, about, job.serving.rotate)


def add_dashboard(service: Service, job: Job, stack: ExitStack) -> None:
    if job.outputs.http:
        from rtvol.sinks.web.server import serving

        shown = stack.enter_context(
            serving(job.outputs.http, job.outputs.http_token_file, lambda: service.worker.pipeline)
        )
        service.outlets.watchers.append(shown.show)
        service.on_status.append(shown.set_status)
        service.outlets.keepers["dashboard"] = shown


def _add_broker(service: Service, url: str, job: Job) -> None:
    address = Cluster.of(url, job.access) if is_kafka(url) else Address.of(url, job.access)
    name, instance, outlets = job.serving.name, secrets.token_hex(6), service.outlets
    # The feed on the same broker already says when that is down.
    retry = Retry(address.name, job.access.patience_s, quiet=url in (job.serving.mqtt, job.serving.kafka))
    if isinstance(address, Cluster):
        sink: KafkaSink | MqttSink = KafkaSink(address, retry, [UPDATES, EVENTS])
    else:
        sink = MqttSink(address, retry, will={"schema": 1, "kind": "status", "name": name, "state": "offline"})
        service.rivals = service.rivals or Rivals(name, instance)
        sink.on_status, instance = service.rivals.hear, service.rivals.instance
    for sinks in (outlets.updates, outlets.alerts, outlets.portfolio, outlets.paced_by):
        sinks.append(sink)
    service.senders.append(sink.run)

    def say(status: dict[str, Any]) -> None:
        topics = _shared_topics(service.worker.pipeline.job)
        if service.rivals:
            service.rivals.topics = topics
        sink.set_status(status | {"name": name, "instance": instance, "topics": topics})

    service.on_status.append(say)


def _shared_topics(job: Job) -> list[str]:
    """Those on which another service would publish other numbers."""
    books: list[dict[str, Any]] = [
        {"kind": "portfolio", "name": book.name, "window": book.window.label} for book in job.portfolios
    ]
    matrices = [{"kind": "matrix", "window": window.label} for window in job.settings.windows if job.matrix]
    return [topic_of(row) for row in [*books, *matrices]]


def _add_files(service: Service, job: Job, stack: ExitStack) -> None:
    def sink(path: str, kind: str) -> WriterSink:
        name = "stdout" if path == "-" else path
        return stack.enter_context(
            closing(WriterSink(name, writer_for(path, kind, append=True, settings=job.settings)))
        )

    files = [path for path in job.outputs.out if "://" not in path]
    if files or not (job.outputs.out or job.outputs.quiet):
        for path, kind in targets(files, job.outputs.format):
            service.outlets.updates.append(added := sink(path, kind))
            service.outlets.paced_by += [added] * os.path.isfile(path)
    if job.outputs.risk_out:
        service.outlets.alerts.append(risk := sink(job.outputs.risk_out, "jsonl"))
        service.outlets.portfolio.append(risk)


def build(job: Job, stack: ExitStack, lock_wait_s: float = 0) -> Service:
    """`stack` owns the service's files and servers."""
    pipeline, feeds, serving = Pipeline(job), open_feeds(job), job.serving
    store = stack.enter_context(closing(Store(serving.state, lock_wait_s))) if serving.state else None
    service = Service(pipeline, feeds, Outlets(), store)
    for url in dict.fromkeys([serving.mqtt or "", serving.kafka or "", *job.outputs.out]):
        if "://" in url:
            _add_broker(service, url, job)
    _add_files(service, job, stack)
    if job.webhook:
        from rtvol.sinks.webhook import WebhookSink

        service.outlets.alerts.append(hook := WebhookSink(job.webhook, patient=store is not None))
        service.senders.append(hook.run)
    add_dashboard(service, job, stack)
    if serving.record:
        service.recorder = recorder_of(serving.record, job, feeds)
    service.warm_start = warm_ticks(job)
    return service
