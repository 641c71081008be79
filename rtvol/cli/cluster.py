"""rtvol cluster run and rtvol cluster replay"""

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

from rtvol.api import FILE_OPTIONS
from rtvol.cli.live import feeds_of
from rtvol.cli.parser import Given
from rtvol.cli.run import build
from rtvol.cli.setup import engine_options
from rtvol.cluster.backfill import Backfill
from rtvol.cluster.shards import divide, options_for
from rtvol.engine.counts import Counts
from rtvol.engine.settings import checked_pairs
from rtvol.errors import RtvolError, log, require
from rtvol.estimators.prices import whole
from rtvol.risk.desk import Desk
from rtvol.risk.rules import parse_rules
from rtvol.service import frames
from rtvol.service.store import lock, read_frame, write_atomically
from rtvol.update import SERIES, topic_level


@contextmanager
def _connected(given: Given) -> Iterator[Any]:
    """Ray, connected to the user's cluster. Left to itself it would look for one, or start one."""
    host, _, port = given.get("address", "").removeprefix("ray://").rpartition(":")
    if not host or not (port.isdecimal() and int(port) < 65536):
        raise RtvolError("give the Ray cluster's head as --address HOST:PORT; rtvol never starts or looks for one")
    try:
        socket.create_connection((host.strip("[]"), int(port)), 5).close()
    except (OSError, UnicodeError) as error:
        raise RtvolError(f"cannot reach a Ray cluster at {given['address']}: {error}") from None
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    ray = require("ray", "ray", "rtvol cluster")
    ray.init(address=given["address"], logging_level=logging.ERROR)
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

    def run(self, given: Given) -> Counts:
        logging.basicConfig(format=f"rtvol {given['name'].replace('%', '%%')}: %(message)s")
        log.setLevel(logging.INFO)
        sys.setswitchinterval(0.001)
        return asyncio.run(_serve(given, self._stopping))

    def stop(self) -> None:
        self._stopping.set()


async def _serve(given: Given, stopping: threading.Event) -> Counts:
    """Not a method: one async method would make Ray run the whole actor on its own loop."""
    with ExitStack() as stack:
        # If an older copy still lives, it holds the folder's lock, and this one waits for it.
        service = build(given, stack, lock_wait_s=math.inf)
        running = asyncio.ensure_future(service.run())
        while not (await asyncio.wait([running], timeout=0.2))[0]:
            if stopping.is_set():
                service.stop()
        running.result()
    return service.worker.counts


def shard_settings(given: Given, folder: Path) -> list[Given]:
    """The settings of each shard that has work. Where pairs were placed is kept in the folder."""
    whole_run = Desk(engine_options(given), given.get("alerts"), given.get("portfolio"))
    rules = list(zip(given.get("alerts", []), parse_rules(given.get("alerts", []), whole_run.settings), strict=True))
    record = folder / "shards.rtv"
    placed = {(asset, hedge): shard for asset, hedge, shard in read_frame(record)} if record.exists() else {}
    pairs = checked_pairs(given.get("pairs", ()), given.get("symbols", ()))
    parts = divide(pairs, whole(given.get("shards", 2), "--shards"), placed)
    write_atomically(record, frames.encode([[*pair, shard] for shard, part in enumerate(parts) for pair in part]))
    found = []
    for shard, part in enumerate(parts):
        members = whole_run.portfolio.members if whole_run.portfolio and shard == 0 else []
        if not part and not members:
            continue
        own, held = options_for(part, given, members), set(part)
        series = [dict(zip(SERIES, one, strict=True)) for one in whole_run.settings.series() if one[:2] in held]
        symbols = dict.fromkeys([*members, *(leg for pair in part for leg in pair if leg)])
        own |= {"topics": [f"ticks/{topic_level(name)}" for name in symbols], "feeds": [], "quiet": True}
        own |= {"state": str(folder / f"shard-{shard}"), "name": f"{given.get('name', 'main')}-{shard}"}
        own |= {"alerts": [table for table, rule in rules if any(map(rule.covers, series))]}
        found.append(own | {"portfolio": given["portfolio"] if members else None})
    return found


def run(given: Given) -> None:
    if "mqtt" not in given or "state" not in given or given.get("feeds"):
        raise RtvolError(
            "cluster run takes its ticks from --mqtt URL alone, and needs --state DIR on storage that all nodes share"
        )
    feeds_of(given)  # a mistake shows here once, and not in every shard
    folder = Path(given["state"]).absolute()
    with ExitStack() as stack:
        stack.callback(os.close, lock(folder, "--state"))
        settings = shard_settings(given, folder)
        ray = stack.enter_context(_connected(given))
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
            log.info("%s: %s", settings[running.index(done)]["name"], ray.get(done))


def _split(job: Backfill, group: int) -> dict[str, Any]:
    return job.split(group)


def _replay_day(job: Backfill, shard: int, day: int, is_last: bool, day_before: object) -> Counts:
    return job.replay_day(shard, day, is_last)


def replay(given: Given) -> None:
    if len(given.get("out", [])) != 1:
        raise RtvolError("give one folder that all nodes share, as --out DIR")
    for_files = {name: given[name] for name in FILE_OPTIONS if name in given}
    shards = whole(given.get("shards", 2), "--shards")
    job = Backfill.plan(given["files"], given["out"][0], shards, engine_options(given), for_files)
    with ExitStack() as stack:
        stack.callback(os.close, lock(job.folder, "--out"))
        if not job.begin():
            log.info("%s already holds this whole replay", job.folder)
            return
        ray = stack.enter_context(_connected(given))
        split, replay_day = (ray.remote(max_retries=10)(task) for task in (_split, _replay_day))
        shared = ray.put(job)
        summaries = ray.get([split.remote(shared, group) for group in range(len(job.groups))])
        days, chains = job.days(summaries), [None] * len(job.shards)
        for day in days:
            chains = [
                replay_day.remote(shared, shard, day, day == days[-1], before) for shard, before in enumerate(chains)
            ]
        for shard, counts in enumerate(ray.get(chains)):
            log.info("shard %d: %s", shard, counts)
        unread = sum((Counter(summary["dropped"]) for summary in summaries), Counter[str]())
        log.info("before sharding: %s", Counts(read=unread.total(), dropped=unread))
        job.end()
    log.info("wrote %d day(s) to %s", len(days), job.folder)
