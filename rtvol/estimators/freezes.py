"""Halts in which the last price is still sent, as by a feed of snapshots or in bars that are filled forward."""

from typing import NamedTuple

import numpy as np

from rtvol.base.jit import kernel
from rtvol.base.times import MINUTE
from rtvol.estimators.disturbances import ORDINARY, gap_stride, is_gap, shortest_gap

SHORTEST_HALT = 5 * MINUTE  # as exchanges call them; forecasts and matrices take a shorter rest for trading
_PARTS = 8  # a leg's moves are summed in so few parts that a bounce between two prices adds little to their squares


class Freeze(NamedTuple):
    """The leg has one price from the point `first` to `last`."""

    leg: int
    first: int
    last: int


@kernel
def next_rest(elapsed: np.ndarray, y: np.ndarray, leg: int, after: int) -> tuple[int, int]:
    """The ends of a leg's first run of one price, from `after` on, that would be a gap among its moves; or −1.

    Such a run holds one of the probes, which are single steps apart only where points are slow.
    """
    n, stride, moves, probe = len(elapsed) - 1, gap_stride(elapsed), 0, after
    span = elapsed[n] - elapsed[0]
    while probe < n:
        first = last = probe
        while first > after and y[first - 1, leg] == y[probe, leg]:
            first -= 1
        while last < n and y[last + 1, leg] == y[probe, leg]:
            last += 1
        if elapsed[last] - elapsed[first] >= shortest_gap(span):
            for i in range(0 if moves else n):
                moves += y[i + 1, leg] != y[i, leg]
            if moves > _PARTS and is_gap(elapsed[last] - elapsed[first], span, moves):
                return first, last
        probe = min(last + stride, n)
        if elapsed[probe] - elapsed[last] >= shortest_gap(span):
            probe = last + 1
    return -1, -1


def freezes_in(elapsed: np.ndarray, y: np.ndarray) -> list[Freeze]:
    """The rests in which, by its volatility at other times, the leg would have gone several of its steps.

    A quote on a coarse grid rests too, and is truly unchanged.
    """
    found = []
    for leg in range(2):
        rests, last = [], -1
        while (rest := next_rest(elapsed, y, leg, last + 1))[0] >= 0:
            rests.append(Freeze(leg, rest[0], last := rest[1]))
        if not rests:
            continue
        moves = np.diff(y[:, leg])
        moves[[one.last for one in rests if one.last < len(moves)]] = 0
        if len(moves := moves[moves != 0]) < _PARTS:
            continue
        parts = np.add.reduceat(moves, np.arange(_PARTS) * len(moves) // _PARTS) / np.median(np.abs(moves))
        waits = [float(elapsed[one.last] - elapsed[one.first]) for one in rests]
        pace = (parts @ parts - _PARTS / 2) / max(elapsed[-1] - elapsed[0] - sum(waits), 1)
        found += [one for one, wait in zip(rests, waits, strict=True) if pace * wait > ORDINARY**2]
    return found


def thawed_points(elapsed: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    """The points that would be left if a frozen price had not been sent again; None if none froze."""
    if not (freezes := freezes_in(elapsed, y)):
        return None
    kept = np.ones(len(y), bool)
    for _, first, last in freezes:
        kept[first + 1 if first else 0 : last + 1] = False  # at the start, the price is older than the sample
    return np.flatnonzero(kept)
