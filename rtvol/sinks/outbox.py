"""The bounded queue in front of each live sink, so that no sink can hold up the engine."""

import asyncio
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import islice
from typing import Any

from rtvol.base.errors import log
from rtvol.sinks.files import Writer

MOST_QUEUED = 50_000
_MOST_NUMBERS = 5_000_000


class Outbox:
    """Items stay until the sink says that they were delivered. When it is full, the oldest give way."""

    def __init__(self, name: str, most: int = MOST_QUEUED, patience_s: float = 1.0) -> None:
        self.name, self.most, self.patience_s = name, most, patience_s
        self.pace = most // 2  # `wait_for_room` waits while more than this is queued
        self.dropped = 0
        self.delivered_at = time.monotonic()
        self.wake: Callable[[], object] = lambda: None
        self._items: deque[Any] = deque()
        self._sending: deque[Any] = deque()
        self._lock = threading.Lock()

    def __len__(self) -> int:
        with self._lock:
            return len(self._items) + len(self._sending)

    def wake_on_loop(self, ready: asyncio.Event) -> None:
        """Have each `put`, from any thread, set this event of the running loop."""
        loop = asyncio.get_running_loop()

        def wake() -> None:
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(ready.set)

        self.wake = wake

    def put(self, items: Iterable[Any]) -> None:
        with self._lock:
            self._items.extend(items)
            over = len(self._items) - self.most
            for _ in range(over):
                self._items.popleft()
        if over > 0:
            self.give_up(over, "it is not keeping up")
        self.wake()

    def put_large(self, item: Any, numbers: int) -> None:
        """For one that holds this many numbers. Too few of those fit in memory for the queue's length to bound them."""
        if len(self._items) * numbers > _MOST_NUMBERS:
            with self._lock:
                alike = [old for old in self._items if old.get("kind") == item["kind"]]
                if over := len(alike) * numbers > _MOST_NUMBERS:
                    self._items.remove(alike[0])
            if over:
                self.give_up(1, "it is not keeping up")
        self.put([item])

    def wait_for_room(self) -> None:
        """Block while it is half full, unless the sink has delivered nothing for `patience_s`."""
        while len(self) > self.pace and time.monotonic() - self.delivered_at < self.patience_s:
            time.sleep(0.01)

    def give_up(self, count: int, why: str) -> None:
        if not self.dropped:
            log.warning("%s: %s; what it misses is counted in the status", self.name, why)
        self.dropped += count

    def take(self, most: int) -> list[Any]:
        with self._lock:
            taken = [self._items.popleft() for _ in range(min(most, len(self._items)))]
            self._sending.extend(taken)
        return taken

    def delivered(self, count: int) -> None:
        with self._lock:
            for _ in range(count):
                self._sending.popleft()
        self.delivered_at = time.monotonic()

    def put_back(self) -> None:
        """What was being sent goes again, first and in order."""
        with self._lock:
            self._items.extendleft(reversed(self._sending))
            self._sending.clear()

    def undelivered(self) -> list[Any]:
        with self._lock:
            return [*self._sending, *islice(self._items, self.most)]


class Sink:
    """`lacking` is what its peer cannot do, and `refusal` why it last turned something down."""

    _REFUSAL_SHOWN_S = 10

    def __init__(self, name: str, most: int = MOST_QUEUED) -> None:
        self.outbox, self.connected = Outbox(name, most), False
        self.lacking: str | None = None
        self.refusal: str | None = None
        self._refused_at = -1e9

    def refused(self, count: int, why: str) -> None:
        if time.monotonic() - self._refused_at > self._REFUSAL_SHOWN_S:
            log.warning("%s: %s", self.outbox.name, why)
            self.refusal = why
        self._refused_at = time.monotonic()
        self.outbox.dropped += count

    @property
    def problems(self) -> list[str]:
        name, recent = self.outbox.name, time.monotonic() - self._refused_at < self._REFUSAL_SHOWN_S
        found = [f"{name}: {text}" for text in (self.lacking, recent and self.refusal) if text]
        return found if self.connected else [f"cannot deliver to {name}"]


class WriterSink(Sink):
    """Empties an outbox into a file or stdout, on a thread that may block for ever without harm."""

    def __init__(self, name: str, writer: Writer) -> None:
        super().__init__(name)
        self.connected = True
        self._writer, self._ready, self._closing = writer, threading.Event(), False
        self.outbox.wake = self._ready.set
        self._thread = threading.Thread(target=self._work, name=f"sink {name}", daemon=True)
        self._thread.start()

    def _work(self) -> None:
        while not self._closing:
            self._ready.wait()
            self._ready.clear()
            while not self._closing and (rows := self.outbox.take(500)):
                try:
                    self._writer.write(rows)
                except OSError as error:
                    if self.connected:
                        log.warning("cannot write %s: %s; retrying", self.outbox.name, error.strerror)
                    self.connected = False
                    self.outbox.put_back()
                    time.sleep(1)
                else:
                    self.connected = True
                    self.outbox.delivered(len(rows))
        self._writer.close()

    def close(self) -> None:
        self._closing = True
        self._ready.set()
        self._thread.join(0.2)
