"""What the validation commands share."""

import os
import sys
import zlib
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

DATA = Path(os.environ.get("RTVOL_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
Result = TypeVar("Result")


def generator(*name: object) -> np.random.Generator:
    """Each cell's seed is its own name, so that no seed is ever chosen."""
    return np.random.default_rng(zlib.crc32(repr(name).encode()))


def in_parallel(function: Callable[..., Result], cells: Iterable[Sequence[Any]]) -> list[Result]:
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        return list(pool.map(function, *zip(*cells, strict=True)))


def table(title: str, heads: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    print(f"\n### {title}\n")
    for row in (heads, ["---"] * len(heads), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    sys.stdout.flush()


def marked(value: float, spec: str, met: bool) -> str:
    """A figure that misses its target is in bold."""
    return f"{value:{spec}}" if met else f"**{value:{spec}}**"


def parts_asked(parts: dict[str, Callable[[], None]]) -> None:
    """Run the parts named on the command line, or all of them."""
    if unknown := set(sys.argv[1:]) - parts.keys():
        sys.exit(f"unknown part {unknown.pop()!r}; choose from: {', '.join(parts)}")
    for name in sys.argv[1:] or parts:
        parts[name]()
