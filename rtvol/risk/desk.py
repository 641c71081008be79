"""The engine with the alerts and the portfolio that follow from it: the same in replay and live."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from rtvol.engine.core import Core
from rtvol.engine.settings import Settings, checked_pairs, pair_options
from rtvol.errors import unknown
from rtvol.risk.alerts import Alerts
from rtvol.risk.portfolio import Portfolio
from rtvol.risk.rules import parse_rules
from rtvol.ticks import Ticks
from rtvol.update import Update


class Output(NamedTuple):
    """All that one due time gives. `plain` holds `rv` updates that were computed only for the dashboard."""

    time: int
    updates: list[Update]
    events: list[dict[str, Any]]
    plain: list[Update]


class Desk:
    def __init__(
        self, options: Mapping[str, Any], alerts: Any = None, portfolio: Any = None, plain: bool = False
    ) -> None:
        """`plain` adds `rv` for the dashboard."""
        self.portfolio = Portfolio(portfolio) if portfolio is not None else None
        asked = checked_pairs(options.get("pairs", ()), options.get("symbols", ()))
        needed = self.portfolio.pairs(asked) if self.portfolio else []
        shown = set(asked or needed)
        wider = pair_options(asked + needed)
        settings = Settings({**options, **wider})
        labels = [method.label for method in settings.methods]
        rules = parse_rules(alerts or [], settings)
        if plain and "rv" not in labels:
            settings = Settings({**options, **wider, "estimators": [*labels, "rv"]})
        self.settings, self.core = settings, Core(settings)
        series = settings.series()
        self._shown = [i for i, one in enumerate(series) if one[:2] in shown and one[3] in labels]
        self._plain = [i for i, one in enumerate(series) if one[:2] in shown and one[3] not in labels]
        self.alerts = Alerts(rules, [series[i] for i in self._shown], settings.hours)
        self._members: list[int] = []
        if self.portfolio:
            window = _one_of(self.portfolio.window, [window.label for window in settings.windows], "window")
            wanted = {(*pair, window, _one_of(self.portfolio.estimator, labels, "estimator")) for pair in needed}
            self._members = [i for i, one in enumerate(series) if one in wanted]

    def feed(self, ticks: Ticks) -> Iterator[Output]:
        return (self.output(self.core.published, due) for due in self.core.feed(ticks))

    def finish(self) -> Iterator[Output]:
        return (self.output(self.core.published, due) for due in self.core.finish())

    def output(self, time: int, due: list[Update]) -> Output:
        updates = due if len(due) == len(self._shown) else [due[i] for i in self._shown]
        events = self.alerts.check(time, updates)
        if self.portfolio:
            members = [due[i] for i in self._members]
            events.append(self.portfolio.risk(members, self.settings.multipliers, self.settings.hours))
        return Output(time, updates, events, [due[i] for i in self._plain])

    def save(self) -> dict[str, Any]:
        return {"core": self.core.save(), "alerts": self.alerts.save()}

    def load(self, saved: dict[str, Any]) -> None:
        self.core.load(saved["core"])
        self.alerts.load(saved["alerts"])


def _one_of(wanted: str | None, labels: list[str], what: str) -> str:
    if wanted is not None and wanted not in labels:
        raise unknown(f"{what} in [portfolio]", wanted, labels)
    return wanted or labels[0]
