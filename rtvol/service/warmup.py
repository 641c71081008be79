"""Loading, or compiling, every kernel that a run needs before its first tick comes."""

import numpy as np

from rtvol.base.times import SECOND
from rtvol.config.job import Job, job_of
from rtvol.risk.pipeline import Pipeline
from rtvol.ticks.batch import Ticks


def warm_kernels(job: Job) -> None:
    windows = [*job.settings.windows, *(book.ahead for book in job.portfolios)]
    given = {"pairs": [("a", "h")], "estimators": [method.label for method in job.settings.methods], "every": "200s"}
    given |= {
        "windows": list({"next:1m" if window.horizon else "600s" for window in windows}),
        "http": job.outputs.http,
    }
    given |= {"matrix": ["a", "h"]} if job.matrix or any(len(book.members) > 2 for book in job.portfolios) else {}
    count = np.arange(2400)
    prices = 100 + np.sin(count / 50.0) + count % 7 / 100 + 20 * (count > 2000) * (count % 2 == 0)  # with a lone jump
    ticks = Ticks.of(10**18 + count * SECOND // 2, count % 2, prices, ["a", "h"])
    ticks.rows["id"] = count
    for _ in Pipeline(job_of(given)).run([ticks]):
        pass
