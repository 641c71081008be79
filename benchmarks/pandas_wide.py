"""The baseline for many pairs: every asset's plain ten-minute beta on a one-second grid, every two seconds."""

import sys

import numpy as np
import pandas as pd

ticks = pd.read_parquet(sys.argv[1])
prices = ticks.groupby([ticks["ts"].dt.ceil("1s"), "symbol"])["price"].last().unstack().ffill()
returns = np.log(prices).diff()
hedge = returns.pop("S0")
betas = returns.rolling(600, min_periods=20).cov(hedge).div(hedge.rolling(600, min_periods=20).var(), axis=0)
betas.iloc[::2].stack().to_frame("beta").to_parquet(sys.argv[2])
