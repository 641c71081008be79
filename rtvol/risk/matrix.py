"""Rolling covariance matrices: from one panel of all the names, or from the updates of the pairs among them."""

from collections.abc import Sequence
from itertools import combinations, compress
from typing import Any, NamedTuple

import numpy as np

from rtvol.base import limits
from rtvol.base.errors import listing
from rtvol.base.times import DAY, MINUTE, SECOND, iso
from rtvol.config.settings import Pair, Series, Window
from rtvol.engine.means import StepMeans
from rtvol.engine.schedule import Scheduler
from rtvol.engine.status import either, is_nearly_empty
from rtvol.estimators.catalog import AUTO, Method
from rtvol.estimators.matrix.compose import LEAST_WIDTH, Relations, covariance, relations_within
from rtvol.estimators.matrix.panel import step_for
from rtvol.estimators.result import nearest_psd
from rtvol.forecast.correlations import OWN_SHARE, REACH, expected_relations
from rtvol.records.table import UpdateTable

Words = dict[tuple[int, ...], tuple[str, str | None, str | None]]
WORST_FIRST = ["closed", "stale", "warming_up", "degenerate", "ok"]
_MOST_SAID = 3  # of the members' own cautions
MUCH = 0.25  # of a variance: jumps that hold more shrink a slope on that name by more than its usual error


class Moments(NamedTuple):
    """An annual covariance matrix, in which a name with too little data has a row of NaN.

    Attributes:
        years: what its updates' variances cover.
        returns: the most that any name's variance rests on.
        spreads: the low and high ends of each volatility's interval, over that volatility.
        n: the number of returns behind the correlations, where the intervals do not already allow for it.
        words: the status, reason and caution of each series behind it that is not simply `ok`, by its names' places.
        jumps: the part of each variance that is from lone jumps, where that is known.
    """

    cov: np.ndarray
    prices: np.ndarray
    years: float
    returns: float
    spreads: np.ndarray
    n: float
    nearly_empty: bool
    words: Words
    jumps: np.ndarray | float = 0.0

    @property
    def known(self) -> np.ndarray:
        return np.diag(self.cov) >= 0

    def summary(self, among: np.ndarray) -> tuple[str, str | None, str | None]:
        """The worst status among these names, its reasons, and their cautions."""
        said = [words for places, words in self.words.items() if among[list(places)].all()]
        status = min((words[0] for words in said), key=WORST_FIRST.index, default="ok")
        reasons = dict.fromkeys(part for words in said if words[0] == status for part in (words[1] or "").split("; "))
        return (
            status,
            either(*list(reasons)[:10]),
            either(*list(dict.fromkeys(w[2] for w in said if w[2]))[:_MOST_SAID]),
        )


def _sides(numbers: np.ndarray, side: str) -> np.ndarray:
    """Each row's annual variance, price, and the ends of its interval over its volatility."""
    vol = numbers[f"{side}_vol"]
    ends = [numbers[f"{side}_vol_{end}"] / np.where(vol > 0, vol, np.nan) for end in ("lo", "hi")]
    return np.column_stack([vol**2, numbers[f"{side}_price"], *ends])


def _extent(numbers: np.ndarray, window: Window, year: int) -> tuple[float, bool]:
    span = round(np.nan_to_num(numbers["span_s"]).max(initial=0) * SECOND)
    return span / year, not window.horizon and is_nearly_empty(span, window.span or DAY)


class PairMatrix:
    """For one or two names, and for estimators other than `auto`. A name's variance is its mean over its pairs."""

    def __init__(self, scheduler: Scheduler, names: Sequence[str], window: Window, method: Method) -> None:
        asked, self._window, self._year = set(scheduler.settings.pairs), window, scheduler.settings.hours.year
        pairs: list[Pair] = [(b, a) if (b, a) in asked else (a, b) for a, b in combinations(names, 2)]
        self._own = scheduler.estimates.add(Series(name, None, window, method) for name in names)
        self._rows = scheduler.estimates.add(Series(*pair, window, method) for pair in pairs)
        places = {name: place for place, name in enumerate(names)}
        self._legs = np.array([[places[str(leg)] for leg in pair] for pair in pairs], np.int64).reshape(-1, 2)

    def at(self, table: UpdateTable) -> Moments:
        numbers, own = table.numbers[self._rows], table.numbers[self._own]
        ready = (numbers["asset_vol"] >= 0) & (numbers["hedge_vol"] >= 0)
        legs, numbers, sides = self._legs[ready], numbers[ready], _sides(own, "asset")
        totals, counts = np.zeros_like(sides), np.bincount(legs.ravel(), minlength=len(own))
        for column, side in enumerate(("asset", "hedge")):
            np.add.at(totals, legs[:, column], _sides(numbers, side))
        if counts.any():
            sides[:, 0], sides[counts > 0] = np.nan, totals[counts > 0] / counts[counts > 0, None]
        else:  # with no pair yet, only the name with most returns is known
            sides[np.arange(len(own)) != own["n"].argmax(), 0] = np.nan
        corr, vols = np.eye(len(own)), np.sqrt(sides[:, 0])
        # A flat leg has no correlation, and no variance for one to act on.
        corr[legs[:, 0], legs[:, 1]] = corr[legs[:, 1], legs[:, 0]] = np.nan_to_num(numbers["corr"])
        words: Words = {
            (place,): table.words[row] for place, row in enumerate(self._own.tolist()) if row in table.words
        }
        paired = zip(map(tuple, self._legs.tolist()), self._rows.tolist(), strict=True) if table.words else ()
        words |= {places: table.words[row] for places, row in paired if row in table.words}
        years, nearly_empty = _extent(own, self._window, self._year)
        cov = nearest_psd(corr) * np.outer(vols, vols)
        return Moments(cov, own["asset_price"], years, own["n"].max(), sides[:, 2:], np.inf, nearly_empty, words)


class Panels:
    """The step means that a run's matrices share."""

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler, self._by_step = scheduler, dict[int, StepMeans]()

    def means(self, step: int, reach: int) -> StepMeans:
        if step not in self._by_step:
            self._by_step[step] = means = StepMeans(self.scheduler.prices, step)
            self.scheduler.on_prices.append(means.learn)
            self.scheduler.on_rewind.append(means.rewind)
        self._by_step[step].reach = max(self._by_step[step].reach, reach)
        return self._by_step[step]

    def save(self) -> list[Any]:
        return [[step, means.save()] for step, means in self._by_step.items()]

    def load(self, saved: list[Any]) -> None:
        for step, means in saved:
            if step in self._by_step:
                self._by_step[step].load(means)


class Matrix:
    """The correlations move on once a step, or when late ticks come, and the variances with each update."""

    def __init__(self, panels: Panels, window: Window) -> None:
        self._scheduler, self._settings, self.window = panels.scheduler, panels.scheduler.settings, window
        step = MINUTE if window.horizon else step_for(window.span or self._settings.hours.day)
        self._means = panels.means(step, REACH if window.horizon else window.span or 2 * DAY)
        self.names: Sequence[str] = ()
        self._beyond: Sequence[str] = ()
        self._rows = self._places = np.zeros(0, np.int64)
        self._relations: Relations | None = None
        self._related_at = 0, 0  # the end of the last step, and the means' revision

    def prepare(self, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """Start to keep what these names need. Returns their rows in a table, and their places among the means."""
        rows = self._scheduler.estimates.add(Series(name, None, self.window, AUTO) for name in names)
        return rows, self._means.add(names)

    def cover(self, names: Sequence[str]) -> "Matrix":
        self.names, self._beyond = names[: limits.MATRIX_SYMBOLS], names[limits.MATRIX_SYMBOLS :]
        (self._rows, self._places), self._related_at = self.prepare(self.names), (0, 0)
        return self

    def _related(self, time: int, final: bool) -> Relations | None:
        end = time // self._means.step * self._means.step
        if (end, self._means.revision) != self._related_at and (final or not self._related_at[0]):
            means, self._related_at = self._means.of(self._places), (end, self._means.revision)
            if self.window.horizon:
                self._relations = expected_relations(means, end)
            else:
                start = self._settings.window_start(self.window, end)
                self._relations = relations_within(means, start, end, LEAST_WIDTH / means.step)
        return self._relations

    def at(self, table: UpdateTable) -> Moments:
        numbers, found = (
            table.numbers[self._rows],
            self._related(min(table.time, self._scheduler.published), table.final),
        )
        sides, (years, nearly_empty) = (
            _sides(numbers, "asset"),
            _extent(numbers, self.window, self._settings.hours.year),
        )
        words: Words = {
            (place,): table.words[row] for place, row in enumerate(self._rows.tolist()) if row in table.words
        }
        if found is None:
            cov, jumps = np.full((len(numbers),) * 2, np.nan), np.zeros(len(numbers))
            words[()] = "warming_up", "too few returns for correlations", None
        else:
            rule = (False, OWN_SHARE) if self.window.horizon else (True, 1.0)
            cov, jumps = covariance(found, sides[:, 0], *rule)
            if doubt := matrix_doubts(self.names, found.weak & (sides[:, 0] > 0), jumps > MUCH * sides[:, 0]):
                words[()] = "ok", None, doubt
        returns, n = numbers["n"].max(initial=0), found.n if found else 0
        return Moments(cov, numbers["asset_price"], years, returns, sides[:, 2:], n, nearly_empty, words, jumps)

    def record(self, table: UpdateTable) -> dict[str, Any]:
        """Names with no variance yet are left out, which keeps the matrix positive definite."""
        found = self.at(table)
        kept = np.diag(found.cov) > 0
        status, reason, caution = found.summary(kept if kept.any() else ~kept)
        stale = [places[0] for places, words in found.words.items() if words[0] == "stale" and kept[places[0]]]
        if status == "stale" and kept.any() and 2 * len(stale) <= kept.sum():  # a slow name changes only its own row
            status, reason, caution = (
                "ok",
                None,
                either(f"stale: {listing((self.names[at] for at in stale), 10)}", caution),
            )
        if status == "ok" and not kept.any():
            status, reason = "warming_up", "no symbol has enough ticks yet"
        if kept.any() and not kept.all():
            missing = listing(compress(self.names, ~kept), 10)
            caution = either(f"left out, with too little data: {missing}", caution)
        if self._beyond:
            caution = either(f"left out, past the limit of {len(self.names):,}: {listing(self._beyond, 10)}", caution)
        row = {
            "schema": 1,
            "kind": "matrix",
            "time": iso(table.time),
            "final": table.final,
            "window": self.window.label,
        }
        row |= {"status": status, "reason": reason, "symbols": list(compress(self.names, kept))}
        cov = found.cov[np.ix_(kept, kept)] * found.years
        return row | {"cov": ((cov + cov.T) / 2).tolist(), "valid_until": table.valid_until, "caution": caution}


def matrix_doubts(names: Sequence[str], weak: np.ndarray, jumped: np.ndarray) -> str | None:
    rough, alone = (listing(compress(names, which), 10) if which.any() else None for which in (weak, jumped))
    return either(
        rough and f"the correlations of {rough} are rough: they trade seldom, or in only part of the window",
        alone and f"much of the variance of {alone} is from lone jumps, which lower the correlations",
    )
