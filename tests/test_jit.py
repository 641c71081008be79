"""Compiled kernels against the same code run by Python, which also checks every index."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import rtvol
from tests.support.made import as_dicts, pair_ticks

SCRIPT = """import json, sys, rtvol
updates = rtvol.replay(sys.argv[1], [("A", "H")], windows=["10m"], estimators=["auto", "siml", "tsrv"])
print(json.dumps([update.to_dict() for update in updates], default=float))"""


def test_the_whole_engine_gives_the_same_uncompiled(tmp_path):
    ticks = as_dicts(pair_ticks(1200, 900, jumps=4, lag=0.002, noise=1e-3))
    for place in np.random.default_rng(0).integers(50, len(ticks), 5):
        ticks[place]["price"] *= 1.05
    quotes = [
        {"ts": t["ts"], "symbol": t["symbol"], "bid": t["price"], "ask": t["price"], "id": i}
        for i, t in enumerate(ticks)
    ]
    (path := tmp_path / "t.jsonl").write_text("\n".join(map(json.dumps, quotes)))
    plain = subprocess.run(
        [sys.executable, "-c", SCRIPT, path],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        capture_output=True,
        check=True,
    )
    compiled = rtvol.replay(path, [("A", "H")], windows=["10m"], estimators=["auto", "siml", "tsrv"])
    for row, update in zip(json.loads(plain.stdout), compiled, strict=True):
        numbers = {name: value for name, value in update.to_dict().items() if type(value) in (int, float)}
        assert {name: row[name] for name in numbers} == pytest.approx(numbers, rel=1e-7, abs=0)
