"""Picking ticks out of other people's JSON, by field paths or by a venue's own function."""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from rtvol.base.errors import BadTick, RtvolError, log, unknown
from rtvol.ticks.messages import Collector, LostDigits, parse

Picker = Callable[[Any], list[dict[str, Any]]]
_FIELDS = ["ts", "symbol", "price", "bid", "ask", "id"]


def _follow(value: Any, path: list[str]) -> Any:
    for step in path:
        if type(value) is dict:
            value = value.get(step)
        elif type(value) is list and step.removeprefix("-").isdecimal() and -len(value) <= int(step) < len(value):
            value = value[int(step)]
        else:
            return None
    return value


def by_paths(given: str | Mapping[str, str]) -> Picker:
    """Paths such as data.*.px: names and list positions joined by dots, where * is each item of a list."""
    if isinstance(given, str):
        if not all("=" in part for part in given.split(",")):
            raise RtvolError(f"--fields {given!r} should look like ts=data.T,symbol=data.s,price=data.p")
        given = dict(part.split("=", 1) for part in given.split(","))
    paths = {name.strip(): str(path).strip().split(".") for name, path in given.items()}
    for name in paths.keys() - set(_FIELDS):
        raise unknown("field in --fields", name, _FIELDS)
    if "price" not in paths and not {"bid", "ask"} <= paths.keys():
        raise RtvolError("--fields needs a price, or a bid and an ask")
    lists = {tuple(path[: path.index("*")]) for path in paths.values() if "*" in path}
    if len(lists) > 1 or any(path.count("*") > 1 for path in paths.values()):
        raise RtvolError("--fields can go through only one list: every * must follow the same path")
    if "ts" not in paths:
        log.warning("--fields has no ts, so ticks are stamped with this machine's clock as they arrive")
    to_list = list(next(iter(lists))) if lists else None

    def records(message: Any) -> Iterator[dict[str, Any]]:
        items = [None] if to_list is None else _follow(message, to_list)
        for item in items if type(items) is list else ():
            yield {
                name: _follow(item, path[path.index("*") + 1 :]) if "*" in path else _follow(message, path)
                for name, path in paths.items()
            }

    def pick(message: Any) -> list[dict[str, Any]]:
        # Paths that start with a name also fit each object in an array of them.
        each = type(message) is list and all(path[0] != "*" and not path[0][-1:].isdecimal() for path in paths.values())
        found = [record for part in (message if each else [message]) for record in records(part)]
        found = [record for record in found if any(record.get(name) is not None for name in ("price", "bid", "ask"))]
        return found if "ts" in paths else [record | {"ts": time.time_ns()} for record in found]

    return pick


class Decoder:
    """One feed's messages into a collector. `names` maps the feed's symbols to ours."""

    def __init__(
        self, pick: Picker | None = None, names: Mapping[str, str] | None = None, symbol: str | None = None
    ) -> None:
        self._pick, self._names, self._symbol = pick, dict(names or {}), symbol

    def decode(self, payload: bytes | str, symbol: str | None, collector: Collector, place: str) -> None:
        if self._pick is None and not self._names:
            return collector.add_payload(payload, symbol or self._symbol, place)
        try:
            try:
                self._add(parse(payload), symbol or self._symbol, collector, place, from_json=True)
            except LostDigits:
                self._add(parse(payload, exact=True), symbol or self._symbol, collector, place, from_json=False)
        except BadTick as error:
            collector.drop(error.reason, f"{place}: {error}")

    def _add(self, message: Any, symbol: str | None, collector: Collector, place: str, from_json: bool) -> None:
        records = self._pick(message) if self._pick else message if type(message) is list else [message]
        if not records:  # an acknowledgement, a heartbeat, or another channel
            return collector.drop("not_a_tick", None)
        for record in records if self._names else ():
            if type(record) is dict and type(name := record.get("symbol") or symbol) is str:
                record["symbol"] = self._names.get(name, name)
        collector.add(records, symbol, place, from_json)

    def count(self, payload: bytes | str) -> int:
        """How many ticks a message holds, for one that there is no room for."""
        try:
            message = parse(payload)
        except BadTick:
            return 1
        return max(len(self._pick(message)) if self._pick else len(message) if type(message) is list else 1, 1)
