"""Handing the engine's output to every live sink."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import filterfalse
from typing import Any, Protocol

from rtvol.risk.alerts import log_alerts
from rtvol.risk.pipeline import Output
from rtvol.sinks.outbox import Sink


class Keeper(Protocol):
    """A watcher with something to keep in each checkpoint."""

    def save(self) -> Any: ...

    def load(self, saved: Any) -> None: ...


@dataclass
class Outlets:
    """Sinks by what they take; one may be in several lists. Watchers see everything, and must not block."""

    updates: list[Sink] = field(default_factory=list)
    alerts: list[Sink] = field(default_factory=list)
    portfolio: list[Sink] = field(default_factory=list)  # and matrices
    watchers: list[Callable[[Output], None]] = field(default_factory=list)
    paced_by: list[Sink] = field(default_factory=list)
    keepers: dict[str, Keeper] = field(default_factory=dict)

    @property
    def sinks(self) -> list[Sink]:
        return list({id(sink): sink for sink in [*self.updates, *self.alerts, *self.portfolio]}.values())

    def send(self, output: Output) -> None:
        for sink in self.paced_by:  # a backlog of ticks makes updates faster than a sound sink takes them
            sink.outbox.wait_for_room()
        table, final = output.table, output.table.final
        # A repeat is worth nothing once it is late.
        if sinks := [sink for sink in self.updates if final or len(sink.outbox) <= len(table)]:
            for rows in table.in_batches():
                for sink in sinks:
                    sink.outbox.put(rows)
        log_alerts(output.events)
        for event in output.events:
            for sink in self.alerts if event["kind"] == "alert" else self.portfolio:
                if event["kind"] == "matrix":
                    sink.outbox.put_large(event, len(event["symbols"]) ** 2)
                elif final or event["kind"] == "alert" or sink.connected:
                    sink.outbox.put([event])
        for watcher in self.watchers:
            watcher(output)

    def save(self) -> dict[str, Any]:
        return {sink.outbox.name: sink.outbox.undelivered() for sink in self.sinks}

    def alerts_owed(self) -> dict[str, list[Any]]:
        return {sink.outbox.name: list(filter(_is_alert, sink.outbox.undelivered())) for sink in self.alerts}

    def load(self, saved: dict[str, Any], alerts: dict[str, list[Any]] | None) -> None:
        """`alerts` are those owed, if they are known more lately than `saved` was."""
        for sink in self.sinks:
            items = saved.get(name := sink.outbox.name, [])
            sink.outbox.put(items if alerts is None else [*alerts.get(name, []), *filterfalse(_is_alert, items)])


def _is_alert(item: dict[str, Any]) -> bool:
    return item.get("kind") == "alert"
