"""A feed or sink ends when it is cancelled, wherever it was waiting. One that did not would keep the process alive."""

import asyncio
import itertools
import signal
import types
from contextlib import suppress

import pytest

from rtvol.config.job import job_of
from rtvol.service.assembly import build
from rtvol.transport import network

_SETTLED_S = 0.5


@types.coroutine
def _calling_at(step, action, coroutine):
    """Runs the coroutine, and has the action called during that one of its waits."""
    thrown = None
    for wait in itertools.count(1):
        awaited, thrown = coroutine.throw(thrown) if thrown else coroutine.send(None), None
        if wait == step:
            asyncio.get_running_loop().call_soon(action)
        try:
            yield awaited
        except BaseException as error:
            thrown = error


async def heeds_a_cancellation(coroutine, step):
    """During that one of its waits. None if it settles down with fewer."""

    async def run():
        await _calling_at(step, lambda: (task.cancel(), reached.set_result(None)), coroutine)

    task, reached = asyncio.ensure_future(run()), asyncio.Future()
    try:
        if (await asyncio.wait([reached], timeout=_SETTLED_S))[0]:
            return bool((await asyncio.wait([task], timeout=10))[0]) and task.cancelled()
    finally:
        await network.cancel(task)


@pytest.fixture(params=["kafka", "mqtt"])
def kind(request):
    return request.param


@pytest.fixture
def peer(kind, request):
    if kind == "mqtt":
        return request.getfixturevalue("broker")
    (kafka := request.getfixturevalue("kafka")).create("ticks", 1)
    return kafka


@pytest.mark.parametrize("fate", [signal.SIGSTOP, signal.SIGKILL])
def test_the_service_stops_though_its_broker_is_frozen_or_dead(kind, peer, fate, start):
    service = start("run", f"--{kind}", peer.url, "--symbol", "A").wait_for("connected")
    peer.process.send_signal(fate)
    assert service.stop() == 0 and "Traceback" not in service.said
    peer.process.kill()


@pytest.mark.parametrize("part", ["feed", "sink"])
async def test_no_wait_loses_a_cancellation(kind, peer, part, cleanup):
    job = job_of({"symbols": ["A"], "quiet": True, kind: peer.url})
    for step in range(1, 60):
        service = build(job, cleanup)
        running = service.feeds[0].run(service.intake) if part == "feed" else service.senders[0]()
        if (heeded := await heeds_a_cancellation(running, step)) is None and step > 3:
            break
        assert heeded is not False, f"at wait {step}"


async def test_a_task_that_swallows_its_cancellation_is_cancelled_again(monkeypatch):
    async def deaf_once():
        with suppress(asyncio.CancelledError):
            await asyncio.Future()
        await asyncio.Future()

    monkeypatch.setattr(network, "_GOODBYE_S", 0.01)
    task = asyncio.ensure_future(deaf_once())
    await asyncio.sleep(0)
    await asyncio.wait([asyncio.ensure_future(network.cancel(task))], timeout=10)
    assert task.cancelled()
