"""Positions from a CSV file, as spreadsheets and brokers save them."""

import csv
import io
import math
import re
from pathlib import Path

from rtvol.base.errors import RtvolError

_SYMBOL_HEADS = ["symbol", "ticker", "instrument", "name"]
_SIZE_HEADS = ["units", "position", "quantity", "qty", "shares", "contracts", "size"]
_TOTALS = ("total", "totals", "grand total", "sum")

Row = tuple[int, list[str]]  # a line's number, and its cells


def _rows_of(path: str) -> tuple[list[Row], str]:
    """With their separator."""
    try:
        data = Path(path).read_bytes()
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        lines = [line for line in text.splitlines() if line.strip()]
        separator = max("\t;,", key=lambda mark: sum(mark in line for line in lines))
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator)
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except (OSError, UnicodeError, csv.Error) as error:
        why = getattr(error, "strerror", None) or "it is not a CSV file in UTF-8 or UTF-16"
        raise RtvolError(f"cannot read the positions in {path}: {why}") from None
    return [(line, cells) for line, cells in rows if any(cells) and not cells[0].lower().startswith("sep=")], separator


def _header(rows: list[Row]) -> tuple[int, int, int] | None:
    """Its place among the rows, which a title may come before, and the columns of the symbols and the units."""
    for place, (_, cells) in enumerate(rows):
        heads = [cell.lower() for cell in cells]
        symbols, sizes = ([heads.index(one) for one in names if one in heads] for names in (_SYMBOL_HEADS, _SIZE_HEADS))
        if symbols and sizes:
            return place, symbols[0], sizes[0]
    return None


def _units(text: str, separator: str) -> float:
    """Raises ValueError. 1,500 is 1500 between commas; between semicolons it and 1.500 could each be either."""
    text = re.sub(r"^\((.*)\)$|^(.*)-$", r"-\1\2", re.sub(r"[\s']", "", text).replace("−", "-"))
    if separator != "," and re.fullmatch(r"[-+]?[1-9]\d{0,2}" + ("[.,]" if separator == ";" else ",") + r"\d{3}", text):
        raise ValueError
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", text):
        text = text.replace(",", "")
    elif re.fullmatch(r"[-+]?[\d.]*,\d+", text):
        text = text.replace(".", "").replace(",", ".")
    if not abs(units := float(text)) < 1e18:
        raise ValueError
    return units


def read_positions(path: str) -> dict[str, float]:
    """Rows of a symbol and its units. Several rows of one symbol add up. A last row of the total is passed over."""
    (rows, separator), found = _rows_of(path), dict[str, float]()
    place, symbol, size = _header(rows) or (-1, 0, 1)
    width = len(rows[max(place, 0)][1]) if rows else 0
    if place < 0 and width != 2:
        raise RtvolError(f"{path} should have the columns symbol and units")
    for line, cells in rows[place + 1 :]:
        name, text = (cells[at] if at < len(cells) else "" for at in (symbol, size))
        try:
            if any(cells[width:]) or not name:
                raise ValueError
            units = _units(text, separator)
        except ValueError:
            raise RtvolError(
                f"{path}, line {line}: {separator.join(cells)[:60]!r} is not a symbol and a plain number, "
                "such as AAA,-1500.5"
            ) from None
        if not (line == rows[-1][0] and name.lower() in _TOTALS and math.isclose(units, sum(found.values()))):
            found[name] = found.get(name, 0.0) + units
    return found
