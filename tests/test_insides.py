"""Other libraries' private members that rtvol relies on. An upgrade that changes one fails here, by name."""

import ast
import asyncio
import os
import re
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import aiomqtt
import numba
import paho.mqtt.client as paho
import pytest

import rtvol
from rtvol.base import jit
from rtvol.transport.bulk import Bulk
from tests.support.live import until

PACKAGE = Path(rtvol.__file__).parent
OUTSIDE = {
    "transport/mqtt.py": {"_client", "_misc_task", "_misc_loop", "_disconnected", "_sock_close", "_ping_t"}
    | {"_handle_pubackcomp", "_handle_disconnect", "_in_packet"},
    "transport/bulk.py": {"_sock_recv", "_packet_queue", "_in_packet"},
    "transport/kafka.py": {"_client"},
    "base/linking.py": {"_data_layout"},
    "base/jit.py": {"_cache", "_cache_file", "_source_stamp", "_load_overload"},
}


@pytest.mark.parametrize("folder", sorted({path.parent for path in PACKAGE.rglob("*.py")}), ids=lambda p: p.name)
def test_no_module_uses_anothers_private_members(folder):
    for path in folder.glob("*.py"):
        source, nodes = path.read_text(), list(ast.walk(ast.parse(path.read_text())))
        own = set(re.findall(r"(?:self\.|def |^\s*)(_\w+)", source, re.MULTILINE))
        used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        used |= {name.name for node in nodes if isinstance(node, ast.ImportFrom) for name in node.names}
        foreign = {name for name in used - own if re.match("_[^_]", name)} - {"_replace", "_fields", "_asdict", "_make"}
        assert foreign <= OUTSIDE.get(str(path.relative_to(PACKAGE)), set()), path


async def test_aiomqtt_keeps_its_paho_client_its_keep_alive_task_and_its_end(broker):
    async with (client := aiomqtt.Client("127.0.0.1", broker.port)):
        assert isinstance(client._client, paho.Client) and not client._disconnected.done()
        await asyncio.sleep(0)
        assert client._misc_task.get_coro().__name__ == client._misc_loop.__name__
    assert client._disconnected.done()


async def test_aiokafkas_consumer_keeps_its_connections_in_a_client_that_we_can_close(kafka):
    from aiokafka import AIOKafkaClient, AIOKafkaConsumer

    async with AIOKafkaConsumer(bootstrap_servers=f"127.0.0.1:{kafka.port}") as consumer:
        await consumer.topics()
        assert isinstance(consumer._client, AIOKafkaClient)
        assert (connections := list(consumer._client._conns.values()))
        await consumer._client.close()
        assert not any(connection.connected() for connection in connections)


def test_paho_times_its_ping_and_closes_its_socket_as_we_assume():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        client, closed = paho.Client(paho.CallbackAPIVersion.VERSION2), []
        client.on_socket_close = lambda *_: closed.append(True)
        client.connect(*silent.getsockname(), keepalive=1)
        peer = silent.accept()[0]
        peer.sendall(b"\x20\x02\x00\x00")
        until(lambda: client.loop(0.05) == 0 and client._ping_t > 0, 10)
        client._sock_close()
        assert closed and client.socket() is None
        peer.close()


def test_paho_hands_us_each_acknowledgement_and_disconnect_with_its_bytes():
    with socket.create_server(("127.0.0.1", 0)) as server:
        client, seen = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5), []
        client._handle_pubackcomp = client._handle_disconnect = lambda *_: (
            seen.append(bytes(client._in_packet["packet"])) or 0
        )
        client.connect(*server.getsockname())
        with server.accept()[0] as peer:
            peer.sendall(bytes.fromhex("2003000000 4003000195 e0018e"))
            until(lambda: client.loop(0.05) == 0 and len(seen) == 2, 10)
    assert seen == [bytes.fromhex("000195"), bytes.fromhex("8e")]


@pytest.mark.parametrize("cut", range(1, 19, 3))
def test_paho_sends_our_packets_and_reads_through_our_buffer(cut):
    with socket.create_server(("127.0.0.1", 0)) as server:
        client, seen = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5), []
        client._handle_pubackcomp = lambda _: seen.append(int.from_bytes(client._in_packet["packet"][:2])) or 0
        client.connect(*server.getsockname())
        with server.accept()[0] as peer:
            peer.recv(999)
            bulk = Bulk(client, True, lambda number, code: seen.append(number))
            assert bulk.add("t", b"x" * 200, True) == 0x8001
            bulk.flush()
            assert peer.recv(999) == bytes.fromhex("33 ce01 000174 8001 00") + b"x" * 200
            replies = bytes.fromhex("2003000000 40028001 d000 4003800287 40028003")
            for part in (replies[:cut], replies[cut:]):
                peer.sendall(part)
                client.loop(5)
                while bulk.unread:
                    bulk.take_acknowledgements()
                    client.loop_read()
    assert seen == [0x8001, 0x8002, 0x8003] and client.is_connected()


def test_a_stage_is_linked_into_its_caller_and_not_built_on_its_own():
    """A numba newer than `linking` has been tried with fails here: try it, and raise the version there."""
    double = jit.stage(lambda x: 2 * x)
    assert numba.njit(lambda x: double(x) + 1)(3) == 7
    (compiled,) = double.overloads.values()
    assert "mul nsw i64 2" in compiled.library.get_llvm_str()  # which the optimiser would have made a shift
    assert compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name) == 0


def test_a_kernel_is_cached_loaded_by_the_short_way_and_rebuilt_when_an_import_changes(tmp_path):
    shutil.copytree(PACKAGE / "base", tmp_path / "rtvol" / "base", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "rtvol" / "__init__.py").touch()
    (tmp_path / "rtvol" / "near.py").write_text("from rtvol.far import SIZE\n")
    (tmp_path / "rtvol" / "top.py").write_text(
        "from rtvol.base.jit import kernel\nfrom rtvol.near import SIZE\n@kernel\ndef size():\n    return SIZE\n"
    )
    script = "import sys; from rtvol.top import size; print(size(), len(size.stats.cache_hits), '%s' in sys.modules)"

    def run(size):
        (tmp_path / "rtvol" / "far.py").write_text(f"SIZE = {size}\n")
        environment = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA")}
        command = [sys.executable, "-c", script % "numba.np.linalg"]
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True).stdout.split()

    assert [run(1), run(1), run(22)] == [["1", "0", "True"], ["1", "1", "False"], ["22", "0", "True"]]
    for kind in ("nbc", "nbi"):
        next(tmp_path.rglob(f"top.size*.{kind}")).write_bytes(b"damaged")
        assert [run(22), run(22)] == [["22", "0", "True"], ["22", "1", "False"]]
    assert len(jit.source_stamp(PACKAGE / "estimators" / "auto" / "rule.py")) > 10
