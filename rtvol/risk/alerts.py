"""Alert rules applied to updates, in event time: each fires once and clears once."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rtvol.base.errors import log
from rtvol.base.times import SECOND, iso, spell
from rtvol.config.hours import Hours
from rtvol.config.rules import Rule
from rtvol.records.table import Key, UpdateTable
from rtvol.records.update import SERIES


class _Reading(NamedTuple):
    """Between `fires` and `clears` lies the hysteresis, where neither holds."""

    fires: bool
    clears: bool
    value: Any
    words: str


@dataclass
class _Watch:
    """One rule on one series, one symbol or one portfolio."""

    rule: Rule
    names: dict[str, Any]
    place: int  # among the updates of a due time, or among the portfolios
    leg: str | None = None
    firing: bool = False
    changed: int = 0  # when it last fired or cleared
    since: int | None = None  # when the condition for the next change began to hold
    past: deque[tuple[int, float]] = field(default_factory=deque)

    @property
    def key(self) -> str:
        return repr((self.rule.name, self.rule.kind, self.rule.field, *self.names.values()))


class Alerts:
    def __init__(self, rules: list[Rule], hours: Hours) -> None:
        self._rules, self._hours = rules, hours
        self._first: int | None = None
        self._watches: dict[str, _Watch] = {}
        self._saved: dict[str, Any] = {}  # kept for series that join later
        self._books = 0

    def _add(self, watch: _Watch) -> None:
        if self._watches.setdefault(watch.key, watch) is watch:
            self._restore(watch)

    def watch(self, series: Sequence[Key], places: np.ndarray) -> None:
        """These series are at these places in each table."""
        for rule in self._rules:
            if rule.kind == "stale":
                self._watch_legs(rule, series, places)
            elif not rule.portfolio:
                for key, place in zip(series, places.tolist(), strict=True):
                    if rule.covers(names := dict(zip(SERIES, key, strict=True))):
                        self._add(_Watch(rule, names, place))

    def watch_legs(self, series: Sequence[Key], places: np.ndarray) -> None:
        """For series that are not published: only their symbols' silence is watched."""
        for rule in self._rules:
            if rule.kind == "stale" and rule.filters.keys() <= {"asset"}:
                self._watch_legs(rule, series, places)

    def _watch_legs(self, rule: Rule, series: Sequence[Key], places: np.ndarray) -> None:
        """One alert for a symbol, however many pairs it is in."""
        for key, place in zip(series, places.tolist(), strict=True):
            for leg, name in zip(("asset", "hedge"), key, strict=False):
                if name is not None and rule.covers(dict(zip(SERIES, key, strict=True))):
                    self._add(_Watch(rule, dict.fromkeys(SERIES) | {"asset": name}, place, leg))

    def watch_book(self, name: str | None, window: str, estimator: str) -> None:
        names = dict.fromkeys(SERIES) | {"window": window, "estimator": estimator, "portfolio": name or "portfolio"}
        for rule in self._rules:
            if rule.covers_book(name):
                self._add(_Watch(rule, names, self._books))
        self._books += 1

    def check(self, table: UpdateTable, books: Sequence[dict[str, Any]] = ()) -> list[dict[str, Any]]:
        """The alerts that fire or clear at the table's time."""
        time, events = table.time, []
        self._first = self._first or time
        for watch in self._watches.values():
            # A repeat on a silent feed has new ages and a new status, and nothing else.
            if not (table.final or watch.rule.field.endswith(("age_s", "status"))):
                continue
            value_of = books[watch.place].get if watch.rule.portfolio else partial(table.value, watch.place)
            reading = self._read(watch, value_of, time)
            # A backlog, or a journal read again, is older than what has been said.
            if time <= watch.changed or reading is None or not (reading.clears if watch.firing else reading.fires):
                watch.since = None
                continue
            watch.since = time if watch.since is None else min(watch.since, time)
            if time - watch.since >= watch.rule.hold:
                watch.firing, watch.since, watch.changed = not watch.firing, None, time
                subject = watch.names.get("portfolio") or " ".join(filter(None, watch.names.values()))
                state = "firing" if watch.firing else "cleared"
                event = {"schema": 1, "kind": "alert", "time": iso(time), "rule": watch.rule.name, "state": state}
                event |= watch.names | {"value": reading.value, "message": f"{subject}: {reading.words}"}
                events.append(event | {"caution": None if watch.leg else value_of("caution")})  # silence is of no pair
        return events

    def _read(self, watch: _Watch, value_of: Callable[[str], Any], time: int) -> _Reading | None:
        rule = watch.rule
        if watch.leg:
            if value_of("status") == "closed":
                return None
            age_s = value_of(f"{watch.leg}_age_s")
            silent = time - (self._first or time) if age_s is None else round(age_s * SECOND)
            if silent > rule.level >= time - self._hours.stretch(time).first:
                return None
            words = "no tick yet" if age_s is None else f"last tick {age_s:.1f} s ago"
            return _Reading(silent > rule.level, silent <= rule.level, age_s, words)
        value, level, margin = value_of(rule.field), rule.level, rule.hysteresis
        if isinstance(value, dict):  # the contracts of several hedges
            value = max(value.values(), key=abs)
        if value is None:
            return None
        if rule.kind == "equals":
            return _Reading(value == level, value != level, value, f"{rule.field} is {value}")
        if rule.kind == "held_ratio":
            low, high = value_of("hedge_ratio_lo"), value_of("hedge_ratio_hi")
            if low is None or high is None:
                return None
            inset = margin * (high - low) / 2
            words = f"the held ratio is {level:g}, and the interval is {low:.4g} to {high:.4g}"
            return _Reading(not low <= level <= high, low + inset <= level <= high - inset, value, words)
        if rule.kind == "below":
            return _Reading(
                value < level, value >= level + margin, value, f"{rule.field} is {value:.4g}; floor {level:g}"
            )
        if rule.kind == "above":
            return _Reading(
                value > level, value <= level - margin, value, f"{rule.field} is {value:.4g}; limit {level:g}"
            )
        return _change(watch, value, time)

    def firing(self) -> list[dict[str, Any]]:
        return [{"rule": watch.rule.name} | watch.names for watch in self._watches.values() if watch.firing]

    def rewind(self, instant: int) -> None:
        for watch in self._watches.values():
            watch.changed, watch.past = (
                min(watch.changed, instant),
                deque(one for one in watch.past if one[0] <= instant),
            )

    def save(self) -> dict[str, Any]:
        watches = {key: [one.firing, one.since, list(one.past), one.changed] for key, one in self._watches.items()}
        return {"first": self._first, "watches": self._saved | watches}

    def load(self, saved: dict[str, Any]) -> None:
        self._first, self._saved = saved["first"], dict(saved["watches"])
        for watch in self._watches.values():
            self._restore(watch)

    def said(self) -> dict[str, list[Any]]:
        """The last thing that each watch has said, and when."""
        return {key: [one.firing, one.changed] for key, one in self._watches.items() if one.changed}

    def recall(self, said: dict[str, list[Any]]) -> None:
        """Take up a `said` that is newer than the state that was loaded."""
        saved = self.save()
        for key, (firing, changed) in said.items():
            _, _, past, *before = saved["watches"].get(key, (False, None, []))
            if [changed] > before:
                saved["watches"][key] = firing, None, past, changed
        self.load(saved)

    def _restore(self, watch: _Watch) -> None:
        watch.firing, watch.since, past, *changed = self._saved.pop(watch.key, (False, None, []))
        watch.past, watch.changed = deque(map(tuple, past)), sum(changed)


def _change(watch: _Watch, value: float, time: int) -> _Reading | None:
    """Against the last value that is at least `over` old."""
    rule, past = watch.rule, watch.past
    if not past or time > past[-1][0]:
        past.append((time, value))
    while len(past) > 1 and past[1][0] <= time - rule.over:
        past.popleft()
    then, before = past[0]
    if then > time - rule.over or (rule.kind == "change_pct" and before == 0):
        return None
    size = abs(value - before) * (100 / abs(before) if rule.kind == "change_pct" else 1)
    words = f"{rule.field} went from {before:.4g} to {value:.4g} in {spell(time - then)}"
    return _Reading(size > rule.level, size <= rule.level - rule.hysteresis, value, words)


def log_alerts(events: list[dict[str, Any]]) -> None:
    for event in events:
        if event["kind"] == "alert":
            log.warning("%s alert %r %s: %s", event["time"], event["rule"], event["state"], event["message"])
