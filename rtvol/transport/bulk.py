"""Publishing at QoS 1 in bulk. Paho spends four system calls on each message, which is most of a large book's delay."""

from collections.abc import Callable
from typing import Any

_PUBLISH, _PUBACK = 0x32, 0x40
_CHUNK = 1 << 16


def _length(size: int) -> bytes:
    """MQTT's seven bits a byte."""
    return bytes([size]) if size < 128 else bytes([size & 127 | 128]) + _length(size >> 7)


class Bulk:
    """Writes many packets at once through paho's queue, and takes their acknowledgements from ahead of its reads.

    `acknowledged` is given each message's number and its reason code.
    """

    def __init__(self, paho: Any, v5: bool, acknowledged: Callable[[int, int], None]) -> None:
        self._paho, self._properties, self._acknowledged = paho, b"\0" * v5, acknowledged
        self._parts: list[bytes] = []
        self._number = 0
        self.unread = bytearray()
        self._receive, paho._sock_recv = paho._sock_recv, self._read

    def add(self, topic: str, payload: bytes, retain: bool) -> int:
        """Numbers are from the upper half, as paho gives its own packets the lowest."""
        name, self._number = topic.encode(), (self._number + 1) & 0x7FFF | 0x8000
        head = len(name).to_bytes(2) + name + self._number.to_bytes(2) + self._properties
        self._parts += bytes([_PUBLISH | retain]), _length(len(head) + len(payload)), head, payload
        return self._number

    def flush(self) -> None:
        if self._parts:
            self._paho._packet_queue(0, b"".join(self._parts), 0, 0)
            self._parts = []

    def _read(self, count: int) -> bytes:
        if not self.unread:
            self.unread += self._receive(max(count, _CHUNK))
        taken = bytes(self.unread[:count])
        del self.unread[:count]
        return taken

    def take_acknowledgements(self) -> None:
        """Those that are whole and next in line. Any other packet is left to paho."""
        data, at = self.unread, 0
        if self._paho._in_packet["command"]:
            return
        while (
            len(data) - at >= 4 and data[at] == _PUBACK and 2 <= (size := data[at + 1]) < min(len(data) - at - 1, 128)
        ):
            self._acknowledged(data[at + 2] << 8 | data[at + 3], data[at + 4] if size > 2 else 0)
            at += 2 + size
        del data[:at]
