"""The baseline for a portfolio: its volatility each minute, from the plain covariance of a one-second grid."""

import sys

import numpy as np
import pandas as pd

ticks = pd.read_parquet(sys.argv[1])
prices = ticks.groupby([ticks["ts"].dt.ceil("1s"), "symbol"])["price"].last().unstack().ffill()
returns = np.log(prices).diff().fillna(0).to_numpy()
for stop in range(60, len(returns) + 1, 60):
    values = 100 * prices.iloc[stop - 1].to_numpy()
    print(np.sqrt(values @ np.cov(returns[max(stop - 3600, 0) : stop].T) @ values))
