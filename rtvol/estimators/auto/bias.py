"""Stage 2: each candidate's bias, which is how far it lies from the wider ones beyond what chance explains."""

import math

import numpy as np

from rtvol.base.jit import stage

# A gap between two candidates counts as bias once its square passes this many times its variance.
_EVIDENCE = 5.0  # 2.2 standard deviations: many gaps are tried, so each must be a rare one
_EVIDENCE_PER_RUNG = 1.5  # more for rungs further apart, whose false alarms cost more
_CHEAP_EVIDENCE, _CHEAP = 2.5, 2  # less up to this candidate, where a false alarm costs little
_CONTINUED_EVIDENCE, _NEAR = 3.0, 4  # less within this many rungs, for a drift that narrower ones have shown
_DRIFT_KEPT = 0.9  # how much of that drift's direction carries from one rung to the next
_FADE_SEEN_PAST = 2  # rungs: a nearer gap is too short to show how fast bias fades
# Squared bias from one rung to the next: a fixed lag fades as M⁻², a slowly adjusting price as M^(−1/2).
_FASTEST_FADE, _SLOWEST_FADE = 0.3, 0.7

_STEP = 2  # rungs, which doubles the bandwidth
_CHANCE = 1.3  # times its variance that such a step may move the final estimate before it counts as bias


@stage
def squared_biases(values: np.ndarray, gap_variances: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Bias does not end where it stops being visible, so it is carried on at the rate it was last seen to fade."""
    biases, drifts, fade, drift = np.zeros(len(values)), np.zeros(len(values)), _FASTEST_FADE, 0.0
    for k in range(len(values)):
        sure, seen, strongest = 0.0, fade, drift * _DRIFT_KEPT
        for j in range(k + 1, len(values)):
            gap = values[j] - values[k]
            if gap * gap <= _CHEAP_EVIDENCE * gap_variances[k, j]:
                continue
            evidence = _CHEAP_EVIDENCE if j <= _CHEAP else _EVIDENCE + _EVIDENCE_PER_RUNG * (j - k)
            if j - k <= _NEAR and gap * drift > 0:
                evidence *= (_CONTINUED_EVIDENCE / evidence) ** abs(drift)
            chance = evidence * gap_variances[k, j] / (gap * gap)
            if chance < 1:
                strength = present[j] * (1 - chance * chance)
                biases[k] = max(biases[k], strength * gap * gap)
                if j > _CHEAP and strength > abs(strongest):
                    strongest = math.copysign(strength, gap)
                if j > k + _FADE_SEEN_PAST:
                    left = (values[j] - values[k + 1]) / gap
                    sure += strength
                    seen += strength * (left * left - seen) / max(sure, 1.0)
        if k:
            biases[k] = max(biases[k], biases[k - 1] * fade)
        fade, drift = min(max(seen, _FASTEST_FADE), _SLOWEST_FADE), strongest
        drifts[k] = abs(drift)
    for k in range(len(values) - 2, -1, -1):  # a drift that resumes further out was there all along
        biases[k] = max(biases[k], drifts[k] * biases[k + 1])
    return biases


@stage
def step_wider(weights: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The change in `weights` when each moves to twice its bandwidth, as far as there are rungs."""
    change = np.zeros(len(weights))
    for _ in range(_STEP):
        for k in range(len(weights) - 2, -1, -1):
            share = (weights[k] + change[k]) * present[k + 1]
            change[k] -= share
            change[k + 1] += share
    return change


@stage
def bias_left(weighted: float, moved: float, its_variance: float) -> float:
    """The squared bias of a weighted mean: its candidates', or what `step_wider` moves it by beyond chance."""
    return max(weighted, moved * moved - _CHANCE * its_variance)
