"""The live service and the backfill, on a Ray cluster that the user has started."""

import asyncio
import logging
import math
import os
import signal
import socket
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from rtvol.base.errors import RtvolError, log, require
from rtvol.cluster.backfill import Backfill
from rtvol.cluster.shards import shard_jobs
from rtvol.config.job import Job
from rtvol.records.counts import Counts
from rtvol.service.assembly import build, open_feeds
from rtvol.service.store import lock


@contextmanager
def _connected(job: Job) -> Iterator[Any]:
    """Ray, connected to the user's cluster. Left to itself it would look for one, or start one."""
    host, _, port = job.address.removeprefix("ray://").rpartition(":")
    if not host or not (port.isdecimal() and int(port) < 65536):
        raise RtvolError("give the Ray cluster's head as --address HOST:PORT; rtvol never starts or looks for one")
    try:
        socket.create_connection((host.strip("[]"), int(port)), 5).close()
    except (OSError, UnicodeError) as error:
        raise RtvolError(f"cannot reach a Ray cluster at {job.address}: {error}") from None
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    ray = require("ray", "ray", "rtvol cluster")
    ray.init(address=job.address, logging_level=logging.ERROR)
    try:
        yield ray
    except ray.exceptions.RayError as error:
        cause = getattr(error, "cause", None)
        if isinstance(cause, RtvolError | OSError):
            raise cause from None
        raise
    finally:
        ray.shutdown()


class Shard:
    """The ordinary service, as an actor. When Ray restarts it, `run` is called again and resumes from its folder."""

    def __init__(self) -> None:
        self._stopping = threading.Event()

    def run(self, job: Job) -> Counts:
        logging.basicConfig(format=f"rtvol {job.serving.name.replace('%', '%%')}: %(message)s")
        log.setLevel(logging.INFO)
        sys.setswitchinterval(0.001)
        return asyncio.run(_serve(job, self._stopping))

    def stop(self) -> None:
        self._stopping.set()


async def _serve(job: Job, stopping: threading.Event) -> Counts:
    """Not a method: one async method would make Ray run the whole actor on its own loop."""
    with ExitStack() as stack:
        # If an older copy still lives, it holds the folder's lock, and this one waits for it.
        service = build(job, stack, lock_wait_s=math.inf)
        running = asyncio.ensure_future(service.run())
        while not (await asyncio.wait([running], timeout=0.2))[0]:
            if stopping.is_set():
                service.stop()
        running.result()
    return service.worker.counts


def run(job: Job) -> None:
    if not (job.serving.mqtt or job.serving.kafka) or not job.serving.state or len(job.feeds) != 1:
        raise RtvolError(
            "cluster run takes its ticks from --mqtt URL or --kafka URL alone, "
            "and needs --state DIR on storage that all nodes share"
        )
    open_feeds(job)  # a mistake shows here once, and not in every shard
    folder = Path(job.serving.state).absolute()
    with ExitStack() as stack:
        stack.callback(os.close, lock(folder, "--state"))
        settings = shard_jobs(job, folder)
        ray = stack.enter_context(_connected(job))
        actor = ray.remote(
            max_restarts=-1, max_task_retries=-1, max_concurrency=2, num_cpus=1, scheduling_strategy="SPREAD"
        )(Shard)
        if (cpus := ray.cluster_resources().get("CPU", 0)) < len(settings):
            log.warning(
                "the cluster has %g CPUs for %d shards; the rest wait, and publish nothing", cpus, len(settings)
            )
        shards = [actor.remote() for _ in settings]
        running = [shard.run.remote(own) for shard, own in zip(shards, settings, strict=True)]
        log.info("running %d shards; Ctrl-C stops them", len(shards))
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with suppress(KeyboardInterrupt):
            while not (ended := ray.wait(running, timeout=0.5)[0]):
                pass
            ray.get(ended)
        for shard in shards:
            shard.stop.remote()
        for done in ray.wait(running, num_returns=len(running), timeout=30)[0]:
            log.info("%s: %s", settings[running.index(done)].serving.name, ray.get(done))


def _split(backfill: Backfill, group: int) -> dict[str, Any]:
    return backfill.split(group)


def _replay_day(backfill: Backfill, shard: int, day: int, is_last: bool, day_before: object) -> Counts:
    return backfill.replay_day(shard, day, is_last)


def replay(job: Job) -> None:
    if len(job.outputs.out) != 1:
        raise RtvolError("give one folder that all nodes share, as --out DIR")
    backfill = Backfill.plan(job, job.outputs.out[0])
    with ExitStack() as stack:
        stack.callback(os.close, lock(backfill.folder, "--out"))
        if not backfill.begin():
            log.info("%s already holds this whole replay", backfill.folder)
            return
        ray = stack.enter_context(_connected(job))
        split, replay_day = (ray.remote(max_retries=10)(task) for task in (_split, _replay_day))
        shared = ray.put(backfill)
        summaries = ray.get([split.remote(shared, group) for group in range(len(backfill.groups))])
        days, chains = backfill.days(summaries), [None] * len(backfill.shards)
        for day in days:
            chains = [
                replay_day.remote(shared, shard, day, day == days[-1], before) for shard, before in enumerate(chains)
            ]
        for shard, counts in enumerate(ray.get(chains)):
            log.info("shard %d: %s", shard, counts)
        unread = sum((Counter(summary["dropped"]) for summary in summaries), Counter[str]())
        log.info("before sharding: %s", Counts(read=unread.total(), dropped=unread))
        backfill.end()
    log.info("wrote %d day(s) to %s", len(days), backfill.folder)
