"""Ticks as JSON messages and dictionaries, gathered into columns."""

import json
import math
import struct
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import orjson

from rtvol.base import limits
from rtvol.base.errors import BadTick, RtvolError, log
from rtvol.base.times import FOREVER
from rtvol.ticks.batch import NO_ID, TICK, Ticks, text_id
from rtvol.ticks.stamps import StampReader

_ROW = struct.Struct("<qqdq").pack  # a row of TICK


class LostDigits(Exception):
    """A stamp was parsed as a float, which may have rounded it."""


def parse(payload: bytes | str, exact: bool = False) -> Any:
    """Parse JSON. With `exact`, numbers with a fraction stay text. Raises BadTick."""
    if len(payload) > limits.MESSAGE_BYTES:
        raise BadTick("too_large", f"a message of {len(payload):,} bytes is over the limit of {limits.MESSAGE_BYTES:,}")
    try:
        if not exact:
            return orjson.loads(payload)
    except orjson.JSONDecodeError as error:
        if "depth" in str(error) or "recursion" in str(error):
            raise BadTick("malformed", f"a message is nested over {limits.NESTING} deep") from None
    try:  # unlike orjson this takes NaN, so that one such price does not cost the whole message
        return json.loads(payload, parse_float=str, parse_constant=str)
    except (ValueError, RecursionError):
        raise BadTick("malformed", f"not JSON: {payload[:60]!r}") from None


def _number(value: Any, name: str, signed: bool) -> float:
    """A price below zero goes on to the engine, which drops it unless returns are differences, and says so."""
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not abs(number) < limits.PRICE or (not signed and (number == 0 or (number < 0 and name != "price"))):
        raise BadTick("bad_price", f"the {name} {repr(value)[:40]} is not a number above zero")
    return number


def _price(record: Mapping[str, Any], signed: bool) -> float:
    price = record.get("price")
    if price is not None and (price == price or "bid" not in record):
        return _number(price, "price", signed)
    bid = _number(record.get("bid"), "bid" if "bid" in record else "price", signed)
    ask = _number(record.get("ask"), "ask", signed)
    if not signed and ask > limits.STUB * bid:
        raise BadTick("stub_quote", f"a bid of {bid:g} and an ask of {ask:g} are too far apart to have a mid")
    return bid / 2 + ask / 2


def _id(value: Any) -> int:
    if isinstance(value, float):
        return NO_ID if value != value else text_id(f"{value:.0f}" if value.is_integer() else repr(value))
    return NO_ID if value == "" else text_id(str(value)[:1000])


class Collector:
    """Gathers the ticks of many messages into one batch. Each message is put in time order."""

    def __init__(self, stamps: StampReader, watched: Iterable[str] = (), signed: bool = False) -> None:
        self._stamps, self._signed = stamps, signed
        self.latest = 0  # the stamp of the last tick
        self._names = list(watched)  # entered first, so that a flood of other names cannot crowd them out
        self._codes = {name: code for code, name in enumerate(self._names)}
        self._rows: list[bytes] = []
        self._dropped: Counter[str] = Counter()
        self._said: set[str] = set()

    @property
    def gathered(self) -> int:
        return len(self._rows)

    def add_payload(self, payload: bytes | str, symbol: str | None, place: str) -> None:
        """One JSON message in the normal form. `symbol` serves ticks that name none."""
        try:
            try:
                self.add(parse(payload), symbol, place, from_json=True)
            except LostDigits:
                self.add(parse(payload, exact=True), symbol, place)
        except BadTick as error:
            self.drop(error.reason, f"{place}: {error}")

    def add(self, message: Any, symbol: str | None, place: str, from_json: bool = False) -> None:
        """One tick, or a list of them."""
        rows, faults, codes, plain_units = ([], [], self._codes, not (self._stamps.scale or self._stamps.spreadsheet))
        before, shuffled, instant, infinity = 0, False, self._stamps.instant, limits.PRICE
        for record in message if type(message) is list else (message,):
            try:
                if type(record) is not dict and not isinstance(record, Mapping):
                    raise BadTick("malformed", f"a tick is an object with ts and price, not {repr(record)[:40]}")
                ts = record.get("ts")
                if type(ts) is int and plain_units and 10**18 <= ts < FOREVER:
                    pass
                elif type(ts) is int and plain_units and 10**12 <= ts < 4 * 10**12:
                    ts *= 10**6
                elif type(ts) is float and from_json:
                    raise LostDigits
                else:
                    ts = instant(ts)
                price = record.get("price")
                if type(price) is not float or not 0 < price < infinity:
                    price = _price(record, self._signed)
                name, number = record.get("symbol", symbol), record.get("id", NO_ID)
                code = codes.get(name) if type(name) is str else None
                if code is None:
                    code = self._code(symbol if name is None else name)
                if number is not NO_ID and not (type(number) is int and 0 <= number < FOREVER):
                    number = NO_ID if number is None else _id(number)
            except RtvolError as error:
                faults.append(error)
                continue
            shuffled, before = shuffled or ts < before, ts
            rows.append(_ROW(ts, number, price, code))
        self.latest = before or self.latest
        self._rows += sorted(rows, key=lambda row: int.from_bytes(row[:8], "little")) if shuffled else rows
        for fault in faults:
            self.drop(getattr(fault, "reason", "bad_time"), f"{place}: {fault}")

    def _code(self, name: Any) -> int:
        name = str(name) if isinstance(name, int | str) and not isinstance(name, bool) else None
        if not name or len(name) > limits.SYMBOL_CHARS or name != name.encode(errors="replace").decode():
            raise BadTick("bad_symbol", f"a tick needs a symbol: text of 1 to {limits.SYMBOL_CHARS} characters")
        if name not in self._codes:
            if len(self._names) >= limits.SYMBOLS:
                raise BadTick("too_many_symbols", f"{name!r} is past the limit of {limits.SYMBOLS:,} symbols")
            self._codes[name] = len(self._names)
            self._names.append(name)
        return self._codes[name]

    def drop(self, reason: str, detail: str | None, count: int = 1) -> None:
        """Count what cannot be used, and show the first of each kind."""
        self._dropped[reason] += count
        if detail and reason not in self._said:
            self._said.add(reason)
            log.warning("%s (skipped; more like it are only counted, as %s)", detail[:400], reason)

    def take(self) -> Ticks:
        ticks = Ticks(np.frombuffer(bytearray().join(self._rows), TICK), self._names, self._dropped)
        self._rows, self._dropped = [], Counter()
        return ticks
