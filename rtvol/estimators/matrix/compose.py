"""Stage 3: correlations from the panel, and variances from each name's own ticks, as one covariance matrix."""

from typing import NamedTuple

import numpy as np

from rtvol.estimators.matrix.conditioning import as_correlations, attached, conditioned, sharpened, slopes_on
from rtvol.estimators.matrix.panel import Means, Panel, grid_of, panel_of, width_for

FEWEST = 4  # returns
LEAST_WIDTH = 20 * 10**9  # nanoseconds: several times the lags between venues
_SOUND = 0.6  # a name of whose returns less than this is the market's true move may not shape the others' entries
_LEAST_STEPS = 4  # with fewer, a price that is a step stale still blurs an exact relation
_TRUST = 0.25  # in the panel's variances, against each name's own, which rest on several times as many returns
_CUT_EXCESS = 1.2  # of a cut name's volatility over the panel's, past which it is its own jump and nothing else's


class Relations(NamedTuple):
    """`scales` are in proportion to the panel's volatilities, and zero where it has none. `n` counts its returns."""

    corr: np.ndarray
    scales: np.ndarray
    ties: np.ndarray
    weak: np.ndarray
    cut: np.ndarray
    n: float


def relations(panel: Panel, weights: np.ndarray | None = None) -> Relations | None:
    """None while there are too few returns."""
    returns = panel.returns if weights is None else panel.returns * np.sqrt(weights)
    p, count = returns.shape
    if count < FEWEST:
        return None
    squares = np.einsum("ij,ij->i", returns, returns)
    moving = (squares > 0) & (panel.seen > 0)
    total, seen = count if weights is None else weights.sum(), panel.seen
    if weights is not None:  # a halt hides as much as the returns that it covers weigh
        traded = returns != 0
        seen = np.minimum(seen * (traded @ weights) / total * count / np.maximum(traded.sum(axis=1), 1), 1.0)
    true = seen * np.clip(1 - panel.noise * total / np.where(moving, squares, 1), 0.1, 1) * moving
    if not moving.any():
        return None
    sound = np.flatnonzero(true >= min(_SOUND, np.median(true[moving])))
    rest, units = np.setdiff1d(np.arange(p), sound), returns / np.sqrt(np.where(moving, squares, 1))[:, None]
    core = units[sound]
    raw, busy = as_correlations(core @ core.T)[0], np.einsum("ij,ij->j", core, core)
    n = min(count, busy.sum() ** 2 / (busy @ busy) * (1 + 2 * np.mean(raw**2)))
    # Neighbouring returns share prices, and so are worth less than independent ones.
    n /= 1 + 2 * (np.einsum("ij,ij", core[:, 1:], core[:, :-1]) / len(core)) ** 2
    corr, left = sharpened(conditioned(raw, n), 1 - true[sound])
    true[sound] = left
    if len(rest):
        known = np.maximum(true[rest], 1e-9)
        found = np.clip(units[rest] @ core.T / np.sqrt(np.outer(known, left)), -1, 1)
        corr = as_correlations(attached(corr, sound, *slopes_on(corr, found, 1 / np.sqrt(n * known), n)))[0]
    scales = np.sqrt(squares * true) / np.maximum(seen, 1e-9)
    inner = np.ix_(sound, sound)
    ties = np.eye(p)
    ties[inner] = (1 - _TRUST) * np.eye(len(sound)) + _TRUST * corr[inner] * np.linalg.inv(corr[inner])
    return Relations(corr, scales, ties, np.isin(np.arange(p), rest), panel.cut, n)


def covariance(
    found: Relations, variances: np.ndarray, holds_jumps: bool, own_share: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The matrix, and the part of each variance that is from lone jumps. A name's row is NaN if its variance is.

    Names that move as one must agree on their scale, or their hedge ratio would carry the errors of two variances.
    So the corrections to the panel's volatilities are pooled among them.
    """
    own, known = np.sqrt(variances), (variances > 0) & (found.scales > 0)
    if not known.any():
        return found.corr * np.outer(own, own), np.zeros(len(own))
    gaps = np.log(np.where(known, own, 1) / np.where(known, found.scales, 1))
    usual = np.median(gaps[known & ~found.weak] if (known & ~found.weak).any() else gaps[known])
    gaps = np.where(known, gaps - usual, 0)
    excess = np.maximum(np.minimum(2 * (gaps - np.log(_CUT_EXCESS)), gaps), 0) * (found.cut & holds_jumps)
    pooled = np.linalg.solve(found.ties, gaps - excess)
    scale = np.where(known, found.scales * np.exp(usual + np.where(found.weak, 1, own_share) * pooled), own)
    jumps = np.nan_to_num(variances) * -np.expm1(-2 * excess)
    return found.corr * np.outer(scale, scale) + np.diag(jumps), jumps


def relations_within(means: Means, start: int, end: int, least: float) -> Relations | None:
    """Of a trailing window. `least` is the narrowest width, in steps."""
    grid = grid_of(means, start, end)
    return relations(panel_of(means, grid, width_for(grid.spacing, max(least, _LEAST_STEPS), grid.steps)))


def synchronous(y: np.ndarray, variances: np.ndarray, bandwidth: float) -> np.ndarray:
    """Of log prices on one grid. A pre-averaged return reaches over twice its width."""
    means = means_of([(np.arange(1, len(y) + 1), column) for column in y.T], 1)
    grid = grid_of(means, 0, len(y), len(y))
    width = width_for(grid.spacing if grid.spacing > 1 else 0, max(bandwidth / 2, 1), grid.steps)
    found = relations(panel_of(means, grid, width))
    return covariance(found, variances, holds_jumps=True)[0] if found else np.diag(variances)


def means_of(legs: list[tuple[np.ndarray, np.ndarray]], step: int) -> Means:
    """From each name's stamps and levels."""
    stamps, levels = [np.zeros(0, np.int64)], [np.zeros(0)]
    for times, y in legs:
        numbers = (times - 1) // step
        starts = np.flatnonzero(np.diff(numbers, prepend=numbers[:1] - 1))
        counts, origins = np.diff(starts, append=len(times)), numbers[starts] * step
        offsets = np.add.reduceat(times - numbers * step, starts) // counts if len(times) else origins
        stamps.append(origins + offsets)
        levels.append(np.add.reduceat(y, starts) / counts if len(times) else y)
    edges = np.cumsum([len(part) for part in stamps])
    return Means(edges[:-1].copy(), edges[1:].copy(), np.concatenate(stamps), np.concatenate(levels), step)
