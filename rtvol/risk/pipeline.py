"""The engine with the alerts and the portfolio that follow from it: the same in replay and live."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from rtvol.config.job import Job
from rtvol.engine.schedule import Scheduler
from rtvol.estimators.catalog import parse_method
from rtvol.records.update import Update
from rtvol.risk.alerts import Alerts
from rtvol.risk.portfolio import Portfolio
from rtvol.ticks.batch import Ticks


class Output(NamedTuple):
    """All that one due time gives. `plain` holds `rv` updates that were computed only for the dashboard."""

    time: int
    updates: list[Update]
    events: list[dict[str, Any]]
    plain: list[Update]


class Pipeline:
    def __init__(self, job: Job) -> None:
        job.require_series()
        asked, spec = job.settings, job.portfolios[0] if job.portfolios else None
        self.job, self.portfolio = job, Portfolio(spec) if spec else None
        needed, labels = spec.pairs(asked.pairs) if spec else [], [method.label for method in asked.methods]
        plain = [parse_method("rv")] if job.outputs.http and "rv" not in labels else []
        settings = replace(asked, pairs=tuple(dict.fromkeys([*asked.pairs, *needed])), methods=(*asked.methods, *plain))
        self.settings, self.scheduler = settings, Scheduler(settings)
        series, shown = settings.series(), set(asked.pairs)
        self._shown = [i for i, one in enumerate(series) if one[:2] in shown and one[3] in labels]
        self._plain = [i for i, one in enumerate(series) if one[:2] in shown and one[3] not in labels]
        self.alerts = Alerts(list(job.alerts), [series[i] for i in self._shown], settings.hours)
        wanted = {(*pair, spec.window, spec.estimator) for pair in needed if spec}
        self._members = [i for i, one in enumerate(series) if one in wanted]

    def feed(self, ticks: Ticks) -> Iterator[Output]:
        return (self.output(self.scheduler.published, due) for due in self.scheduler.feed(ticks))

    def finish(self) -> Iterator[Output]:
        return (self.output(self.scheduler.published, due) for due in self.scheduler.finish())

    def output(self, time: int, due: list[Update]) -> Output:
        updates = due if len(due) == len(self._shown) else [due[i] for i in self._shown]
        events = self.alerts.check(time, updates)
        if self.portfolio:
            members = [due[i] for i in self._members]
            events.append(self.portfolio.risk(members, self.settings.multipliers, self.settings.hours))
        return Output(time, updates, events, [due[i] for i in self._plain])

    def save(self) -> dict[str, Any]:
        return {"core": self.scheduler.save(), "alerts": self.alerts.save()}

    def load(self, saved: dict[str, Any]) -> None:
        self.scheduler.load(saved["core"])
        self.alerts.load(saved["alerts"])
