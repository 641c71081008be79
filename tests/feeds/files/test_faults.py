"""Layouts that once gave a wrong number or were refused. They are made up; faults/README.md has the right values."""

import json
import logging
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import rtvol
from rtvol import RtvolError
from rtvol.base.times import iso
from rtvol.config.reading import read_options
from rtvol.feeds.files.reader import Reader
from tests.support.made import as_rows

FAULTS = Path(__file__).with_name("faults")
SHANGHAI, NEW_YORK = {"tz": "Asia/Shanghai"}, {"tz": "America/New_York"}


def sources(names):
    return [f"{symbol}{mark}{FAULTS / name}" for symbol, mark, name in (one.rpartition("=") for one in names.split())]


def read(source, **options):
    with Reader(sources(source) if isinstance(source, str) else source, read_options(options)) as reader:
        return [(iso(ts), symbol, price) for ticks in reader for ts, symbol, price in as_rows(ticks)], reader.dropped


def written(folder, text, name="t.csv"):
    (folder / name).write_text(text)
    return folder / name


@pytest.mark.parametrize(
    "source, options, variances",
    [
        ("t32_apostrophe.csv", {}, [2.7431e-6]),
        ("ctp_dblmax.csv", SHANGHAI, [1.5868e-5]),
        ("stub_quote.csv", {}, [1.826e-5]),
        ("order_log.csv", {"tz": "Australia/Sydney"}, [1.1051e-5]),
        ("kite_two_tokens.csv", {"tz": "Asia/Kolkata"}, [5.879e-6, 6.3004e-6]),
    ],
)
def test_variances(source, options, variances):
    found = rtvol.estimate(sources(source), symbols="*", estimators=["rv"], **options)
    assert sorted(update.asset_var for update in found) == pytest.approx(variances, rel=2e-4)


@pytest.mark.parametrize(
    "source, options, count, first, dropped",
    [
        ("t32_apostrophe.csv", {}, 200, [(None, "NOTE", 110.5), (None, "NOTE", 110.515625)], {}),
        ("t32_dash.csv", {}, 200, [(None, "NOTE", 110.5), (None, "NOTE", 110.515625)], {}),
        (
            "ctp_night.csv",
            SHANGHAI,
            600,
            [("2024-03-08T14:55:00Z", "zz2405", 3800), ("2024-03-08T14:55:00.500Z", "zz2405", 3800)],
            {},
        ),
        ("ctp_chinese_header.csv", {"encoding": "gbk", "date": "2024-03-11"}, 30, [(None, "zz2405", 3800)], {}),
        ("stub_quote.csv", {}, 896, [], {"stub_quote": 4}),
        ("trth_gmt.csv", NEW_YORK, 60, [("2024-03-11T13:30:00.100Z", "STK.N", 170)], {}),
        ("order_log.csv", {}, 173, [], {"order": 727}),
        ("EQY_US_ALL_TRADE_20200106", NEW_YORK, 5, [("2020-01-06T14:30:00.100Z", "A", 85)], None),
        ("databento_mbo.csv", {}, 1, [(None, "X", 100)], {"order": 3}),
        ("databento_roll.dbn", {}, 4, [(None, "ES.c.0", 5400), (None, "ES.c.1", 5470), (None, "ES.c.0", 5471)], {}),
        ("databento_bbo.dbn", {}, 5, [("2024-06-20T14:00:01Z", "X", 99.5), ("2024-06-20T14:00:02Z", "X", None)], {}),
        ("databento_fixed_point.csv", {}, 1, [(None, "X", 100.5)], {"one_sided": 1}),
        ("databento_no_symbols.csv", {}, 4, [(None, "11", 5400), (None, "22", 5470)], {}),
        ("yf_one.csv", {}, 60, [("2024-03-11T13:30:00Z", "AAA", 170)], {}),
        ("X=yf_one.csv", {}, 60, [(None, "X", 170)], {}),
        ("yf_two.parquet", {}, 120, [(None, "AAA", 170), (None, "BBB", 425)], {}),
        ("X=yf_flattened.csv", {"columns": "ts=1,price=2"}, 60, [(None, "X", 170)], {}),
        ("yf_flattened.csv", {}, 60, [(None, "aaa", 170)], {}),
        ("X=ib_bars.csv", {}, 60, [("2024-03-11T13:30:00Z", "X", 170)], {}),
        ("X=ib_bars.csv", {"bar_stamp": "start"}, 60, [("2024-03-11T13:31:00Z", "X", 170)], {}),
        ("hive", {}, 120, [(None, "AAA", 170), (None, "BBB", 425)], {}),
        ("ticks.feather", {}, 120, [(None, "AAA", 170), (None, "BBB", 425)], {}),
        ("X=trades.xlsx", {}, 30, [("2024-03-11T10:00:00Z", "X", 12), (None, "X", 12.01)], {}),
        ("kdb_timespan.csv", {}, 60, [("2024-03-11T09:30:00.100Z", "STK", 170)], {}),
        ("X=mt5_trade_row.csv", {}, 2, [], {"trade_among_quotes": 1}),
    ],
)
def test_ticks(source, options, count, first, dropped):
    rows, found = read(source, **options)
    assert len(rows) == count and dropped in (None, +found)
    assert [
        tuple(want and got for want, got in zip(*pair, strict=True)) for pair in zip(first, rows, strict=False)
    ] == first


@pytest.mark.parametrize(
    "source, words",
    [
        ("tardis_l2.csv", "book depth"),
        ("X=databento_no_symbols.csv", "several symbols"),
        ("X=kite_two_tokens.csv", "several symbols"),
        ("X=yf_two.parquet", "several symbols"),
        ("STK=bars_5m_STK.csv IDX=bars_1m_IDX.csv", "5m bars.*1m bars.*--bar-stamp"),
    ],
)
def test_refusals(source, words):
    with pytest.raises(RtvolError, match=words):
        read(source)


@pytest.mark.parametrize(
    "text, words",
    [
        ("time,symbol,price\n1710163800,A,12'100\n1710163801,A,12'105\n", "--price-format"),
        ("time,name,a,b\n1710163800,X,1.5,2.5\n1710163801,X,1.5,2.5\n", "holds names"),
        (
            "time,key,price\n" + "".join(f"{1710163800 + i},{i % 2},{100 + 50 * (i % 2)}.5\n" for i in range(50)),
            "leap[^=]*--columns symbol=NAME$",
        ),
        ("TradingDay,InstrumentID,UpdateTime,LastPrice\n20240311,a,21:00:01,3800\n", "ActionDay"),
    ],
)
def test_doubt_is_refused(tmp_path, text, words):
    with pytest.raises(RtvolError, match=words):
        read(written(tmp_path, text))


@pytest.mark.parametrize(
    "cells, options, prices",
    [
        (["12'100", "12'875"], {}, [12_100, 12_875]),
        (["1'100.50", "1'105.00"], {}, [1100.5, 1105]),
        (["12'100", "12'105"], {"price_format": "decimal"}, [12_100, 12_105]),
        (["110'162", "110'167", "110'40"], {"price_format": "32nds"}, [110 + 16.25 / 32, 110 + 16.75 / 32]),
        (["450'2", "450'6"], {}, [450.25, 450.75]),
        (["１２．５", "12.75", "12½", "12²"], {}, [12.5, 12.75]),
        (["1.5", "2147483647", "1e308", "0", "-2"], {}, [1.5]),
        (["1.5", "1e308", "0", "-2.5", "oops"], {"returns": "diff"}, [1.5, 0, -2.5]),
    ],
)
def test_notations(tmp_path, cells, options, prices):
    path = written(
        tmp_path, "time,symbol,price\n" + "".join(f"{1710163800 + i},A,{cell}\n" for i, cell in enumerate(cells))
    )
    rows, dropped = read(path, **options)
    assert [row[2] for row in rows] == prices and dropped.total() == len(cells) - len(prices)


@pytest.mark.parametrize(
    "head, hour", [("Time (UTC+8)", "02"), ("time (America/Chicago)", "15"), ("Time (ET)", "14"), ("time", "01")]
)
def test_a_column_states_its_own_zone(tmp_path, head, hour):
    path = written(tmp_path, f"{head},symbol,price\n2024-03-11 10:00:00,A,1.5\n")
    assert read(path, tz="Asia/Tokyo")[0][0][0] == f"2024-03-11T{hour}:00:00Z"


def test_tz_wins_over_histdatas_habit(tmp_path):
    path = [f"X={written(tmp_path, '20240611 100000000,1.1,1.2,0')}"]
    assert [read(path, **options)[0][0][0][11:13] for options in ({}, NEW_YORK)] == ["15", "14"]


def test_ids_are_unique_only_within_a_venue():
    assert rtvol.estimate(sources("venue_ids.csv"), symbols="STK").counts.dropped == {}


def test_bars_are_named_and_used_at_their_ends(caplog):
    found = rtvol.estimate(
        sources("STK=bars_5m_STK.csv IDX=bars_1m_IDX.csv"), [("STK", "IDX")], estimators=["rv"], bar_stamp="start"
    )
    assert found[0].hedge_ratio == pytest.approx(1.494, abs=5e-4)
    with caplog.at_level(logging.WARNING, "rtvol"):
        read("X=bars_5m_STK.csv")
    assert "5m bars" in caplog.text and "--bar-stamp start" in caplog.text


def test_a_split_overnight():
    plain, closed = (
        rtvol.estimate(sources("split.csv"), symbols="STK", estimators=["rv"], **hours)[0]
        for hours in ({}, NEW_YORK | {"hours": "09:30-17:30"})
    )
    assert "gap" in plain.caution and "--hours" in plain.caution and "--roll" in plain.caution
    assert closed.asset_var == pytest.approx(2.3e-4, rel=0.1) and closed.caution is None


def test_a_spread_that_crosses_zero():
    logs, differences = (
        rtvol.estimate(sources("spread_crosses_zero.csv"), [("SPRD", "FUT")], returns=kind)[0]
        for kind in ("log", "diff")
    )
    assert "--returns diff" in logs.caution and differences.hedge_ratio_lo < 1.05 < differences.hedge_ratio_hi < 1.25
    assert differences.hedge_units == differences.hedge_ratio


def test_a_thin_leg_and_a_large_tick():
    (thin,) = rtvol.estimate(sources("thin_leg_repeated.csv"), [("THIN", "IDX")])
    assert thin.hedge_ratio_lo < 1 < thin.hedge_ratio_hi
    assert all(
        "tick of 0.01" in one.caution
        for one in rtvol.estimate(sources("X=large_tick.csv"), symbols="X", estimators=["auto", "rv"])
    )


def test_what_python_users_hold(tmp_path):
    frame = pd.read_parquet(FAULTS / "yf_two.parquet")
    expected = read("yf_two.parquet")[0]
    assert read(frame)[0] == read(frame.swaplevel(axis=1))[0] == read(dict(frame["Close"].items()))[0] == expected
    reply = {
        "trades": {"STK": [{"t": f"2024-03-11T14:00:0{i}Z", "p": 170.0 + i, "s": 9} for i in range(3)]},
        "next_page_token": None,
    }
    files = [written(tmp_path, json.dumps(reply, indent=indent), f"{indent}.json") for indent in (None, 2)]
    assert [read(one)[0][2] for one in (reply, *files)] == [("2024-03-11T14:00:02Z", "STK", 172)] * 3
    assert rtvol.Engine(symbols=["STK"]).push(reply)[0].asset_price == 170


def test_a_spreadsheet_keeps_its_digits_under_a_title(tmp_path):
    import xlsxwriter

    with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
        book.add_worksheet("notes").write(0, 0, "exported on Monday")
        sheet, day, clock = (
            book.add_worksheet(),
            *(book.add_format({"num_format": kind}) for kind in ("yyyy-mm-dd", "hh:mm:ss.000")),
        )
        sheet.write_row(0, 0, ["Trades"]), sheet.write_row(2, 0, ["Date", "Time", "Symbol", "Price"])
        for row in range(3):
            sheet.write(3 + row, 0, 45362, day), sheet.write(3 + row, 1, (36_000.25 + row) / 86_400, clock)
            sheet.write_row(3 + row, 2, ["SHIB", 1.23456789e-8 * (1 + row)])
    assert read(tmp_path / "t.xlsx")[0][0] == (
        "2024-03-11T10:00:00.250Z",
        "SHIB",
        pytest.approx(1.23456789e-8, rel=1e-12, abs=0),
    )


def test_partitions_of_partitions_and_of_text(tmp_path):
    frame = pl.DataFrame(
        {"ts": 1710163800 + np.arange(4), "day": ["1", "2"] * 2, "symbol": ["A/B", "A/B", "C", "C"], "price": 1.5}
    )
    frame.write_parquet(tmp_path / "p", partition_by=["day", "symbol"])
    (tmp_path / "p" / "_SUCCESS").touch()
    assert [row[1] for row in read(tmp_path / "p")[0]] == frame["symbol"].to_list()
    (tmp_path / "c" / "symbol=A%2FB").mkdir(parents=True)
    frame.select("ts", "price").write_csv(tmp_path / "c" / "symbol=A%2FB" / "0.csv")
    assert {row[1] for row in read(tmp_path / "c")[0]} == {"A/B"}


@pytest.mark.parametrize(
    "name, old, new",
    [
        ("yf_one.csv", "Price,Close", "PRICE,CLOSE"),
        ("yf_one.csv", "\n", ",\n"),
        ("ctp_night.csv", "0308\n", "0308.0\n"),
    ],
)
def test_as_a_spreadsheet_saves_them_again(tmp_path, name, old, new):
    assert old in (text := (FAULTS / name).read_text())
    assert read([written(tmp_path, text.replace(old, new))], **SHANGHAI) == read(name, **SHANGHAI)


def test_a_symbol_that_only_looks_the_same_is_spelt_out(tmp_path):
    (path := tmp_path / "t.csv").write_text("ts,symbol,price\n1772461800,Nestle\u0301,80\n", encoding="utf-8")
    with pytest.raises(RtvolError, match=r"looks the same: its characters are 'Nestle\\u0301'"):
        list(rtvol.replay(path, symbols=["Nestl\u00e9"]))
