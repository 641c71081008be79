"""What the commands that use the network share."""

import asyncio
import signal
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import fields
from typing import TYPE_CHECKING

from rtvol.cli.parser import Given
from rtvol.errors import RtvolError
from rtvol.feeds.intake import Feed
from rtvol.feeds.registry import from_flags, make_feed
from rtvol.network import Access
from rtvol.recording import Recorder
from rtvol.times import SECOND, duration

if TYPE_CHECKING:
    from rtvol.service.loop import Service


def access_of(given: Given) -> Access:
    return Access(**{field.name: given[field.name] for field in fields(Access) if field.name in given})


def patience_of(given: Given) -> float | None:
    return (
        duration(given["connect_timeout"], "--connect-timeout", zero=True) / SECOND
        if "connect_timeout" in given
        else None
    )


def feeds_of(given: Given) -> list[Feed]:
    if not isinstance(given.get("feeds", []), list):
        raise RtvolError("each feed is a table that starts [[feeds]]")
    specs = [*given.get("feeds", []), *from_flags(given.get("feed", []))]
    symbols = given.get("symbols", [])
    sole = symbols[0] if len(symbols) == 1 and not given.get("pairs") else None
    if "ws" in given:
        specs.append(
            {"url": given["ws"], "subscribe": given.get("subscribe"), "fields": given.get("fields"), "symbol": sole}
        )
    if "mqtt" in given:
        if not given["mqtt"].startswith("mqtt"):
            raise RtvolError("--mqtt should look like mqtt://host:port or mqtts://host:port")
        paths = None if "ws" in given else given.get("fields")
        specs.append({"url": given["mqtt"], "topics": given.get("topics"), "fields": paths})
    if not specs:
        raise RtvolError(
            "say where ticks come from: --mqtt URL, --feed VENUE:MARKET, --ws URL, or [[feeds]] in --config"
        )
    return [make_feed(spec, access_of(given), patience_of(given)) for spec in specs]


def recorder_of(folder: str, given: Given, feeds: list[Feed]) -> Recorder:
    about = [*(feed.name for feed in feeds), *given.get("feed", []), *given.get("topics", [])]
    return Recorder(folder, about, duration(given.get("rotate", "1h"), "--rotate"))


def add_dashboard(service: "Service", given: Given, stack: ExitStack) -> None:
    if "http" in given:
        from rtvol.sinks.web.server import serving

        board = stack.enter_context(serving(given["http"], given.get("http_token_file"), service.worker.desk))
        service.outlets.watchers.append(board.show)
        service.on_status.append(board.set_status)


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
