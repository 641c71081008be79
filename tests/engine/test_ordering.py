"""Stamps, order, repeats and wrong clocks."""

import numpy as np
import pytest

import rtvol
from rtvol.base.times import SECOND
from rtvol.engine import repeats
from rtvol.ticks.batch import Ticks
from tests.support.made import START, as_dicts, pair_ticks, run, tick

YEAR = 365 * 86400
CALM = [tick(s, 100 + s % 3 / 100) for s in range(1, 200)]


def test_a_message_is_sorted_and_a_late_tick_is_counted_with_its_lateness():
    updates, counts = run([tick(30, 100.03), tick(20, 100.02), tick(10, 100.01)], tick(12, 100))
    assert updates == run([tick(10, 100.01), tick(20, 100.02), tick(30, 100.03)])[0]
    assert (counts.dropped, counts.lateness_needed_s) == ({"late": 1}, 18)
    assert "--lateness 18s would have kept" in str(counts)
    assert run(tick(29, 1), tick(30, 1), tick(12, 1), lateness="18s")[1].used == 3


def test_disorder_within_the_lateness_changes_nothing():
    ticks = pair_ticks(200_000)
    ticks.rows["ts"] += np.arange(len(ticks))  # equal stamps would be told apart by arrival
    shuffled = ticks[np.argsort(ticks.rows["ts"] + np.random.default_rng(0).integers(0, SECOND, len(ticks)))]
    assert run(shuffled, pairs=[("A", "H")], every="30m") == run(ticks, pairs=[("A", "H")], every="30m")


@pytest.mark.parametrize("seed", range(5))
def test_only_a_symbols_own_order_makes_a_tick_late(seed):
    ticks = pair_ticks(1000, 300, seed)
    ticks = ticks[
        np.argsort(ticks.rows["ts"] + np.random.default_rng(seed).exponential(SECOND, len(ticks)).astype(int))
    ]
    late, clocks = 0, {"A": 0, "H": 0}
    for one in as_dicts(ticks):
        late += one["ts"] < clocks[one["symbol"]] - SECOND
        clocks[one["symbol"]] = max(clocks[one["symbol"]], one["ts"])
    assert run(ticks, pairs=[("A", "H")], every="1h")[1].dropped["late"] == late > 0


@pytest.mark.parametrize("place", [0, 1, 100, len(CALM)])
@pytest.mark.parametrize("ahead", [YEAR, 30 * 86400])
def test_a_tick_from_the_future_is_dropped_and_moves_nothing(place, ahead):
    updates, counts = run(*CALM[:place], tick(ahead, 100), *CALM[place:])
    assert updates == run(CALM)[0] and counts.dropped == {"future": 1}


def test_a_short_burst_from_the_future_and_one_an_hour_ahead_are_dropped_too():
    updates, counts = run(CALM[:50], [tick(YEAR + s, 100) for s in range(3)], CALM[50:99], tick(3700, 100), CALM[99:])
    assert updates == run(CALM)[0] and counts.dropped == {"future": 4}


@pytest.mark.parametrize("gap", [2 * 86400, 40 * 86400])
def test_a_real_gap_is_accepted_with_nothing_lost(gap):
    _, counts = run(*CALM, *(one | {"ts": one["ts"] + gap * SECOND} for one in CALM))
    assert counts.used == 2 * len(CALM)


def test_ticks_that_are_all_far_apart_are_all_used():
    assert run(*(tick(day * 86400, 100) for day in range(30)), every="1d", windows=["30d"])[1].used == 30


def test_ids_sent_again_after_a_reconnect_count_once():
    def numbered(*ids):
        return [tick(i / 10, 100 + i / 100, id=i) for i in ids]

    updates, counts = run(numbered(1, 2, 3), numbered(2, 3, 4))
    assert updates == run(numbered(1, 2, 3, 4))[0] and (counts.dropped, counts.id_gaps) == ({"duplicate": 2}, 0)
    counts = run(numbered(1, 2, 3, 7, 8))[1]
    assert (counts.id_gaps, counts.ids_missing) == (1, 3)
    assert run(numbered(1, 2, 4, 5, 7, 8, 11, 12))[1].id_gaps == 0, "nor do those that several symbols share"
    assert run(numbered(10, 25, 31, 47))[1].id_gaps == 0, "ids that never count by one have no gaps"


def test_an_id_belongs_to_its_symbol_may_be_text_and_may_return_the_next_day():
    ticks = [tick(1, 1, "A", id="x"), tick(1, 1, "H", id="x"), tick(2, 1, "A", id="x"), tick(86400, 1, "A", id="x")]
    assert run(ticks, pairs=[("A", "H")])[1].dropped == {"duplicate": 1}


def test_the_id_tables_agree_with_a_set():
    rng, count = np.random.default_rng(0), 5 * repeats.REMEMBERED
    ticks = Ticks.of(np.full(count, START), rng.integers(0, 2, count), np.ones(count), ["A", "H"])
    ticks.rows["id"] = np.arange(count) // 2 + rng.integers(0, 5000, count)
    first = np.sort(np.unique(2 * ticks.rows["id"] + ticks.rows["symbol"], return_index=True)[1])
    assert (repeats.Repeats().screen(ticks, np.array(list(map(repeats.salt_of, "AH")))).rows == ticks.rows[first]).all()


def test_of_one_stamp_the_last_counts_by_id_and_else_by_arrival():
    assert run(tick(1, 101), tick(1, 102))[0][0].asset_price == 102
    (update,), counts = run(tick(1, 101, id=9), tick(1, 102, id=8))
    assert update.asset_price == 101 and counts.dropped == {"same_stamp": 1}


def test_other_symbols_do_not_move_the_clock():
    updates, counts = run(CALM[:9], [tick(500, 1, "X"), tick(501, 1, "X")], CALM[9:])
    assert updates == run(CALM)[0] and counts.dropped == {"other_symbol": 2}


def test_pushing_goes_on_after_a_flush_without_rewriting_the_past():
    engine = rtvol.Engine(symbols=["A"])
    first = engine.push(CALM[:30]) + engine.flush()
    second = engine.push(CALM[30:]) + engine.flush()
    assert [u.time[14:16] for u in first + second] == ["31", "32", "33", "34"] and second[0].n == 119
