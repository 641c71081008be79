"""rtvol convert and rtvol simulate: the commands that write ticks."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from rtvol.cli.parser import Given
from rtvol.cli.setup import outputs, reading
from rtvol.engine.counts import Counts
from rtvol.engine.repeats import Repeats
from rtvol.engine.settings import checked_pairs
from rtvol.errors import BadTick, RtvolError, log
from rtvol.estimators.prices import between
from rtvol.research import simulation
from rtvol.sinks.tickfile import write_ticks
from rtvol.stamps import StampReader
from rtvol.ticks import Ticks
from rtvol.times import DAY, duration, iso


def _targets(given: Given) -> list[tuple[str, str]]:
    return [(path, "csv" if kind == "table" else kind) for path, kind in outputs(given)]


def convert(given: Given) -> None:
    targets = _targets(given)
    with reading(given) as reader:
        for line in reader.understood:
            log.info("%s", line)

        def settled(repeats: Repeats) -> Iterator[Ticks]:
            """The normal form has no ids, so they do their work here: dropping repeats and breaking ties."""
            for ticks in reader:
                rows = repeats.screen(ticks.rows)
                yield Ticks(rows.take(np.lexsort((np.maximum(rows["id"], 0), rows["ts"]))), ticks.names)

        for path, kind in targets:
            write_ticks(settled(repeats := Repeats(reader.names)), path, kind)
        if reader.rows:
            log.info("symbols: %s; from %s to %s", ", ".join(reader.names[:50]), iso(reader.first), iso(reader.last))
        dropped = reader.dropped + Counter(duplicate=repeats.dropped)
        log.info("%s", Counts(reader.rows + reader.dropped.total(), reader.rows - repeats.dropped, dropped=dropped))


def simulate(given: Given) -> None:
    targets, pairs = _targets(given), checked_pairs(given.get("pairs", [("SPOT", "FUT")]), ())
    if len(pairs) != 1 or given.get("seed", 0) < 0:
        raise RtvolError("simulate takes one --pair, and a --seed of 0 or more")
    span = duration(given.get("duration", "6h30m"), "--duration")
    try:
        start = StampReader("UTC").instant(given.get("start", "2026-03-02T14:30:00Z"))
    except BadTick as error:
        raise RtvolError(f"--start: {error}") from None
    shared = [
        "hedge_ratio",
        "corr",
        "noise",
        "volatility",
        "noise_kind",
        "noise_corr",
        "price",
        "tick",
        "random_times",
        "jumps",
    ]
    model = simulation.Model(
        n=given.get("ticks", 20_000),
        variance=between(given.get("vol", 0.2), "--vol", 0, 100) ** 2 * span / (365 * DAY),
        lag=duration(given.get("lag", 0), "--lag", zero=True) / span,
        **{name: given[name] for name in shared if name in given},
    )
    sample = simulation.simulate(model, np.random.default_rng(given.get("seed", 0)))
    ticks = sample.ticks([str(name) for name in pairs[0]], start, span, model.tick)
    for path, kind in targets:
        write_ticks((ticks[at : at + 100_000] for at in range(0, len(ticks), 100_000)), path, kind)
    (asset, cov), (_, hedge) = sample.cov.tolist()
    log.info(
        "the truth: asset_var %.6g, hedge_var %.6g, cov %.6g, corr %.4f, hedge_ratio %.4f",
        *(asset, hedge, cov, cov / math.sqrt(asset * hedge), cov / hedge),
    )
