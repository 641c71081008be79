import csv
import json
import os
import pty
import subprocess
import sys

import polars as pl
import pytest

import rtvol
from rtvol.cli.commands import COMMANDS
from rtvol.cli.parser import parse
from rtvol.sinks.files import Parquet
from tests.support.live import RTVOL, free_port
from tests.support.made import pair_ticks, write_csv

PAIR = ["--pair", "A", "H"]


@pytest.fixture
def ticks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_csv(tmp_path / "t.csv", pair_ticks(600, 600))


def test_every_output_holds_the_same_updates(cli, ticks, monkeypatch):
    monkeypatch.setattr(Parquet, "_PART_ROWS", 100)
    result = cli(
        "replay",
        ticks,
        *PAIR,
        "--symbol",
        "A",
        "--every",
        "1s",
        *["--out", "-", "--out", "u.csv", "--out", "u.parquet", "--out", "u.jsonl"],
    )
    expected = [update.to_dict() for update in rtvol.replay(ticks, [("A", "H")], symbols=["A"], every="1s")]
    assert result.rows == expected == pl.read_parquet("u.parquet").to_dicts()
    assert pl.read_csv("u.csv", schema=pl.read_parquet_schema("u.parquet")).to_dicts() == expected
    with open("u.jsonl") as file:
        assert file.read() == result.out
    assert result.err.strip().endswith("used, 0 dropped") and sorted(os.listdir()) == [
        "t.csv",
        "u.csv",
        "u.jsonl",
        "u.parquet",
    ]


def test_a_terminal_gets_a_table_and_a_progress_bar(ticks):
    def shown(*arguments):
        ours, theirs = pty.openpty()
        process = subprocess.Popen(
            [*RTVOL, "replay", ticks, *PAIR, *arguments],
            stdout=theirs,
            stderr=theirs,
            env=os.environ | {"TERM": "xterm"},
        )
        os.close(theirs)
        text = b""
        with pytest.raises(OSError), open(ours, "rb", 0) as terminal:  # reading past the end is an error here
            while data := terminal.read(4096):
                text += data
            raise OSError
        assert process.wait() == 0
        return text.decode()

    assert "hedge ratio" in (table := shown()) and table.count("A on H") == 10
    assert "replaying" in shown("--out", "u.csv")


@pytest.mark.parametrize("variance", [1e-12, 1e-5, 1.0])
def test_the_table_fits_eighty_columns_with_its_cautions(cli, tmp_path, variance):
    names = ["A" * 70, "H"]
    source = write_csv(tmp_path / "t.csv", pair_ticks(300, 300, names=names, variance=variance))
    flags = ["--pair", *names, "--symbol", "H", "--window", "1h", "--window", "next:close", "--format", "table"]
    shown = cli("replay", source, *flags, "--hours", "09:30-16:00", "--tz", "America/New_York").out
    assert max(map(len, shown.splitlines())) <= 80 and "09:31:00 H 1h auto" in shown and "nearly empty" in shown


def test_a_closed_pipe_ends_quietly(ticks):
    command = f"{' '.join(RTVOL)} replay {ticks} --pair A H --every 1s | head -1"
    result = subprocess.run(command, shell=True, capture_output=True, text=True)
    assert json.loads(result.stdout)["n"] <= 1 and "rror" not in result.stderr


def test_a_formula_stays_text_in_a_spreadsheet_and_comes_back_whole(cli, tmp_path):
    source = write_csv(tmp_path / "t.csv", pair_ticks(600, 600, names=["=cmd|calc", "@x"], hedge_ratio=-1))
    cli("convert", source, "--out", tmp_path / "normal.csv")
    cli("estimate", tmp_path / "normal.csv", "--pair", "=cmd|calc", "@x", "--out", tmp_path / "u.csv")
    with (tmp_path / "u.csv").open() as updates, (tmp_path / "normal.csv").open() as normal:
        (row,), symbols = csv.DictReader(updates), {row["symbol"] for row in csv.DictReader(normal)}
    assert {row["asset"], row["hedge"]} == symbols == {"'=cmd|calc", "'@x"} and float(row["hedge_ratio"]) < 0


def test_control_characters_do_not_reach_the_terminal(cli, tmp_path):
    source = write_csv(tmp_path / "t.csv", pair_ticks(100, names=["a\x1b[2Jb", "H"]))
    for result in (
        cli("estimate", source, "--symbol", "a\x1b[2Jb", "--format", "table"),
        cli("estimate", source, "--symbol", "a\x1b[2Jb", "--format", "csv"),
        cli("estimate", source, "--symbol", "X"),
    ):
        assert "a\\x1b[2Jb" in result.out + result.err and "\x1b" not in result.out + result.err


@pytest.mark.parametrize("name", ["n.csv", "n.jsonl", "n.parquet"])
def test_convert_writes_the_normal_form_and_says_what_it_understood(cli, ticks, name):
    with open("raw.csv", "w") as file:
        file.write(
            "trade_id;Px;Time\n3;1,5;1772461800000000099\n2;2,5;1772461800000000099\n1;9,5;1772461800000000000\n3;1,5;1772461800000000099\n"
        )
    result = cli("convert", "X=raw.csv", "--out", name)
    assert (
        "ts = Time, price = Px, id = trade_id" in result.err
        and "4 ticks read, 3 used, 1 dropped (duplicate 1)" in result.err
    )
    expected = "ts,symbol,price\n2026-03-02T14:30:00Z,X,9.5\n" + "2026-03-02T14:30:00.000000099Z,X,{}\n" * 2
    assert cli("convert", name, "--format", "csv").out == expected.format(2.5, 1.5)


@pytest.mark.parametrize(
    "config",
    [
        'version = 1\npairs = [["A", "H"]]\nwindows = ["5m"]\nstale_after = "2s"\nclean = false\n'
        'multipliers = { H = 50 }\nfiles = ["t.csv"]\nevery = "9s"',
        'pair = ["A", "H"]\nwindow = "5m"\nstale-after = "2s"\nno-clean = true\n'
        'multiplier = "H=50"\nfiles = "t.csv"\nmqtt = "for another command"',
    ],
)
def test_a_config_equals_its_flags_and_flags_win(cli, ticks, tmp_path, config):
    (tmp_path / "c.toml").write_text(config)
    by_flags = cli(
        "replay",
        ticks,
        *PAIR,
        *["--window", "5m", "--stale-after", "2s", "--no-clean", "--multiplier", "H=50", "--every", "30s"],
    )
    assert cli("replay", "--config", "c.toml", "--every", "30s").rows == by_flags.rows


@pytest.mark.parametrize("name", COMMANDS)
def test_every_flag_has_a_config_key_and_every_help_an_example(cli, tmp_path, name):
    samples = {
        "text": '"x"',
        "number": "1.5",
        "whole": "1",
        "switch": "true",
        "pairs": '[["A", "H"]]',
        "table": "{ A = 1 }",
    }
    flags = [flag for group in COMMANDS[name].groups.values() for flag in group]
    (path := tmp_path / "c.toml").write_text(
        "files = 'f'\n" + "".join(f"{f.name} = {samples.get(f.kind, '[]')}\n" for f in flags)
    )
    assert {flag.key for flag in flags} <= parse([*name.split(), "--config", str(path)])[1].keys()
    result = cli(*name.split(), "--help")
    assert result.code == 0 and f"example:\n  rtvol {name}" in result.out


def test_help_loads_nothing_heavy():
    script = "import sys, atexit; atexit.register(lambda: print('numpy' in sys.modules)); "
    script += "from rtvol.cli import main; main(['run', '-h'])"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.endswith("False\n")


MISTAKES = {
    "replay none.csv --pair A H": "none.csv: no such file",
    "replay t.csv --pair A X": "no ticks for X; the symbols seen are: A, H",
    "estimate t.csv --pair A H --columns price=cost": "the columns are: ts, symbol, price",
    "replay t.csv": "say what to estimate",
    "replay --pair A H": "at least one file",
    "replay t.csv --pair A": "expected 2 arguments",
    "replay t.csv --pair A H --windw 1h": "did you mean '--window'",
    "replay t.csv --pair A H --every soon": "--every 'soon' is not a duration",
    "replay t.csv --pair A H --out u.xlsx": "must end in .jsonl",
    "replay t.csv --pair A H --out no/u.csv": "cannot write no/u.csv",
    "replay t.csv --pair A H --out t.csv": "both an input and an output",
    "replay t.csv --pair A H --multiplier H": "SYMBOL=SIZE",
    "replay t.csv --pair A H --config none.toml": "none.toml: No such file",
    "replay t.csv --pair A H --config t.csv": "not valid TOML",
    "replay t.csv --config key.toml": "unknown key 'evry'; did you mean 'every'",
    "replay t.csv --config type.toml": "pairs must be a list of pairs",
    "replay t.csv --config later.toml": "version 2",
    "replay t.csv --pair A H --http 192.0.2.1:8080": "needs a token",
    "rplay": "did you mean 'replay'",
    "run --pair A H": "say where ticks come from",
    "run --pair A H --mqtt localhost": "should look like mqtt://",
    "run --pair A H --mqtt {dead} --out u.parquet": "cannot be written as a stream",
    "run --pair A H --mqtt {dead} --connect-timeout 0 --quiet": "cannot reach mqtt://127.0.0.1",
    "run --pair A H --mqtt {dead} --warm-start none.csv": "no such file",
    "publish t.csv --mqtt {dead} --connect-timeout 0": "cannot reach mqtt://127.0.0.1",
    "publish t.csv --mqtt {dead} --speed 0": "--speed",
    "record --mqtt {dead}": "--out DIR",
    "simulate --volatility wild": "unknown volatility model",
    "report t.csv --symbol A": "one pair",
    "cluster replay t.csv --pair A H --out o --address auto": "never starts or looks for one",
}


@pytest.mark.parametrize("command", MISTAKES)
def test_a_mistake_gets_one_clear_message(cli, ticks, tmp_path, command):
    for name, text in {"key": "evry = '1m'", "type": "pairs = 3", "later": "version = 2"}.items():
        (tmp_path / f"{name}.toml").write_text(text)
    result = cli(*command.format(dead=f"mqtt://127.0.0.1:{free_port()}").split())
    (line,) = [line for line in result.err.splitlines() if "compiling" not in line]
    assert result.code == 2 and MISTAKES[command] in line and not result.out


@pytest.mark.parametrize("with_broker", [True, False])
def test_the_demo_ends_by_itself_beside_the_truth(cli, monkeypatch, with_broker):
    if with_broker:
        pytest.importorskip("iotcore")
    else:
        monkeypatch.setitem(sys.modules, "iotcore", None)
    result = cli("demo", "--seconds", "1")
    assert result.code == 0 and ("embedded MQTT broker" if with_broker else "runs in process") in result.err
    ratios = {
        cells[1].split()[0]: float(cells[5].split()[0])
        for line in result.out.splitlines()
        if len(cells := line.split("│")) == 7
    }
    assert (
        ratios == pytest.approx({"truth": 1, "auto": 1, "SIML": 1, "MSRV": 1, "plain": 0.15, "forecast": 1}, abs=0.1)
        and "0 dropped" in result.err
    )
