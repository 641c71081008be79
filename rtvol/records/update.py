"""The published record."""

from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Update:
    """One estimate for a pair (or one instrument), a window and an estimator. See docs/reference.md."""

    schema: int = 1
    time: str
    final: bool = True
    asset: str
    hedge: str | None = None
    window: str
    estimator: str
    status: str
    reason: str | None = None
    n: int = 0
    span_s: float | None = None
    bandwidth: int | None = None
    asset_var: float | None = None
    hedge_var: float | None = None
    cov: float | None = None
    asset_vol: float | None = None
    asset_vol_lo: float | None = None
    asset_vol_hi: float | None = None
    hedge_vol: float | None = None
    hedge_vol_lo: float | None = None
    hedge_vol_hi: float | None = None
    corr: float | None = None
    corr_lo: float | None = None
    corr_hi: float | None = None
    hedge_ratio: float | None = None
    hedge_ratio_lo: float | None = None
    hedge_ratio_hi: float | None = None
    hedge_units: float | None = None
    asset_age_s: float | None = None
    hedge_age_s: float | None = None
    asset_price: float | None = None
    hedge_price: float | None = None
    asset_noise: float | None = None
    hedge_noise: float | None = None
    lag_s: float | None = None
    jump: bool | None = None
    asset_jump_share: float | None = None
    hedge_jump_share: float | None = None
    valid_until: str | None = None
    caution: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """The fields, in the order of the output's columns."""
        return dict(vars(self))

    @property
    def series(self) -> tuple[str, str | None, str, str]:
        """What this is an update of. With `time`, it is the key that makes a repeat plain."""
        return self.asset, self.hedge, self.window, self.estimator


SERIES = ["asset", "hedge", "window", "estimator"]  # the names of the parts of `Update.series`
FIELD_TYPES: dict[str, Any] = {field.name: field.type for field in fields(Update)}
BLANK: dict[str, Any] = {field.name: getattr(Update, field.name, None) for field in fields(Update)}


def update_of(values: dict[str, Any]) -> Update:
    """An Update that takes over `values`, which must hold every field. Far cheaper than the constructor."""
    update = object.__new__(Update)
    object.__setattr__(update, "__dict__", values)
    return update


@lru_cache(maxsize=1 << 16)
def topic_level(text: str) -> str:
    """Text as one MQTT topic level: separators, wildcards and unprintable characters are percent-encoded."""
    return "".join(
        "".join(f"%{byte:02X}" for byte in char.encode()) if char in "/+#%" or not char.isprintable() else char
        for char in text
    )
