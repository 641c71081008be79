"""Loading, or compiling, every kernel that a run needs before its first tick comes."""

import numpy as np

from rtvol.engine.core import Core
from rtvol.engine.settings import Settings
from rtvol.ticks import Ticks
from rtvol.times import SECOND


def warm_kernels(settings: Settings) -> None:
    labels = [method.label for method in settings.methods]
    core = Core(Settings({"pairs": [("a", "h")], "estimators": labels, "windows": ["200s"], "every": "100s"}))
    count = np.arange(800)
    ticks = Ticks.of(10**18 + count * SECOND // 2, count % 2, 100 + np.sin(count / 50.0) + count % 7 / 100, ["a", "h"])
    ticks.rows["id"] = count
    for _ in core.run([ticks]):
        pass
