"""rtvol convert and rtvol simulate: the commands that write ticks."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from rtvol.base.errors import BadTick, RtvolError, log
from rtvol.base.times import DAY, duration, iso
from rtvol.cli.files import outputs, reading
from rtvol.config.job import Job
from rtvol.engine.repeats import Repeats, salt_of
from rtvol.estimators.prices import between
from rtvol.records.counts import Counts
from rtvol.research import simulation
from rtvol.sinks.tickfile import write_ticks
from rtvol.ticks.batch import Ticks
from rtvol.ticks.stamps import StampReader


def _targets(job: Job) -> list[tuple[str, str]]:
    return [(path, "csv" if kind == "table" else kind) for path, kind in outputs(job)]


def convert(job: Job) -> None:
    targets = _targets(job)
    with reading(job) as reader:
        for line in reader.understood:
            log.info("%s", line)

        def settled(repeats: Repeats) -> Iterator[Ticks]:
            """The normal form has no ids, so they do their work here: dropping repeats and breaking ties."""
            salts = np.array([salt_of(name) for name in reader.names], np.int64)
            for ticks in reader:
                rows = repeats.screen(ticks, salts).rows
                yield Ticks(rows.take(np.lexsort((np.maximum(rows["id"], 0), rows["ts"]))), ticks.names)

        for path, kind in targets:
            write_ticks(settled(repeats := Repeats()), path, kind)
        if reader.rows:
            log.info("symbols: %s; from %s to %s", ", ".join(reader.names[:50]), iso(reader.first), iso(reader.last))
        dropped = reader.dropped + Counter(duplicate=repeats.dropped)
        log.info("%s", Counts(reader.rows + reader.dropped.total(), reader.rows - repeats.dropped, dropped=dropped))


def simulate(job: Job) -> None:
    targets, pairs, asked = _targets(job), job.settings.pairs or [("SPOT", "FUT")], job.simulation
    if len(pairs) != 1 or asked.seed < 0:
        raise RtvolError("simulate takes one --pair, and a --seed of 0 or more")
    span = duration(asked.duration, "--duration")
    try:
        start = StampReader("UTC").instant(asked.start)
    except BadTick as error:
        raise RtvolError(f"--start: {error}") from None
    model = simulation.Model(
        n=asked.ticks,
        variance=between(asked.vol, "--vol", 0, 100) ** 2 * span / (365 * DAY),
        hedge_ratio=asked.hedge_ratio,
        corr=asked.corr,
        noise=asked.noise,
        volatility=asked.volatility,
        noise_kind=asked.noise_kind,
        noise_corr=asked.noise_corr,
        price=asked.price,
        tick=asked.tick,
        random_times=asked.random_times,
        lag=duration(asked.lag, "--lag", zero=True) / span,
        jumps=asked.jumps,
    )
    sample = simulation.simulate(model, np.random.default_rng(asked.seed))
    ticks = sample.ticks([str(name) for name in pairs[0]], start, span, model.tick)
    for path, kind in targets:
        write_ticks((ticks[at : at + 100_000] for at in range(0, len(ticks), 100_000)), path, kind)
    (asset, cov), (_, hedge) = sample.cov.tolist()
    log.info(
        "the truth: asset_var %.6g, hedge_var %.6g, cov %.6g, corr %.4f, hedge_ratio %.4f",
        *(asset, hedge, cov, cov / math.sqrt(asset * hedge), cov / hedge),
    )
