"""What a horizon spans from a given time: which minutes of which sessions, how far ahead, and how many closes."""

from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rtvol.base.times import DAY, MINUTE
from rtvol.config.horizons import Horizon
from rtvol.config.hours import LAST, Hours

# The level of variance is held constant between these leads, in minutes. As they do not depend on the horizon, a
# longer one only adds to a shorter one's variance, and so VaR can never fall as its horizon grows.
LEADS = [0, 1, 5, 20, 60, 240, 1440]
_EDGES = [lead * MINUTE for lead in LEADS[1:]]
PIECE = np.dtype([("lead", "<i8"), ("start", "<f8"), ("stop", "<f8")])  # a place in LEADS; minutes of a session


class Plan(NamedTuple):
    """`span` is its open time, and `end` its last instant. `pauses` are the breaks within a session."""

    pieces: np.ndarray
    span: int
    closes: int
    pauses: int
    end: int


def _ahead(hours: Hours, time: int) -> Iterator[tuple[int, int, int, int, int]]:
    """Each stretch from `time` on: its session, where it starts and stops in that, whether it opens, and its end."""
    if hours.always_open:
        day = time // DAY
        while True:
            yield day, max(time - day * DAY, 0), DAY, False, (day + 1) * DAY
            day += 1
    table = hours.table(time)
    session = last = 0
    for first, last, session, _, into in map(np.ndarray.tolist, table[table[:, LAST].searchsorted(time) :]):
        yield session, into + max(time - first, 0), into + last - first, first > time, last
    while True:  # past what the calendar knows, every day is an ordinary one
        session, last = session + DAY, last + DAY
        yield session, 0, hours.day, True, last


def plan(hours: Hours, time: int, horizon: Horizon) -> Plan:
    pieces, span, closes, pauses = [], 0, 0, 0
    sessions, left, today, place = horizon.sessions, horizon.span, None, 0
    reached = time
    for session, start, stop, opens, last in _ahead(hours, time):
        if today is None:
            # While the market is closed, a day's horizon ends with the next session.
            place, sessions = (hours.day * 2, sessions - 1) if opens and not start and sessions else (start, sessions)
            passing = bool(horizon.sessions)
        elif session != today:
            if horizon.to_close and span:
                break
            if passing and not sessions:  # the last was too short to reach this time of day
                passing = False
            sessions -= passing
        today = session
        end = stop
        if passing and not sessions and place <= stop:
            passing, end = False, min(place + left, stop)
            left -= end - place
        elif not passing and not horizon.to_close:
            if not left:
                break
            end = min(start + left, stop)
            left -= end - start
        reached = last - (stop - end)
        closes, pauses = closes + (opens and not start), pauses + (opens and start > 0)
        while start < end:
            lead = bisect_right(_EDGES, span)
            step = min(end - start, _EDGES[lead] - span) if lead < len(_EDGES) else end - start
            pieces.append((lead, start / MINUTE, (start + step) / MINUTE))
            start, span = start + step, span + step
    return Plan(np.array(pieces, PIECE), span, closes, pauses, reached)
