"""Sharing a compiled loop among the cores. Each item is worked alone, so results never depend on how many."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from rtvol.base.errors import RtvolError

_MOST = 4  # past this, memory is the limit


@cache
def thread_count() -> int:
    given = os.environ.get("RTVOL_THREADS")
    if given is not None and not (given.isdecimal() and int(given) > 0):
        raise RtvolError(f"RTVOL_THREADS must be a whole number above zero, not {given!r}")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(given) if given else min(cores, _MOST)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, as threads do not outlive a fork."""
    return ThreadPoolExecutor(thread_count(), "kernel")


def in_parts(work: Callable[..., int], count: int, least: int, *arguments: object) -> int:
    """The sum of `work(begin, end, *arguments)` over ranges that cover `count` items.

    Each has at least `least` where there are several.
    """
    if count < 2 * least:
        return work(0, count, *arguments) if count else 0
    parts = min(count // least, thread_count())
    edges = [count * part // parts for part in range(parts + 1)]
    others = [_pool(os.getpid()).submit(work, edges[part], edges[part + 1], *arguments) for part in range(1, parts)]
    return work(0, edges[1], *arguments) + sum(other.result() for other in others)
