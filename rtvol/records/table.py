"""One due time's updates in columns. Rows are made only for the sinks that need them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rtvol.base.times import iso
from rtvol.records.update import BLANK, FIELD_TYPES, SERIES, Update, update_of

Key = tuple[str, str | None, str, str]
STATUSES = ["ok", "warming_up", "stale", "degenerate", "closed"]
NUMERIC = [name for name, kind in FIELD_TYPES.items() if kind in (int, int | None, float | None, bool | None)][1:]
NUMBERS = np.dtype([(name, "<f8") for name in NUMERIC])  # NaN is null
_NULL_ROW = bytearray(np.full(len(NUMERIC), np.nan).data)
_WORDS, _BATCH = ["status", "reason", "caution"], 250
_WHOLE: dict[str, type] = {"n": int, "bandwidth": int, "jump": bool}


def null_numbers(count: int) -> np.ndarray:
    return np.ndarray(count, NUMBERS, _NULL_ROW * count)


@dataclass
class UpdateTable:
    """`words` has the status, reason and caution of each series, by place, that is not simply `ok`."""

    time: int
    series: Sequence[Key]
    numbers: np.ndarray
    words: dict[int, tuple[str, str | None, str | None]]
    final: bool = True
    valid_until: str | None = None

    @classmethod
    def of(cls, time: int, rows: Iterable[dict[str, Any]]) -> "UpdateTable":
        rows = [BLANK | row for row in rows]
        numbers = np.array([[row[name] for name in NUMERIC] for row in rows], float).reshape(-1).view(NUMBERS)
        words = {place: (row["status"], row["reason"], row["caution"]) for place, row in enumerate(rows)}
        return cls(
            time, [(row["asset"], row["hedge"], row["window"], row["estimator"]) for row in rows], numbers, words
        )

    def __bool__(self) -> bool:
        """True even with no series, as while a pattern has matched nothing."""
        return True

    def __len__(self) -> int:
        return len(self.series)

    def words_of(self, place: int) -> tuple[str, str | None, str | None]:
        return self.words.get(place, ("ok", None, None))

    def value(self, place: int, field: str) -> Any:
        """One field of one update, as its row would have it."""
        if field in _WORDS:
            return self.words_of(place)[_WORDS.index(field)]
        if field not in NUMERIC:
            return self.rows[place][field]
        value = float(self.numbers[field][place])
        return None if value != value else _WHOLE.get(field, float)(value)

    def take(self, places: np.ndarray, series: Sequence[Key]) -> "UpdateTable":
        """The updates at these places, which are of these series."""
        if series == self.series:
            return self
        words = self.words and {new: self.words[old] for new, old in enumerate(places.tolist()) if old in self.words}
        return replace(self, series=series, numbers=self.matrix[places].reshape(-1).view(NUMBERS), words=words)

    @property
    def matrix(self) -> np.ndarray:
        """A column for each of NUMERIC."""
        return np.ndarray((len(self.numbers), len(NUMERIC)), float, self.numbers)  # quicker than `view`

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """Do not change the table after this."""
        return self._rows_from(0, len(self))

    def in_batches(self) -> Iterator[list[dict[str, Any]]]:
        """Its rows, so that a sink can be sending the first while the rest are made."""
        for start in range(0, len(self), _BATCH):
            yield self.rows if len(self) <= _BATCH else self._rows_from(start, start + _BATCH)

    def _rows_from(self, start: int, stop: int) -> list[dict[str, Any]]:
        shared, rows = BLANK.copy(), list[dict[str, Any]]()
        shared.update(time=iso(self.time), final=self.final, valid_until=self.valid_until, status="ok")
        for key, numbers in zip(self.series[start:stop], self.matrix[start:stop].tolist(), strict=True):
            row = shared.copy()
            row["asset"], row["hedge"], row["window"], row["estimator"] = key
            for name, value in zip(NUMERIC, numbers):  # noqa: B905
                if value == value:
                    row[name] = value
            row["n"] = int(row["n"])
            if row["bandwidth"] is not None:
                row["bandwidth"] = int(row["bandwidth"])
            if row["jump"] is not None:
                row["jump"] = bool(row["jump"])
            if (words := self.words.get(start + len(rows))) is not None:
                row["status"], row["reason"], row["caution"] = words
            rows.append(row)
        return rows

    def updates(self) -> list[Update]:
        return list(map(update_of, self.rows))


def frame_of(tables: Sequence[UpdateTable]) -> Any:
    """These updates as a polars frame, with the columns and types of a Parquet file."""
    import polars as pl

    kinds = {int: pl.Int64, int | None: pl.Int64, bool | None: pl.Boolean}
    sizes = [len(table) for table in tables]
    each, matrix = (
        np.repeat(np.arange(len(tables)), sizes),
        np.concatenate([null_numbers(0).view(float).reshape(0, len(NUMERIC)), *(table.matrix for table in tables)]),
    )
    columns = {
        name: pl.Series(column, nan_to_null=True).cast(kinds.get(FIELD_TYPES[name], pl.Float64))
        for name, column in zip(NUMERIC, np.ascontiguousarray(matrix.T), strict=True)
    }
    columns["n"] = columns["n"].fill_null(0)
    columns["schema"] = pl.Series(np.ones(len(each), np.int64))
    columns["time"] = pl.Series([iso(table.time) for table in tables], dtype=pl.String).gather(each)
    columns["final"] = pl.Series([table.final for table in tables], dtype=pl.Boolean).gather(each)
    columns["valid_until"] = pl.Series([table.valid_until for table in tables], dtype=pl.String).gather(each)
    # Tables in a row share one list of series, and most have no words.
    keys: list[Key] = []
    texts: dict[tuple[str, str | None, str | None], int] = {("ok", None, None): 0}
    which, said, start, before = np.zeros(len(each), np.int64), np.zeros(len(each), np.int64), 0, None
    for table, size in zip(tables, sizes, strict=True):
        if table.series is not before:
            keys += (before := table.series)
        which[start : start + size] = np.arange(len(keys) - size, len(keys))
        for place, words in table.words.items():
            said[start + place] = texts.setdefault(words, len(texts))
        start += size
    for names, values, index in ((SERIES, keys, which), (_WORDS, list(texts), said)):
        columns |= {
            name: pl.Series([one[at] for one in values], dtype=pl.String).gather(index) for at, name in enumerate(names)
        }
    return pl.DataFrame({name: columns[name] for name in FIELD_TYPES})
