"""Compiling on a second core. Run as a module, it compiles the kernels that an engine will come to last."""

import atexit
import os
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from rtvol.base.threads import thread_count


@cache
def start(*windows: str) -> None:
    """The two meet in the cache, where each waits for a kernel that the other has begun."""
    if thread_count() > 1 and sys.executable and not getattr(sys, "frozen", False):
        path = os.pathsep.join([str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])])
        quiet, environment = subprocess.DEVNULL, os.environ | {"RTVOL_THREADS": "1", "PYTHONPATH": path}
        with suppress(OSError):  # it only saves time
            command = [sys.executable, "-P", "-m", __name__, *windows]
            helper = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, env=environment)
            atexit.register(helper.wait)
            atexit.register(helper.kill)


if __name__ == "__main__":
    from rtvol.config.settings import settings_of
    from rtvol.engine.schedule import Scheduler

    for window in sys.argv[1:]:
        Scheduler(settings_of({"pairs": [("a", "h")], "windows": window})).estimates.rehearse()
