"""A whole recording in memory, cleaned exactly as the engine would clean it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from rtvol.base.times import FOREVER, ceil_to
from rtvol.config.settings import Settings
from rtvol.engine.history import split
from rtvol.engine.prices import PriceStream, Slice
from rtvol.estimators.sampling import Leg, last_prices, refresh_times
from rtvol.records.counts import Counts
from rtvol.ticks.batch import Ticks


@dataclass(frozen=True, eq=False)
class Points:
    """Synchronous points with closes and rolls spliced out. `elapsed` leaves out the spliced time."""

    times: np.ndarray
    elapsed: np.ndarray
    y: np.ndarray

    @property
    def span(self) -> int:
        return int(self.elapsed[-1] - self.elapsed[0]) if len(self.y) else 0


@dataclass(frozen=True, eq=False)
class CleanTicks:
    """Each symbol's times and log prices, and the instants after which it closed or rolled."""

    settings: Settings
    legs: dict[str, Leg]
    last_prices: dict[str, float]
    breaks: dict[str, list[int]]
    counts: Counts

    def breaks_of(self, symbols: Sequence[str]) -> list[int]:
        return sorted({instant for name in symbols for instant in self.breaks[name]})

    def stretches(self, symbols: Sequence[str], step: int = 0) -> list[Leg]:
        """Times and log prices for each unbroken stretch: at refresh times, or at multiples of `step`."""
        breaks, found = self.breaks_of(symbols), []
        pieces = zip(*(split(self.legs[name], breaks) for name in symbols), strict=True)
        for legs, end in zip(pieces, [*breaks, FOREVER], strict=True):
            if not all(len(times) for times, _ in legs):
                continue
            if not step:
                found.append(refresh_times([t for t, _ in legs], [y for _, y in legs]))
                continue
            first, last = (max(int(times[at]) for times, _ in legs) for at in (0, -1))
            last = min(ceil_to(last, step), end, self.settings.hours.stretch(first).last)
            if len(grid := np.arange(ceil_to(first, step), last + 1, step)):
                found.append((grid, last_prices(list(legs), grid)))
        return found

    def points(self, symbols: Sequence[str], step: int | None = None) -> Points:
        times, elapsed, y = [np.empty(0, np.int64)], [np.empty(0, np.int64)], [np.empty((0, len(symbols)))]
        clock, level = 0, np.zeros(len(symbols))
        for at, log_prices in self.stretches(symbols, self.settings.sample if step is None else step):
            # A stretch's first point takes the place of the last before it.
            times[-1], elapsed[-1], y[-1] = times[-1][:-1], elapsed[-1][:-1], y[-1][:-1]
            times.append(at)
            elapsed.append(at - at[0] + clock)
            y.append(log_prices - log_prices[0] + level)
            clock, level = elapsed[-1][-1], y[-1][-1]
        return Points(np.concatenate(times), np.concatenate(elapsed), np.concatenate(y))


def clean_ticks(batches: Iterable[Ticks], settings: Settings) -> CleanTicks:
    prices = PriceStream(settings)
    slices: list[Slice] = []

    def take(rows: np.ndarray) -> None:
        at = 0
        while at < len(rows):
            at = prices.gate.admit(rows, at, FOREVER)
            slices.extend(prices.release(prices.gate.clock - settings.lateness - 1))
            prices.gate.hold(prices.gate.waiting)

    for ticks in batches:
        take(prices.screen(ticks))
    take(prices.last_rows())
    slices.extend(prices.release(prices.gate.clock))
    prices.settle()

    def column(code: int, part: int, dtype: type) -> np.ndarray:
        pieces = [piece[:2][part][piece.starts[code] : piece.starts[code + 1]] for piece in slices]
        return np.concatenate([np.empty(0, dtype), *pieces])

    return CleanTicks(
        settings,
        {name: (column(code, 0, np.int64), column(code, 1, float)) for name, code in prices.codes.items()},
        dict(zip(prices.codes, prices.legs["price"].tolist(), strict=True)),
        {name: [piece.begin - 1 for piece in slices if code in piece.restarted] for name, code in prices.codes.items()},
        prices.counts(),
    )
