"""Recording live feeds, with no engine behind them."""

import asyncio
from collections import Counter
from contextlib import closing

from rtvol.config.job import Job
from rtvol.feeds.intake import Intake, Place
from rtvol.feeds.kafka import KafkaFeed
from rtvol.records.counts import Counts
from rtvol.service.assembly import open_feeds, recorder_of
from rtvol.ticks.stamps import StampReader
from rtvol.transport.network import cancel, first_to_end


async def record(job: Job, folder: str, stopping: asyncio.Event) -> Counts:
    feeds = open_feeds(job)
    intake = Intake(StampReader(job.reading.tz, job.reading.time_unit), (), feeds, job.settings.differences)
    dropped, written = Counter[str](), 0

    async def write() -> None:
        nonlocal written
        last = False
        while not last:
            await asyncio.sleep(0.05)
            last = intake.closed
            ticks, _, notes, acknowledgements = intake.take()
            offsets = {key: note for key, note in notes.items() if key.startswith(KafkaFeed.NOTES)}
            await asyncio.to_thread(recorder.write, ticks, offsets)
            dropped.update(ticks.dropped)
            written += len(ticks)
            for acknowledge in acknowledgements:
                acknowledge()

    with closing(recorder_of(folder, job, feeds)) as recorder:
        if logs := [feed for feed in feeds if isinstance(feed, KafkaFeed)]:
            place = Place("", (), recorder.last_offsets())
            for number, feed in enumerate(logs):
                feed.resume(place, number)
        tasks = [asyncio.ensure_future(job) for job in (stopping.wait(), *(feed.run(intake) for feed in feeds))]
        writing = asyncio.ensure_future(write())
        try:
            await first_to_end(writing, *tasks)
        finally:
            await cancel(*tasks)
            intake.closed = True
            await writing
    return Counts(read=written + dropped.total(), used=written, dropped=dropped)
