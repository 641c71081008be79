"""Trimming a grid as its window moves on."""

import numpy as np

from rtvol.engine.grid import AT, Grid

PRICES = np.random.default_rng(0).normal(size=60_000)


def slide(grid, first, stop, window):
    """Feed 100 ticks at a time, check the window after each, and give the arrays that held it."""
    arrays = []
    for at in range(first, stop, 100):
        end = at + 100
        grid.extend((np.arange(at, end), PRICES[at:end], np.array([0, 100])), at - window, end - 1)
        rows = slice(grid.first_after(at - window)[0], grid.size)
        expected = np.arange(max(at - window + 1, 0), end)
        assert np.array_equal(grid.times[rows, AT], expected) and grid.origin + grid.size == end
        assert np.array_equal(grid.y[rows, 0], PRICES[expected] - PRICES[0])
        arrays.append(grid.y)
    return arrays


def test_a_steady_window_stays_in_its_arrays_and_a_shrunken_one_gives_them_back():
    grid = Grid(0, 0)
    slide(grid, 0, 20_000, 5000)
    steady = slide(grid, 20_000, 50_000, 5000)
    assert all(array is steady[0] for array in steady) and len(grid.y) < 8000
    slide(grid, 50_000, 60_000, 200)
    assert len(grid.y) < 1000
