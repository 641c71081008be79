"""How far ahead a forecast looks."""

import re
from typing import NamedTuple

from rtvol.base import limits
from rtvol.base.errors import RtvolError
from rtvol.base.times import DAY, SECOND, Duration, duration


class Horizon(NamedTuple):
    """To this time of the session that is `sessions` ahead, and then `span` more of open time; or to the close."""

    sessions: int
    span: int
    to_close: bool = False


NOW = Horizon(0, SECOND)


def horizon_of(value: Duration, what: str) -> Horizon:
    """Days count sessions, and every other unit counts open time."""
    if isinstance(value, str) and value.strip().lower() == "close":
        return Horizon(0, 0, to_close=True)
    span = duration(value, what)
    if not SECOND <= span <= limits.WINDOW_DAYS * DAY:
        raise RtvolError(f"{what} must be from 1s to {limits.WINDOW_DAYS}d, not {value}")
    written = re.findall(r"[\d.]+\s*d", value.lower()) if isinstance(value, str) else [f"{span // DAY}d"]
    days = sum(duration(part, what, zero=True) for part in written)
    if days % DAY:
        raise RtvolError(f"{what} counts whole sessions in days; write {value} as days and hours, such as 1d3h")
    return Horizon(days // DAY, span - days)
