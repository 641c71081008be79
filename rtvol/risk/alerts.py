"""Alert rules applied to updates, in event time: each fires once and clears once."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rtvol.base.errors import log
from rtvol.base.times import SECOND, iso, spell
from rtvol.config.hours import Hours
from rtvol.config.rules import Rule
from rtvol.records.update import SERIES, Update


class _Reading(NamedTuple):
    """Between `fires` and `clears` lies the hysteresis, where neither holds."""

    fires: bool
    clears: bool
    value: Any
    words: str


@dataclass
class _Watch:
    """One rule on one series, or on one symbol."""

    rule: Rule
    names: dict[str, Any]
    place: int  # among the updates of a due time
    leg: str | None = None
    firing: bool = False
    since: int | None = None  # when the condition for the next change began to hold
    past: deque[tuple[int, float]] = field(default_factory=deque)

    @property
    def key(self) -> str:
        return repr((self.rule.name, self.rule.kind, self.rule.field, *self.names.values()))


class Alerts:
    def __init__(self, rules: list[Rule], series: list[tuple[str, str | None, str, str]], hours: Hours) -> None:
        self._hours = hours
        self._first: int | None = None
        watches = (watch for rule in rules for place, one in enumerate(series) for watch in _watches(rule, one, place))
        self._watches = list({watch.key: watch for watch in watches}.values())

    def check(self, time: int, updates: list[Update]) -> list[dict[str, Any]]:
        """The alerts that fire or clear at `time`."""
        self._first, events = self._first or time, []
        for watch in self._watches:
            update = updates[watch.place]
            # A repeat on a silent feed has new ages and a new status, and nothing else.
            if not (update.final or watch.rule.field.endswith(("age_s", "status"))):
                continue
            reading = self._read(watch, update, time)
            if reading is None or not (reading.clears if watch.firing else reading.fires):
                watch.since = None
                continue
            watch.since = time if watch.since is None else min(watch.since, time)
            if time - watch.since >= watch.rule.hold:
                watch.firing, watch.since = not watch.firing, None
                subject = " ".join(str(name) for name in watch.names.values() if name is not None)
                state = "firing" if watch.firing else "cleared"
                event = {"schema": 1, "kind": "alert", "time": iso(time), "rule": watch.rule.name, "state": state}
                events.append(event | watch.names | {"value": reading.value, "message": f"{subject}: {reading.words}"})
        return events

    def _read(self, watch: _Watch, update: Update, time: int) -> _Reading | None:
        rule = watch.rule
        if watch.leg:
            if update.status == "closed":
                return None
            age_s = getattr(update, f"{watch.leg}_age_s")
            silent = time - (self._first or time) if age_s is None else round(age_s * SECOND)
            if silent > rule.level >= time - self._hours.stretch(time).first:
                return None
            words = "no tick yet" if age_s is None else f"last tick {age_s:.1f} s ago"
            return _Reading(silent > rule.level, silent <= rule.level, age_s, words)
        value, level, margin = getattr(update, rule.field), rule.level, rule.hysteresis
        if value is None:
            return None
        if rule.kind == "equals":
            return _Reading(value == level, value != level, value, f"{rule.field} is {value}")
        if rule.kind == "held_ratio":
            low, high = update.hedge_ratio_lo, update.hedge_ratio_hi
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
        return [{"rule": watch.rule.name} | watch.names for watch in self._watches if watch.firing]

    def save(self) -> dict[str, Any]:
        return {"first": self._first, "watches": {w.key: [w.firing, w.since, list(w.past)] for w in self._watches}}

    def load(self, saved: dict[str, Any]) -> None:
        self._first = saved["first"]
        for watch in self._watches:
            watch.firing, watch.since, past = saved["watches"].get(watch.key, (False, None, []))
            watch.past = deque(map(tuple, past))


def _watches(rule: Rule, series: tuple[str, str | None, str, str], place: int) -> Iterator[_Watch]:
    names = dict(zip(SERIES, series, strict=True))
    if not rule.covers(names):
        return
    if rule.kind != "stale":
        yield _Watch(rule, names, place)
        return
    for leg in ("asset", "hedge"):  # one alert for a symbol, however many pairs it is in
        if names[leg] is not None:
            yield _Watch(rule, dict.fromkeys(SERIES) | {"asset": names[leg]}, place, leg)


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
