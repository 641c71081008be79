"""The engine with the alerts, portfolios and matrices that follow from it: the same in replay and live."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rtvol.config.job import Job
from rtvol.config.settings import Pair, Series, is_pattern, matches
from rtvol.engine.schedule import Scheduler
from rtvol.estimators.catalog import AUTO, parse_method
from rtvol.records.table import Key, UpdateTable
from rtvol.risk.alerts import Alerts
from rtvol.risk.matrix import Matrix, Panels
from rtvol.risk.portfolio import Portfolio
from rtvol.ticks.batch import Ticks


class Output(NamedTuple):
    """All that one due time gives. `plain` has each update's `rv`, if there is a dashboard to show it."""

    table: UpdateTable
    events: list[dict[str, Any]]
    plain: UpdateTable | None


class Pipeline:
    def __init__(self, job: Job) -> None:
        job.require_series()
        self.job, self.settings = job, replace(job.settings, also=(*job.settings.also, *job.symbols))
        self.scheduler = Scheduler(self.settings)
        self._panels = Panels(self.scheduler)
        self.books = [Portfolio(spec, self._panels) for spec in job.portfolios]
        self._matrices = [Matrix(self._panels, window) for window in self.settings.windows] if job.matrix else []
        self.alerts = Alerts(list(job.alerts), self.settings.hours)
        self.scheduler.on_rewind.append(self.alerts.rewind)
        self._patterns = [name for name in job.matrix if is_pattern(name)]
        self._met: set[str] = set()
        self._joined: list[str] = []  # the symbols that patterns have matched
        self._awaited: list[str] = []  # those of them that have no clean price yet, and so are not shown
        self._shown: list[Key] = []
        self._show()
        for book in self.books:
            members = [Series(name, None, book.spec.ahead, AUTO) for name in book.spec.members]
            self.alerts.watch_legs([one.key for one in members], self.scheduler.estimates.add(members))
            self.alerts.watch_book(book.spec.name, book.spec.window.label, book.spec.method.label)

    def _join(self, names: Iterable[str]) -> None:
        """Series are made before their first tick is taken, and shown from it on, so batching changes nothing."""
        settings, new = self.settings, [name for name in names if name not in self._met]
        self._met.update(new)
        covered = [name for name in new if any(matches(pattern, name) for pattern in self._patterns)]
        if joining := [*dict.fromkeys([*covered, *(name for name in new if settings.pairs_of(name))])]:
            self._rows_of([pair for name in joining for pair in settings.pairs_of(name)])
            for matrix in self._matrices:
                matrix.prepare(covered)
            self._joined += joining
            self._awaited += joining

    def _rows_of(self, pairs: list[Pair]) -> tuple[list[Series], np.ndarray, np.ndarray | None]:
        series, add, rv = self.settings.series(pairs), self.scheduler.estimates.add, parse_method("rv")
        rows, plain = add(series), (one if one.window.horizon else one._replace(method=rv) for one in series)
        return series, rows, add(plain) if self.job.outputs.http else None

    def _show(self) -> None:
        settings, present = self.settings, sorted(set(self._joined) - set(self._awaited))
        pairs = dict.fromkeys([*settings.pairs, *(pair for name in present for pair in settings.pairs_of(name))])
        series, self._rows, self._plain = self._rows_of(list(pairs))
        self._shown = [one.key for one in series]
        self.alerts.watch(self._shown, self._rows)
        names = (
            name
            for asked in self.job.matrix
            for name in (present if is_pattern(asked) else [asked])
            if matches(asked, name)
        )
        covered = list(dict.fromkeys(names))
        for matrix in self._matrices:
            matrix.cover(covered)

    def tables(self, ticks: Ticks) -> Iterator[UpdateTable]:
        """Of every series, shown or not. `output` makes one into what is published."""
        if self.settings.patterns or self._patterns:
            self._join(self.scheduler.prices.unmet(ticks.names))
        return self.scheduler.feed(ticks)

    def feed(self, ticks: Ticks) -> Iterator[Output]:
        return map(self.output, self.tables(ticks))

    def finish(self) -> Iterator[Output]:
        return map(self.output, self.scheduler.finish())

    def run(self, batches: Iterable[Ticks]) -> Iterator[Output]:
        for ticks in batches:
            yield from self.feed(ticks)
        yield from self.finish()

    def output(self, table: UpdateTable) -> Output:
        if self._awaited:
            prices = self.scheduler.prices
            priced = (prices.legs["ts"][[prices.codes[name] for name in self._awaited]] > 0).tolist()
            if any(priced):
                self._awaited = [name for name, has_price in zip(self._awaited, priced, strict=True) if not has_price]
                self._show()
        books = [book.risk(table) for book in self.books]
        events = [*self.alerts.check(table, books), *(one.record(table) for one in self._matrices), *books]
        plain = None if self._plain is None else table.take(self._plain, self._shown)
        return Output(table.take(self._rows, self._shown), events, plain)

    def save(self) -> dict[str, Any]:
        saved = {"core": self.scheduler.save(), "alerts": self.alerts.save(), "panels": self._panels.save()}
        return saved | {
            "joined": list(self._joined),
            "books": [[one.spec.name, one.breaches.save()] for one in self.books],
        }

    def load(self, saved: dict[str, Any]) -> None:
        """What was saved carries on warm, and the rest starts empty."""
        self._join(saved.get("joined", ()))
        self.scheduler.load(saved["core"])
        self._panels.load(saved.get("panels", []))
        self.alerts.load(saved["alerts"])
        counts = dict(saved.get("books", ()))
        for book in self.books:
            if book.spec.name in counts:
                book.breaches.load(counts[book.spec.name])
