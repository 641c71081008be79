"""Bytes in any usual encoding as blocks of whole lines."""

import codecs
from collections.abc import Iterator

from rtvol.base import limits
from rtvol.base.errors import RtvolError, log
from rtvol.feeds.files.sources import Stream

BLOCK_BYTES = 4 << 20
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:200:2].count(0), head[1:200:2].count(0)
    if abs(even - odd) > len(head[:200]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("rtvol-western", _as_western)


def blocks(stream: Stream, encoding: str | None = None) -> Iterator[tuple[int, str]]:
    """The number of each block's first line, and its text. Lines end in a line feed."""
    encoding = _wide_encoding(stream.data.peek(200)) or encoding
    decoder = codecs.getincrementaldecoder(encoding)("replace") if encoding else None
    line, rest, noticed = 1, b"", False
    while True:
        data = stream.data.read(BLOCK_BYTES)
        block = rest + (decoder.decode(data, not data).encode() if decoder else data)
        if more := bool(data and stream.data.peek(1)):
            # A last carriage return may be half of a pair.
            cut = max(block.rfind(b"\n"), block.rfind(b"\r", 0, -1)) + 1
            block, rest = block[:cut], block[cut:]
        if b"\r" in block:
            block = block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        _check_lengths(block + rest if more else block, stream.name, line)
        text = block.decode(errors="rtvol-western")
        body = block.partition(b"\n")[2] if line == 1 and not block.isascii() else block
        if not (noticed or body.isascii()) and body.decode(errors="ignore").encode() != body:
            noticed = True
            log.warning(
                "%s is not UTF-8, and is read as Windows-1252; if symbols look wrong, give --encoding", stream.name
            )
        if text := text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a"):
            yield line, text if text.endswith("\n") else text + "\n"
        line += block.count(b"\n")
        if not more:
            return


def _check_lengths(block: bytes, name: str, line: int) -> None:
    start = 0
    while len(block) - start > limits.LINE_BYTES:
        end = block.rfind(b"\n", start, start + limits.LINE_BYTES + 1)
        if end < 0:
            line += block.count(b"\n", 0, start)
            raise RtvolError(f"{name}, line {line}: longer than the limit of {limits.LINE_BYTES:,} bytes")
        start = end + 1
