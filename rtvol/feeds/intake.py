"""Where live feeds leave their ticks, and learn whether there is room for more."""

import asyncio
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from rtvol.base.times import FOREVER
from rtvol.feeds.progress import Source, limit_before, limit_of
from rtvol.ticks.batch import MARK, Ticks
from rtvol.ticks.messages import Collector
from rtvol.ticks.stamps import StampReader

MOST_GATHERED = 50_000
Receipt = tuple[str, int, int]  # an MQTT client id, a packet number and a checksum: these tell a redelivery


class Place(NamedTuple):
    """Where a run stopped: its own name at brokers, the packets that it had journalled, and what feeds had noted."""

    identity: str
    receipts: Iterable[Receipt]
    notes: dict[str, Any]


class Feed:
    """`trouble` says why it is not connected, or what is wrong though it is. `notice` is something past."""

    name: str
    connected = False
    trouble: str | None = None
    notice: str | None = None

    def __init__(self, name: str) -> None:
        self.name, self.sources = name, [Source()]

    def resume(self, place: Place, number: int) -> None:
        """Carry on from an earlier run. `number` counts the feeds of this kind before it."""

    async def run(self, intake: "Intake") -> None:
        """Deliver ticks until cancelled, or until there are no more."""
        raise NotImplementedError


class Taken(NamedTuple):
    ticks: Ticks
    receipts: list[Receipt]
    notes: dict[str, Any]
    acknowledgements: list[Callable[[], None]]


class Intake:
    """Gathers ticks until the service takes them. The service stops taking when it is overloaded."""

    def __init__(
        self, stamps: StampReader, watched: Iterable[str], feeds: Iterable[Feed] = (), signed: bool = False
    ) -> None:
        self.collector, self._feeds = Collector(stamps, watched, signed), list(feeds)
        self.arrived = asyncio.Event()
        self.receipts: list[Receipt] = []
        self.notes: dict[str, Any] = {}  # journalled with the ticks, such as a partition's next offset
        self.when_safe: list[Callable[[], None]] = []  # acknowledgements, due once the ticks are journalled
        self.when_room: list[Callable[[], None]] = []
        self.shed_at = -1e9
        self.closed = False  # set once no feed will add more
        self.limit = FOREVER

    @property
    def full(self) -> bool:
        return self.collector.gathered >= MOST_GATHERED or len(self.when_safe) >= MOST_GATHERED

    def heard(self, source: Source) -> None:
        """Call this after each message."""
        source.stamp, self.collector.latest = self.collector.latest or source.stamp, 0
        self.arrived.set()

    def overload(self, ticks: int, place: str) -> None:
        """For a feed that cannot be made to wait."""
        self.shed_at = time.monotonic()
        self.collector.drop("overload", f"{place}: ticks come faster than they can be used", ticks)

    async def room(self) -> None:
        while self.full:
            freed = asyncio.Event()
            self.when_room.append(freed.set)
            await freed.wait()

    def take(self) -> Taken:
        """The ticks have a mark unless there are none and the limit stands.

        A limit that rises does so after them, as they may hold the very ticks that were waited for.
        """
        wall, sources = time.time_ns(), [source for feed in self._feeds for source in feed.sources]
        self.limit = min(self.limit, limit_before(sources))
        limit, ticks = limit_of(sources, wall, self.full), self.collector.take()
        marks = [(0, wall, min(limit, self.limit))] if len(ticks) else []
        marks += [(len(ticks), wall, limit)] if limit > self.limit or (limit < self.limit and not marks) else []
        ticks.marks, self.limit = np.array(marks, MARK), limit
        taken = Taken(ticks, self.receipts, self.notes, self.when_safe)
        waiting, self.receipts, self.notes, self.when_safe, self.when_room = self.when_room, [], {}, [], []
        self.arrived.clear()
        for resume in waiting:
            resume()
        return taken
