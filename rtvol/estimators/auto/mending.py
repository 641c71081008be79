"""Stage 0: setting aside what would mislead the rule, and then accounting for it.

The slope comes from steady trading alone. The variances keep what was realised in a gap or a jump, as far as they
can while the matrix stays positive semi-definite with that slope.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rtvol.estimators.auto.ladder import FEWEST
from rtvol.estimators.disturbances import gaps_in, is_news, is_trending, lone_jumps_in, moved_points
from rtvol.estimators.freezes import thawed_points
from rtvol.estimators.leaps import lone_leaps_in
from rtvol.estimators.profile import block_returns
from rtvol.estimators.result import Fit
from rtvol.estimators.scales import need_returns

Rule = Callable[[np.ndarray], Fit]

# A bandwidth of this many of a sticky leg's waits, that finds this much of the slope at its moves, needs no help.
_WAITS_SEEN, _UNHARMED = 0.5, 0.85
_OUTWEIGHING = np.array([1.0, 0.25])  # of each leg's other variance; a hedge's jump shrinks the slope by its share
_ONE_RETURN_LOW = 0.2  # a variance is at least this share of one squared return, 39 times in 40


def _without(y: np.ndarray, cuts: list[tuple[int, int]]) -> np.ndarray:
    """The sample less the returns between each of these pairs of points, which are in order and may overlap."""
    pieces, start, level = [y[:1] * 0], 0, np.zeros(2)
    for first, last in [*cuts, (len(y) - 1, 0)]:
        if first > start:  # as complex numbers, since numpy is slow over rows of two
            pieces.append((y[start + 1 : first + 1].view(complex) - complex(*(y[start] - level))).view(float))
            level = pieces[-1][-1]
        start = max(start, last)
    return np.concatenate(pieces)


def _ratio(fit: Fit) -> float:
    return fit.moments[1] / fit.moments[2] if fit.moments[2] > 0 else 0.0


def _differ(one: Fit, other: Fit) -> bool:
    """Mending throws data away, so it must move the slope by more than chance would."""
    chance = math.hypot(*(fit.errors.ratio_se if fit.errors else 0.0 for fit in (one, other)))
    return abs(_ratio(one) - _ratio(other)) > 2 * chance


def _moves_only(y: np.ndarray, rule: Rule) -> np.ndarray | None:
    """The points to keep of a pair with a sticky leg; None if its repeats do no harm, as a true quote's do not."""
    if (moved := moved_points(y)) is None or np.array_equal(y[:, 0], y[:, 1]):
        return None
    steady, steps = rule(y), np.diff(y[moved], axis=0)
    plain = steps[:, 0] @ steps[:, 1] / max(steps[:, 1] @ steps[:, 1], 1e-300)
    saw_the_waits = (steady.bandwidth or 0) * len(moved) > _WAITS_SEEN * len(y)
    if saw_the_waits and abs(_ratio(steady)) > _UNHARMED * abs(plain):
        return None
    need_returns(len(moved) - 1, FEWEST, "auto, which passes over repeated prices,")
    # Repeats can only pull a slope toward zero.
    return None if abs(_ratio(steady)) > _UNHARMED * abs(_ratio(rule(y[moved]))) else moved


def _quiet_gaps(y: np.ndarray, elapsed: np.ndarray, rule: Rule) -> list[tuple[int, float]]:
    """Each one's point, and its length over the steady trading's. News in both legs is a jump in both, and counts."""
    if not (gaps := gaps_in(elapsed)) or len(y) - len(gaps) <= FEWEST:
        return []
    (asset, _, hedge), waits = rule(_without(y, [(at, at + 1) for at in gaps])).moments, np.diff(elapsed)[gaps]
    found = (
        zip(gaps, (waits / (elapsed[-1] - elapsed[0] - waits.sum())).tolist(), strict=True)
        if min(asset, hedge) > 0
        else ()
    )
    return [
        (at, share)
        for at, share in found
        if not (is_news(y[at + 1, 0] - y[at, 0], asset * share) and is_news(y[at + 1, 1] - y[at, 1], hedge * share))
    ]


def _trend_of(y: np.ndarray, rule: Rule) -> np.ndarray | None:
    """A drift in both legs, which wide bandwidths have taken for covariance."""
    if np.array_equal(y[:, 0], y[:, 1]) or not is_trending(block_returns(y)):
        return None
    fit, steps, trend = rule(y), np.diff(y, axis=0), np.linspace(y[0], y[-1], len(y))
    (asset, cov), (_, hedge) = steps.T @ steps  # a drift leaves these alone, and noise only adds to the squares
    if fit.moments[0] <= asset and fit.moments[2] <= hedge:
        return None
    level = rule(y - trend)
    return trend if _differ(fit, level) and abs(_ratio(level) - cov / hedge) < abs(_ratio(fit) - cov / hedge) else None


def _size(y: np.ndarray) -> np.ndarray:
    """Each leg's net move, or its largest return where that was undone."""
    return np.maximum(np.abs(y[-1] - y[0]), np.abs(np.diff(y, axis=0)).max(axis=0))


def _harmful(y: np.ndarray, jumps: list[tuple[int, int]], rule: Rule) -> list[tuple[int, int]]:
    """These lone jumps, if they outweigh the rest of a leg's moves or bend the slope."""
    if not jumps or len(y) - sum(last - first for first, last in jumps) <= FEWEST:
        return []
    rest, squares = rule(_without(y, jumps)), sum(_size(y[first : last + 1]) ** 2 for first, last in jumps)
    return jumps if np.any(squares > _OUTWEIGHING * rest.moments[::2]) or _differ(rule(y), rest) else []


def _remembering(rule: Rule) -> Rule:
    """The sample that a check has tried is often the one that is kept."""
    tried: list[tuple[np.ndarray, Fit]] = []

    def fit(y: np.ndarray) -> Fit:
        if not (found := [known for sample, known in tried if np.array_equal(sample, y)]):
            tried.append((y, rule(y)))
        return found[0] if found else tried[-1][1]

    return fit


def mended(y: np.ndarray, elapsed: np.ndarray | None, rule: Rule) -> Fit | None:
    """The fit of a disturbed sample; None for one that `rule` can take as it is. Raises TooFewReturns."""
    rule, given = _remembering(rule), len(y)
    if elapsed is not None and (thawed := thawed_points(elapsed, y)) is not None:
        need_returns(max(len(thawed) - 1, 0), FEWEST, "auto, which passes over a frozen price,")
        y, elapsed = y[thawed], elapsed[thawed]
    if (moved := _moves_only(y, rule)) is not None:
        y, elapsed = y[moved], None if elapsed is None else elapsed[moved]
    thinned = len(y) < given
    gaps = [] if elapsed is None else _quiet_gaps(y, elapsed, rule)
    moves = [(*(y[at + 1] - y[at]), share, False) for at, share in gaps]
    y = _without(y, [(at, at + 1) for at, _ in gaps]) if gaps else y
    for find in (lone_leaps_in, lone_jumps_in):
        if jumps := _harmful(y, find(y), rule):
            moves += [(*(y[last] - y[first]), (last - first) / len(y), True) for first, last in jumps]
            y = _without(y, jumps)
    if (trend := _trend_of(y, rule)) is None and not thinned and not moves:
        return None
    fit = rule(y if trend is None else y - trend)
    if thinned and elapsed is not None:
        fit = fit._replace(spans=(int(elapsed[-1] - elapsed[0]),) * 2)
    unseen = sum(share for _, share in gaps)
    return _with_moves(fit, moves, unseen) if moves and min(fit.moments[0], fit.moments[2]) > 0 else fit


def _with_moves(fit: Fit, moves: list[tuple[Any, ...]], unseen: float) -> Fit:
    """Each move is the asset's and the hedge's, its share of the steady trading's time, and whether it was watched."""
    (asset, cov, hedge), errors, diagnosis = fit.moments, fit.errors, fit.diagnosis
    assert errors and diagnosis
    ratio, added, sure, jumped = cov / hedge, np.zeros(2), np.zeros(2), np.zeros(2)
    for a, h, share, watched in moves:
        news = is_news(a, asset * share), is_news(h, hedge * share)
        if news[1] and not news[0]:  # no matrix with this slope can hold a jump that the asset did not follow
            jumped[1], a, h = jumped[1] + h * h, a, 0.0
        squares = np.array([(ratio * h) ** 2 + (a - ratio * h) ** 2, h * h])
        added += squares
        sure += squares * [1.0 if watched or is_jump else _ONE_RETURN_LOW for is_jump in news]
        jumped[0] += squares[0] * news[0]
    most = np.maximum(added, sure + unseen * np.array([asset + 2 * errors.asset_se, hedge + 2 * errors.hedge_se]))
    total = asset + added[0], hedge + added[1]
    shares = (
        (diagnosis.asset_jump_share * asset + jumped[0]) / total[0],
        (diagnosis.hedge_jump_share * hedge + jumped[1]) / (total[1] + jumped[1]),
    )
    return fit._replace(
        moments=(total[0], ratio * total[1], total[1]),
        errors=errors._replace(
            bias=(added[0], ratio * added[1], added[1]),
            shifts=(sure[0], most[0], sure[1], most[1]),
            cov_se=math.hypot(errors.cov_se, cov * unseen / 2),
        ),
        diagnosis=diagnosis._replace(asset_jump_share=min(shares[0], 1.0), hedge_jump_share=shares[1]),
    )
