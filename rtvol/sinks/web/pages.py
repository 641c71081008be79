"""Pages put together from their parts, with nothing left to fetch."""

import base64
import hashlib
from importlib.resources import files
from typing import Any

import orjson

from rtvol.records.update import Update

_CHARTED = ["asset_vol", "hedge_vol", "hedge_ratio"]
PATH_COLUMNS = ["ms", "ok", *(name + end for name in _CHARTED for end in ("", "_lo", "_hi", "_plain"))]


def path_point(time: int, update: Update, plain: Update | None) -> list[float | None]:
    """One update as a row of PATH_COLUMNS."""
    values, beside = vars(update), vars(plain) if plain else {}
    point: list[float | None] = [time // 10**6, float(update.status == "ok")]
    for name in _CHARTED:
        point += values[name], values[f"{name}_lo"], values[f"{name}_hi"], beside.get(name)
    return point


def _part(name: str) -> str:
    return files(__package__).joinpath("assets", name).read_text(encoding="utf-8")


def assemble(name: str, data: dict[str, Any]) -> str:
    """Users' text reaches a page only as JSON, and the page's policy lets no script run but its own."""
    script = "\n".join(['"use strict";', _part("common.js"), _part("charts.js"), _part(f"{name}.js")])
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; script-src 'sha256-{digest}'; "
    policy += "style-src 'unsafe-inline'; connect-src 'self'; img-src data:"
    document = orjson.dumps(data | {"path_columns": PATH_COLUMNS}).decode().replace("<", "\\u003c")
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<link rel="icon" href="data:,">
<title>rtvol</title>
<style>{_part("style.css")}</style>
{_part(f"{name}.html")}
<script type="application/json" id="data">{document}</script>
<script>{script}</script>
</html>
"""
