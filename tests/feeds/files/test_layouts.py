"""Files as people save them."""

import bz2
import gzip
import io
import json
import lzma
import subprocess
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from rtvol import RtvolError
from rtvol.base import limits
from rtvol.base.times import instant_of
from rtvol.feeds.files import text as text_blocks
from rtvol.feeds.files.spool import Spool
from rtvol.ticks.batch import TICK, by_time, joined
from tests.support.live import RTVOL
from tests.support.made import START, at

TIMES = [datetime(2026, 3, 13, 14, 30) + timedelta(seconds=7.25 * i) for i in range(12)]
CLEAN = [(instant_of(time), ["A", "Bé"][i % 2], 1234.5 + i / 4) for i, time in enumerate(TIMES)]


def csv(head="ts,symbol,price", line="{t:%Y-%m-%dT%H:%M:%S.%f}Z,{s},{p}", price=str):
    rows = [
        line.format(t=t, s=s, p=price(p), ns=ns, i=i)
        for i, (t, (ns, s, p)) in enumerate(zip(TIMES, CLEAN, strict=True))
    ]
    return "\n".join([head, *rows]) + "\n"


def zipped(**members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return data.getvalue()


def comma(price):
    return str(price).replace(".", ",")


PLAIN, ISO = csv(), "{t:%Y-%m-%d %H:%M:%S.%f}"
LINES = PLAIN.splitlines(keepends=True)
RECORDS = [{"Time": ns, "SYM": s, "Price": p} for ns, s, p in CLEAN]
SAME = {
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    **{repr(end): PLAIN.replace("\n", end) for end in ("\r\n", "\n\n", ",\n", " \n")},
    **{repr(mark): PLAIN.replace(",", mark) for mark in (";", "\t", "|", " ", ", ", " ; ")},
    "padded with NUL": PLAIN.replace("A,", "A\0,"),
    "aligned by spaces": csv("time    symbol  price", ISO + "  {s}  {p}"),
    "old mac": PLAIN.replace("\n", "\r").encode(),
    "no last line feed": PLAIN.rstrip(),
    "quoted": csv('"ts","symbol","price"', f'"{ISO}","{{s}}","{{p}}"'),
    "capitals": csv("DT,SYMBOL,PRICE"),
    "synonyms": csv("Timestamp (UTC),Ticker,Last Price"),
    "title rows": "Trades for 13 March 2026\nDate:,2026-03-13\n\n" + PLAIN,
    "sep line": "sep=;\n" + PLAIN.replace(",", ";"),
    "empty cells": PLAIN.replace("\n", "\n,,\n"),
    "joined files": "".join(LINES[:5] + LINES[:1] + LINES[5:]),
    "newest first": "".join(LINES[:1] + LINES[:0:-1]),
    "decimal comma": csv("ts;symbol;price", ISO + ";{s};{p}", comma),
    "quoted decimal comma": csv(line=ISO + ',{s},"{p}"', price=comma),
    "thousands": csv(line=ISO + ',{s},"${p}"', price="{:,.2f}".format),
    "continental thousands": csv("ts;symbol;price", ISO + ";{s};{p} €", lambda p: "1." + comma(p)[1:]),
    "day first": csv(line="{t:%d/%m/%Y %H:%M:%S.%f},{s},{p}"),
    "month first": csv(line="{t:%m/%d/%y %I:%M:%S.%f %p},{s},{p}"),
    "month by name": csv(line="{t:%d-%b-%Y %H:%M:%S.%f},{s},{p}"),
    "compact": csv(line="{t:%Y%m%d-%H:%M:%S.%f},{s},{p}"),
    "offset": csv(line="{t:%Y-%m-%d} 16:{t:%M:%S.%f}+02:00,{s},{p}"),
    "date and time": csv("Date,Time,Symbol,Price", "{t:%d.%m.%Y},{t:%H:%M:%S.%f},{s},{p}"),
    "date and digits": csv("Date,Time,Symbol,Price", "{t:%Y%m%d},{t:%H%M%S%f},{s},{p}"),
    "nanoseconds": csv(line="{ns},{s},{p}"),
    "unnamed index": csv(",symbol,price"),
    "notes over lines": csv("ts,symbol,price,note", ISO + ',{s},{p},"one\ntwo"'),
    "stray quotes": csv("ts,symbol,price,note", ISO + ',{s},{p},5" disk'),
    "gzip": gzip.compress(PLAIN.encode()),
    "zstd in two frames": b"".join(zstandard.compress("".join(part).encode()) for part in (LINES[:4], LINES[4:])),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
    "zip of two": zipped(a_csv="".join(LINES[:7]), b_csv="".join(LINES[:1] + LINES[7:]), README_txt="hello"),
    "json lines": "".join(json.dumps(record) + "\n" for record in RECORDS),
    "json array": json.dumps(RECORDS, indent=2),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_gives_the_clean_files_result(read, content):
    assert read(content) == (CLEAN, {})


@pytest.mark.parametrize("name", ["utf-16", "'\\r\\n'", "newest first", "day first", "json lines", "decimal comma"])
def test_blocks_may_end_anywhere(read, monkeypatch, name):
    monkeypatch.setattr(text_blocks, "BLOCK_BYTES", 333)
    assert read(SAME[name]) == (CLEAN, {})


def test_a_legacy_code_page_is_noticed_and_can_be_named(read, caplog):
    content = "ts,symbol,price\n1772461800,Сбер,1.5\n".encode("cp1251")
    assert read(content, encoding="cp1251")[0] == [(START, "Сбер", 1.5)] and not caplog.text
    assert read(content)[0][0][1] != "Сбер" and "give --encoding" in caplog.text


def test_parquet_and_frames(read, tmp_path):
    frame = pl.DataFrame(CLEAN, ["timestamp", "symbol", "price"], orient="row")
    zoned = frame.with_columns(pl.col("timestamp").cast(pl.Datetime("ns", "UTC")).dt.convert_time_zone("Asia/Tokyo"))
    zoned.write_parquet(tmp_path / "[odd] name.parquet")
    indexed = zoned.to_pandas().set_index("timestamp").rename_axis(None).astype({"symbol": "category"})
    for source in (
        frame,
        zoned.lazy(),
        zoned.to_arrow(),
        indexed,
        tmp_path / "[odd] name.parquet",
        frame.to_dict(as_series=False),
    ):
        assert read(source) == (CLEAN, {})
    assert read({"X": pd.DataFrame({"time": [START], "close": [2]})})[0] == [(START, "X", 2)]


def test_files_are_merged_by_time_from_globs_folders_and_stdin(read, tmp_path):
    (folder := tmp_path / "day=1").mkdir()
    for part in range(3):
        (folder / f"{part}.csv").write_text("".join(LINES[:1] + LINES[1 + part :: 3]))
    assert read(str(folder / "*.csv")) == read(folder) == (CLEAN, {})
    piped = subprocess.run([*RTVOL, "convert", "-"], input=SAME["gzip"], capture_output=True, check=True)
    assert read(piped.stdout)[0] == CLEAN


def test_disorder_is_sorted_with_a_notice_and_ties_keep_their_true_order(read, caplog):
    rows = [f"{START + hours * 3600 * 10**9},A,{price}\n" for hours, price in [(0, 1), (1, 2), (1, 3), (2, 4), (9, 5)]]
    for order, words in (([4, 3, 2, 1, 0], "newest first"), ([4, 0, 1, 3, 2], "not in time order")):
        assert [row[2] for row in read("ts,symbol,price\n" + "".join(rows[i] for i in order))[0]] == [1, 2, 3, 4, 5]
        assert words in caplog.text


@given(st.lists(st.integers(0, 40_000), min_size=1, max_size=6), st.sampled_from([1, 50, 10**9]))
def test_the_spool_is_a_stable_sort(sizes, spread):
    rng, rows = np.random.default_rng(0), np.zeros(sum(sizes) + 1, TICK)
    rows["ts"], rows["id"] = rng.integers(0, spread, len(rows)), np.arange(len(rows))
    with Spool(TICK) as spool:
        for part in np.split(rows, np.cumsum(sizes)):
            spool.add(by_time(part))
        assert (joined(list(spool.merged()))["id"] == np.argsort(rows["ts"], kind="stable")).all()


def test_a_wide_file(read):
    rows, dropped = read("time,ES,NQ\n1772461800,1.5,\n1772461801,NA,7\n1772461802,0,8\n")
    assert [row[1:] for row in rows] == [("ES", 1.5), ("NQ", 7), ("NQ", 8)] and dropped == {"bad_price": 1}


def quotes(read, *sides, head="time,bid,ask"):
    rows, dropped = read(
        head + "\n" + "".join(f"{1772461800 + i},{line}\n" for i, line in enumerate(sides)), symbol="X"
    )
    return [row[2] for row in rows], dropped


def test_quotes(read):
    assert quotes(read, "10,", ",12", "11,", ",13") == ([11, 11.5, 12], {"one_sided": 1})
    assert quotes(read, "10,0", "0,12", "11,0", "0,13") == ([11, 11.5, 12], {"one_sided": 1})
    assert quotes(read, "10,12", "12,11", "11,11", "0,12", "-1,12", "10,14") == (
        [11, 11.5, 11, 12],
        {"one_sided": 1, "bad_price": 1},
    )
    assert quotes(read, "N,10,14", "P,8,12", "N,0,0", head="time,ex,bid,ofr") == ([12, 11, 10], {})


def test_rows_that_name_their_side_are_quotes_and_buys_and_sells_are_not(read):
    head = "time,type,price"
    assert quotes(read, "BID,10", "ASK,12", "TRADE,12", "BID,11", head=head) == ([11, 12, 11.5], {"one_sided": 1})
    assert quotes(read, "sell,10", "buy,12", head=head) == ([10, 12], {})


def test_a_cancel_takes_the_trade_of_its_id_with_it(read):
    found = quotes(read, "1,10,1", "2,99,1", "3,11,1", "2,99,Cancelled", head="time,id,price,status")
    assert found == ([10, 11], {"cancelled": 2})
    assert quotes(read, "10,false", "99,true", head="time,price,cancelled") == ([10], {"cancelled": 1})


def test_a_last_line_that_was_cut_short_is_not_a_price(read):
    rows, dropped = read("time,price,size\n1772461800,100.5,1\n1772461801,10", symbol="X")
    assert len(rows) == 1 and dropped == {"malformed": 1}


def test_columns_by_name_and_by_number(read):
    assert read(csv("when,what,cost"), columns="ts=WHEN,symbol=what,price=cost")[0] == CLEAN
    assert read("".join(LINES[1:]), columns={"ts": 1, "symbol": 2, "price": 3})[0] == CLEAN
    assert read('{"d": {"T": 1772461800.000000099, "p": "2"}}\n', symbol="X", columns="ts=d.T,price=d.p")[0] == [
        (START + 99, "X", 2)
    ]


def test_a_symbol_given_to_a_file_renames_or_selects(read):
    assert {row[1] for row in read("".join(LINES[:2]), symbol="ES=F")[0]} == {"ES=F"}
    assert read(PLAIN, symbol="A") == (CLEAN[::2], {"other_symbol": 6})


@pytest.mark.parametrize(
    "stamp, options",
    [
        ("09:30:00", {"date": "2026-03-02"}),
        ("34200.0", {"date": "2026-03-02"}),
        ("34200000", {"date": "2026-03-02", "time_unit": "ms"}),
        ("02/03/2026 09:30", {"date_order": "dmy"}),
        ("46083.3958333333", {"time_unit": "excel"}),
    ],
)
def test_what_the_file_does_not_say_is_refused_until_a_flag_says_it(read, stamp, options):
    content = f"time,symbol,price\n{stamp},A,1.5\n"
    with pytest.raises(RtvolError, match="--" + next(iter(options)).replace("_", "-")):
        read(content)
    assert read(content, tz="America/New_York", **options)[0] == [(START, "A", 1.5)]


def test_a_date_late_in_the_file_settles_the_order(read, monkeypatch):
    monkeypatch.setattr(text_blocks, "BLOCK_BYTES", 100)
    rows, _ = read("time,symbol,price\n" + "".join(f"{day:02d}/03/2026 10:00:00,A,1.5\n" for day in range(1, 14)))
    assert rows[0][0] == at("2026-03-01T10:00Z") and len(rows) == 13


def test_bad_rows_are_counted_and_the_first_of_each_kind_is_placed(read, caplog):
    bad = [
        "soon,A,1\n",
        "2026-03-13T15:00:00Z,A,-4\n",
        "2026-03-13T15:00:00Z,A,1,5\n",
        "2026-03-13T15:00:00Z,,1\n",
        "2026-03-08 02:30:00,A,1\n",
    ]
    rows, dropped = read("".join(LINES[:3] + ["\n"] + bad + LINES[3:]), tz="America/New_York")
    assert rows == CLEAN and dropped == {"bad_time": 2, "bad_price": 1, "malformed": 1, "bad_symbol": 1}
    assert all(
        words in caplog.text
        for words in ("line 5: cannot read the time 'soon'", "line 6: the price is '-4'", "line 7 has more")
    )


REFUSED = {
    "is empty": b"",
    "no time column": "what,price\nA,1.5\nB,2.5\n",
    "no price column": "ts,symbol,size\n1772461800,A,1\n",
    "SYMBOL=path": "ts,price\n1772461800,1\n",
    "one more cell": csv(price=comma),
    "--decimal": 'ts,symbol,price\n1772461800,A,"1,234"\n',
    "spreadsheet has rounded": "ts,symbol,price\n1.77246E+12,A,1.5\n",
    "not both sides": "ts,symbol,bid\n1772461800,A,1\n",
    "damaged or cut short: Compressed": SAME["gzip"][:-20],
    "damaged or cut short: it ends": zstandard.compress(PLAIN.encode())[:-9],
    "not readable Parquet": b"PAR1 and no more",
    "save it as CSV": zipped(mimetype=""),
    "line 2: longer than the limit": "ts,price\n" + "9" * (limits.LINE_BYTES + 1) + "\n",
    "format 3": '{"rtvol_recording": 3}\n',
}


@pytest.mark.parametrize("words", REFUSED)
def test_refused_with_the_cause_and_the_file(read, words):
    with pytest.raises(RtvolError, match=f"ticks.csv.*{words}"):
        read(REFUSED[words])


def test_a_decompression_bomb_is_refused(read, monkeypatch):
    monkeypatch.setattr(limits, "EXPANSION_FREE_BYTES", 1 << 20)
    with pytest.raises(RtvolError, match="unpacks to over the limit"):
        read(zstandard.compress(PLAIN.encode() + b"\n" * (30 << 20)))


SEEDS = [content if isinstance(content, bytes) else content.encode() for content in SAME.values()]
PIECES = st.binary(max_size=4) | st.sampled_from(
    [*(bytes([byte]) for byte in b',;"\n\t:.-/ 09{}[]'), b"9" * 25, b"bid,ask,", b"id,"]
)


@given(
    st.sampled_from(SEEDS),
    st.lists(st.tuples(st.integers(0, 60) | st.integers(0, 900), st.integers(0, 12), PIECES), max_size=5),
)
def test_fuzz_any_file_is_read_or_refused(read, content, edits):
    for place, cut, piece in edits:
        content = content[:place] + piece + content[place + cut :]
    try:
        rows, _ = read(content)
    except RtvolError as error:
        assert "ticks.csv" in str(error)
    else:
        assert all(ts > 0 and 0 < price < np.inf for ts, _, price in rows)
