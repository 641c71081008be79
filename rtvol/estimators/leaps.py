"""Jumps in one leg alone that take a single return, as in a burst of wrong prices, a flash crash or a brief halt.

They are found return by return, since among blocks they may undo or hide each other.
"""

import numpy as np

from rtvol.base.jit import kernel, stage
from rtvol.estimators.disturbances import LARGE, LASTS, MOST_CUTS, ORDINARY, PROBES, REACH
from rtvol.estimators.profile import block_returns, usual_move

_DOMINANT = 3.0  # times what the probes expect of the sum of squares, which chance does not reach
_LEAP = 10.0  # times the size of the leg's other moves


@stage
def _probed_square(y: np.ndarray, leg: int) -> float:
    """The mean square of an even spread of returns, less the two largest, which may be leaps."""
    n, total, largest, second = len(y) - 1, 0.0, 0.0, 0.0
    probes = min(n, PROBES)
    for probe in range(probes):
        square = (y[probe * n // probes + 1, leg] - y[probe * n // probes, leg]) ** 2
        total, largest, second = total + min(square, second), max(largest, square), max(second, min(largest, square))
    return total / probes


@kernel
def leap_size(y: np.ndarray, blocks: np.ndarray, leg: int, plain: float) -> float:
    """The square past which a return of this leg is a leap, or 0 if none is. `plain` is its sum of squares."""
    if not plain > _DOMINANT * (len(y) - 1) * _probed_square(y, leg):  # nearly always, so the cost stays flat in n
        return 0.0
    least = LARGE * np.pi / 2 * usual_move(blocks[leg])[0] ** 2 / blocks.shape[1]
    rest, moves, leaps = 0.0, 0, 0
    for i in range(len(y) - 1):
        square = (y[i + 1, leg] - y[i, leg]) ** 2
        if 0 < square <= least:
            rest, moves = rest + square, moves + 1
    least = max(least, _LEAP**2 * rest / max(moves, 1))
    for i in range(len(y) - 1 if moves > PROBES // 4 else 0):
        leaps += (y[i + 1, leg] - y[i, leg]) ** 2 > least
    return least if 0 < leaps <= MOST_CUTS else 0.0


def _lone_among(y: np.ndarray, leg: int, leaps: np.ndarray) -> list[int]:
    """Those near which the other leg is calm, and ranges too little to have led or followed half of the way."""
    steady, n, other, lone = y.copy(), len(y) - 1, y[:, 1 - leg], []
    for at in leaps.tolist():
        steady.view(complex)[at + 1 :] -= complex(*(y[at + 1] - y[at]))  # numpy is slow over rows of two
    blocks, sizes, reach = block_returns(steady), y[leaps + 1, leg] - y[leaps, leg], max(n // LASTS, REACH)
    spreads, cov = np.abs(blocks).sum(axis=1) * np.sqrt(np.pi / 2 / blocks.shape[1]), blocks @ blocks.T
    if not spreads.all():
        return []
    # How far the other leg goes with a unit move of this one. An asset follows its hedge only by their slope.
    follows = abs(cov[0, 1]) / cov[1, 1] if leg else spreads[1] / spreads[0]
    for at, size in zip(leaps.tolist(), sizes.tolist(), strict=True):
        about, nearby = other[max(at - reach, 0) : at + reach + 2], np.abs(leaps - at) <= reach
        calm = np.ptp(about) < ORDINARY * spreads[1 - leg] * np.sqrt(len(about) / n)
        if sizes[nearby].sum() / size < 0.5:  # it was undone, so the other leg had only that long
            about = other[max(leaps[nearby][0] - REACH, 0) : leaps[nearby][-1] + REACH + 2]
        if calm and np.ptp(about) < follows * abs(size) / 2:
            lone.append(at)
    return lone


def lone_leaps_in(y: np.ndarray) -> list[tuple[int, int]]:
    """The points that each lies between. Those close together are one, so a burst of wrong prices nets to nothing."""
    blocks, found, cuts = block_returns(y), set[int](), list[tuple[int, int]]()
    for leg in range(2):
        steps = y[1:, leg] - y[:-1, leg]
        if least := leap_size(y, blocks, leg, steps @ steps):
            found.update(_lone_among(y, leg, np.flatnonzero(steps**2 > least)))
    for at in sorted(found):
        cuts.append((cuts.pop()[0] if cuts and at - cuts[-1][1] < REACH else at, at + 1))
    return cuts
