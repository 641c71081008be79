"""A whole recording in memory, cleaned exactly as the engine would clean it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rtvol.base.errors import RtvolError
from rtvol.base.times import FOREVER, NEVER, ceil_to
from rtvol.config.breaks import breaks_between
from rtvol.config.settings import Settings
from rtvol.engine.admission import CROWDED, ENDED, MISLED
from rtvol.engine.prices import PriceStream
from rtvol.estimators.overlap import split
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
    """The `settings` have a pair for each symbol that a pattern matched."""

    settings: Settings
    prices: PriceStream

    @cached_property
    def legs(self) -> dict[str, Leg]:
        return {name: self.prices.leg(name) for name in self.prices.names}

    @cached_property
    def end(self) -> int:
        return int(self.prices.legs["ts"].max(initial=0))

    @property
    def counts(self) -> Counts:
        return self.prices.counts()

    @property
    def singles(self) -> list[str]:
        return [asset for asset, hedge in self.settings.pairs if hedge is None]

    def breaks_of(self, symbols: Sequence[str]) -> list[int]:
        start = min((int(times[0]) for times, _ in map(self.legs.__getitem__, symbols) if len(times)), default=self.end)
        return breaks_between(self.settings, symbols, start - 1, self.end)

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
    prices.kept_after, admission = NEVER, prices.admission

    def release(upto: int) -> None:
        for _ in prices.release(upto) if upto > NEVER else ():
            pass

    for batch in batches:
        prices.watch(name for name in prices.unmet(batch.names) if settings.pairs_of(name))
        (ticks, codes), place, why = prices.screen(batch), (0, 0), None
        while why != ENDED:
            place, why = admission.admit(ticks, codes, place, FOREVER - 1, prices.breaks[0])
            if why == CROWDED:
                release(admission.spill_point(FOREVER))
                admission.make_space()
            elif why == MISLED:
                prices.rewind(int(admission.clock["hole_from"]))
    release(admission.end())
    prices.settle()
    matched = [pair for name in sorted(prices.names) for pair in settings.pairs_of(name)]
    return CleanTicks(replace(settings, pairs=tuple(dict.fromkeys([*settings.pairs, *matched])), patterns=()), prices)


def usable_ticks(batches: Iterable[Ticks], settings: Settings) -> CleanTicks:
    data = clean_ticks(batches, settings)
    if not data.counts.used:
        signed = (
            ". For prices below zero, give --returns diff" if data.prices.admission.symbols["negative_at"].any() else ""
        )
        raise RtvolError(f"no tick is usable: {data.counts}. With trading hours, check --tz and --days{signed}")
    return data
