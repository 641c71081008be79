"""The service in process, through `rtvol.stream` and with sinks that misbehave."""

import asyncio
import threading
import time
from contextlib import ExitStack

import pytest

import rtvol
from rtvol.base.times import SECOND
from rtvol.config.feeds import feed_spec
from rtvol.config.job import job_of
from rtvol.estimators import catalog
from rtvol.feeds.registry import make_feed
from rtvol.risk.pipeline import Pipeline
from rtvol.service.assembly import build
from rtvol.service.loop import Service
from rtvol.service.outlets import Outlets
from rtvol.sinks.outbox import WriterSink
from rtvol.transport.network import Retry
from tests.support.live import until
from tests.support.made import as_dicts, at, finals, pair_ticks, run

TICKS = as_dicts(pair_ticks(1000, 600))
OPTIONS = {"pairs": [("A", "H")], "every": "1s", "estimators": ["auto"]}


async def messages(ticks, size=50):
    for start in range(0, len(ticks), size):
        yield ticks[start : start + size]


async def test_equals_a_replay_and_ends_with_its_feed():
    found = [update async for update in rtvol.stream(messages(TICKS), **OPTIONS)]
    assert finals(found) == finals(run(TICKS, **OPTIONS)[0])
    assert all(at(update.valid_until) > time.time_ns() - 60 * SECOND for update in found)


async def test_a_silent_feed_keeps_the_schedule_and_its_backlog_still_counts():
    repeated, options = asyncio.Event(), OPTIONS | {"stale_after": "3s"}

    async def with_an_outage():
        yield TICKS[:1000]
        await repeated.wait()
        yield TICKS[1000:]

    found = []
    async for update in rtvol.stream(with_an_outage(), **options):
        found.append(update)
        if not update.final and update.status == "stale":
            repeated.set()
    repeats = [update for update in found if not update.final and at(update.time) > TICKS[999]["ts"]]
    last_final = [update for update in found[: found.index(repeats[0])] if update.final][-1]
    assert len(repeats) >= 2 and {update.hedge_ratio for update in repeats} == {last_final.hedge_ratio}
    for early, late in zip(repeats, repeats[1:], strict=False):
        assert late.asset_age_s - early.asset_age_s == pytest.approx((at(late.time) - at(early.time)) / SECOND) != 0
    assert finals(found) == finals(run(TICKS, **options)[0])


async def test_a_feed_that_has_never_spoken_is_warming_up():
    async def silence():
        await asyncio.Event().wait()
        yield

    async for update in rtvol.stream(silence(), **OPTIONS):
        assert (update.final, update.status, update.n, update.hedge_ratio) == (False, "warming_up", 0, None)
        assert "no tick from A yet" in update.reason
        break


async def test_an_error_in_the_feed_reaches_the_caller():
    async def broken():
        yield TICKS[:10]
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        _ = [update async for update in rtvol.stream(broken(), **OPTIONS)]


class Stuck:
    def __init__(self):
        self.freed, self.rows = threading.Event(), []

    def write(self, rows):
        self.freed.wait()
        self.rows += rows

    def close(self):
        pass


async def test_a_dead_sink_loses_only_its_own_updates_and_says_how_many(caplog):
    dead, sound = WriterSink("dead", Stuck()), WriterSink("sound", written := Stuck())
    dead.outbox.most = 20
    written.freed.set()
    service, statuses = (
        Service(Pipeline(job_of(OPTIONS)), [make_feed(feed_spec(messages(TICKS)))], Outlets([dead, sound])),
        [],
    )
    service.on_status.append(statuses.append)
    await service.run()
    assert finals(written.rows) == finals(run(TICKS, **OPTIONS)[0])
    assert statuses[-1]["sinks"][0]["dropped"] + len(dead.outbox) >= 600 and len(dead.outbox) <= 40
    assert "dead: it is not keeping up" in caplog.text


async def test_a_stuck_estimator_does_not_stall_ingest(monkeypatch):
    entered, freed, taken = threading.Event(), threading.Event(), []

    def stuck(log_prices):
        if taken:
            entered.set()
            assert freed.wait(60)
        return rtvol.estimators.rv(log_prices)

    async def feed():
        taken.append(True)
        yield TICKS[:100]
        while not entered.is_set():
            await asyncio.sleep(0.01)
        for _ in range(1500):  # more than the intake holds, so it must have been emptied meanwhile
            yield [TICKS[100]] * 100
        freed.set()

    monkeypatch.setitem(catalog.BATCH, "kernel", stuck)
    service = Service(Pipeline(job_of(OPTIONS | {"estimators": ["kernel"]})), [make_feed(feed_spec(feed()))], Outlets())
    await service.run()
    assert service.worker.counts.read == 150_100


async def test_retries_back_off_with_jitter(monkeypatch):
    waits, retry = [], Retry("peer")

    async def note(seconds):
        waits.append(seconds)

    monkeypatch.setattr(asyncio, "sleep", note)
    for _ in range(30):
        await retry.wait("down")
    assert waits[0] <= 0.2 < waits[2] and max(waits) <= Retry.LONGEST and len(set(waits)) == 30


@pytest.mark.parametrize("qos", [0, 1])
async def test_a_burst_that_has_no_room_waits_at_qos_1_and_is_counted_at_qos_0(broker, connect, monkeypatch, qos):
    monkeypatch.setattr("rtvol.feeds.intake.MOST_GATHERED", 50)
    monkeypatch.setattr("rtvol.service.loop._MOST_BACKLOG", 0)
    sender, ticks = connect(broker, "nothing"), as_dicts(pair_ticks(2000, 100))
    with ExitStack() as stack:
        service = build(job_of({"pairs": [("A", "H")], "mqtt": broker.url, "quiet": True}), stack)
        running = asyncio.ensure_future(service.run())
        await asyncio.to_thread(until, lambda: service.feeds[0].connected)
        for first in range(0, len(ticks), 100):  # this blocks the service's loop, so they all come at once
            sender.send("ticks/all", ticks[first : first + 100], qos)
        await asyncio.to_thread(until, lambda: service.worker.counts.read == len(ticks))
        service.stop()
        await running
    counts = service.worker.counts
    assert counts.used + counts.dropped.get("overload", 0) == len(ticks) and (counts.used < len(ticks)) == (qos == 0)
