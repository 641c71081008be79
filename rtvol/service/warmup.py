"""Loading, or compiling, every kernel that a run needs before its first tick comes."""

import numpy as np

from rtvol.base.times import SECOND
from rtvol.config.settings import Settings, settings_of
from rtvol.engine.schedule import Scheduler
from rtvol.ticks.batch import Ticks


def warm_kernels(settings: Settings) -> None:
    labels = [method.label for method in settings.methods]
    scheduler = Scheduler(
        settings_of({"pairs": [("a", "h")], "estimators": labels, "windows": ["200s"], "every": "100s"})
    )
    count = np.arange(800)
    ticks = Ticks.of(10**18 + count * SECOND // 2, count % 2, 100 + np.sin(count / 50.0) + count % 7 / 100, ["a", "h"])
    ticks.rows["id"] = count
    for _ in scheduler.run([ticks]):
        pass
