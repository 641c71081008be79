"""A book's volatility, value at risk and hedge, from the updates of the pairs among its members."""

import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

from rtvol.base.times import DAY
from rtvol.config.hours import Hours
from rtvol.config.portfolios import PortfolioSpec
from rtvol.estimators.result import nearest_psd
from rtvol.records.update import Update

_NUMBERS = ["net_value", "gross_value", "vol", "var", "hedge_contracts", "hedged_vol", "hedged_var"]
_WORST_FIRST = ["closed", "stale", "warming_up", "degenerate", "ok"]


class Portfolio:
    def __init__(self, spec: PortfolioSpec) -> None:
        self.positions, self.hedge, self.members = spec.positions, spec.hedge, spec.members
        self.confidence, self.horizon, self._horizon = spec.confidence, spec.horizon, spec.span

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
