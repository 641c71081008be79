"""The errors a user can mend, and the channel for notices."""

import logging
import unicodedata
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from importlib import import_module
from typing import Any

log = logging.getLogger("rtvol")


class RtvolError(ValueError):
    """Bad input or a bad setting. The message names the cause and the place."""


class TooFewReturns(RtvolError):
    """The estimator needs a longer sample."""

    def __init__(self, have: int, need: int, what: str = "the estimator") -> None:
        super().__init__(f"too few returns: {what} needs at least {need}, and there are {have}")


class BadTick(RtvolError):
    """One unusable tick; `reason` is the name it is counted under."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def unknown(kind: str, name: object, known: Iterable[str]) -> RtvolError:
    """An error for a misspelt name, with the nearest valid one or else the list."""
    names = sorted(known)
    near = get_close_matches(str(name), names, n=1)
    hint = f"did you mean {near[0]!r}? " if near else ""
    return RtvolError(f"unknown {kind} {name!r}; {hint}choose from: {listing(names, 60)}")


def listing(names: Iterable[object], most: int = 30) -> str:
    """Names joined for a message, cut short when there are many."""
    shown = [str(name)[:80] for name in names]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more if shown else "none"


def printable(text: object) -> str:
    """Text that cannot move the cursor or recolour the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def require_symbols(wanted: Iterable[str], seen: Collection[str]) -> None:
    if missing := [name for name in wanted if name not in seen]:
        forms = {unicodedata.normalize("NFKC", name): name for name in seen}
        alike = next(filter(None, (forms.get(unicodedata.normalize("NFKC", name)) for name in missing)), None)
        hint = f". One only looks the same: its characters are {alike!a}" if alike else ""
        raise RtvolError(f"no ticks for {listing(missing)}; the symbols seen are: {listing(sorted(seen))}{hint}")


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError:
        raise RtvolError(
            f"{purpose} needs the {extra!r} extra: in the rtvol checkout, run pip install '.[{extra}]'"
        ) from None
