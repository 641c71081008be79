"""rtvol run, record and publish: the commands that use the network."""

import asyncio
import signal
import sys
from collections.abc import Callable
from contextlib import ExitStack

from rtvol.base.errors import RtvolError, log
from rtvol.cli.files import progress, reading
from rtvol.cli.parser import parse
from rtvol.config.job import Job, job_of
from rtvol.records.counts import Counts
from rtvol.service import assembly, recording
from rtvol.sinks import player


def on_signals(stop: Callable[[], None]) -> None:
    """The first SIGINT or SIGTERM stops cleanly; a second is left to end the process."""
    loop = asyncio.get_running_loop()

    def first() -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.remove_signal_handler(number)
            signal.signal(number, signal.SIG_DFL)
        stop()

    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, first)


async def _serve(job: Job) -> None:
    reloads: set[asyncio.Future[None]] = set()

    def reload() -> None:
        reloads.add(
            task := asyncio.ensure_future(service.reload(lambda: job_of(parse(job.arguments)[1], job.arguments)))
        )
        task.add_done_callback(reloads.discard)

    with ExitStack() as stack:
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, reload)
        service = assembly.build(job, stack)
        on_signals(service.stop)
        await service.run()
    service.say_what_was_missed()
    log.info("%s", service.worker.counts)


def run(job: Job) -> None:
    sys.setswitchinterval(0.001)  # or a busy engine makes each socket read wait 5 ms for its turn
    asyncio.run(_serve(job))


def record(job: Job) -> None:
    async def until_stopped() -> Counts:
        on_signals((stopping := asyncio.Event()).set)
        return await recording.record(job, job.outputs.out[0], stopping)

    if len(job.outputs.out) != 1:
        raise RtvolError("give one folder to record to, as --out DIR")
    log.info("%s", asyncio.run(until_stopped()))


def publish(job: Job) -> None:
    if bool(job.serving.mqtt) == bool(job.serving.kafka):
        raise RtvolError("say where to send the ticks: --mqtt mqtt://host:port, or --kafka kafka://host:port")
    sink = player.tick_sink(job.serving.mqtt or job.serving.kafka or "", job.access)
    with reading(job) as reader, progress("publishing", reader.rows) as advance:
        asyncio.run(player.send(player.messages(reader, job.batch), sink, job.speed, advance))
        log.info("%s", Counts(read=reader.rows + reader.dropped.total(), used=reader.rows, dropped=reader.dropped))
