"""The account of every tick."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from rtvol.base.errors import listing


@dataclass(frozen=True)
class Counts:
    """`read` = `used` + `waiting` + the sum of `dropped`. docs/input.md explains each reason.

    Attributes:
        waiting: ticks taken in whose fate is not settled yet.
        lateness_needed_s: the lateness that would have kept every late tick.
        id_gaps: breaks in ids that otherwise count up by one; `ids_missing` is how many ids they skip.
        delays_s: the symbols whose ticks steadily come behind the others', and by how much.
    """

    read: int = 0
    used: int = 0
    waiting: int = 0
    dropped: Mapping[str, int] = field(default_factory=dict)
    lateness_needed_s: float | None = None
    id_gaps: int = 0
    ids_missing: int = 0
    delays_s: Mapping[str, float] = field(default_factory=dict, compare=False)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        reasons = ", ".join(f"{reason} {count:,}" for reason, count in sorted(self.dropped.items()))
        text = f"{self.read:,} ticks read, {self.used:,} used, {sum(self.dropped.values()):,} dropped"
        text += f" ({reasons})" if reasons else ""
        text += f", {self.waiting:,} waiting" if self.waiting else ""
        if self.lateness_needed_s:
            text += f"; --lateness {seconds(self.lateness_needed_s)} would have kept the late ones"
        if self.id_gaps:
            text += f"; {self.id_gaps:,} gap(s) in the feed's ids, {self.ids_missing:,} id(s) missing"
        if self.delays_s:
            text += "; behind the others: " + listing(
                (f"{name} by {seconds(s)}" for name, s in self.delays_s.items()), 5
            )
        return text


def seconds(span: float) -> str:
    """A number of seconds as a flag would take it, rounded up to the millisecond."""
    return f"{-(-round(span * 1e9) // 10**6) / 1000:.3f}".rstrip("0").rstrip(".") + "s"
