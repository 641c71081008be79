"""A book's volatility, value at risk and hedge, from the updates of the pairs among its members."""

import math
from collections.abc import Mapping
from itertools import combinations
from statistics import NormalDist
from typing import Any

import numpy as np

from rtvol.engine.hours import Hours
from rtvol.engine.settings import Pair
from rtvol.errors import RtvolError, unknown
from rtvol.estimators.prices import between
from rtvol.estimators.result import nearest_psd
from rtvol.times import DAY, duration
from rtvol.update import Update

_KEYS = ["positions", "hedge", "confidence", "horizon", "window", "estimator"]
_NUMBERS = ["net_value", "gross_value", "vol", "var", "hedge_contracts", "hedged_vol", "hedged_var"]
_WORST_FIRST = ["closed", "stale", "warming_up", "degenerate", "ok"]
MOST_MEMBERS = 200


class Portfolio:
    def __init__(self, table: Any) -> None:
        positions = table.get("positions") if isinstance(table, Mapping) else None
        if not isinstance(positions, Mapping) or not positions:
            raise RtvolError("[portfolio] needs positions, such as positions = { AAA = 1000, BBB = -500 }")
        for key in table.keys() - set(_KEYS):
            raise unknown("key in [portfolio]", key, _KEYS)
        self.positions = {
            name: between(size, f"the position in {name}", -1e18, 1e18) for name, size in positions.items()
        }
        self.hedge: str | None = table.get("hedge")
        self.members = list(dict.fromkeys([*self.positions, *([str(self.hedge)] if self.hedge else [])]))
        if len(self.members) > MOST_MEMBERS:
            raise RtvolError(f"[portfolio] has {len(self.members)} members, over the limit of {MOST_MEMBERS}")
        self.confidence = between(table.get("confidence", 0.99), "the portfolio's confidence", 0.5, 1)
        self.horizon = table.get("horizon", "1d")
        self._horizon = duration(self.horizon, "the portfolio's horizon")
        self.window, self.estimator = table.get("window"), table.get("estimator")

    def pairs(self, have: list[Pair]) -> list[Pair]:
        """The pairs that it is built from; those already asked for serve either way round."""
        known = set(have)
        needed: list[Pair] = [(b, a) if (b, a) in known else (a, b) for a, b in combinations(self.members, 2)]
        return needed or [(self.members[0], None)]

    def risk(self, updates: list[Update], multipliers: Mapping[str, float], hours: Hours) -> dict[str, Any]:
        worst = min(updates, key=lambda update: _WORST_FIRST.index(update.status))
        reasons = dict.fromkeys(
            part for u in updates if u.status == worst.status for part in (u.reason or "").split("; ")
        )
        row: dict[str, Any] = {"schema": 1, "kind": "portfolio", "time": worst.time, "final": worst.final}
        row |= {"window": worst.window, "estimator": worst.estimator, "status": worst.status}
        row |= {"reason": "; ".join(list(reasons)[:10]) or None, "confidence": self.confidence}
        row |= {
            "horizon": str(self.horizon),
            "hedge": self.hedge,
            **dict.fromkeys(_NUMBERS),
            "valid_until": worst.valid_until,
        }
        if (found := self._matrix(updates)) is None:
            return row
        cov, prices = found
        unit_values = prices * [multipliers.get(name, 1.0) for name in self.members]
        values = unit_values * [self.positions.get(name, 0.0) for name in self.members]
        # A horizon in days counts trading days.
        years = (self._horizon / DAY * hours.day if self._horizon >= DAY else self._horizon) / hours.year
        to_var = NormalDist().inv_cdf(self.confidence) * math.sqrt(years)
        vol = math.sqrt(max(values @ cov @ values, 0.0))
        row |= {
            "net_value": float(values.sum()),
            "gross_value": float(np.abs(values).sum()),
            "vol": vol,
            "var": vol * to_var,
        }
        if self.hedge and cov[at := self.members.index(self.hedge), at] > 0:
            row["hedge_contracts"] = round(-(cov[at] @ values) / cov[at, at] / unit_values[at])
            values[at] += row["hedge_contracts"] * unit_values[at]
            row["hedged_vol"] = math.sqrt(max(values @ cov @ values, 0.0))
            row["hedged_var"] = row["hedged_vol"] * to_var
        return row

    def _matrix(self, updates: list[Update]) -> tuple[np.ndarray, np.ndarray] | None:
        """The annual covariance matrix and the prices. A member's variance is its mean over its pairs."""
        places, p = {name: place for place, name in enumerate(self.members)}, len(self.members)
        corr, variances, counts, prices = np.eye(p), np.zeros(p), np.zeros(p), np.zeros(p)
        for u in updates:
            legs = [(u.asset, u.asset_vol, u.asset_price), (u.hedge, u.hedge_vol, u.hedge_price)]
            for name, vol, price in legs[: 2 if u.hedge else 1]:
                if name is None or vol is None or price is None:
                    return None
                variances[places[name]] += vol**2
                counts[places[name]] += 1
                prices[places[name]] = price
            if u.hedge:  # a flat leg has no correlation, and no variance for one to act on
                corr[places[u.asset], places[u.hedge]] = corr[places[u.hedge], places[u.asset]] = u.corr or 0.0
        vols = np.sqrt(variances / counts)
        return nearest_psd(corr) * np.outer(vols, vols), prices
