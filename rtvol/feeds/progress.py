"""How far each source of ticks has come, so that the schedule waits for one that is still catching up."""

import time
from dataclasses import dataclass, field

from rtvol.base.times import FOREVER, MINUTE, SECOND

_IDLE = SECOND  # a backlog comes without pause, so a source that is quiet this long has none
_FIRST_CONNECTION = 10 * SECOND  # how long a source that has not yet connected is waited for
_PROMPT = 3 * SECOND // 2
_GAIN, _GAINING_FOR = SECOND // 2, 2 * SECOND


@dataclass
class Source:
    """A feed, or one partition of it. The feed sets `stamp` to that of each message's last tick.

    Attributes:
        connected_at: by the wall clock; 0 before its first connection.
        seen: its stamp when it was last asked whether it `holds`.
        behind: whether more is waiting for it, where the broker can tell.
    """

    stamp: int = 0
    connected_at: int = 0
    behind: bool | None = None
    heard_at: int = 0
    _began: int = field(default_factory=time.time_ns)
    seen: int = 0
    _delay: int = 0
    _gained_at: int = 0

    def connected(self) -> None:
        self.connected_at = self.connected_at or time.time_ns()

    def holds(self, wall: int, paused: bool) -> bool:
        """One that we have `paused` ourselves is not idle. One that is far behind and not gaining has a slow clock."""
        if self.stamp != self.seen:
            self.seen, self.heard_at = self.stamp, wall
            if abs(wall - self.stamp - self._delay) > _GAIN:
                self._delay, self._gained_at = wall - self.stamp, wall
        elif paused and wall - self.heard_at < 10 * _IDLE and self._gained_at >= self.heard_at - _GAINING_FOR:
            return self.behind is not False and self.heard_at - self.stamp > _PROMPT
        if self.behind is not None:
            return self.behind
        if not self.stamp:
            return wall < (self.connected_at + _IDLE if self.connected_at else self._began + _FIRST_CONNECTION)
        delay, gaining = self.heard_at - self.stamp, wall - self._gained_at < _GAINING_FOR
        return wall - self.heard_at < _IDLE and (_PROMPT < delay <= MINUTE or (gaining and abs(delay) > _PROMPT))


def limit_before(sources: list[Source]) -> int:
    """How far those that have just brought a backlog had come before it. Call this before `limit_of`."""
    stamps = [source.seen for source in sources if source.stamp - source.seen > _PROMPT]
    return min(stamps, default=FOREVER) if len(sources) > 1 else FOREVER


def limit_of(sources: list[Source], wall: int, paused: bool) -> int:
    """How far the slowest source that is worth waiting for has come. A lone source has none to wait for."""
    stamps = [source.stamp for source in sources if source.holds(wall, paused)]
    return min(stamps, default=FOREVER) if len(sources) > 1 else FOREVER
