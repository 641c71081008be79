"""Bars: a close is known only when its bar ends, whatever the row's stamp says."""

import numpy as np

from rtvol.base.errors import RtvolError, listing, log
from rtvol.base.times import MINUTE, spell


def _usual_step(times: np.ndarray) -> tuple[int, float]:
    """And the share of steps that are as long."""
    steps, counts = np.unique(np.diff(np.unique(times)), return_counts=True)
    return (int(steps[counts.argmax()]), counts.max() / counts.sum()) if len(steps) else (0, 0.0)


class Bars:
    """`stamp` is what --bar-stamp says."""

    def __init__(self, stamp: str | None, noticed: set[str]) -> None:
        self._stamp, self._noticed = stamp, noticed
        self._lengths: dict[str, int] = {}  # by source; 0 for ticks

    def ended(self, rows: np.ndarray, source: str, are_bars: bool) -> np.ndarray:
        """The rows, stamped at their ends. Evenly spaced prices count as bars only where the user speaks of bars."""
        if source not in self._lengths:
            own = (
                rows["ts"][rows["symbol"] == np.bincount(rows["symbol"]).argmax()]
                if are_bars or self._stamp
                else rows["ts"][:0]
            )
            length, share = _usual_step(own)
            if are_bars and not length and self._stamp == "start":
                raise RtvolError("one bar does not tell how long it is, which --bar-stamp start needs")
            self._lengths[source] = length if are_bars or (length >= MINUTE and share > 0.5) else 0
        if self._stamp == "start":
            rows["ts"] += self._lengths[source]
        return rows

    def check(self) -> None:
        """Call this when all is read. A shift that is the same for every price changes no estimate but its time."""
        found = {source: length for source, length in self._lengths.items() if length}
        if self._stamp or not found:
            return
        if len(set(self._lengths.values())) > 1:
            kinds = (
                f"{source} has {f'{spell(length)} bars' if length else 'ticks'}"
                for source, length in self._lengths.items()
            )
            raise RtvolError(
                f"{listing(kinds, 4)}. A close that is used before its bar ends spoils the hedge ratio; "
                "give --bar-stamp start or --bar-stamp end to say which a bar's stamp is"
            )
        if "bars" not in self._noticed:
            self._noticed.add("bars")
            source, length = next(iter(found.items()))
            log.warning(
                "%s has %s bars, and each close is used at its stamp; if that is its start, give --bar-stamp start",
                *(source, spell(length)),
            )
