"""A replay cut into tasks that can each be run again: one for each input file, then one for each day and shard.

A shard's days run in turn, each from the state that the last left, so the updates equal a single replay's.
"""

import os
import shutil
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from rtvol.base.errors import RtvolError, require_symbols
from rtvol.base.times import DAY, MINUTE, NEVER, iso
from rtvol.cluster.shards import divide, require_named
from rtvol.config.job import Job
from rtvol.config.keywords import FileOptions, ScheduleOptions
from rtvol.config.settings import PULSE, Pair, Settings
from rtvol.engine.schedule import Scheduler
from rtvol.feeds.files.reader import Reader, in_recorded_order
from rtvol.feeds.files.sources import Source, expand
from rtvol.records.counts import Counts
from rtvol.records.update import FIELD_TYPES
from rtvol.service import frames
from rtvol.service.store import read_frame, write_atomically
from rtvol.sinks.files import Parquet
from rtvol.ticks.batch import MARKED, NO_ID, TICK, Ticks, by_time, joined


def _save(path: Path, tree: Any) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, frames.encode(tree), f"{path.name}.{os.urandom(6).hex()}.tmp")


@dataclass(frozen=True)
class Backfill:
    """`groups` are the inputs that are read together: each file alone, or all of a recording."""

    folder: Path
    job: Job
    groups: list[list[Source]]
    as_recorded: bool
    shards: list[list[Pair]]

    @classmethod
    def plan(cls, job: Job, folder: str) -> "Backfill":
        job.require_series()
        require_named(job)
        sources = [Source(os.path.abspath(path), symbol) for path, symbol in expand(job.files)]
        if not all(os.path.isfile(source.path) for source in sources):
            raise RtvolError("a cluster cannot read a pipe; give files that every node can open")
        recorded = in_recorded_order(sources)
        groups = [recorded] if recorded else [[source] for source in sources]
        parts = [part for part in divide(job.settings.pairs, job.shards) if part]
        return cls(Path(folder).absolute(), job, groups, bool(recorded), parts)

    @property
    def _work(self) -> Path:
        return self.folder / "_work"

    def begin(self) -> bool:
        """Start, or take up the same job where it stopped. False if it has already ended."""
        stats = [os.stat(source.path) for group in self.groups for source in group]
        written = dict(self.job.written) | {"clean": self.job.settings.clean}
        kinds = {"pairs", *ScheduleOptions.__annotations__}, FileOptions.__annotations__.keys()
        job = (
            self.groups,
            self.shards,
            *([(key, written[key]) for key in sorted(keys & written.keys())] for keys in kinds),
        )
        digest = sha256(repr((job, [(stat.st_size, stat.st_mtime_ns) for stat in stats])).encode()).hexdigest()
        marker = self.folder / "_job.rtv"
        if marker.exists() and (found := read_frame(marker))["job"] == digest:
            return not found["ended"]
        if marker.exists() or any(not path.name.startswith(".") for path in self.folder.iterdir()):
            raise RtvolError(
                f"--out {self.folder} holds the results of other files or settings; choose an empty folder"
            )
        _save(marker, {"job": digest, "ended": False})
        return True

    def end(self) -> None:
        _save(self.folder / "_job.rtv", read_frame(self.folder / "_job.rtv") | {"ended": True})
        for leftover in (self._work, *self.folder.glob("day=*/.rtvol-*")):
            shutil.rmtree(leftover, ignore_errors=True)

    def split(self, group: int) -> dict[str, Any]:
        """Read one group, and set its ticks aside by day and shard. Says what it found."""
        done = self._work / f"split-{group}.rtv"
        if done.exists():
            return read_frame(done)
        whole, found = self.job.settings, set()
        shards = [self._settings(shard).symbols for shard in range(len(self.shards))]
        with Reader(self.groups[group], self.job.reading) as reader:
            watched, dropped = np.isin(reader.names, whole.symbols), reader.dropped.copy()
            codes = []
            for symbols in shards:
                places = {name: code for code, name in enumerate(symbols)}
                codes.append(np.array([places.get(name, len(symbols) - 1) for name in reader.names], np.int64))
            for part, (day, rows) in enumerate(_by_day(reader, watched, dropped)):
                found.add(day)
                for shard, symbols in enumerate(shards):
                    theirs = self._for_shard(rows, codes[shard], len(symbols) - 1)
                    _save(self._work / f"ticks-{shard}-{day}" / f"{group:07d}-{part:07d}.rtv", theirs)
        _save(done, summary := {"days": sorted(found), "names": reader.names, "dropped": dict(+dropped)})
        return summary

    def _for_shard(self, rows: np.ndarray, codes: np.ndarray, pulse: int) -> np.ndarray:
        """The shard's own ticks, and enough of the others' to keep its clock the whole run's."""
        rows = rows.copy()
        rows["symbol"] = np.where(rows["symbol"] == MARKED, MARKED, codes[rows["symbol"]])
        others = rows["symbol"] == pulse
        rows["id"][others] = NO_ID
        if self.as_recorded:  # when an update leaves depends on the clock at each tick
            return rows.compress(~others | (rows["ts"] >= np.maximum.accumulate(rows["ts"] * others)))
        edges = np.diff(rows["ts"] // MINUTE, prepend=-1, append=-1) != 0
        return rows.compress(~others | edges[1:] | edges[:-1])

    def days(self, summaries: list[dict[str, Any]]) -> list[int]:
        require_symbols(self.job.settings.symbols, {name for summary in summaries for name in summary["names"]})
        return sorted({day for summary in summaries for day in summary["days"]})

    def _settings(self, shard: int) -> Settings:
        return replace(self.job.settings, pairs=tuple(self.shards[shard]), also=(PULSE,))

    def replay_day(self, shard: int, day: int, is_last: bool) -> Counts:
        """Returns the shard's counts so far. A day that is already done is not done again."""
        scheduler, state = Scheduler(self._settings(shard)), self._work / f"state-{shard}.rtv"
        if state.exists():
            scheduler.load((saved := read_frame(state))["core"])
            if saved["day"] >= day:
                return scheduler.prices.counts()
        parts = [read_frame(path) for path in sorted(self._work.glob(f"ticks-{shard}-{day}/*.rtv"))]
        rows = joined([np.empty(0, TICK), *parts])
        ticks = Ticks.unpacked(rows if self.as_recorded else by_time(rows), scheduler.settings.symbols)
        with ExitStack() as stack:
            writers: dict[str, Parquet] = {}
            for due in scheduler.run([ticks]) if is_last else scheduler.feed(ticks):
                if (date := iso(due.time)[:10]) not in writers:
                    (self.folder / f"day={date}").mkdir(exist_ok=True)
                    path = self.folder / f"day={date}" / f"shard-{shard:05d}-from-{iso(day * DAY)[:10]}.parquet"
                    writers[date] = stack.enter_context(closing(Parquet(str(path), FIELD_TYPES)))
                writers[date].write_tables([due])
        _save(state, {"day": day, "core": scheduler.save()})
        return scheduler.prices.counts()


def _by_day(reader: Reader, watched: np.ndarray, dropped: Counter[str]) -> Iterator[tuple[int, np.ndarray]]:
    """The watched rows in the order read, cut where the feed's clock enters a new day."""
    clock = NEVER
    for ticks in reader:
        kept = ticks.only(watched[ticks.rows["symbol"]])
        dropped["other_symbol"] += len(ticks) - len(kept)
        if len(kept):
            rows = kept.packed()
            clocks = np.maximum.accumulate(
                np.maximum(np.where(rows["symbol"] == MARKED, kept.rows["ts"][0], rows["ts"]), clock)
            )
            clock, cuts = int(clocks[-1]), np.flatnonzero(np.diff(clocks // DAY)) + 1
            for start, part in zip([0, *cuts], np.split(rows, cuts), strict=True):
                yield int(clocks[start]) // DAY, part
