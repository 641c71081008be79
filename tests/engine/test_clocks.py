"""One feed's faults must not cost another its ticks."""

import shutil
from datetime import date
from pathlib import Path

import numpy as np
import pytest

import rtvol
from rtvol import RtvolError
from rtvol.base.times import FOREVER, HOUR, MINUTE, SECOND, iso
from rtvol.feeds.intake import Feed, Intake
from rtvol.feeds.progress import Source, limit_of
from rtvol.ticks.batch import MARK, Ticks
from rtvol.ticks.stamps import StampReader
from tests.support.made import START, as_dicts, at, nearly, pair_ticks, run, tick
from validation import schedules

TICKS = as_dicts(pair_ticks(4000, 1800))
OPTIONS = {"pairs": [("A", "H")], "estimators": ["auto", "siml"], "windows": ["10m", "next:1h"]}


def arriving(ticks, delay):
    return sorted(ticks, key=lambda one: one["ts"] + delay(one))


def numbers(updates):
    return [nearly(row, 1e-8) for row in bare(updates)]


def bare(updates):
    return [update.to_dict() | {"caution": None} for update in updates]


@pytest.mark.parametrize("number", range(12))
def test_mixed_faults_lose_nothing_and_heal(number):
    assert schedules.faults_of(number) == []


@pytest.mark.parametrize("leg", "AH")
def test_five_minutes_of_one_leg_at_once(leg):
    begin, end = START + 10 * MINUTE, START + 15 * MINUTE
    late = arriving(TICKS, lambda one: end - one["ts"] if one["symbol"] == leg and begin < one["ts"] < end else 0)
    (updates, counts), (orderly, sound) = run(*late, **OPTIONS), run(TICKS, **OPTIONS)
    assert counts == sound and [u.time for u in updates] == [u.time for u in orderly]
    assert (
        updates[:30] == orderly[:30] and updates[39].status == "stale" and bare(updates[45:]) == numbers(orderly[45:])
    )


@pytest.mark.parametrize("delay", [3, 30])
def test_a_leg_that_is_steadily_behind_costs_only_freshness_and_shows(delay):
    engine = rtvol.Engine(**OPTIONS)
    late = arriving(TICKS, lambda one: delay * SECOND * (one["symbol"] == "A"))
    updates = [update for one in late[:6000] for update in engine.push(one)]
    assert bare(updates) == numbers(run(TICKS, **OPTIONS)[0][: len(updates)]) and len(updates) > 60
    assert not engine.counts.dropped and engine.counts.delays_s["A"] == pytest.approx(delay, abs=1.5)
    assert "behind" in updates[-1].caution and "behind the others: A" in str(engine.counts)


@pytest.mark.parametrize("ahead", [[600], [8 * 3600, 8 * 3600 + 1], [600, 8 * 3600, 600]])
@pytest.mark.parametrize("symbols", ["AAA", "AHA"])
def test_wrong_stamps_alone_are_dropped(ahead, symbols):
    wrong = [
        TICKS[3000] | {"ts": TICKS[3000]["ts"] + s * SECOND, "symbol": name}
        for s, name in zip(ahead, symbols, strict=False)
    ]
    updates, counts = run(TICKS[:3000], *wrong, TICKS[3000:], **OPTIONS)
    assert updates == run(TICKS, **OPTIONS)[0] and counts.dropped == {"future": len(ahead)}


@pytest.mark.parametrize("skew", [5, 180])
def test_a_fast_clock_harms_only_its_own_pairs_is_named_and_can_be_corrected(skew):
    other = as_dicts(pair_ticks(4000, 1800, seed=1, names=["B", "G"]))
    true, options = arriving(TICKS + other, lambda one: 0), OPTIONS | {"pairs": [("A", "H"), ("B", "G")]}
    fast = [one | {"ts": one["ts"] + skew * SECOND * (one["symbol"] == "A")} for one in true]
    (updates, counts), (orderly, _) = run(*fast, **options), run(true, **options)
    assert [u for u in updates if u.asset == "B"][:90] == [u for u in orderly if u.asset == "B"] and not counts.dropped
    caution = next(u for u in updates if u.asset == "A" and u.time == iso(START + 20 * MINUTE)).caution
    assert "skew" in caution and "--lateness" not in caution
    assert float(caution.split("--skew A=")[1].split("s")[0]) == pytest.approx(skew, abs=0.5)
    assert run(*fast, **options, skews={"A": skew})[0] == orderly


def test_ids_that_start_again_are_used_and_true_repeats_are_not():
    first, second = ([tick(offset + i, 100 + i % 3 / 100, id=i) for i in range(1, 60)] for offset in (0, 60))
    _, counts = run(first, second, second[-10:], first[-5:])
    assert counts.used == 118 and counts.dropped == {"duplicate": 10, "late": 5}


def test_the_schedule_waits_for_a_feed_that_is_draining():
    """Two brokers' backlogs, one after the other: without the limit, the first would publish the half hour alone."""
    ticks, wall, engine = pair_ticks(4000, 1800), START + HOUR, rtvol.Engine(**OPTIONS)
    parts = [ticks[ticks.rows["symbol"] == leg] for leg in (0, 1)]
    parts[0].marks = np.array([(0, wall, 0)], MARK)
    parts[1].marks = np.array([(len(parts[1]), wall, FOREVER)], MARK)
    assert engine.push(parts[0]) == []
    assert bare(engine.push(parts[1]) + engine.flush()) == numbers(run(ticks, **OPTIONS)[0])


def test_two_backlogs_in_one_batch_are_both_waited_for():
    feeds = [Feed("A"), Feed("H")]
    intake, engine = Intake(StampReader(), "AH", feeds), rtvol.Engine(**OPTIONS)
    for feed in feeds:
        intake.collector.add([one for one in TICKS if one["symbol"] == feed.name], None, feed.name)
        intake.heard(feed.sources[0])
    assert engine.push(intake.take().ticks) + engine.flush() == run(TICKS, **OPTIONS)[0]


def test_which_sources_are_waited_for():
    live, draining, slow_clock, wall = Source(), Source(), Source(), START + 10 * HOUR
    for step in range(40):
        wall += SECOND // 10
        live.stamp, draining.stamp, slow_clock.stamp = wall, START + step * MINUTE, wall - 9 * HOUR
        limit = limit_of([live, draining, slow_clock], wall, paused=False)
    assert limit == draining.stamp and not slow_clock.holds(wall, False) and not live.holds(wall, False)
    assert limit_of([live, draining], wall + 3 * SECOND, paused=True) == draining.stamp, "we paused it ourselves"
    assert limit_of([live, draining], wall + 3 * SECOND, paused=False) == FOREVER


def test_a_state_whose_clock_is_stuck_hours_ahead_recovers(tmp_path):
    """The first release wrote this folder, after two ticks stamped eight hours ahead."""
    shutil.copytree(Path(__file__).parents[1] / "service" / "format-1" / "stuck", tmp_path, dirs_exist_ok=True)
    ticks, options = pair_ticks(1500, 1200, jumps=2), {"pairs": [("A", "H")], "windows": ["5m"], "every": "20s"}
    with rtvol.Engine(**options, state=tmp_path) as engine:
        updates = engine.push(Ticks(ticks.rows[1600:], ticks.names))
    assert updates[-1].status == "ok" and updates[-1].time == iso(START + 1180 * SECOND)
    assert updates[-1].hedge_ratio == pytest.approx(run(ticks, **options, estimators=["auto"])[0][-2].hedge_ratio)


def test_a_calendars_end_is_told_weeks_ahead_and_then_named(caplog):
    calendars = pytest.importorskip("exchange_calendars")
    last = type(calendars.get_calendar("XSHG", start="2025-01-01", end="2025-01-31")).bound_max().date()
    engine = rtvol.Engine(symbols=["A"], calendar="XSHG")
    engine.push(
        [{"ts": at(f"{date(last.year, 12, 1)}T02:00:00Z") + i * MINUTE, "symbol": "A", "price": 1} for i in range(9)]
    )
    assert f"only up to {last}" in caplog.text
    with pytest.raises(RtvolError, match=f"XSHG knows its holidays only up to {last}"):
        run(
            *({"ts": at(f"{last.year + 1}-01-05T02:00:00Z") + i * SECOND, "symbol": "A", "price": 1} for i in range(9)),
            calendar="XSHG",
        )
