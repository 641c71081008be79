"""rtvol replay"""

import math
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from typing import Any

from rtvol.cli.parser import Given
from rtvol.cli.setup import engine_options, outputs, progress, reading, speed_of, writer_for
from rtvol.errors import log
from rtvol.feeds.files.reader import Reader
from rtvol.risk.alerts import log_alerts
from rtvol.risk.desk import Desk, Output
from rtvol.sinks.files import open_writer
from rtvol.times import SECOND

_ROWS_A_WRITE = 500


def _outputs_of(desk: Desk, reader: Reader, show_bar: bool) -> Iterator[Output]:
    with progress("replaying", reader.rows, show_bar) as advance:
        for ticks in reader:
            yield from desk.feed(ticks)
            advance(len(ticks))
    yield from desk.finish()


def replay(given: Given) -> None:
    targets, speed = outputs(given), speed_of(given)
    desk = Desk(engine_options(given), given.get("alerts"), given.get("portfolio"), plain="http" in given)
    with ExitStack() as stack:
        board = None
        if "http" in given:
            from rtvol.sinks.web.server import serving

            board = stack.enter_context(serving(given["http"], given.get("http_token_file"), desk))
        reader = stack.enter_context(reading(given, desk.settings))
        with ExitStack() as files:
            writers = [files.enter_context(closing(writer_for(*target))) for target in targets]
            risk = (
                files.enter_context(closing(open_writer(given["risk_out"], "jsonl", {})))
                if "risk_out" in given
                else None
            )
            rows: list[dict[str, Any]] = []
            last, book = 0, None
            for output in _outputs_of(desk, reader, show_bar=all(kind != "table" for _, kind in targets)):
                if last and speed < math.inf:  # a night or a weekend takes no longer than one step
                    time.sleep(desk.settings.every / SECOND / speed)
                last = output.time
                rows += map(vars, output.updates)
                if len(rows) >= _ROWS_A_WRITE or speed < math.inf:
                    for writer in writers:
                        writer.write(rows)
                    rows = []
                log_alerts(output.events)
                if risk and output.events:
                    risk.write(output.events)
                book = output.events[-1] if desk.portfolio else None
                if board:
                    board.show(output)
                    board.replaying(desk.core.tape.counts(), done=False)
            for writer in writers:
                writer.write(rows)
        if book and not risk:
            log.info(
                "the portfolio at the end (--risk-out keeps them all): %s",
                {k: v for k, v in book.items() if v is not None},
            )
        if not last:
            log.warning("no update fell due: no tick was usable and inside the trading hours. Check --tz and --days")
        log.info("%s", desk.core.tape.counts())
        if board:
            board.replaying(desk.core.tape.counts(), done=True)
            signal.signal(signal.SIGTERM, signal.default_int_handler)
            with suppress(KeyboardInterrupt):
                log.info("the replay has ended; the dashboard stays up until Ctrl-C")
                while True:
                    time.sleep(3600)
