"""rtvol record"""

import asyncio
from collections import Counter
from contextlib import closing

from rtvol.cli.live import feeds_of, on_signals, recorder_of
from rtvol.cli.parser import Given
from rtvol.engine.counts import Counts
from rtvol.errors import RtvolError, log
from rtvol.feeds.intake import Intake
from rtvol.network import cancel, first_to_end
from rtvol.stamps import StampReader


async def _record(given: Given) -> None:
    if len(given.get("out", [])) != 1:
        raise RtvolError("give one folder to record to, as --out DIR")
    feeds, intake = feeds_of(given), Intake(StampReader(given.get("tz"), given.get("time_unit")), ())
    stopping, dropped, written = asyncio.Event(), Counter[str](), 0
    on_signals(stopping.set)

    async def write() -> None:
        nonlocal written
        last = False
        while not last:
            await asyncio.sleep(0.05)
            last = intake.closed
            ticks, _, acknowledgements = intake.take()
            await asyncio.to_thread(recorder.write, ticks)
            dropped.update(ticks.dropped)
            written += len(ticks)
            for acknowledge in acknowledgements:
                acknowledge()

    with closing(recorder_of(given["out"][0], given, feeds)) as recorder:
        tasks = [asyncio.ensure_future(job) for job in (stopping.wait(), *(feed.run(intake) for feed in feeds))]
        writing = asyncio.ensure_future(write())
        try:
            await first_to_end(writing, *tasks)
        finally:
            await cancel(*tasks)
            intake.closed = True
            await writing
    log.info("%s", Counts(read=written + dropped.total(), used=written, dropped=dropped))


def record(given: Given) -> None:
    asyncio.run(_record(given))
