"""The time-of-day profile: a prior shape, times a factor for each part of the day that is learnt day by day."""

from typing import NamedTuple

import numpy as np

from rtvol.base.jit import stage
from rtvol.base.times import HOUR, MINUTE
from rtvol.config.hours import Hours

SLOTS = 96
_DAY_KEPT = 0.5 ** (1 / 20)  # a half-life of a month's sessions
_PRIOR_DAYS, _PRIOR_KEPT = 2.0, 0.8  # the prior starts as two days' evidence, and gives way to the symbol's own
_LEAST = 0.02  # no part of the day is ever taken for dead
_SMOOTHING = 45.0  # minutes; narrower toward a session's ends, where variance changes fast

# Rows of a symbol's profile. TODAY and TODAY_TIME sum the day's variance, relative to the prior, and its minutes.
FACTOR, BEFORE, TODAY, TODAY_TIME, PAST, PAST_WEIGHT = range(6)


class Shape(NamedTuple):
    """What all symbols share. `prior` sums the prior shape up to each minute, and a slot lasts `slot` minutes."""

    prior: np.ndarray
    smoothing: np.ndarray
    slot: float


def shape_of(hours: Hours) -> Shape:
    """A short session opens busy, settles within the hour, and stirs again at the close. A long one starts flat."""
    length = hours.day / MINUTE
    minutes, middles = np.arange(int(length) + 2) + 0.5, (np.arange(SLOTS) + 0.5) * length / SLOTS
    prior, apart = np.ones(len(minutes)), np.abs(middles[:, None] - middles)
    if hours.always_open:
        apart = np.minimum(apart, length - apart)
    elif hours.day <= 12 * HOUR:
        prior = 0.6 + 5 * np.exp(-minutes / 8) + 1.5 * np.exp(-minutes / 50) + np.exp(-np.abs(length - minutes) / 8)
        warped = middles / 2 + _SMOOTHING * (2 * np.log(middles + 3) - np.log(length - middles + 3))
        apart = np.abs(warped[:, None] - warped)
    return Shape(
        np.append(0, np.cumsum(prior / prior.mean())), np.exp(-0.5 * (apart / _SMOOTHING) ** 2), length / SLOTS
    )


@stage
def _prior_before(shape: Shape, minute: float) -> float:
    whole = min(int(minute), len(shape.prior) - 2)
    return shape.prior[whole] + (minute - whole) * (shape.prior[whole + 1] - shape.prior[whole])


@stage
def _before(profile: np.ndarray, shape: Shape, minute: float) -> float:
    slot = min(int(minute / shape.slot), SLOTS - 1)
    inside = _prior_before(shape, minute) - _prior_before(shape, slot * shape.slot)
    return profile[BEFORE, slot] + profile[FACTOR, slot] * inside


@stage
def exposure(profile: np.ndarray, shape: Shape, start: float, stop: float) -> float:
    """How many average minutes' variance lies between these minutes of a session. `start` may be in the one before."""
    total, day = _before(profile, shape, stop), SLOTS * shape.slot
    if start < 0:
        days = np.ceil(-start / day)
        return total + days * _before(profile, shape, day) - _before(profile, shape, start + days * day)
    return total - _before(profile, shape, start)


@stage
def note(profile: np.ndarray, shape: Shape, start: float, stop: float, level: float) -> None:
    """`level` is the variance of these minutes over their exposure."""
    for slot in range(max(int(start / shape.slot), 0), min(int(stop / shape.slot) + 1, SLOTS)):
        minutes = min(stop, (slot + 1) * shape.slot) - max(start, slot * shape.slot)
        profile[TODAY, slot] += level * profile[FACTOR, slot] * minutes
        profile[TODAY_TIME, slot] += minutes


@stage
def end_day(profile: np.ndarray, shape: Shape, days: int) -> None:
    """Each day counts by its shape alone, so that one wild day does not set the profile."""
    seen = expected = 0.0
    for slot in range(SLOTS):
        seen += profile[TODAY, slot]
        expected += profile[TODAY_TIME, slot] * profile[FACTOR, slot]
    for slot in range(SLOTS):
        if seen > 0:
            profile[PAST, slot] = profile[PAST, slot] * _DAY_KEPT + profile[TODAY, slot] * expected / seen / shape.slot
            profile[PAST_WEIGHT, slot] = profile[PAST_WEIGHT, slot] * _DAY_KEPT + profile[TODAY_TIME, slot] / shape.slot
        profile[TODAY, slot] = profile[TODAY_TIME, slot] = 0.0
    prior, total = _PRIOR_DAYS * _PRIOR_KEPT ** float(min(days, 20)), 0.0
    for slot in range(SLOTS):
        found = weight = 0.0
        for other in range(SLOTS):
            found += shape.smoothing[slot, other] * (profile[PAST, other] + prior)
            weight += shape.smoothing[slot, other] * (profile[PAST_WEIGHT, other] + prior)
        profile[FACTOR, slot], profile[BEFORE, slot] = max(found / weight, _LEAST), total
        inside = _prior_before(shape, (slot + 1) * shape.slot) - _prior_before(shape, slot * shape.slot)
        total += profile[FACTOR, slot] * inside
    for slot in range(SLOTS):
        profile[FACTOR, slot] *= SLOTS * shape.slot / total
        profile[BEFORE, slot] *= SLOTS * shape.slot / total


def new_profiles(count: int, shape: Shape) -> np.ndarray:
    profiles = np.zeros((count, 6, SLOTS))
    profiles[:, FACTOR] = 1
    profiles[:, BEFORE] = np.interp(np.arange(SLOTS) * shape.slot, np.arange(len(shape.prior)), shape.prior)
    return profiles
