"""Handing the engine's output to every live sink."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

from rtvol.risk.alerts import log_alerts
from rtvol.risk.pipeline import Output
from rtvol.sinks.outbox import Outbox


class Sink(Protocol):
    outbox: Outbox
    connected: bool


@dataclass
class Outlets:
    """Sinks by what they take; one may be in several lists. Watchers see everything, and must not block."""

    updates: list[Sink] = field(default_factory=list)
    alerts: list[Sink] = field(default_factory=list)
    portfolio: list[Sink] = field(default_factory=list)
    watchers: list[Callable[[Output], None]] = field(default_factory=list)
    paced_by: list[Sink] = field(default_factory=list)

    @property
    def sinks(self) -> list[Sink]:
        return list({id(sink): sink for sink in [*self.updates, *self.alerts, *self.portfolio]}.values())

    def send(self, output: Output) -> None:
        for sink in self.paced_by:  # a backlog of ticks makes updates faster than a sound sink takes them
            sink.outbox.wait_for_room()
        rows, final = [vars(update) for update in output.updates], output.updates[0].final
        for sink in self.updates:
            if final or len(sink.outbox) <= len(rows):  # a repeat is worth nothing once it is late
                sink.outbox.put(rows)
        log_alerts(output.events)
        for event in output.events:
            for sink in self.alerts if event["kind"] == "alert" else self.portfolio:
                if final or event["kind"] == "alert" or sink.connected:
                    sink.outbox.put([event])
        for watcher in self.watchers:
            watcher(output)

    def save(self) -> dict[str, Any]:
        return {sink.outbox.name: sink.outbox.undelivered() for sink in self.sinks}

    def load(self, saved: dict[str, Any]) -> None:
        for sink in self.sinks:
            sink.outbox.put(saved.get(sink.outbox.name, []))
