"""rtvol replay"""

import math
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from typing import Any

from rtvol.base.errors import log
from rtvol.base.times import SECOND
from rtvol.cli.files import outputs, progress, reading
from rtvol.config.job import Job
from rtvol.feeds.files.reader import Reader
from rtvol.records.table import UpdateTable
from rtvol.risk.alerts import log_alerts
from rtvol.risk.pipeline import Output, Pipeline
from rtvol.sinks.files import open_writer, write_tables
from rtvol.sinks.targets import writer_for

_ROWS_A_WRITE = 500


def _outputs_of(pipeline: Pipeline, reader: Reader, show_bar: bool) -> Iterator[Output]:
    with progress("replaying", reader.rows, show_bar) as advance:
        for ticks in reader:
            yield from pipeline.feed(ticks)
            advance(len(ticks))
    yield from pipeline.finish()


def replay(job: Job) -> None:
    targets, speed = outputs(job), job.speed
    pipeline = Pipeline(job)
    with ExitStack() as stack:
        shown = None
        if job.outputs.http:
            from rtvol.sinks.web.server import serving

            shown = stack.enter_context(serving(job.outputs.http, job.outputs.http_token_file, lambda: pipeline))
        reader = stack.enter_context(reading(job))
        with ExitStack() as files:
            writers = [files.enter_context(closing(writer_for(*target, settings=job.settings))) for target in targets]
            risk = (
                files.enter_context(closing(open_writer(job.outputs.risk_out, "jsonl", {})))
                if job.outputs.risk_out
                else None
            )
            tables: list[UpdateTable] = []
            last, waiting, books = 0, 0, list[dict[str, Any]]()
            for output in _outputs_of(pipeline, reader, show_bar=all(kind != "table" for _, kind in targets)):
                if last and speed < math.inf:  # a night or a weekend takes no longer than one step
                    time.sleep(pipeline.settings.every / SECOND / speed)
                last, waiting = output.table.time, waiting + len(output.table)
                tables.append(output.table)
                if waiting >= _ROWS_A_WRITE or speed < math.inf:
                    write_tables(writers, tables)
                    tables, waiting = [], 0
                log_alerts(output.events)
                if risk and output.events:
                    risk.write(output.events)
                books = [event for event in output.events if event["kind"] == "portfolio"]
                if shown:
                    shown.show(output)
                    shown.replaying(pipeline.scheduler.prices.counts(), done=False)
            write_tables(writers, tables)
        if job.matrix and not (risk or shown):
            log.warning("the matrices were not kept: give --risk-out FILE")
        for book in () if risk else books:
            log.info(
                "the portfolio at the end (--risk-out keeps them all): %s",
                {k: v for k, v in book.items() if v is not None and k != "risk_shares"},
            )
        if not last:
            log.warning("no update fell due: no tick was usable and inside the trading hours. Check --tz and --days")
        log.info("%s", pipeline.scheduler.prices.counts())
        if shown:
            shown.replaying(pipeline.scheduler.prices.counts(), done=True)
            signal.signal(signal.SIGTERM, signal.default_int_handler)
            with suppress(KeyboardInterrupt):
                log.info("the replay has ended; the dashboard stays up until Ctrl-C")
                while True:
                    time.sleep(3600)
