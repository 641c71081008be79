"""Prices as people write them: decimal commas, thousands marks and currency signs."""

import numpy as np
import polars as pl

from rtvol.base import limits
from rtvol.base.errors import RtvolError

_MISSING = ["na", "n/a", "#n/a", "nan", "null", "none", "-", "\\n"]
_SENTINELS = [2**31 - 1, -(2**31), 2**32 - 1, (2**31 - 1) / 10**4, (2**63 - 1) / 10**9]  # whole numbers' limits
_DRESS = r"[\s'’$€£¥]"


def _plain(text: pl.Series) -> pl.Series:
    """Without its dress, and with ASCII for a true minus sign and for the full-width forms of East Asian keyboards."""
    return text.str.replace_all(_DRESS, "").str.replace_many(
        list("０１２３４５６７８９．，－−"), list("0123456789.,--")
    )


def decimal_mark(columns: list[pl.Series], separator: str | None) -> str | None:
    """The mark that most of these prices prove to be the decimal one; None if they have no marks."""
    texts = [column.drop_nulls().head(2000) for column in columns if column.dtype == pl.String]
    if not texts:
        return None
    text = _plain(pl.concat(texts)).str.strip_prefix("-")
    unsure = text.str.contains(r"^[1-9]\d{0,2}[.,]\d{3}$")
    sure = text.filter(~unsure)
    commas = sure.str.contains(r"^[\d.]*,\d+([eE].*)?$|^\d+(\.\d{3}){2,}$").sum()
    points = sure.str.contains(r"^[\d,]*\.\d+([eE].*)?$|^\d+(,\d{3}){2,}$").sum()
    if commas or points:
        return "," if commas > points else "."
    example = text.filter(unsure & text.str.contains(",", literal=True))
    if len(example) and separator != ";":
        raise RtvolError(f"the price {example[0]!r} is ambiguous; give --decimal , or --decimal . to say which it is")
    return "," if len(example) else "." if unsure.any() else None


def have_decimals(columns: list[pl.Series]) -> bool:
    """Or are too small to count billionths."""
    if any(column.dtype == pl.String and column.str.contains("[.,]").any() for column in columns):
        return True
    values = np.abs(np.concatenate([prices(column, None) for column in columns]))
    return not (values[np.isfinite(values)] >= 1e6).any() or bool((values[np.isfinite(values)] % 1).any())


def prices(column: pl.Series, mark: str | None) -> np.ndarray:
    """NaN for an empty cell, −∞ for a vendor's sentinel for no price, and +∞ for one that is not a number."""
    values = _numbers(column, mark)
    if len(odd := np.flatnonzero(np.abs(values) > 2e5)):
        values, large = values.copy(), values[odd]
        values[odd[np.isfinite(large) & ((np.abs(large) >= limits.PRICE) | np.isin(large, _SENTINELS))]] = -np.inf
    return values


def _numbers(column: pl.Series, mark: str | None) -> np.ndarray:
    if column.dtype.is_numeric():
        return column.cast(pl.Float64).to_numpy()
    column = column.cast(pl.String)
    values = column.cast(pl.Float64, strict=False)
    if mark == "," or values.null_count() > column.null_count():
        group, point = (r"\.", ",") if mark == "," else (",", r"\.")
        text = _plain(column)
        sound = text.str.contains(
            rf"^[-+]?(\d*|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}})({point}\d*)?([eE][-+]?\d+)?$"
        )
        number = text.str.replace_all(group, "").str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        absent = text.is_null() | text.str.to_lowercase().is_in([*_MISSING, ""])
        values = pl.select(
            pl.when(absent).then(None).when(sound).then(number.fill_null(np.inf)).otherwise(np.inf)
        ).to_series()
    return values.to_numpy()
