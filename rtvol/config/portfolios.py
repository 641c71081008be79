"""Portfolios as written in the config, checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from rtvol.base.errors import RtvolError, unknown
from rtvol.base.times import duration
from rtvol.config.settings import Pair, Settings
from rtvol.estimators.prices import between

_KEYS = ["positions", "hedge", "confidence", "horizon", "window", "estimator"]
MOST_MEMBERS = 200


@dataclass(frozen=True)
class PortfolioSpec:
    positions: Mapping[str, float]
    hedge: str | None
    confidence: float
    horizon: str
    span: int
    window: str
    estimator: str

    @property
    def members(self) -> list[str]:
        return list(dict.fromkeys([*self.positions, *([str(self.hedge)] if self.hedge else [])]))

    def pairs(self, have: tuple[Pair, ...]) -> list[Pair]:
        """The pairs among the members; those already asked for serve either way round."""
        known = set(have)
        needed: list[Pair] = [(b, a) if (b, a) in known else (a, b) for a, b in combinations(self.members, 2)]
        return needed or [(self.members[0], None)]


def _one_of(wanted: str | None, labels: list[str], what: str) -> str:
    if wanted is not None and wanted not in labels:
        raise unknown(f"{what} in [portfolio]", wanted, labels)
    return wanted or labels[0]


def portfolio_of(table: Any, settings: Settings) -> PortfolioSpec:
    positions = table.get("positions") if isinstance(table, Mapping) else None
    if not isinstance(positions, Mapping) or not positions:
        raise RtvolError("[portfolio] needs positions, such as positions = { AAA = 1000, BBB = -500 }")
    for key in table.keys() - set(_KEYS):
        raise unknown("key in [portfolio]", key, _KEYS)
    spec = PortfolioSpec(
        {name: between(size, f"the position in {name}", -1e18, 1e18) for name, size in positions.items()},
        table.get("hedge"),
        between(table.get("confidence", 0.99), "the portfolio's confidence", 0.5, 1),
        str(table.get("horizon", "1d")),
        duration(table.get("horizon", "1d"), "the portfolio's horizon"),
        _one_of(table.get("window"), [window.label for window in settings.windows], "window"),
        _one_of(table.get("estimator"), [method.label for method in settings.methods], "estimator"),
    )
    if len(spec.members) > MOST_MEMBERS:
        raise RtvolError(f"[portfolio] has {len(spec.members)} members, over the limit of {MOST_MEMBERS}")
    return spec
