"""Alert rules as written in the config, checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from rtvol.base.errors import RtvolError, unknown
from rtvol.base.times import duration
from rtvol.config.settings import Settings
from rtvol.records.update import FIELD_TYPES, SERIES

KINDS = ["above", "below", "equals", "change", "change_pct", "held_ratio", "stale"]
_KEYS = ["name", "field", "over", "hold", "hysteresis", *KINDS, *SERIES]
_NUMERIC = [name for name, kind in FIELD_TYPES.items() if kind in (int, int | None, float | None) and name != "schema"]


@dataclass(frozen=True)
class Rule:
    """`level` is the value given for `kind`; for `stale`, in nanoseconds."""

    name: str
    kind: str
    level: Any
    field: str
    over: int
    hold: int
    hysteresis: float
    filters: dict[str, str]

    def covers(self, names: Mapping[str, Any]) -> bool:
        paired = self.kind != "held_ratio" or names["hedge"] is not None
        return paired and all((names[key] or "-") == value for key, value in self.filters.items())


def _number(value: Any, key: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise RtvolError(f"{key} must be a number, not {value!r}")
    return float(value)


def _rule(table: Mapping[str, Any], settings: Settings) -> Rule:
    for key in table.keys() - set(_KEYS):
        raise unknown("key", key, _KEYS)
    kinds = [kind for kind in KINDS if kind in table]
    if len(kinds) != 1:
        raise RtvolError(f"give exactly one of {', '.join(KINDS)}")
    kind, level = kinds[0], table[kinds[0]]
    field = {"held_ratio": "hedge_ratio", "stale": "age_s"}.get(kind) or table.get("field")
    if kind == "stale":
        level, margin = settings.stale_after if level is True else duration(level, "stale"), 0.0
    elif kind == "equals":
        margin = 0.0
    else:
        level = _number(level, kind)
        margin = 0.1 if kind == "held_ratio" else 0.05 * abs(level)
    if kind != "stale" and field not in (known := list(FIELD_TYPES) if kind == "equals" else _NUMERIC):
        raise unknown("field", field, known)
    if kind.startswith("change") != ("over" in table) or (kind.startswith("change") and level <= 0):
        raise RtvolError('a change is above zero and goes with a period, as in change = 0.1 and over = "10m"')
    hysteresis = _number(table.get("hysteresis", margin), "hysteresis")
    if (
        hysteresis < 0
        or (kind.startswith("change") and hysteresis >= level)
        or (kind == "held_ratio" and hysteresis >= 1)
    ):
        raise RtvolError(f"a hysteresis of {hysteresis:g} would never let the alert clear")
    rule = Rule(
        table["name"],
        kind,
        level,
        str(field),
        duration(table["over"], "over") if "over" in table else 0,
        duration(table.get("hold", 0), "hold", zero=True),
        hysteresis,
        {key: str(table[key]) for key in SERIES if key in table},
    )
    if not any(rule.covers(dict(zip(SERIES, series, strict=True))) for series in settings.series()):
        raise RtvolError(f"no pair, window and estimator of this run matches {rule.filters or kind}")
    return rule


def parse_rules(tables: Any, settings: Settings) -> list[Rule]:
    if not isinstance(tables, list) or not all(isinstance(table, Mapping) for table in tables):
        raise RtvolError("each alert is a table that starts [[alerts]]")
    rules: dict[str, Rule] = {}
    for number, table in enumerate(tables, 1):
        name = table.get("name")
        if not isinstance(name, str) or not 0 < len(name) <= 200 or name in rules:
            raise RtvolError(f"alert {number} needs a name of its own")
        try:
            rules[name] = _rule(table, settings)
        except RtvolError as error:
            raise RtvolError(f"alert {name!r}: {error}") from None
    return list(rules.values())
