"""Bond and grain prices: 110'165 and 110-16+ are 110 and 16½ 32nds, and 450'2 is 450 and two eighths."""

import numpy as np
import polars as pl

from rtvol.base.errors import RtvolError, log

_MARKED = r"^\d+['’-]\d"
_THIRTY_SECONDS = r"^(?<whole>\d+)['’-](?<parts>[0-2]\d|3[01])(?<rest>[0-35-8+¼½¾]|\.\d+)?$"
_EIGHTHS = r"^(?<whole>\d+)['’](?<parts>[0-7])$"
_THOUSANDS = r"^[1-9]\d{0,2}(['’]\d{3})+([.,]\d*)?$"
# The third digit is the first of the fraction's decimals.
_RESTS = {"0": 0, "1": 1, "2": 2, "3": 3, "5": 4, "6": 5, "7": 6, "8": 7, "+": 4, "¼": 2, "½": 4, "¾": 6}
_BOND_PRICES, _ENOUGH = (50, 250), 10  # so many different prices that all fit 32nds are no accident


def are_fractions(columns: list[pl.Series]) -> bool | None:
    """Whether a mark in these prices starts a fraction, and does not group thousands. None if they have none."""
    texts = [column.drop_nulls() for column in columns if column.dtype == pl.String]
    marked = pl.concat([text.filter(text.str.contains(_MARKED)) for text in texts]).unique() if texts else pl.Series()
    if not len(marked):
        return None
    fraction, thousands = (
        marked.str.contains(_THIRTY_SECONDS) | marked.str.contains(_EIGHTHS),
        marked.str.contains(_THOUSANDS),
    )
    for_it, against = int((fraction & ~thousands).sum()), int((thousands & ~fraction).sum())
    if for_it or against or not fraction.any():
        return for_it > against
    example, wholes = marked.filter(fraction).sort()[0], marked.str.extract(r"^(\d+)").cast(pl.Int64, strict=False)
    if fraction.sum() < _ENOUGH or not wholes.is_between(*_BOND_PRICES).all():
        raise RtvolError(
            f"the price {example} could be in 32nds, or have a thousands mark; give --price-format 32nds or decimal"
        )
    log.warning(
        "prices such as %s are read as 32nds; if the mark groups thousands, give --price-format decimal", example
    )
    return True


def with_fractions(values: np.ndarray, column: pl.Series) -> np.ndarray:
    """`values` with those of the marked cells read as fractions; infinity for one that is none."""
    text = column.cast(pl.String)
    bonds, grains = (text.str.extract_groups(pattern).struct.unnest() for pattern in (_THIRTY_SECONDS, _EIGHTHS))
    rest = bonds["rest"].replace_strict(
        {mark: eighths / 8 for mark, eighths in _RESTS.items()}, default=None, return_dtype=pl.Float64
    )
    rest = rest.fill_null(bonds["rest"].cast(pl.Float64, strict=False)).fill_null(0.0)
    found = bonds["whole"].cast(pl.Float64) + (bonds["parts"].cast(pl.Float64) + rest) / 32
    found = found.fill_null(grains["whole"].cast(pl.Float64) + grains["parts"].cast(pl.Float64) / 8).fill_null(np.inf)
    return np.where(text.str.contains(_MARKED).fill_null(False).to_numpy(), found.to_numpy(), values)
