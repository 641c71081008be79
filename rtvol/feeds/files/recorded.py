"""A recording as it arrived: its ticks in their order, with the marks that the live service had."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from rtvol.base.errors import BadTick
from rtvol.feeds.files.sources import Stream
from rtvol.feeds.files.text import blocks
from rtvol.ticks.batch import MARK, Ticks
from rtvol.ticks.messages import Collector, parse
from rtvol.ticks.recording import marks_of, read_header
from rtvol.ticks.stamps import StampReader


def batches(stream: Stream) -> Iterator[Ticks]:
    collector = Collector(StampReader(), signed=True)
    for start, text in blocks(stream):
        marks = []
        for number, line in enumerate(text.split("\n"), start):
            try:
                if not line.strip() or read_header(record := parse(line), stream.name):
                    continue
                if type(record) is dict and ("arrived" in record or "marks" in record):
                    marks += [(collector.gathered, *mark) for mark in _sound(record)]
                collector.add(record, None, stream.name)
            except BadTick as error:
                collector.drop(error.reason, f"{stream.name}, line {number}: {error}")
        ticks = collector.take()
        yield Ticks(ticks.rows, ticks.names, Counter(ticks.dropped), np.array(marks, MARK))


def _sound(record: dict[str, object]) -> list[tuple[int, int]]:
    try:
        return np.array(marks_of(record), np.int64).tolist()
    except (TypeError, ValueError, OverflowError):
        raise BadTick("malformed", "its arrival marks make no sense") from None
