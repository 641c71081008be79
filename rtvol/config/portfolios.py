"""Portfolios as written in the config, checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from os import PathLike
from typing import Any

from rtvol.base import limits
from rtvol.base.errors import RtvolError, unknown
from rtvol.config.horizons import horizon_of
from rtvol.config.positions import read_positions
from rtvol.config.settings import Pair, Settings, Window, checked_symbol
from rtvol.estimators.catalog import AUTO, Method
from rtvol.estimators.prices import between

# The numeric fields of its record. The first seven are the first release's.
NUMBERS = ["net_value", "gross_value", "vol", "var", "hedge_contracts", "hedged_vol", "hedged_var"]
NUMBERS += ["vol_lo", "vol_hi", "es", "hedged_es", "breaches", "scored"]
_KEYS = ["name", "positions", "hedge", "confidence", "horizon", "window", "estimator", "member_pairs"]
_MOST_PAIRED = 200  # members; the pairs among them grow as the square


@dataclass(frozen=True)
class PortfolioSpec:
    """`hedge` and `horizon` are as written. `ahead` is the forecast over that horizon."""

    name: str | None
    positions: Mapping[str, float]
    hedge: str | list[str] | None
    confidence: float
    horizon: str
    ahead: Window
    window: Window
    method: Method
    member_pairs: bool

    @property
    def hedges(self) -> list[str]:
        return [self.hedge] if isinstance(self.hedge, str) else self.hedge or []

    @property
    def members(self) -> list[str]:
        return list(dict.fromkeys([*self.positions, *self.hedges]))

    @property
    def pairs(self) -> list[Pair]:
        """What it publishes updates of, when nothing else is asked for."""
        if not self.member_pairs or len(self.members) > _MOST_PAIRED:
            return []
        return list(combinations(self.members, 2)) or [(self.members[0], None)]


def _one_of(wanted: str | None, choices: Any, what: str) -> Any:
    labels = {one.label: one for one in choices}
    if wanted is not None and (not isinstance(wanted, str) or wanted not in labels):
        raise unknown(f"{what} in [portfolio]", wanted, labels)
    return labels[wanted] if wanted else choices[0]


def _positions(given: Any) -> dict[str, float]:
    if isinstance(given, str | PathLike):
        given = read_positions(str(given))
    if not hasattr(given, "items") or not len(given):
        raise RtvolError("[portfolio] needs positions, such as positions = { AAA = 1000, BBB = -500 }, or a CSV file")
    for name, size in given.items():
        if isinstance(size, Mapping) and size:
            key = f"{name}.{next(iter(size))}"
            raise RtvolError(f'in TOML a dot makes a table; quote the symbol, as in positions = {{ "{key}" = 100 }}')
    return {checked_symbol(name): between(size, f"the position in {name}", -1e18, 1e18) for name, size in given.items()}


def _portfolio(table: Any, settings: Settings) -> PortfolioSpec:
    positions = _positions(table.get("positions") if isinstance(table, Mapping) else None)
    for key in table.keys() - set(_KEYS):
        raise unknown("key in [portfolio]", key, _KEYS)
    hedge, horizon = table.get("hedge") or None, table.get("horizon", "1d")
    window = _one_of(table.get("window"), settings.windows, "window")
    ahead = horizon_of(horizon, "the portfolio's horizon")
    if type(table.get("member_pairs", True)) is not bool:
        raise RtvolError("the portfolio's member_pairs is true or false")
    spec = PortfolioSpec(
        table.get("name"),
        positions,
        list(dict.fromkeys(map(checked_symbol, hedge)))
        if isinstance(hedge, list | tuple)
        else hedge and checked_symbol(hedge),
        between(table.get("confidence", 0.99), "the portfolio's confidence", 0.5, 1),
        str(horizon),
        next((one for one in settings.windows if one.horizon == ahead), Window(f"next:{horizon}", None, ahead)),
        window,
        _one_of(table.get("estimator"), [AUTO] if window.horizon else settings.methods, "estimator"),
        table.get("member_pairs", True),
    )
    most = limits.MATRIX_SYMBOLS if spec.method.name == "auto" else _MOST_PAIRED
    if len(spec.members) > most:
        raise RtvolError(
            f"[portfolio] has {len(spec.members)} members, over the limit of {most} for {spec.method.label}"
        )
    return spec


def portfolios_of(given: Mapping[str, Any], settings: Settings) -> tuple[PortfolioSpec, ...]:
    named, found = given.get("portfolios") or [], {}
    if not isinstance(named, list | tuple) or not all(isinstance(table, Mapping) for table in named):
        raise RtvolError("each named portfolio is a table that starts [[portfolios]]")
    sole = [] if given.get("portfolio") is None else [given["portfolio"]]
    for number, table in enumerate([*sole, *named], 1 - len(sole)):
        name = table.get("name") if isinstance(table, Mapping) else None
        if (number or name is not None) and (not isinstance(name, str) or not 0 < len(name) <= 200 or name in found):
            raise RtvolError(f"portfolio {max(number, 1)} needs a name of its own")
        try:
            found[name] = _portfolio(table, settings)
        except RtvolError as error:
            raise RtvolError(f"portfolio {name!r}: {error}" if name else str(error)) from None
    return tuple(found.values())
