"""The moments at which a connection's socket opens and closes."""

import asyncio
import socket
import time

import pytest

from rtvol.config.feeds import Access
from rtvol.transport.mqtt import Address, Connection, Lost


def faults_of(work):
    """What asyncio would print as a traceback while `work` runs."""
    faults = []

    async def watched():
        asyncio.get_running_loop().set_exception_handler(lambda _, fault: faults.append(fault))
        await work()
        await asyncio.sleep(0.05)

    asyncio.run(watched())
    return faults


def test_publishing_just_as_the_broker_goes_is_an_ordinary_loss(broker):
    async def work():
        connection = Connection(Address.of(broker.url, Access()), "c")
        async with connection.opened():
            broker.stop()
            await asyncio.sleep(0)  # the loop now knows of the closed socket, and reads it after this step
            connection.publish("t", b"1", False)
            with pytest.raises(Lost):
                await connection.until_lost()

    assert faults_of(work) == []


@pytest.mark.parametrize("turns", range(1, 5))
@pytest.mark.parametrize("busy_s", [0, 0.2])
def test_giving_up_while_connecting_leaves_no_socket_open(turns, busy_s):
    async def attempt(connection):
        async with connection.opened():
            pytest.fail("the server never answers")

    async def work():
        connection = Connection(Address.of(f"mqtt://127.0.0.1:{server.getsockname()[1]}", Access()), "c")
        task = asyncio.create_task(attempt(connection))
        for _ in range(turns):
            await asyncio.sleep(0)
        task.cancel()
        time.sleep(busy_s)  # the connecting thread finishes while the loop is held up
        await asyncio.wait([task])
        await asyncio.sleep(0.2)
        assert connection._paho.socket() is None

    with socket.create_server(("127.0.0.1", 0)) as server:
        assert faults_of(work) == []
