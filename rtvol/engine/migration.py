"""The engine's state as format 1 stored it, in today's form. Format 1 had one clock and one queue for all symbols."""

from typing import Any

import numpy as np

from rtvol.base.times import FOREVER, MINUTE, NEVER
from rtvol.config.settings import Settings
from rtvol.engine import cleaning
from rtvol.engine.clock import SYMBOL, new_clock
from rtvol.engine.grid import AT, ELAPSED, WALK
from rtvol.records.table import UpdateTable
from rtvol.ticks.batch import TICK, by_time, joined

_LAST_FEW = 64


def _copied(old: np.ndarray, kind: np.dtype) -> np.ndarray:
    new = np.zeros(len(old), kind)
    for name in set(old.dtype.names or ()) & set(kind.names or ()):
        new[name] = old[name]
    return new


def _lists(parts: list[list[np.ndarray]], empty: list[np.ndarray], origins: list[int] | None = None) -> dict[str, Any]:
    """As `Arena.save` gives them. `parts` has the columns of each list."""
    sizes = np.array([len(part[0]) for part in parts], np.int64)
    columns = [np.concatenate([none, *(part[at] for part in parts)]) for at, none in enumerate(empty)]
    return {"sizes": sizes, "origins": np.array(origins or 0 * sizes, np.int64), "columns": columns}


def _admission(tape: dict[str, Any], points: list[np.ndarray]) -> dict[str, Any]:
    gate, (held, _, future), count = tape["gate"][0], tape["leaps"], len(tape["symbols"])
    waiting = by_time(joined([tape["waiting"], held]))
    symbols, clocks = _copied(tape["arrivals"], SYMBOL), new_clock()
    symbols["clock"] = symbols["heard"] = tape["arrivals"]["latest"]
    symbols["floor"] = tape["legs"]["ts"]
    clock = clocks[0]
    clock["front"], clock["late"], clock["worst"], clock["future"] = gate["clock"], gate["late"], gate["worst"], future
    clock["waiting"], clock["spill_at"], clock["started"] = len(waiting), len(waiting), tape["released"] != NEVER
    # The last leap, which format 1 may have believed on two ticks' word.
    stamps = np.unique(np.concatenate([tape["waiting"]["ts"], tape["legs"]["ts"], *points]))[-_LAST_FEW:]
    if len(leaps := np.flatnonzero((np.diff(stamps) > MINUTE) & (stamps[:-1] > 0))):
        widest = leaps[np.argmax(np.diff(stamps)[leaps])]
        clock["hole_from"], clock["hole_to"], clock["beyond"] = *stamps[widest : widest + 2], len(stamps) - widest - 1
    queues = [[waiting[waiting["symbol"] == code]] for code in range(count)]
    return {"clock": clocks, "symbols": symbols, "queues": _lists(queues, [np.zeros(0, TICK)])}


def _clean_prices(tape: dict[str, Any], history: list[Any]) -> list[list[np.ndarray]]:
    """Format 1 kept a symbol's own prices only for `hy`, with a level taken off them."""
    if not history:
        return [
            [leg["ts"][: int(leg["ts"][0] > 0)], leg["log_price"][: int(leg["ts"][0] > 0)]]
            for leg in tape["legs"][:, None]
        ]
    return [
        [grid["times"][:, AT], grid["y"][:, 0] + (grid["state"]["asset_base"] - grid["state"]["asset_level"])]
        for grid, _ in history
    ]


def _grids(saved: dict[str, Any], settings: Settings, read: dict[str, int]) -> dict[str, Any]:
    pairs, released = saved["book"]["pairs"], saved["tape"]["released"]
    keys = [(asset, hedge or asset, settings.sample) for asset, hedge in (pair["legs"] for pair in pairs)]
    grids, walks = [pair["grid"] for pair in pairs], np.zeros(len(pairs), WALK)
    for place, (grid, (asset, hedge, _)) in enumerate(zip(grids, keys, strict=True)):
        walks[place] = _copied(grid["state"], WALK)[0]
        walk = walks[place]
        walk["points"], walk["asset_read"], walk["hedge_read"] = (
            grid["origin"] + len(grid["y"]),
            read[asset],
            read[hedge],
        )
        walk["upto"], walk["until"] = max(released, 0), _until(saved["tape"], settings)
        if len(grid["y"]):
            walk["last_at"], walk["last_elapsed"] = grid["times"][-1, [AT, ELAPSED]]
            walk["last_asset"], walk["last_hedge"] = grid["y"][-1]
    empty = [np.zeros((0, 2), np.int64), np.zeros((0, 2))]
    points = _lists([[grid["times"], grid["y"]] for grid in grids], empty, [grid["origin"] for grid in grids])
    return {"keys": keys, "revisions": np.zeros(len(keys), np.int64), "walks": walks, "marks": walks, "points": points}


def _until(tape: dict[str, Any], settings: Settings) -> int:
    """Loading works out when a stretch that is still going will end."""
    return FOREVER if tape["released"] != NEVER and settings.hours.is_open(tape["released"]) else 0


def from_format_1(saved: dict[str, Any], settings: Settings) -> dict[str, Any]:
    tape, book = saved["tape"], saved["book"]
    legs, tallies = _copied(tape["legs"], cleaning.LEG), _copied(tape["tallies"], cleaning.TALLY)
    legs["level"] = legs["raw"] = tape["legs"]["log_price"]
    legs["until"], tallies["latest"] = tape["legs"]["anchored"] * _until(tape, settings), max(tape["latest"], 0)
    clean = _clean_prices(tape, book["history"])
    read = {name: len(own[0]) for name, own in zip(tape["symbols"], clean, strict=True)}
    latest = UpdateTable.of(saved["published"], saved["latest"])
    sums = [
        [[*pair["legs"], *label.rsplit(" ", 1)], state | {"revision": 0}]
        for pair in book["pairs"]
        for label, state in pair["sums"].items()
    ]
    return {
        **{name: saved[name] for name in ("every", "published", "due")},
        "settings": saved["settings"] | {"returns": "log"},
        "latest": saved["latest"] and [latest.series, latest.numbers, list(latest.words.items())],
        "prices": {
            **{name: tape[name] for name in ("symbols", "read", "dropped", "released", "ids")},
            "admission": _admission(tape, [pair["grid"]["times"][-_LAST_FEW:, AT] for pair in book["pairs"]]),
            "legs": legs,
            "tallies": tallies,
            "clean": _lists(clean, [np.zeros(0, np.int64), np.zeros(0)]),
        },
        "estimates": {"grids": _grids(saved, settings, read), "autos": None, "sums": sums, "forecasts": None},
    }
