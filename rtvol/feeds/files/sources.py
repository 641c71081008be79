"""From what a user names to open streams: globs, folders, stdin, archives and compression."""

import bz2
import glob
import gzip
import io
import lzma
import os
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple
from urllib.parse import unquote

import zstandard

from rtvol.base import limits
from rtvol.base.errors import RtvolError

_NOT_DATA = ("_SUCCESS", "_metadata", "_common_metadata", "_job.rtv", "_committed", "_started")


class Source(NamedTuple):
    """A file, or "-" for stdin, and the symbol that the user gave it."""

    path: str
    symbol: str | None = None


class Stream(NamedTuple):
    """Decompressed bytes. `path` is set when they are a plain file's own."""

    name: str
    data: Any  # buffered, so that it can be peeked at
    path: str | None


def expand(arguments: Iterable[str | os.PathLike[str]]) -> list[Source]:
    """Each argument is a path, a glob or a folder, with or without SYMBOL= before it."""
    sources = []
    for argument in (os.fspath(given) for given in arguments):
        # Symbols such as ES=F and folders such as day=2026-03-02 both hold "=", so try each reading.
        cuts = [place for place, char in enumerate(argument) if char == "=" and place]
        for symbol, pattern in [(None, argument), *((argument[:cut], argument[cut + 1 :]) for cut in cuts)]:
            if paths := _matches(os.path.expanduser(pattern)):
                sources += [Source(path, symbol) for path in paths]
                break
        else:
            missing = argument[cuts[0] + 1 :] if cuts else argument
            kind = "the folder has no files" if os.path.isdir(missing) else "no such file"
            raise RtvolError(f"{missing}: {kind}")
    return list(dict.fromkeys(sources))


def partitions(path: str) -> dict[str, str]:
    """What the folders of a partitioned data set say of a file, as in symbol=AAA/part-0.parquet."""
    parts = (folder.split("=", 1) for folder in Path(path).parts[:-1] if "=" in folder)
    return {unquote(key): unquote(value) for key, value in parts if value != "__HIVE_DEFAULT_PARTITION__"}


def _matches(pattern: str) -> list[str]:
    if os.path.isdir(pattern):
        inside = sorted(glob.glob(os.path.join(glob.escape(pattern), "*")))
        parted = [path for path in inside if os.path.isdir(path) and "=" in os.path.basename(path)]
        files = [path for path in inside if os.path.isfile(path) and not os.path.basename(path).startswith(_NOT_DATA)]
        return files + [path for folder in parted if not os.path.islink(folder) for path in _matches(folder)]
    if pattern == "-" or os.path.exists(pattern):
        return [pattern]
    return sorted(path for path in glob.glob(pattern, recursive=True) if os.path.isfile(path))


@contextmanager
def seekable(source: Source) -> Iterator[IO[bytes]]:
    """The source as a file that can be read twice; a pipe is copied aside."""
    with ExitStack() as stack:
        try:
            file = sys.stdin.buffer if source.path == "-" else stack.enter_context(open(source.path, "rb"))
        except OSError as error:
            raise RtvolError(f"{source.path}: {error.strerror}") from None
        if source.path == "-" or not file.seekable():
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(file, copy)
            file = copy
        yield file


class _Zstd:
    """zstandard's own reader ends in silence on a file that was cut short; this one does not."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._frame, self._ready = file, None, memoryview(b"")

    def read(self, size: int) -> bytes:
        unused = b""
        while not self._ready or unused:
            packed = unused or self._file.read(1024)  # small, as a kilobyte can hold thirty megabytes
            if not packed:
                if self._frame is not None:
                    raise EOFError("it ends in the middle of a frame")
                break
            frame = self._frame or zstandard.ZstdDecompressor().decompressobj()
            self._ready = memoryview(bytes(self._ready) + frame.decompress(packed))
            self._frame, unused = (None, frame.unused_data) if frame.eof else (frame, b"")  # type: ignore[assignment]
        data, self._ready = self._ready[:size], self._ready[size:]
        return bytes(data)


_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    b"\x28\xb5\x2f\xfd": _Zstd,
    b"BZh": bz2.BZ2File,
    b"\xfd7zXZ": lzma.LZMAFile,
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, zstandard.ZstdError)


class _Guarded(io.RawIOBase):
    """Turns damage into a clear error, and stops a decompression bomb."""

    def __init__(self, file: Any, name: str, size: int) -> None:
        self._file, self._name, self._read = file, name, 0
        self._most = min(max(size * limits.EXPANSION, limits.EXPANSION_FREE_BYTES), limits.DECOMPRESSED_BYTES)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = 0
        try:
            while count < len(buffer) and (data := self._file.read(len(buffer) - count)):
                buffer[count : count + len(data)] = data
                count += len(data)
        except _DAMAGE as error:
            raise RtvolError(f"{self._name} is damaged or cut short: {error}") from None
        self._read += count
        if self._read > self._most:
            raise RtvolError(f"{self._name} unpacks to over the limit of {self._most:,} bytes; unpack it first")
        return count


def _unpacked(file: Any, name: str, size: int, path: str | None) -> Stream:
    data = io.BufferedReader(_Guarded(file, name, size), 1 << 16)
    for magic, unpacker in _UNPACKERS.items():
        if data.peek(8).startswith(magic):
            return Stream(name, io.BufferedReader(_Guarded(unpacker(data), name, size), 1 << 16), None)
    return Stream(name, data, path)


def members(source: Source, file: IO[bytes]) -> Iterator[Callable[[], Stream]]:
    """For each file in the source, a function that opens it from its start."""
    name, size = "stdin" if source.path == "-" else source.path, file.seek(0, os.SEEK_END)
    file.seek(0)

    def whole() -> Stream:
        file.seek(0)
        return _unpacked(file, name, size, source.path if os.path.isfile(source.path) else None)

    if file.read(4) != b"PK\x03\x04":
        yield whole
        return
    unreadable = (*_DAMAGE, NotImplementedError, RuntimeError, ValueError)
    try:
        archive = zipfile.ZipFile(file)
    except unreadable as error:
        raise RtvolError(f"{name} is damaged or cut short: {error}") from None
    if "xl/workbook.xml" in archive.namelist():
        if sum(entry.file_size for entry in archive.infolist()) > limits.SHEET_BYTES:
            raise RtvolError(f"{name} unpacks to over the limit of {limits.SHEET_BYTES:,} bytes; save it as CSV")
        yield whole
        return
    if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
        raise RtvolError(f"{name} is a spreadsheet or a document; save it as CSV or .xlsx")
    entries = [e for e in archive.infolist() if not (e.filename.endswith("/") or "__MACOSX" in e.filename)]
    entries = [e for e in entries if not os.path.basename(e.filename).startswith(".")]
    tables = [e for e in entries if not e.filename.lower().endswith((".txt", ".md", ".checksum"))]
    for entry in tables or entries:  # vendors put a read-me beside the data

        def member(entry: zipfile.ZipInfo = entry) -> Stream:
            try:
                opened = archive.open(entry)
            except unreadable as error:
                raise RtvolError(f"{name}: cannot open {entry.filename}: {error}") from None
            return _unpacked(opened, f"{name}/{entry.filename}", size, None)

        yield member
