"""Stage 3: smooth weights that favour the widest candidates whose risk is near the least."""

import math

import numpy as np

from rtvol.base.jit import stage
from rtvol.estimators.auto.ladder import LOG_BANDWIDTHS

_SHARPNESS = 10  # weight falls as this power of excess risk: sharp enough to choose, soft enough not to lurch
_TILT = 1.5  # among equal risks weight grows as this power of M, as bias too small to see shrinks with M
_HOPELESS = 1e3  # an excess past which the power could overflow, and the weight is nothing anyway
_PREFERENCE = np.exp(_TILT * LOG_BANDWIDTHS)


@stage
def choose(risks: np.ndarray, present: np.ndarray, slack: float, discount: float) -> np.ndarray:
    """A risk within `slack` times the least counts as near it. Risks have been divided by M^`discount`."""
    weights, least, total = np.empty(len(risks)), math.inf, 0.0
    for k in range(len(risks)):
        if present[k] > 0:
            least = min(least, risks[k] / present[k])
    for k in range(len(risks)):
        excess = min(risks[k] / (slack * least), _HOPELESS) if least > 0 else _HOPELESS if risks[k] > 0 else 0.0
        penalty = excess ** (_SHARPNESS / (1 - discount)) if discount else excess**_SHARPNESS
        weights[k] = present[k] * _PREFERENCE[k] / (1 + penalty)
        total += weights[k]
    for k in range(len(risks)):
        weights[k] /= total
    return weights
