"""Recordings: JSON Lines in the normal form, in the order of arrival, under a versioned first line."""

import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import orjson

from rtvol.base.errors import RtvolError
from rtvol.base.times import FOREVER, HOUR, SECOND, iso
from rtvol.ticks.batch import NO_ID, Ticks

VERSION = 2
_KEY = "rtvol_recording"


class Header(NamedTuple):
    """`opened` orders one recorder's files. `feeds` tells one recorder's from another's."""

    opened: int
    feeds: str
    version: int


def read_header(record: Any, name: str) -> Header | None:
    if type(record) is not dict or _KEY not in record:
        return None
    if record[_KEY] not in range(1, VERSION + 1):
        raise RtvolError(
            f"{name} is a recording of format {record[_KEY]!r}; this rtvol reads up to {VERSION}. Upgrade it"
        )
    opened = record.get("opened")
    return Header(opened if type(opened) is int else 0, str(record.get("feeds")), record[_KEY])


def marks_of(record: dict[str, Any]) -> list[tuple[int, int]]:
    """The arrival times and limits that come before this tick."""
    marks = record.get("marks") or ([[record["arrived"], None]] if "arrived" in record else [])
    return [(int(arrived), FOREVER if limit is None else int(limit)) for arrived, limit in marks]


def tick_records(ticks: Ticks) -> list[dict[str, Any]]:
    """Ticks in the normal form. A hashed id is written as text, which hashes to an id that is as unique."""
    names, records = ticks.names, []
    for ts, number, price, symbol in ticks.rows.tolist():
        record = {"ts": ts if ts >= 10**17 else iso(ts), "symbol": names[symbol], "price": price}
        if number != NO_ID:
            record["id"] = number if number >= 0 else f"x{-number:x}"
        records.append(record)
    return records


def _record_in(line: bytes) -> dict[str, Any]:
    """Nothing, for a line that a crash has torn."""
    try:
        return found if type(found := orjson.loads(line)) is dict else {}
    except orjson.JSONDecodeError:
        return {}


class Recorder:
    """Writes to a new file in `folder` whenever the current one is `rotate` nanoseconds old, or large."""

    MOST_BYTES = 1 << 30

    def __init__(self, folder: str, feeds: Iterable[str], rotate: int = HOUR) -> None:
        self._folder, self._feeds, self._rotate = Path(folder), " ".join(feeds)[:2000], rotate
        self._file: IO[bytes] | None = None
        self._opened = 0
        self._marks: list[tuple[int, int | None]] = []  # those that no tick has yet followed
        self._offsets: dict[str, int] = {}
        self._moved: dict[str, int] = {}  # the offsets that the current file does not yet have
        self._folder.mkdir(parents=True, exist_ok=True)

    def last_offsets(self) -> dict[str, int]:
        """How far the earlier files of these feeds had read each Kafka partition."""
        for path in sorted(self._folder.glob("ticks-*.jsonl"), reverse=True):
            with path.open("rb") as file:
                header = read_header(_record_in(file.readline()), str(path))
                if header and header.feeds == self._feeds:
                    for line in file:
                        self._offsets |= _record_in(line).get("offsets", {}) if b'"offsets":' in line else {}
            if self._offsets:
                break
        return dict(self._offsets)

    def write(self, ticks: Ticks, offsets: Mapping[str, int] = {}) -> None:
        """`offsets` go on the last tick's line, so that they are kept if and only if it is."""
        records = tick_records(ticks)
        self._offsets.update(offsets)
        self._moved.update(offsets)
        for row in sorted({0, *ticks.marks["row"].tolist()}):
            own = ticks.marks[ticks.marks["row"] == row].tolist()
            self._marks += [(arrived, None if limit == FOREVER else limit) for _, arrived, limit in own]
            if self._marks and row < len(records):
                (arrived, limit), *more = self._marks
                records[row] |= {"marks": self._marks} if more or limit is not None else {"arrived": arrived}
                self._marks = []
        if not records:
            return
        now = time.time_ns()
        if self._file is None or now - self._opened >= self._rotate or self._file.tell() > self.MOST_BYTES:
            self.close()
            self._opened = max(now, self._opened + 1)
            stamp = time.strftime("%Y%m%dT%H%M%S", time.gmtime(self._opened // SECOND))
            self._file = (self._folder / f"ticks-{stamp}-{self._opened % SECOND:09d}.jsonl").open("xb")
            self._file.write(orjson.dumps({_KEY: VERSION, "opened": self._opened, "feeds": self._feeds}) + b"\n")
            self._moved = dict(self._offsets)
        if self._moved:
            records[-1]["offsets"], self._moved = self._moved, {}
        self._file.write(b"\n".join(map(orjson.dumps, records)) + b"\n")
        self._file.flush()

    def close(self) -> None:
        if self._file is not None:
            file, self._file = self._file, None
            file.close()
