"""What the web pages show: the latest of everything, and a short history. Written and read by different threads."""

import threading
import time
from collections import deque
from typing import Any

import numpy as np

from rtvol.base.times import iso
from rtvol.records.counts import Counts
from rtvol.records.update import Update
from rtvol.risk.pipeline import Output, Pipeline
from rtvol.sinks.web.pages import PATH_COLUMNS, path_point

_MOST_HISTORY, _HISTORY_BYTES = 1500, 100 << 20
_HUNG_S = 15


class WebState:
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self.updates: list[Update] = []
        self.portfolio: dict[str, Any] | None = None
        self.status: dict[str, Any] = {"schema": 1, "kind": "status", "state": "starting", "problems": []}
        self.alerts: deque[dict[str, Any]] = deque(maxlen=50)
        self.firing: list[dict[str, Any]] = []
        self._status_at = time.monotonic()
        self._history: deque[np.ndarray] = deque()
        self._lock = threading.Lock()

    def show(self, output: Output) -> None:
        updates, points = output.updates, None
        if updates[0].final:
            plain = {update.series[:3]: update for update in (*updates, *output.plain) if update.estimator == "rv"}
            points = np.array([path_point(output.time, u, plain.get(u.series[:3])) for u in updates], float)
        with self._lock:
            self.updates, self.firing = updates, self._pipeline.alerts.firing()
            for event in output.events:
                if event["kind"] == "alert":
                    self.alerts.appendleft(event)
                else:
                    self.portfolio = event
            if points is not None:
                self._history.append(points)
                if len(self._history) > min(_MOST_HISTORY, max(_HISTORY_BYTES // points.nbytes, 10)):
                    self._history.popleft()

    def set_status(self, status: dict[str, Any]) -> None:
        self.status, self._status_at = status, time.monotonic()

    def replaying(self, counts: Counts, done: bool) -> None:
        self.set_status(self.status | {"state": "replay ended" if done else "replaying", "counts": counts.to_dict()})

    def history(self, place: int) -> list[list[float]]:
        """Rows of PATH_COLUMNS for one of `updates`; NaN is null."""
        with self._lock:
            rows = [points[place] for points in self._history] if 0 <= place < len(self.updates) else []
        return np.array(rows).reshape(-1, len(PATH_COLUMNS)).tolist()

    def snapshot(self) -> dict[str, Any]:
        with self._lock:
            return {
                "now": iso(time.time_ns() // 10**6 * 10**6),
                "status": self.status,
                "updates": list(map(vars, self.updates)),
                "alerts": list(self.alerts),
                "firing": self.firing,
                "portfolio": self.portfolio,
            }

    def unhealthy(self) -> list[str]:
        hung = self.status["state"] == "online" and time.monotonic() - self._status_at > _HUNG_S
        return ["the service has stopped reporting"] if hung else []

    def unready(self) -> list[str]:
        ready = any(update.status in ("ok", "closed") for update in self.updates)
        return [
            *self.unhealthy(),
            *self.status["problems"],
            *([] if ready else ["no series has an estimate that is ok"]),
        ]
