"""The baseline for a replay: a plain rolling beta on a one-second grid, every minute."""

import sys

import numpy as np
import pandas as pd

ticks = pd.read_parquet(sys.argv[1]).set_index("ts")
prices = pd.DataFrame({name: rows["price"].resample("1s").last() for name, rows in ticks.groupby("symbol")})
returns = np.log(prices.ffill()).diff()
variance = returns["SPY"].rolling(3600).var()
betas = pd.DataFrame(
    {name: returns[name].rolling(3600).cov(returns["SPY"]) / variance for name in ("IBM", "BAC", "AIG")}
)
betas.resample("1min").last().to_json(sys.stdout, orient="records", lines=True)
