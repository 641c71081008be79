"""The shared arrays that hold every grid, as their windows move on."""

import numpy as np

from rtvol.engine.arena import Arena


def slide(arena, first, stop, window):
    """Add 100 rows at a time to two lists, check them after each, and give the places where the first one lay."""
    places = []
    for at in range(first, stop, 100):
        for place, slot in enumerate(arena.slots):
            if slot["size"] + 100 > slot["room"]:
                arena.make_room(place, 100, max(slot["size"] - window, 0))
            slot["size"] += 100
            arena.rows(place)[-100:] = np.arange(at, at + 100) + place
            assert np.array_equal(arena.rows(place), np.arange(slot["origin"], at + 100) + place)
        places.append((id(arena.columns[0]), arena.slots[0]["start"]))
    return places


def test_a_steady_list_stays_where_it_is_and_a_shrunken_one_gives_its_room_back():
    arena = Arena(np.int64)
    arena.add(2)
    slide(arena, 0, 20_000, 5000)
    assert len(set(slide(arena, 20_000, 50_000, 5000))) == 1 and arena.slots["room"].max() < 8000
    slide(arena, 50_000, 60_000, 200)
    assert arena.slots["room"].max() < 1000
