"""The first release, pinned. The files beside this were written by it, and are never regenerated."""

import json
import re
from itertools import groupby
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.release import surface
from tests.support.live import fetch, free_port, until

HERE = Path(__file__).parent
PINNED = json.loads((HERE / "surface-1.json").read_text())
ROWS = [json.loads(line) for line in (HERE / "updates-1.jsonl").read_text().splitlines()]
# `hy` annualised each leg over the span of the pair's refresh times, and not of the leg's own ticks.
CORRECTED = {"hy": [f"{leg}_vol{end}" for leg in ("asset", "hedge") for end in ("", "_lo", "_hi")]}
ESTIMATED = re.compile("var|vol|cov|corr|ratio|units|noise|lag|bandwidth")
RUNS = [(key, list(rows)) for key, rows in groupby(ROWS, lambda row: (row["estimator"], row.pop("options", {})))]


@pytest.mark.parametrize("command", PINNED["flags"])
def test_flags(command):
    assert set(PINNED["flags"][command]) <= set(surface.flags(command))


def test_python_names_and_arguments():
    """Arguments may be added behind the old ones, with defaults."""
    now = surface.python_names()
    for name, pinned in PINNED["python"].items():
        named = [argument for argument in pinned if "VAR_KEYWORD" not in argument]
        assert now[name][: len(named)] == named, name
        assert not [new for new in now[name][len(named) :] if new.endswith(" -") and "VAR_" not in new], name


@pytest.mark.parametrize("key, pinned", RUNS, ids=[f"{key[0]} {' '.join(key[1])}" for key, _ in RUNS])
def test_updates(key, pinned):
    for old, new in zip(pinned, surface.updates(key[0], **key[1]), strict=True):
        assert list(new)[: len(old)] == list(old), "new columns go last"
        if key == ("auto", {"sample": "5s"}) and old["status"] == "stale":
            # The ten minutes after the last tick were taken for a calm market, and lowered the volatility.
            assert new["asset_vol"] == pytest.approx(old["asset_vol"] * (60 / 50) ** 0.5, rel=0.02) and new["caution"]
            old = {name: value for name, value in old.items() if not ESTIMATED.search(name)}
        expected = {name: pytest.approx(v, rel=1e-9, abs=0) if type(v) is float else v for name, v in old.items()}
        for name in CORRECTED.get(key[0], ()):
            expected[name] = old[name] and pytest.approx(old[name], rel=0.02)
        assert {name: new[name] for name in old} == expected


def test_topics_fields_routes_and_metrics(broker, connect, start):
    monitor = surface.served(broker, connect, start, port := free_port())
    until(lambda: PINNED["topics"].keys() <= {topic for topic, _, _ in list(monitor.messages)})
    assert set(PINNED["counts"]) <= set(monitor.until_read(7000))
    latest = {topic: row for topic, row, _ in list(monitor.messages)}
    for topic, fields in PINNED["topics"].items():
        assert list(latest[topic])[: len(fields)] == fields or topic.startswith("rtvol/status/")
        assert set(fields) <= set(latest[topic])
    assert all((topic.count("/") == 4) == ("kind" not in row) for topic, row in latest.items())
    assert [fetch(port, route)[0] for route in PINNED["routes"]] == [200] * len(PINNED["routes"])
    families = text_string_to_metric_families(fetch(port, "/metrics")[1])
    found = {sample.name: sorted(sample.labels) for family in families for sample in family.samples}
    assert PINNED["metrics"].items() <= found.items()
