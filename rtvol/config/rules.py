"""Alert rules as written in the config, checked."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rtvol.base.errors import RtvolError, unknown
from rtvol.base.times import duration
from rtvol.config.portfolios import NUMBERS, PortfolioSpec
from rtvol.config.settings import Settings, is_pattern, matches
from rtvol.records.table import STATUSES
from rtvol.records.update import FIELD_TYPES, SERIES

KINDS = ["above", "below", "equals", "change", "change_pct", "held_ratio", "stale"]
_KEYS = ["name", "field", "over", "hold", "hysteresis", "portfolio", *KINDS, *SERIES]
_NUMERIC = [name for name, kind in FIELD_TYPES.items() if kind in (int, int | None, float | None) and name != "schema"]


_BOOK_WORDS = ["status", "reason", "caution", "final"]


@dataclass(frozen=True)
class Rule:
    """`level` is the value given for `kind`; for `stale`, in nanoseconds.

    `portfolio` is a book's name, or True for every book, or False for a rule on updates.
    """

    name: str
    kind: str
    level: Any
    field: str
    over: int
    hold: int
    hysteresis: float
    filters: dict[str, str]
    portfolio: str | bool = False

    def covers(self, names: Mapping[str, Any]) -> bool:
        paired = self.kind != "held_ratio" or names["hedge"] is not None
        return paired and all(matches(value, names[key] or "-") for key, value in self.filters.items())

    def covers_book(self, name: str | None) -> bool:
        return self.portfolio is True or self.portfolio == name


def _number(value: Any, key: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise RtvolError(f"{key} must be a number, not {value!r}")
    return float(value)


def _check_level(field: str, level: Any) -> None:
    """A level that the field can never equal is a slip of the pen."""
    if field == "status" and level not in STATUSES:
        raise unknown("status", level, STATUSES)
    kinds = getattr(kind := FIELD_TYPES.get(field, float), "__args__", (kind,))
    wanted = "text" if str in kinds else "true or false" if bool in kinds else "a number"
    if wanted != {str: "text", bool: "true or false", int: "a number", float: "a number"}.get(type(level)):
        raise RtvolError(f"{field} is {wanted}, so it never equals {level!r}")


def _check_reach(rule: Rule, settings: Settings, books: Sequence[PortfolioSpec]) -> None:
    if rule.portfolio:
        if rule.filters or rule.kind in ("stale", "held_ratio"):
            raise RtvolError("a rule on a portfolio has a field and a level, and no asset, hedge, window or estimator")
        if not any(rule.covers_book(book.name) for book in books):
            raise (
                unknown("portfolio", rule.portfolio, [book.name for book in books if book.name])
                if books
                else RtvolError(f"unknown field {rule.field!r} for updates, and there is no [portfolio] to have it")
            )
        return
    asked = {side: rule.filters.get(side) for side in ("asset", "hedge")}
    pairs = [*settings.pairs, *(pair for name in asked.values() if name for pair in settings.pairs_of(name))]
    pairs += [
        pair
        for pair in settings.patterns
        if not any(
            is_pattern(leg) and name and not is_pattern(name) for leg, name in zip(pair, asked.values(), strict=True)
        )
    ]
    pairs += [(name, None) for book in books for name in book.members if rule.kind == "stale"]
    if not any(rule.covers(dict(zip(SERIES, series.key, strict=True))) for series in settings.series(pairs)):
        raise RtvolError(f"no pair, window and estimator of this run matches {rule.filters or rule.kind}")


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
    if not isinstance(book := table.get("portfolio", field in NUMBERS), str | bool):
        raise RtvolError(f"portfolio is a book's name, or true for every book, and not {book!r}")
    known = NUMBERS + _BOOK_WORDS * (kind == "equals") if book else list(FIELD_TYPES) if kind == "equals" else _NUMERIC
    if kind not in ("stale", "held_ratio") and field not in known:
        raise unknown("field", field, {*known, *NUMBERS})
    if kind == "equals":
        _check_level(str(field), level)
    if kind.startswith("change") != ("over" in table) or (kind.startswith("change") and level <= 0):
        raise RtvolError('a change is above zero and goes with a period, as in change = 0.1 and over = "10m"')
    hysteresis = _number(table.get("hysteresis", margin), "hysteresis")
    if (
        hysteresis < 0
        or (kind.startswith("change") and hysteresis >= level)
        or (kind == "held_ratio" and hysteresis >= 1)
    ):
        raise RtvolError(f"a hysteresis of {hysteresis:g} would never let the alert clear")
    return Rule(
        table["name"],
        kind,
        level,
        str(field),
        duration(table["over"], "over") if "over" in table else 0,
        duration(table.get("hold", 0), "hold", zero=True),
        hysteresis,
        {key: str(table[key]) for key in SERIES if key in table},
        book,
    )


def parse_rules(tables: Any, settings: Settings, books: Sequence[PortfolioSpec] = ()) -> list[Rule]:
    if not isinstance(tables, list | tuple) or not all(isinstance(table, Mapping) for table in tables):
        raise RtvolError("each alert is a table that starts [[alerts]]")
    rules: dict[str, Rule] = {}
    for number, table in enumerate(tables, 1):
        name = table.get("name")
        if not isinstance(name, str) or not 0 < len(name) <= 200 or name in rules:
            raise RtvolError(f"alert {number} needs a name of its own")
        try:
            rules[name] = _rule(table, settings)
            _check_reach(rules[name], settings, books)
        except RtvolError as error:
            raise RtvolError(f"alert {name!r}: {error}") from None
    return list(rules.values())
