"""A book's volatility, hedges and shares of risk from its window, and its value at risk from the forecast."""

import math
from typing import Any, NamedTuple

import numpy as np

from rtvol.base.errors import listing
from rtvol.base.threads import in_parts
from rtvol.base.times import iso
from rtvol.config.portfolios import NUMBERS, PortfolioSpec
from rtvol.config.settings import Window
from rtvol.engine.status import either
from rtvol.estimators.catalog import AUTO, Method
from rtvol.estimators.intervals import normal_quantile
from rtvol.forecast.horizon import plan
from rtvol.forecast.tails import tail_factors
from rtvol.records.table import UpdateTable
from rtvol.risk.breaches import Breaches
from rtvol.risk.matrix import Matrix, Moments, PairMatrix, Panels

_WORTH_A_THREAD = 64  # members
_YOUNG = 30  # returns: a forecast's correlations that rest on fewer give way to the window's


class _Risk(NamedTuple):
    """`cov` is zero for names with too little data. Each of those is taken to be as volatile as the wildest of the
    rest, and to move wholly against the book: that adds `added` to the book's volatility."""

    cov: np.ndarray
    added: np.ndarray

    @classmethod
    def of(cls, found: Moments, exposures: np.ndarray) -> "_Risk":
        cov = np.nan_to_num(found.cov)
        return cls(cov, np.abs(exposures) * ~found.known * math.sqrt(np.diag(cov).max()))

    def vol(self, exposures: np.ndarray) -> float:
        return math.sqrt(max(exposures @ self.cov @ exposures, 0.0)) + float(self.added.sum())


class Portfolio:
    def __init__(self, spec: PortfolioSpec, panels: Panels) -> None:
        self.spec, self._settings, self._panels = spec, panels.scheduler.settings, panels
        self._names = spec.members
        self._window = self._source(spec.window, AUTO if spec.window.horizon else spec.method)
        self._ahead = self._window if spec.window == spec.ahead else self._source(spec.ahead, AUTO)
        self._sizes = np.array([self._settings.multiplier(name) for name in self._names])
        self._units = np.array([spec.positions.get(name, 0.0) for name in self._names])
        self._hedges = [self._names.index(name) for name in spec.hedges]
        self.breaches = Breaches([*spec.positions.items(), *self._sizes.tolist(), spec.horizon, spec.confidence])
        self._rolls = [instant for instant, name in self._settings.rolls if name in spec.positions]

    def _source(self, window: Window, method: Method) -> Matrix | PairMatrix:
        if len(self._names) > 2 and method.name == "auto":
            return Matrix(self._panels, window).cover(self._names)
        return PairMatrix(self._panels.scheduler, self._names, window, method)

    def _moments(self, table: UpdateTable) -> tuple[Moments, Moments]:
        """The window's and the forecast's. A large book's are worked out side by side."""
        sources, found = list(dict.fromkeys([self._window, self._ahead])), dict[int, Moments]()

        def work(begin: int, end: int) -> int:
            found.update((place, sources[place].at(table)) for place in range(begin, end))
            return end - begin

        in_parts(work, len(sources), 1 if len(self._names) >= _WORTH_A_THREAD else len(sources))
        return found[0], found[len(sources) - 1]

    def risk(self, table: UpdateTable) -> dict[str, Any]:
        spec, (now, ahead), doubt = self.spec, self._moments(table), None
        emptied = now.nearly_empty and ahead.returns > 2 * now.returns and ahead.n >= _YOUNG
        if ahead.known.sum() + emptied > now.known.sum():
            now, doubt = ahead, "the window holds too little, so the volatility and the hedge are the forecast's"
        elif now.known.sum() > ahead.known.sum() or ahead.n < min(_YOUNG, now.n):
            ahead = _borrowed(ahead, now)
        priced = now.prices == now.prices
        prices = np.where(priced, now.prices, np.abs(now.prices[priced]).max(initial=0))
        values = self._units * self._sizes * prices
        per_unit = self._sizes * (1.0 if self._settings.differences else prices)
        exposures, known = self._units * per_unit, now.known & priced
        enough = known.any() and np.abs(exposures[known]).sum() >= np.abs(exposures).sum() / 2
        status, reason, caution = now.summary(known if enough else np.ones_like(known))
        row: dict[str, Any] = {"schema": 1, "kind": "portfolio", "time": iso(table.time), "final": table.final}
        row |= {"window": spec.window.label, "estimator": spec.method.label, "status": status, "reason": reason}
        row |= {"confidence": spec.confidence, "horizon": spec.horizon, "hedge": spec.hedge}
        row |= dict.fromkeys(NUMBERS[:7]) | {"valid_until": table.valid_until, "name": spec.name}
        row |= dict.fromkeys([*NUMBERS[7:], "hedges", "risk_shares", "caution"])
        if enough:
            row |= {"net_value": float(values[priced].sum()), "gross_value": float(np.abs(values[priced]).sum())}
            row |= self._figures(now, ahead, exposures, per_unit)
            row["caution"] = either(self._stand_ins(known, priced), doubt, caution, ahead.summary(known)[2])
        elif status == "ok":
            row["status"], row["reason"] = "warming_up", "most of the book has too little data"
        if table.final and status == "ok" and enough and priced[self._units != 0].all():
            self._score(table.time, row["net_value"], row["var"])
        return row | {"breaches": self.breaches.breaches, "scored": self.breaches.scored}

    def _figures(self, now: Moments, ahead: Moments, exposures: np.ndarray, per_unit: np.ndarray) -> dict[str, Any]:
        risk, coming = _Risk.of(now, exposures), _Risk.of(ahead, exposures)
        to_var, to_es = (factor * math.sqrt(ahead.years) for factor in tail_factors(self.spec.confidence))
        vol, parts = risk.vol(exposures), exposures * (risk.cov @ exposures)
        shares = (parts / max(math.sqrt(max(parts.sum(), 0.0)), 1e-300) + risk.added) / max(vol, 1e-300)
        found: dict[str, Any] = {"vol": vol, "var": coming.vol(exposures) * to_var, "es": coming.vol(exposures) * to_es}
        found["risk_shares"] = dict(zip(self.spec.positions, shares.tolist(), strict=False))
        found["vol_lo"], found["vol_hi"] = self._interval(now, exposures, vol, float(risk.added.sum()))
        if usable := [at for at in self._hedges if risk.cov[at, at] > 0 and per_unit[at]]:
            steady = risk.cov.copy()  # a hedge that jumped alone is no worse a hedge
            steady[np.diag_indices(len(steady))] -= now.jumps
            exact, whole = _hedge(steady, exposures, per_unit, usable)
            found["hedges"] = {self._names[at]: float(exact[at]) for at in self._hedges}
            contracts = {self._names[at]: int(whole[at]) for at in self._hedges}
            found["hedge_contracts"] = contracts[self.spec.hedge] if isinstance(self.spec.hedge, str) else contracts
            hedged = exposures + whole * per_unit
            found["hedged_vol"], later = risk.vol(hedged), _Risk.of(ahead, hedged).vol(hedged)
            found["hedged_var"], found["hedged_es"] = later * to_var, later * to_es
        return found

    def _interval(self, now: Moments, exposures: np.ndarray, vol: float, guessed: float) -> tuple[float | None, ...]:
        """As wide as its members' are on average, and no narrower than the correlations' returns allow."""
        weights = np.nan_to_num(np.abs(exposures) * np.sqrt(np.diag(now.cov))) * np.isfinite(now.spreads).all(axis=1)
        if not weights.any():
            return None, None
        low, high = weights @ np.nan_to_num(now.spreads) / weights.sum()
        chance = math.exp(normal_quantile(self._settings.confidence) / math.sqrt(2 * max(now.n, 1)))
        return max(vol - 2 * guessed, 0.0) * min(float(low), 1 / chance), vol * max(float(high), chance)

    def _stand_ins(self, known: np.ndarray, priced: np.ndarray) -> str | None:
        def named(which: np.ndarray) -> str:
            return listing((self._names[at] for at in np.flatnonzero(which)), 10)

        held, found = self._units != 0, []
        if (~known & held).any():
            found.append(f"too little data on {named(~known & held)}: a cautious stand-in is used")
        if (~priced & held).any():
            found.append(f"no price for {named(~priced & held)}: it is left out of the values, and its risk is a guess")
        if (~known & ~held).any():
            found.append(f"too little data to hedge with {named(~known & ~held)}")
        return either(*found)

    def _score(self, time: int, value: float, var: float) -> None:
        assert self.spec.ahead.horizon
        end = plan(self._settings.hours, time, self.spec.ahead.horizon).end
        self.breaches.settle(time, value, self._settings.every)
        if not any(time < instant <= end + self._settings.every for instant in self._rolls):
            self.breaches.expect(time, end, value, var)


def _borrowed(ahead: Moments, now: Moments) -> Moments:
    """The window's correlations, with the forecast's variances where it has them."""
    mine, theirs = np.sqrt(np.diag(ahead.cov)), np.sqrt(np.diag(now.cov))
    both = (mine > 0) & (theirs > 0)
    # One factor for all, as a hedge's residual would be swamped by errors in the members' ratios.
    return ahead._replace(cov=now.cov * (np.median(mine[both] / theirs[both]) ** 2 if both.any() else 1.0))


def _hedge(cov: np.ndarray, exposures: np.ndarray, per_unit: np.ndarray, hedges: list[int]) -> tuple[np.ndarray, ...]:
    """The units of least variance, unrounded and whole. The coarsest is rounded first, and the rest make up for it."""
    exact, whole = np.zeros(len(cov)), np.zeros(len(cov))
    left = sorted(hedges, key=lambda at: -cov[at, at] * per_unit[at] ** 2)
    while left:
        held = exposures + whole * per_unit
        units = -np.linalg.lstsq(cov[np.ix_(left, left)], cov[left] @ held)[0] / per_unit[left]
        if len(left) == len(hedges):
            exact[left] = units
        whole[left.pop(0)] = round(units[0])
    return exact, whole
