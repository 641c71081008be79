"""Where live feeds leave their ticks, and learn whether there is room for more."""

import asyncio
import time
from collections.abc import Callable, Iterable
from typing import Protocol

from rtvol.ticks.batch import Ticks
from rtvol.ticks.messages import Collector
from rtvol.ticks.stamps import StampReader

MOST_GATHERED = 50_000


class Feed(Protocol):
    name: str
    connected: bool

    async def run(self, intake: "Intake") -> None:
        """Deliver ticks until cancelled, or until there are no more."""


class Intake:
    """Gathers ticks until the service takes them. The service stops taking when it is overloaded."""

    def __init__(self, stamps: StampReader, watched: Iterable[str]) -> None:
        self.collector = Collector(stamps, watched)
        self.arrived = asyncio.Event()
        self.receipts: list[tuple[str, int, int]] = []  # feed, packet number, checksum: these tell a redelivery
        self.when_safe: list[Callable[[], None]] = []  # acknowledgements, due once the ticks are journalled
        self.when_room: list[Callable[[], None]] = []
        self.shed_at = -1e9
        self.closed = False  # set once no feed will add more

    @property
    def full(self) -> bool:
        return self.collector.gathered >= MOST_GATHERED or len(self.when_safe) >= MOST_GATHERED

    def overload(self, ticks: int, place: str) -> None:
        """For a feed that cannot be made to wait."""
        self.shed_at = time.monotonic()
        self.collector.drop("overload", f"{place}: ticks come faster than they can be used", ticks)

    async def room(self) -> None:
        while self.full:
            freed = asyncio.Event()
            self.when_room.append(freed.set)
            await freed.wait()

    def take(self) -> tuple[Ticks, list[tuple[str, int, int]], list[Callable[[], None]]]:
        taken = self.collector.take(), self.receipts, self.when_safe
        waiting, self.receipts, self.when_safe, self.when_room = self.when_room, [], [], []
        self.arrived.clear()
        for resume in waiting:
            resume()
        return taken
