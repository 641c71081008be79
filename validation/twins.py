"""The real pairs of ticks. A twin is one asset on two venues, so its hedge ratio is 1."""

from typing import Any

import numpy as np

from rtvol.config.reading import read_options
from rtvol.config.settings import settings_of
from rtvol.feeds.files.reader import Reader
from rtvol.research.clean import CleanTicks, clean_ticks
from validation.runner import DATA

TWINS = [
    ("eurusd_two_brokers", "FXCM", "OANDA"),
    ("btc_three_venues", "HYPERLIQUID", "BINANCE"),
    ("btc_three_venues", "KRAKEN", "BINANCE"),
]
REAL_PAIRS = [*(("us_equities", name, "SPY") for name in ("IBM", "BAC", "AIG")), *TWINS]


def rmse(values: Any, truth: float) -> float:
    return float(np.sqrt(np.mean((np.asarray(values) - truth) ** 2)))


def real(file: str, asset: str, hedge: str, **options: Any) -> CleanTicks:
    settings = settings_of({"pairs": [(asset, hedge)], **options})
    with Reader(DATA / "pairs" / f"{file}.parquet", read_options({"tz": settings.tz})) as reader:
        return clean_ticks(reader, settings)
