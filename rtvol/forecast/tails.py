"""Value at risk and expected shortfall for a return of unit variance with Student's t tails."""

import math
from functools import cache

_DOF = 5  # what returns have left of fat tails once their variance is forecast


@cache
def tail_factors(confidence: float) -> tuple[float, float]:
    """With t = √5·tan θ, the distribution has a closed form, which spares every portfolio the import of scipy."""
    low, high = 0.0, math.pi / 2
    for _ in range(60):
        angle = (low + high) / 2
        below = 0.5 + (angle + math.sin(angle) * math.cos(angle) * (1 + 2 / 3 * math.cos(angle) ** 2)) / math.pi
        low, high = (angle, high) if below < confidence else (low, angle)
    t, unit = math.sqrt(_DOF) * math.tan(angle), math.sqrt((_DOF - 2) / _DOF)
    density = 8 / (3 * math.pi * math.sqrt(_DOF)) * math.cos(angle) ** 6
    return t * unit, unit * density * (_DOF + t * t) / ((_DOF - 1) * (1 - confidence))
