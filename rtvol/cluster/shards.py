"""Dividing pairs among shards, so that a leg is decoded and cleaned in as few places as possible."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from rtvol.base.errors import RtvolError
from rtvol.config.job import Job, Outputs
from rtvol.config.settings import Pair
from rtvol.records.update import topic_level
from rtvol.service import frames
from rtvol.service.store import read_frame, write_atomically


def _families(pairs: Sequence[Pair]) -> list[list[Pair]]:
    """The groups of pairs that are linked by shared legs."""
    heads: dict[str, str] = {}

    def head(name: str) -> str:
        while heads.setdefault(name, name) != name:
            heads[name] = heads[heads[name]]
            name = heads[name]
        return name

    for asset, hedge in pairs:
        joined = head(hedge or asset)
        heads[head(asset)] = joined
    families: dict[str, list[Pair]] = {}
    for pair in pairs:
        families.setdefault(head(pair[0]), []).append(pair)
    return list(families.values())


def divide(pairs: Sequence[Pair], count: int, placed: Mapping[Pair, int] | None = None) -> list[list[Pair]]:
    """`count` lists of pairs, some of which may be empty. Pairs already `placed` stay, and so stay warm.

    A family is cut only if it is more than a shard's fair share, and then between its busiest legs.
    """
    placed = {pair: shard for pair, shard in (placed or {}).items() if shard < count}
    shards: list[list[Pair]] = [[] for _ in range(count)]
    homes: dict[str | None, int] = {}
    for pair in pairs:
        if pair in placed:
            shards[placed[pair]].append(pair)
            homes |= dict.fromkeys(filter(None, pair), placed[pair])
    share, uses = -(-len(pairs) // count), Counter(leg for pair in pairs for leg in pair)
    groups = []
    for family in _families([pair for pair in pairs if pair not in placed]):
        family.sort(key=lambda pair: sorted((-uses[leg], leg) for leg in pair if leg))
        step = share if len(family) > 1.25 * share else len(family)
        groups += [family[start : start + step] for start in range(0, len(family), step)]
    for group in sorted(groups, key=len, reverse=True):
        near = [homes[leg] for pair in group for leg in pair if leg in homes]
        fitting = [shard for shard in near if len(shards[shard]) + len(group) <= 1.25 * share]
        shards[min(fitting or range(count), key=lambda shard: len(shards[shard]))] += group
    return shards


def require_named(job: Job) -> None:
    if job.patterns:
        raise RtvolError(
            f"a cluster divides its pairs before any tick comes, so name the symbols of {job.patterns[0]!r}"
        )


def shard_jobs(job: Job, folder: Path) -> list[Job]:
    """The job of each shard that has work. Where pairs were placed is kept in the folder."""
    job.require_series()
    require_named(job)
    record = folder / "shards.rtv"
    placed = {(asset, hedge): shard for asset, hedge, shard in read_frame(record)} if record.exists() else {}
    parts = divide(job.settings.pairs, job.shards, placed)
    write_atomically(record, frames.encode([[*pair, shard] for shard, part in enumerate(parts) for pair in part]))
    found = []
    for shard, part in enumerate(parts):
        own = replace(job, settings=replace(job.settings, pairs=tuple(part)))
        own = replace(own, portfolios=(), matrix=()) if shard else own
        if own.symbols:
            topics = tuple(f"ticks/{topic_level(name)}" for name in own.symbols)
            serving = replace(job.serving, state=str(folder / f"shard-{shard}"), name=f"{job.serving.name}-{shard}")
            feeds = tuple(feed if job.serving.kafka else replace(feed, topics=topics) for feed in job.feeds)
            found.append(replace(own, serving=serving, feeds=feeds, outputs=Outputs(quiet=True)))
    return found
