"""The stored form of checkpoints and journal records: JSON and raw arrays, under a version and checksums.

A frame is a header (magic, version, the two lengths, the body's CRC-32, the header's CRC-32), a JSON
document, and the bytes of the arrays that the document describes. Nothing in it is ever executed.
"""

import math
import struct
import zlib
from typing import Any

import numpy as np
import orjson

VERSION = 2
MAGIC = b"RTVL"
_HEADER = struct.Struct("<4sIQQI")
_HEADER_BYTES = _HEADER.size + 4
_NUMBERS = ("<i8", "<f8")


class Damaged(Exception):
    """The bytes are not a whole, sound frame."""


class Newer(Exception):
    """The frame is sound, but a later rtvol wrote it."""


def encode(tree: Any, version: int = VERSION) -> list[bytes | memoryview]:
    """Dictionaries, lists, plain values and arrays, as the pieces of one frame."""
    arrays: list[memoryview] = []
    size = 0

    def describe(array: Any) -> dict[str, Any]:
        nonlocal size
        if not isinstance(array, np.ndarray):
            raise TypeError(type(array))
        kind = array.dtype.descr if array.dtype.names else array.dtype.str
        arrays.append(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        size += array.nbytes
        return {"\0array": [kind, array.shape, size - array.nbytes]}

    document = orjson.dumps(tree, default=describe)
    checksum = zlib.crc32(document)
    for array in arrays:
        checksum = zlib.crc32(array, checksum)
    header = _HEADER.pack(MAGIC, version, len(document), size, checksum)
    return [header + zlib.crc32(header).to_bytes(4, "little") + document, *arrays]


def decode(data: bytes, start: int = 0) -> tuple[Any, int]:
    """The frame at `start`, and where it ends."""
    view = memoryview(data)[start:]
    stated = int.from_bytes(view[_HEADER.size : _HEADER_BYTES], "little")
    if len(view) < _HEADER_BYTES or view[:4] != MAGIC or zlib.crc32(view[: _HEADER.size]) != stated:
        raise Damaged("its header is cut short or fails its checksum")
    _, version, document_size, arrays_size, checksum = _HEADER.unpack(view[: _HEADER.size])
    if version > VERSION:
        raise Newer(f"it is in format {version}, and this rtvol reads up to {VERSION}")
    body = view[_HEADER_BYTES : _HEADER_BYTES + document_size + arrays_size]
    if len(body) < document_size + arrays_size or zlib.crc32(body) != checksum:
        raise Damaged("it is cut short or fails its checksum")
    try:
        tree = _restore(orjson.loads(body[:document_size]), body[document_size:])
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise Damaged(f"its contents make no sense: {error}") from None
    return tree, start + _HEADER_BYTES + len(body)


def _restore(node: Any, arrays: memoryview) -> Any:
    if type(node) is list:
        return [_restore(item, arrays) if type(item) in (list, dict) else item for item in node]
    if type(node) is not dict:
        return node
    if type(described := node.get("\0array")) is not list:
        return {key: _restore(item, arrays) if type(item) in (list, dict) else item for key, item in node.items()}
    kind, shape, offset = described
    if kind not in _NUMBERS and not all(part in _NUMBERS for _, part, *_ in kind):
        raise ValueError("an array of an unknown type")
    dtype = np.dtype(kind if kind in _NUMBERS else [(name, part, *map(tuple, size)) for name, part, *size in kind])
    return np.frombuffer(arrays, dtype, math.prod(shape), offset).reshape(shape).copy()
