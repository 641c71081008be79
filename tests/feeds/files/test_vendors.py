"""The real samples: how many ticks each has, and its first time and price as read off the file."""

import pytest

from rtvol import RtvolError
from tests.support.made import at, needs_data
from validation.runner import DATA

SAMPLES = {
    "binance_futures_aggTrades_interleaved.csv": (10, "2023-05-01T00:00:00.101", 29223.0),
    "binance_futures_bookTicker.csv": (2, "2024-03-30T00:00:00.080", 0.0263485),
    "binance_futures_trades_ETHUSDT.csv": (1999, "2024-04-20T00:00:00.068", 3054.91),
    "binance_spot_aggTrades_FXSUSDT.csv": (5, "2023-10-29T23:58:04.463", 6.0),
    "databento_mbp-1_ES.dbn.zst": (2288, "2024-07-01T23:58:01.218218", 5528.625),
    "databento_mbp10_AAPL.csv": (562, "2024-10-21T11:54:29.221064", 233.705),
    "databento_tiny.trades.v3.dbn.zst": (2, "2020-12-28T13:00:00.098821", 3720.25),
    "databento_trades_ES.dbn.zst": (120, "2024-07-01T23:58:01.218218", 5528.75),
    "dukascopy_web_export_USATECH.csv": (2986, "2023-04-07T00:00:00.052", 13047.205),
    "histdata_ascii_EURUSD.csv": (5128, "2020-01-01T22:00:00.065", 1.12146),
    "kraken_history_BCHEUR.csv": (486, "2023-01-02T00:48:56", 90.07),
    "lean_IBM_20131007_quote.zip": (109_065, "2013-10-07T08:00:00.241", 181.82),
    "mt5_ticks.csv": (7, "2022-11-10T20:00:00.017", 0.86697),
    "nyse_taq_trades_AAPL.csv": (1000, "2020-01-06T09:00:00.064682", 295.43),
    "okx_aggtrades_BTC-USDT.csv": (15, "2023-11-17T16:37:20.621", 35914.3),
    "parquet_binance_BTCUSDT_trades.parquet": (2001, "2021-01-08T00:00:00.278", 39432.48),
    "polygon_trades.csv": (3, "2024-04-05T08:44:14.208740", 142.99),
    "taq_raw_quotes_XXX.csv.gz": (131_401, "2018-01-02T09:04:13.125", 157.71),
    "taq_raw_trades_XXX.csv.gz": (76_660, "2018-01-02T10:01:21.479", 157.8),
    "tardis_quotes_binance-futures_BTCUSDT.csv": (2363, "2020-02-22T00:00:01.096", 9681.96),
    "tardis_trades_binance-futures_BTCUSDT.csv": (2370, "2020-02-22T00:00:02.111", 9682.0),
    "wrds_taq_trades.csv": (4, "2025-03-03T09:06:02.246831", 128.69),
}


@needs_data
@pytest.mark.parametrize("name", SAMPLES)
def test_sample(read, name):
    """--tz serves only the files that do not say their zone."""
    rows, _ = read(DATA / "formats" / name, symbol="X", tz="America/New_York")
    count, time, price = SAMPLES[name]
    assert (len(rows), rows[0][0] // 1000 * 1000, rows[0][2]) == (count, at(time), pytest.approx(price))
    assert rows == sorted(rows, key=lambda row: row[0])
    assert all(0.9 < row[2] / price < 1.1 for row in rows)


def test_taq_corrections_and_sale_conditions(read):
    text = "DT,EX,SYMBOL,COND,SIZE,PRICE,CORR\n" + "".join(
        f"2018-01-02 10:00:0{i},N,X,{condition},1,{10 + i},{correction}\n"
        for i, (condition, correction) in enumerate([("", 0), ("F I", 0), ("", 8), ("4 B", 0), ("@", "00"), ("", 12)])
    )
    rows, dropped = read(text)
    assert [row[2] for row in rows] == [10, 11, 14] and dropped == {"cancelled": 2, "sale_condition": 1}


def test_binance_spot_trades_in_microseconds(read):
    rows, _ = read(
        "1,93576.0,0.1,9357.6,1735689600010866,True,True\n2,93577.0,0.1,9357.7,1735689600074095,False,True\n",
        symbol="X",
    )
    assert rows[1] == (1735689600074095000, "X", 93577)


def test_lean_needs_a_date_from_the_name_or_the_flag(read):
    text = "34200000,1836300,100,Q,1,0\n34200500,1836400,100,N,1,0\n"
    with pytest.raises(RtvolError, match="--date"):
        read(text, symbol="X")
    assert read(text, symbol="X", date="2013-10-07") == read(text, "20131007_trade.csv", "X")
    assert read(text, "20131007_trade.csv", "X")[0][0] == (at("2013-10-07T13:30Z"), "X", 183.63)


@pytest.mark.parametrize(
    "line", ["167262053{0},1.101{0},1.102{0}", "167262053{0},{0}1.5,90.0{0}", "2026-03-02 10:00:0{0},A,5.{0}"]
)
def test_other_headerless_files_are_refused_not_guessed(read, line):
    with pytest.raises(RtvolError, match="no header.*--columns"):
        read("".join(line.format(i) + "\n" for i in range(9)), symbol="X")
