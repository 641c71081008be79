"""Sorting any amount of rows by time in bounded memory: sorted runs go to a temporary file and are merged."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from rtvol.ticks.batch import by_time, joined

_MARK_EVERY = 2048
_MARKS_PER_BATCH = 32


@dataclass
class Run:
    offset: int
    size: int
    marks: np.ndarray  # the stamp of every `_MARK_EVERY`-th row
    taken: int = 0


class Spool:
    def __init__(self, dtype: np.dtype) -> None:
        self._dtype = dtype
        self._file = tempfile.SpooledTemporaryFile(8 << 20)  # noqa: SIM115
        self._end = 0
        self.runs: list[Run] = []

    def __enter__(self) -> "Spool":
        return self

    def __exit__(self, *error: object) -> None:
        self._file.close()

    def add(self, rows: np.ndarray) -> None:
        if len(rows):
            self._file.seek(self._end)
            self.runs.append(Run(self._end, len(rows), rows["ts"][::_MARK_EVERY].copy()))
            self._end += self._file.write(np.ascontiguousarray(rows).view(np.uint8).data)

    def _read(self, run: Run, stop: int) -> np.ndarray:
        rows = np.empty(min(stop, run.size) - run.taken, self._dtype)
        self._file.seek(run.offset + run.taken * self._dtype.itemsize)
        self._file.readinto(rows.view(np.uint8).data)
        return rows

    def sift(self, first_run: int, keep: Callable[[np.ndarray], np.ndarray]) -> int:
        """Rewrite the runs from this one on with only the rows that `keep` marks. Returns how many went."""
        old, self.runs = self.runs[first_run:], self.runs[:first_run]
        for run in old:
            rows = self._read(run, run.size)
            self.add(rows.compress(keep(rows)))
        return sum(run.size for run in old) - sum(run.size for run in self.runs[first_run:])

    def as_added(self) -> Iterator[np.ndarray]:
        return (self._read(run, run.size) for run in self.runs)

    def merged(self) -> Iterator[np.ndarray]:
        """All rows in time order, given that each run is. Equal stamps keep the order of the runs."""
        if not self.runs:
            return
        for run in self.runs:
            run.taken = 0
        marks = np.sort(np.concatenate([run.marks for run in self.runs]))
        last = np.iinfo(np.int64).max
        heads = np.array([run.marks[0] for run in self.runs])
        for cut in [*marks[_MARKS_PER_BATCH::_MARKS_PER_BATCH].tolist(), last - 1]:
            parts = []
            for place in np.flatnonzero(heads <= cut):
                run = self.runs[place]
                rows = self._read(run, int(run.marks.searchsorted(cut, "right")) * _MARK_EVERY + 1)
                count = int(rows["ts"].searchsorted(cut, "right"))
                parts.append(rows[:count])
                run.taken += count
                heads[place] = rows["ts"][count] if count < len(rows) else last
            if parts:
                yield by_time(joined(parts))
