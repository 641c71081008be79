"""What is going wrong with the ticks, told from how their counts move; and with other services on the broker."""

import time
from collections import Counter, deque
from collections.abc import Sequence
from typing import Any

from rtvol.base.errors import RtvolError, listing
from rtvol.base.times import SECOND, spell
from rtvol.config.hours import Hours
from rtvol.config.settings import Settings
from rtvol.feeds.intake import Feed
from rtvol.records.counts import Counts, seconds

_MEMORY_S, _RECENT_S, _STEADY = 30, 10, 3  # drops are steady if they come in this many of the last seconds
_SHARE = 0.01  # of the ticks read
_FIRST_SILENCE = 30 * SECOND
# A sound feed has plenty of these, and they lose nothing. They are a problem only while nothing else comes.
_HARMLESS = {"same_stamp", "duplicate", "other_symbol", "not_a_tick", "closed", "cancelled", "unconfirmed_jump"}
_HINTS = {
    "late": "they come out of their own symbol's order",
    "future": "their stamps are far ahead",
    "bad_price": "for prices below zero, give --returns diff",
    "closed": "check --hours and --tz",
    "other_symbol": "none is of a symbol that is asked for",
    "not_a_tick": "check --fields",
}


class TickHealth:
    def __init__(self) -> None:
        self._samples: deque[tuple[float, Counts]] = deque(maxlen=_MEMORY_S + 1)
        self._began = self._opened = time.time_ns()
        self._drops: list[str] = []
        self._hours: Hours | None = None

    def _is_open(self, settings: Settings, wall: int) -> bool:
        """By the wall clock, which may be months from the ticks' time, and past what a calendar knows."""
        self._hours = self._hours or settings.hours.twin()
        try:
            return self._hours.is_open(wall)
        except RtvolError:
            self._hours = Hours()
            return True

    def problems(self, counts: Counts, feeds: Sequence[Feed], settings: Settings) -> list[str]:
        now, wall = time.monotonic(), time.time_ns()
        is_open = self._is_open(settings, wall)
        if not self._samples or now - self._samples[-1][0] >= 1:
            self._samples.append((now, counts))
            self._drops = self._steady_drops(is_open)
        self._opened = self._opened if is_open else wall
        found = list(self._drops)
        for feed in feeds:
            heard = max((source.heard_at for source in feed.sources), default=0)
            patience = settings.stale_after if heard else min(settings.stale_after, _FIRST_SILENCE)
            if feed.connected and wall - max(heard, self._opened) > patience:
                since = f"for over {spell(patience)}" if heard else "at all; check the topics, and the broker's ACL"
                found.append(f"no ticks arrive from {feed.name} {since}")
        return found

    def _steady_drops(self, is_open: bool) -> list[str]:
        counts = [counts for _, counts in self._samples]
        steps = [Counter(new.dropped) - Counter(old.dropped) for old, new in zip(counts, counts[1:], strict=False)]
        read, recent = counts[-1].read - counts[0].read, counts[-_RECENT_S:][0]
        idle, found = is_open and counts[-1].used + counts[-1].waiting <= recent.used + recent.waiting, []
        for reason, total in sorted(sum(steps, Counter[str]()).items()):
            steady = sum(reason in step for step in steps) >= _STEADY and any(
                reason in step for step in steps[-_RECENT_S:]
            )
            if steady and (idle if reason in _HARMLESS else total >= _SHARE * read * (5 if reason == "spike" else 1)):
                hint = _HINTS.get(reason)
                if reason == "late" and counts[-1].lateness_needed_s:
                    hint = f"{hint}, by up to {seconds(counts[-1].lateness_needed_s)}"
                found.append(f"ticks are steadily dropped as {reason}" + (f": {hint}" if hint else ""))
        return found


class Rivals:
    """Other services on the same broker that publish where we do."""

    def __init__(self, name: str, instance: str) -> None:
        self._name, self.instance = name, instance
        self.topics: list[str] = []
        self._seen: dict[str, float] = {}

    def hear(self, status: Any) -> None:
        if type(status) is not dict or status.get("instance") == self.instance or status.get("state") == "stopped":
            return
        name, theirs = str(status.get("name"))[:200], status.get("topics")
        if name == self._name and status.get("state") == "offline":
            if any("another service" in text for text in self._seen):  # else it is the will of our own last run
                self._seen[f"the other service named {name} has died, and our status hides that"] = time.monotonic()
        elif name == self._name:
            text = f"another service on the broker has the name {name}, so each hides the other's death; give --name"
            self._seen[text] = time.monotonic()
        if shared := [topic for topic in self.topics if type(theirs) is list and topic in theirs]:
            text = f"the service {name} also publishes {listing(shared, 3)}, so each overwrites the other"
            self._seen[f"{text}; give each portfolio a name"] = time.monotonic()

    def problems(self) -> list[str]:
        self._seen = {text: at for text, at in self._seen.items() if time.monotonic() - at < _RECENT_S}
        return list(self._seen)
