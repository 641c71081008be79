"""JSON Lines, with a tick or an array of ticks on each line; and a file that is one array."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

import polars as pl

from rtvol.base import limits
from rtvol.base.errors import BadTick, RtvolError
from rtvol.feeds.files import vendors
from rtvol.feeds.files.layout import layout_of
from rtvol.feeds.files.table import Table
from rtvol.ticks.messages import parse
from rtvol.ticks.recording import read_header

_ENCLOSING = ("trades", "quotes", "results")


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in record.items():
        flat.update(
            _flat(value, f"{prefix}{key}.") if type(value) is dict and len(prefix) < 200 else {prefix + key: value}
        )
    return flat


def enclosed(reply: Mapping[str, Any]) -> list[dict[str, Any]] | None:
    """The ticks of an API's reply, such as {"trades": {"STK": [...]}} or {"symbol": "STK", "trades": [...]}."""

    def is_ticks(value: Any) -> bool:
        return type(value) is list and all(type(item) is dict for item in value)

    for key in _ENCLOSING:
        if isinstance(value := reply.get(key), Mapping) and value and all(map(is_ticks, value.values())):
            return [{"symbol": symbol} | tick for symbol, ticks in value.items() for tick in ticks]
        if value and is_ticks(value) and (symbol := reply.get("symbol") or reply.get("ticker")):
            return [{"symbol": symbol} | tick for tick in value]
    return None


def _records(
    lines: Iterable[tuple[int, str]], exact: bool, name: str
) -> tuple[list[dict[str, Any]], list[int], list[int]]:
    """The ticks, the line of each, and the lines that are not ticks."""
    records, numbers, broken = [], [], []
    for number, line in lines:
        try:
            message = parse(line, exact)
        except BadTick:
            broken += [number] if line.strip() else []
            continue
        if type(message) is dict and not message.keys().isdisjoint(_ENCLOSING):
            message = enclosed(message) or message
        for record in message if type(message) is list else (message,):
            if type(record) is not dict:
                broken.append(number)
            elif read_header(record, name) is None:
                records.append(record)
                numbers.append(number)
    return records, numbers, broken


def _text(value: Any) -> str | None:
    return None if value is None or value == "" else str(value).encode(errors="replace").decode()


def _table(lines: list[tuple[int, str]], name: str, chosen: Mapping[str, str], symbol: str | None) -> Table | int:
    """A table, or the number of broken lines if there is not one tick."""
    for exact in (False, True):
        records, numbers, broken = _records(lines, exact, name)
        if not records:
            return len(broken)
        if any("." in path for path in chosen.values()):
            records = [_flat(record) for record in records]
        keys = list(dict.fromkeys(chain.from_iterable(records)))
        layout = vendors.adjust(layout_of([_text(key) or "" for key in keys], chosen, symbol, name), chosen)
        cells = {column: [record.get(keys[column]) for record in records] for column in layout.columns}
        if float not in set(map(type, cells[layout.roles["ts"]])):
            break
    columns = []
    for column, values in cells.items():
        kinds = set(map(type, values)) - {type(None)}
        if kinds == {float}:
            columns.append(pl.Series(str(column), values, pl.Float64))
        else:
            columns.append(pl.Series(str(column), list(map(_text, values)), pl.String))
    fault = f"line {broken[0]} is not a JSON tick" if broken else None
    return Table(layout, pl.DataFrame(columns), pl.Series(numbers), "line", +Counter(malformed=len(broken)), fault)


def tables(
    blocks: Iterable[tuple[int, str]], name: str, chosen: Mapping[str, str], symbol: str | None
) -> Iterator[Table | Counter[str]]:
    remaining = iter(blocks)
    for start, text in remaining:
        lines = list(enumerate(text.split("\n"), start))
        opening = text.lstrip().partition("\n")[0].rstrip()
        if start == 1 and (
            opening == "{" or (opening.startswith("[") and not opening.endswith("]"))
        ):  # one value over many lines
            while len(text) <= limits.MESSAGE_BYTES and (more := next(remaining, None)):
                text += more[1]
            try:
                parse(text)
            except BadTick as error:
                raise RtvolError(f"{name} is not one JSON array ({error}); write a tick on each line") from None
            lines = [(1, text)]
        table = _table(lines, name, chosen, symbol)
        yield table if isinstance(table, Table) else +Counter(malformed=table)
