"""The journal: numbered batches of ticks, each on disk before its ticks are acknowledged."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rtvol.base.errors import RtvolError, log
from rtvol.service import frames
from rtvol.ticks.batch import MARK, TICK, Ticks

SEGMENT_BYTES = 8 << 20


class Batch(NamedTuple):
    """`wall` is when it arrived. `receipts` and `notes` are what the feeds need to resume after it."""

    number: int
    wall: int
    ticks: Ticks
    receipts: list[tuple[str, int, int]]
    notes: Mapping[str, Any] = {}


def sync_folder(folder: Path) -> None:
    handle = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)


def numbered(folder: Path, prefix: str) -> list[tuple[int, Path]]:
    return sorted((int(path.stem[len(prefix) + 1 :]), path) for path in folder.glob(f"{prefix}-{'[0-9]' * 15}.rtv"))


def newer_format(path: Path, error: Exception) -> RtvolError:
    return RtvolError(f"{path}: {error}; upgrade rtvol, or use a new --state folder. Nothing was changed")


def _batch_of(record: Any) -> Batch:
    try:
        rows, names = record["rows"], list(record["names"])
        if rows.dtype != TICK or rows.ndim != 1 or not ((rows["symbol"] >= 0) & (rows["symbol"] < len(names))).all():
            raise ValueError("its rows do not fit its symbols")
        receipts = [(str(who), int(mid), int(checksum)) for who, mid, checksum in record["receipts"]]
        dropped = Counter({reason: int(count) for reason, count in record["dropped"].items()})
        marks = np.array(list(map(tuple, record.get("marks", ()))), MARK)  # format 1 had neither marks nor notes
        ticks, notes = Ticks(rows, list(map(str, names)), dropped, marks), dict(record.get("notes", {}))
        return Batch(int(record["number"]), int(record["wall"]), ticks, receipts, notes)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise frames.Damaged(f"its contents make no sense: {error}") from None


class Journal:
    """Segments are named for their first batch. Each run starts a new one, so old bytes are never written over."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._handle: int | None = None
        self._size = 0

    def batches_after(self, number: int) -> Iterator[Batch]:
        """A torn last record was never acknowledged, and is passed over. Any other hole is refused."""
        segments = numbered(self._folder, "journal")
        for place, (first, path) in enumerate(segments):
            if place + 1 < len(segments) and segments[place + 1][0] <= number + 1:
                continue
            if first > number + 1:
                raise self._hole(path, f"batches {number + 1} to {first - 1}, which come before it, are lost")
            data, at = path.read_bytes(), 0
            while at < len(data):
                try:
                    record, end = frames.decode(data, at)
                    batch = _batch_of(record)
                except frames.Newer as error:
                    raise newer_format(path, error) from None
                except frames.Damaged as error:
                    if (at_next := _next_sound(data, at + 1)) is None:
                        log.warning("%s ends in a torn record (%d bytes), which is passed over", path, len(data) - at)
                        break
                    damage, at = f"the record at byte {at} is damaged: {error}", at_next
                    if frames.decode(data, at)[0].get("number", number + 2) > number + 1:
                        raise self._hole(path, damage) from None
                    continue
                if batch.number > number + 1:
                    raise self._hole(path, f"batch {number + 1} is missing")
                if batch.number == number + 1:
                    number += 1
                    yield batch
                at = end

    def _hole(self, path: Path, what: str) -> RtvolError:
        return RtvolError(
            f"{path}: {what}. Going on would give wrong estimates in silence. Nothing was changed; "
            "restore the folder, or use a new --state folder, with --warm-start if you have a recording"
        )

    def append(self, batch: Batch) -> None:
        used, places = np.unique(batch.ticks.rows["symbol"], return_inverse=True)
        rows = batch.ticks.rows.copy()
        rows["symbol"] = places
        record = {"number": batch.number, "wall": batch.wall, "receipts": batch.receipts, "rows": rows}
        record |= {"names": [batch.ticks.names[code] for code in used], "dropped": dict(batch.ticks.dropped)}
        record |= {"marks": batch.ticks.marks.tolist(), "notes": dict(batch.notes)}
        data = memoryview(b"".join(frames.encode(record)))
        try:
            handle = self._handle if self._handle and self._size < SEGMENT_BYTES else self._open(batch.number)
            self._size += len(data)
            while data:
                data = data[os.write(handle, data) :]
            os.fsync(handle)
        except OSError as error:
            raise RtvolError(
                f"cannot write the journal in {self._folder}: {error.strerror}. Stopping; ticks that were not "
                "journalled were not acknowledged, so the broker sends them again once this is mended"
            ) from None

    def _open(self, number: int) -> int:
        self.close()
        path = self._folder / f"journal-{number:015d}.rtv"
        if path.exists():  # all that it holds is one torn record
            path.replace(self._folder / "journal.torn")
        self._handle, self._size = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), 0
        sync_folder(self._folder)
        return self._handle

    def forget(self, number: int) -> None:
        """Delete the segments that hold nothing after this batch."""
        segments = numbered(self._folder, "journal")
        for (_, path), (following, _) in zip(segments, segments[1:], strict=False):
            if following <= number + 1:
                path.unlink()

    def close(self) -> None:
        if self._handle is not None:
            os.close(self._handle)
            self._handle = None


def _next_sound(data: bytes, at: int) -> int | None:
    while (at := data.find(frames.MAGIC, at)) >= 0:
        try:
            _batch_of(frames.decode(data, at)[0])
            return at
        except (frames.Damaged, frames.Newer):
            at += 1
    return None
