"""rtvol publish"""

import asyncio

from rtvol.broker import Address
from rtvol.cli.live import access_of, patience_of
from rtvol.cli.parser import Given
from rtvol.cli.setup import progress, reading, speed_of
from rtvol.engine.counts import Counts
from rtvol.errors import RtvolError, log
from rtvol.network import Retry
from rtvol.sinks.player import messages, send
from rtvol.times import duration


def publish(given: Given) -> None:
    if "mqtt" not in given:
        raise RtvolError("say where to send the ticks: --mqtt mqtt://host:port")
    address, speed = Address.of(given["mqtt"], access_of(given)), speed_of(given)
    width, patience = duration(given.get("batch", "250ms"), "--batch", zero=True), patience_of(given)
    # A broker that was never there is a mistake; one that goes away is waited for.
    retry = Retry(address.name, patience, first_patience=5.0 if patience is None else patience)
    with reading(given) as reader, progress("publishing", reader.rows) as advance:
        asyncio.run(send(messages(reader, width), address, retry, speed, advance))
        log.info("%s", Counts(read=reader.rows + reader.dropped.total(), used=reader.rows, dropped=reader.dropped))
