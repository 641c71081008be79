"""The Python interface's results, as a notebook uses them."""

import asyncio
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest

import rtvol
from rtvol import RtvolError
from tests.support.made import as_dicts, finals, pair_ticks, write_csv

matplotlib.use("agg")
PAIR, BOOK = [("$A$", "_H")], {"positions": {"$A$": 100}, "hedge": "_H", "horizon": "5m"}
TICKS = pair_ticks(6000, 7200, names=PAIR[0])


@pytest.fixture
def path(tmp_path):
    return write_csv(tmp_path / "t.csv", TICKS)


def test_a_replay_is_an_iterator_and_a_frame(path):
    everything, result = list(rtvol.replay(path, PAIR)), rtvol.replay(path, PAIR)
    assert next(result) == everything[0]
    frame = result.to_pandas()
    assert next(result) == everything[1] and len(frame) == len(everything) == result.to_polars().height
    assert str(frame["time"].dtype) == "datetime64[ns, UTC]" and frame["time"].iloc[-1] == pd.Timestamp(
        everything[-1].time
    )
    assert frame["hedge_ratio"].iloc[-1] == everything[-1].hedge_ratio and frame["lag_s"].dtype == float
    result.close()
    assert list(result) == [] and result.counts.read == len(TICKS)


@pytest.mark.parametrize(
    "call, options",
    [
        ("replay", {"windows": ["30m", "next:1h"]}),
        ("estimate", {}),
        ("covariance", {}),
        ("backtest", {"windows": "20m", "portfolio": BOOK}),
    ],
)
def test_each_result_has_frames_a_table_and_a_plot(path, tmp_path, call, options):
    result = getattr(rtvol, call)(path, PAIR, **options)
    frame = result.to_polars()
    assert (
        frame.shape == result.to_pandas().shape
        and frame.height
        and pl.Object not in frame.dtypes
        and "<table" in result._repr_html_()
    )
    (figure := result.plot()).savefig(tmp_path / "figure.png")
    assert any(axes.has_data() for axes in figure.axes)


def test_python_and_the_command_line_agree(cli, path):
    assert [u.to_dict() for u in rtvol.estimate(path, PAIR)] == cli("estimate", path, "--pair", *PAIR[0]).rows
    assert (
        rtvol.backtest(path, PAIR, windows="20m") == cli("backtest", path, "--pair", *PAIR[0], "--window", "20m").rows
    )
    whole, (pair,) = rtvol.covariance(path), rtvol.estimate(path, PAIR)
    assert list(whole.to_pandas().index) == list(whole.to_pandas().columns) == list(PAIR[0])
    assert np.asarray(whole).tolist() == [[pair.asset_var, pair.cov], [pair.cov, pair.hedge_var]]


def test_events_as_frames(path):
    events = rtvol.replay(path, portfolio=BOOK, alerts=[{"name": "r", "field": "var", "above": 0}]).events
    assert events.to_pandas("portfolio")["var"].dtype == float and events.to_polars("alert")["rule"].to_list() == ["r"]
    with pytest.raises(RtvolError, match="several kinds"):
        events.to_pandas()


def test_replays_and_streams_carry_on_from_a_state(path, tmp_path):
    options, events, whole = {"portfolio": BOOK, "state": tmp_path / "s"}, [], rtvol.replay(path, PAIR, portfolio=BOOK)
    found = list(rtvol.replay(write_csv(tmp_path / "first.csv", TICKS[:5000]), PAIR, **options, on_event=events.append))

    async def feed():
        yield as_dicts(TICKS[5000:])

    async def rest():
        return [update async for update in rtvol.stream(feed(), PAIR, **options, on_event=events.append)]

    assert finals(found + asyncio.run(rest())) == finals(list(whole)[:-1])
    assert [event["var"] for event in events if event["final"]] == [event["var"] for event in whole.events[:-1]]


def test_an_every_that_would_never_end_is_refused(tmp_path):
    with pytest.raises(RtvolError, match="86,.* updates"):
        list(rtvol.replay(write_csv(tmp_path / "day.csv", pair_ticks(3000, 86_400)), [("A", "H")], every="1ms"))


def test_the_notebook_runs_in_a_real_kernel():
    import nbclient
    import nbformat

    examples = Path(__file__).parents[2] / "examples"
    notebook = nbformat.read(examples / "forecast.ipynb", 4)
    nbclient.NotebookClient(notebook, timeout=240, resources={"metadata": {"path": str(examples)}}).execute()
    shown = [kind for cell in notebook.cells for output in cell.get("outputs", []) for kind in output.get("data", {})]
    assert shown.count("image/png") == 2 and shown.count("text/html") >= 3
