"""The TOML config file: the flags as keys, and the tables for alerts, the portfolio and feeds."""

import tomllib
from collections.abc import Iterable
from datetime import date
from pathlib import Path
from typing import Any

from rtvol.base.errors import RtvolError, unknown
from rtvol.config import flags
from rtvol.config.flags import TABLES, Flag

VERSION = 1
_FILES = Flag("file", "files", "FILE", "", "files")
_EXPECTED = {
    "text": "text in quotes",
    "number": "a number",
    "whole": "a whole number",
    "switch": "true or false",
    "texts": "text, or a list of texts",
    "files": "a path, or a list of paths",
    "pairs": 'a list of pairs, such as [["AAA", "ETF"]]',
    "table": "a table, such as { ES = 50 }",
}


def _spellings() -> dict[str, Flag]:
    every = [flag for group in vars(flags).values() if type(group) is list for flag in group if type(flag) is Flag]
    return {name.replace("-", "_"): flag for flag in (*every, _FILES) for name in (flag.name, flag.key)}


def table_of(flag: Flag, texts: Iterable[str]) -> dict[str, Any]:
    """NAME=VALUE texts as a table. A symbol may itself hold "=", and may roll many times."""
    table: dict[str, Any] = {}
    for text in texts:
        name, _, value = text.rpartition("=")
        if not name:
            raise RtvolError(f"--{flag.name} {text!r} should look like {flag.metavar}")
        if flag.name == "roll":
            table.setdefault(name, []).append(value)
            continue
        try:
            table[name] = value if flag.name == "skew" else float(value)
        except ValueError:
            raise RtvolError(f"--{flag.name} {text!r}: {value!r} is not a number") from None
    return table


def _value(flag: Flag, value: Any) -> Any:
    """The value as the flag would give it, or None if it is of the wrong type."""
    kind, items = flag.kind, value if type(value) is list else [value]
    all_text = all(type(item) is str for item in items)
    if kind == "text":
        if type(value) is dict and flag.name in ("columns", "fields"):
            return value
        return str(value) if type(value) in (str, int, float) or isinstance(value, date) else None
    if kind in ("texts", "files"):
        return items if all_text else None
    if kind == "pairs":
        pairs = [value] if all_text and items else items
        return pairs if all(type(pair) is list and len(pair) == 2 for pair in pairs) else None
    if kind == "table":
        return value if type(value) is dict else table_of(flag, items) if all_text else None
    return value if type(value) in {"number": (int, float), "whole": (int,), "switch": (bool,)}[kind] else None


def read_config(path: str) -> dict[str, Any]:
    try:
        data = Path(path).read_bytes()
        document = tomllib.loads(data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise RtvolError(f"--config {path}: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, UnicodeError, RecursionError) as error:
        raise RtvolError(f"{path} is not valid TOML: {error}") from None
    if (version := document.pop("version", VERSION)) != VERSION:
        raise RtvolError(f"{path} is a config of version {version!r}, and this rtvol reads version {VERSION}")
    if type(document.get("clean")) is bool:
        document["no-clean"] = not document.pop("clean")
    spellings, given = _spellings(), {}
    for key, value in document.items():
        flag = spellings.get(key.replace("-", "_"))
        if key in TABLES:
            given[key] = value
        elif flag is None:
            raise RtvolError(f"{path}: {unknown('key', key, {*(f.name for f in spellings.values()), *TABLES})}")
        elif flag.key in given:
            raise RtvolError(f"{path}: {key} is given twice, under two spellings")
        elif (checked := _value(flag, value)) is None:
            raise RtvolError(f"{path}: {key} must be {_EXPECTED[flag.kind]}, not {repr(value)[:60]}")
        else:
            given[flag.key] = checked
    for book in [given.get("portfolio"), *(given["portfolios"] if type(given.get("portfolios")) is list else ())]:
        if type(book) is dict and type(book.get("positions")) is str:
            beside = Path(path).parent / book["positions"]
            book["positions"] = str(beside) if beside.exists() else book["positions"]
    return given
