"""The latest updates and status in Prometheus' text format. A value that is null has no sample."""

import re
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from rtvol.records.update import SERIES

_BANDED = {
    "asset_vol": "annual volatility",
    "hedge_vol": "annual volatility",
    "corr": "correlation",
    "hedge_ratio": "cov / hedge_var",
}
_FIELDS = {
    **{name: (name, text) for name, text in _BANDED.items()},
    **{
        f"{name}_{end}": (f"{name}_{end}", f"an end of the interval for {name}")
        for name in _BANDED
        for end in ("lo", "hi")
    },
    "hedge_units": ("hedge_units", "hedge units to sell for each asset unit"),
    "returns": ("n", "returns in the window"),
    "asset_age_seconds": ("asset_age_s", "since the asset's last tick"),
    "hedge_age_seconds": ("hedge_age_s", "since the hedge's last tick"),
    "asset_lag_seconds": ("lag_s", "how far the asset's prices follow the hedge's"),
    "jump": ("jump", "1 if the window holds a jump"),
}
_STATUSES = ["ok", "warming_up", "stale", "degenerate", "closed"]
_PORTFOLIO = ["vol", "var", "hedge_contracts", "hedged_vol", "hedged_var", "es", "breaches", "scored"]
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")  # the format has an escape only for the line feed

Samples = Iterable[tuple[list[str], Any]]


def _family(name: str, text: str, labels: list[str], samples: Samples) -> Metric:
    family = (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(
        f"rtvol_{name}", text, labels=labels
    )
    for values, value in samples:
        if isinstance(value, int | float):
            family.add_metric([_CONTROL.sub(lambda found: repr(found[0])[1:-1], one) for one in values], float(value))
    return family


class _Scrape:
    def __init__(self, snapshot: dict[str, Any]) -> None:
        self._snapshot = snapshot

    def collect(self) -> Iterator[Metric]:
        rows = [([row[key] or "" for key in SERIES], row) for row in self._snapshot["updates"]]
        for name, (field, text) in _FIELDS.items():
            yield _family(name, text, SERIES, ((labels, row[field]) for labels, row in rows))
        states = (([*labels, status], row["status"] == status) for labels, row in rows for status in _STATUSES)
        yield _family("status", "1 for the series' status", [*SERIES, "status"], states)
        yield _family(
            "caution", "1 if the update has a caution", SERIES, ((labels, bool(row["caution"])) for labels, row in rows)
        )
        times: Samples = [([], datetime.fromisoformat(row["time"]).timestamp()) for _, row in rows[:1]]
        yield _family("update_time_seconds", "the latest update's time", [], times)
        yield _family(
            "alerts_firing", "alerts that have fired and not cleared", [], [([], len(self._snapshot["firing"]))]
        )
        books = self._snapshot["portfolios"]
        for name in _PORTFOLIO if books else ():
            family = _family(
                f"portfolio_{name}",
                f"the portfolio's {name}",
                ["portfolio"],
                (([book["name"] or ""], book[name]) for book in books),
            )
            for sample in family.samples:  # the one with no name has no label
                if not sample.labels["portfolio"]:
                    sample.labels.clear()
            yield family
        yield from self._service(self._snapshot["status"])

    def _service(self, status: dict[str, Any]) -> Iterator[Metric]:
        counts = status.get("counts", {})
        for name in ("read", "used"):
            yield _family(f"ticks_{name}_total", f"ticks {name}", [], [([], counts.get(name, 0))])
        dropped = {"late": 0, **counts.get("dropped", {})}
        yield _family("ticks_dropped_total", "ticks dropped", ["reason"], (([why], n) for why, n in dropped.items()))
        yield _family("backlog_ticks", "ticks waiting for the engine", [], [([], status.get("backlog", 0))])
        yield _family(
            "lag_seconds", "from the last batch's arrival until it was used", [], [([], status.get("lag_s") or 0)]
        )
        problems = status.get("problems", [])
        yield _family("problems", "how many problems the status lists", [], [([], len(problems))])
        yield _family("problem", "1 for each problem", ["problem"], (([text], 1) for text in dict.fromkeys(problems)))
        delays = (([symbol], delay) for symbol, delay in counts.get("delays_s", {}).items())
        yield _family("symbol_delay_seconds", "how far a symbol's ticks come behind the others'", ["symbol"], delays)
        yield _family("overloaded", "1 while ticks come too fast", [], [([], status.get("overloaded", False))])
        feeds = [([str(place), feed["name"]], feed["connected"]) for place, feed in enumerate(status.get("feeds", []))]
        yield _family("feed_connected", "1 while the feed is connected", ["number", "feed"], feeds)
        for name, key in (("sink_queued", "queued"), ("sink_dropped_total", "dropped")):
            yield _family(
                name, f"messages {key}", ["sink"], (([sink["name"]], sink[key]) for sink in status.get("sinks", []))
            )


def exposition(snapshot: dict[str, Any]) -> bytes:
    return generate_latest(_Scrape(snapshot))
