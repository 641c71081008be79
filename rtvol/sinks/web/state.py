"""What the web pages show: the latest of everything, and a short history. Written and read by different threads."""

import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import orjson

from rtvol.base.times import iso
from rtvol.config.settings import matches
from rtvol.records.counts import Counts
from rtvol.records.table import Key, UpdateTable
from rtvol.records.update import SERIES
from rtvol.risk.pipeline import Output, Pipeline
from rtvol.sinks.web.pages import PATH_COLUMNS, page_settings, path_points

_MOST_HISTORY, _HISTORY_BYTES = 1500, 30 << 20
_MOST_ROWS = 200_000  # in one reply
_MOST_MAPPED = 60  # symbols in the page's correlation map
_HUNG_S = 15
_BOOK_COLUMNS = ["var", "hedged_var", "es", "breaches"]


class WebState:
    def __init__(self, pipeline: Callable[[], Pipeline]) -> None:
        self._pipeline = pipeline
        self._table: UpdateTable | None = None
        self.books: list[dict[str, Any]] = []
        self.matrices: list[dict[str, Any]] = []
        self.alerts: list[dict[str, Any]] = []  # newest first
        self.status: dict[str, Any] = {"schema": 1, "kind": "status", "state": "starting", "problems": []}
        self._firing: list[dict[str, Any]] = []
        self._status_at = time.monotonic()
        self._history: deque[tuple[dict[Key, int], np.ndarray]] = deque()  # each series' row, and the rows
        self._book_history: dict[str, deque[list[float | None]]] = {}
        self._places: tuple[Sequence[Key], dict[Key, int]] = (), {}
        self._lock = threading.Lock()

    def show(self, output: Output) -> None:
        table, kinds = (
            output.table,
            {kind: [e for e in output.events if e["kind"] == kind] for kind in ("alert", "portfolio", "matrix")},
        )
        if table.series is not self._places[0]:
            self._places = table.series, {key: place for place, key in enumerate(table.series)}
        points = path_points(table.time, table, output.plain) if table.final and len(table) else None
        with self._lock:
            self._table, self._firing = table, self._pipeline().alerts.firing()
            new = [alert for alert in kinds["alert"][::-1] if alert not in self.alerts]
            self.books, self.matrices, self.alerts = kinds["portfolio"], kinds["matrix"], [*new, *self.alerts][:200]
            if points is not None:
                while self._history and self._history[-1][1][0, 0] >= points[0, 0]:  # the clock was set back
                    self._history.pop()
                self._history.append((self._places[1], points))
                if len(self._history) > min(_MOST_HISTORY, max(_HISTORY_BYTES // points.nbytes, 10)):
                    self._history.popleft()
            for book in self.books if table.final else ():
                path = self._book_history.setdefault(book["name"] or "", deque(maxlen=_MOST_HISTORY))
                path.append([table.time // 10**6, *(book[name] for name in _BOOK_COLUMNS)])

    def set_status(self, status: dict[str, Any]) -> None:
        self.status, self._status_at = status, time.monotonic()

    def replaying(self, counts: Counts, done: bool) -> None:
        self.set_status(self.status | {"state": "replay ended" if done else "replaying", "counts": counts.to_dict()})

    def _path(self, key: Key) -> list[list[float]]:
        """Rows of PATH_COLUMNS; NaN is null."""
        with self._lock:
            rows = [points[places[key]] for places, points in self._history if key in places]
        return np.array(rows).reshape(-1, len(PATH_COLUMNS)).tolist()

    def history(self, asked: Mapping[str, str]) -> list[dict[str, Any]]:
        """The past finals of the series with these names, oldest first; the latest, if there are very many."""
        with self._lock:
            known = dict.fromkeys(
                key for places in {id(one): one for one, _ in self._history}.values() for key in places
            )
        keys = [
            key
            for key in known
            if all(matches(asked.get(name, "*"), part or "-") for name, part in zip(SERIES, key, strict=True))
        ]
        rows = []
        for key in keys:
            for ms, ok, *numbers in self._path(key)[-max(_MOST_ROWS // len(keys), 1) :]:
                row = {"time": iso(int(ms) * 10**6), **dict(zip(SERIES, key, strict=True)), "ok": bool(ok)}
                rows.append((ms, row | dict(zip(PATH_COLUMNS[2:], numbers, strict=True))))
        return [row for _, row in sorted(rows, key=lambda pair: pair[0])]

    def snapshot(self) -> dict[str, Any]:
        with self._lock:
            table, found = self._table, {"alerts": self.alerts[:50], "firing": self._firing, "portfolios": self.books}
        now = iso(time.time_ns() // 10**6 * 10**6)
        return found | {"now": now, "status": self.status, "updates": table.rows if table else []}

    def page_state(self, chosen: str) -> dict[str, Any]:
        """`chosen` is a series' place, or its names as JSON. Beside its path goes that of its forecast, or window."""
        state, settings = self.snapshot(), self._pipeline().settings
        keys: list[Key] = [tuple(row[name] for name in SERIES) for row in state["updates"]]
        key = keys[int(chosen)] if chosen.isdecimal() and int(chosen[:9]) < len(keys) else next(iter(keys), None)
        with suppress(orjson.JSONDecodeError, TypeError):
            key = named if (named := tuple(orjson.loads(chosen))) in keys else key
        ahead = {window.label for window in settings.windows if window.horizon}
        other = key and next(
            (one for one in keys if one[:2] == key[:2] and (one[2] in ahead) != (key[2] in ahead)), None
        )
        with self._lock:
            paths = {name: list(path) for name, path in self._book_history.items()}
        state |= {
            "chosen": key,
            "history": self._path(key) if key else [],
            "book_history": paths,
            "forecasts": list(ahead),
        }
        state |= {"beside": other and {"window": other[2], "path": self._path(other)}, "map": self._map()}
        return state | {"portfolio": next(iter(state["portfolios"]), None)} | page_settings(settings)

    def _map(self) -> dict[str, Any] | None:
        if not (matrix := next((one for one in self.matrices if one["symbols"]), None)):
            return None
        cov = np.array([row[:_MOST_MAPPED] for row in matrix["cov"][:_MOST_MAPPED]])
        corr = (cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))).round(4).tolist()
        about = {name: matrix[name] for name in ("window", "status", "caution")}
        return about | {"symbols": matrix["symbols"][:_MOST_MAPPED], "of": len(matrix["symbols"]), "corr": corr}

    def unhealthy(self) -> list[str]:
        hung = self.status["state"] == "online" and time.monotonic() - self._status_at > _HUNG_S
        return ["the service has stopped reporting"] if hung else []

    def unready(self) -> list[str]:
        table = self._table
        states = [table.words_of(place)[0] for place in range(len(table))] if table else []
        ready = {"ok", "closed"} & {*states, *(one["status"] for one in [*self.books, *self.matrices])}
        return [
            *self.unhealthy(),
            *self.status["problems"],
            *([] if ready else ["no series has an estimate that is ok"]),
        ]

    def save(self) -> dict[str, Any]:
        with self._lock:
            runs: list[tuple[dict[Key, int], list[np.ndarray]]] = []
            for places, points in self._history:
                if not runs or runs[-1][0] is not places:
                    runs.append((places, []))
                runs[-1][1].append(points)
            books = {name: list(path) for name, path in self._book_history.items()}
        return {
            "runs": [[list(places), np.stack(points)] for places, points in runs],
            "books": books,
            "alerts": self.alerts,
        }

    def load(self, saved: dict[str, Any]) -> None:
        with self._lock:
            for keys, points in saved["runs"]:
                places = {tuple(key): place for place, key in enumerate(keys)}
                self._history.extend((places, one) for one in points)
            self._book_history = {name: deque(path, _MOST_HISTORY) for name, path in saved["books"].items()}
            self.alerts = saved["alerts"]
