"""Pages put together from their parts, with nothing left to fetch."""

import base64
import hashlib
from importlib.resources import files
from typing import Any

import numpy as np
import orjson

from rtvol.base.times import offset_of
from rtvol.config.settings import Settings
from rtvol.records.table import UpdateTable

_CHARTED = ["asset_vol", "hedge_vol", "hedge_ratio"]
PATH_COLUMNS = ["ms", "ok", *(name + end for name in _CHARTED for end in ("", "_lo", "_hi", "_plain"))]


def path_points(time: int, table: UpdateTable, plain: UpdateTable | None) -> np.ndarray:
    """Each update as a row of PATH_COLUMNS. `plain` has the `rv` beside each."""
    points = np.full((len(table), len(PATH_COLUMNS)), np.nan)
    points[:, 0], points[:, 1] = time // 10**6, 1
    points[[place for place, words in table.words.items() if words[0] != "ok"], 1] = 0
    for column, name in enumerate(PATH_COLUMNS[2:], 2):
        if source := plain if name.endswith("_plain") else table:
            points[:, column] = source.numbers[name.removesuffix("_plain")]
    return points


def page_settings(settings: Settings) -> dict[str, Any]:
    """What a page needs to show times and units as the market has them."""
    fixed = offset_of(settings.zone)
    return {
        "zone": settings.zone,
        "offset_ms": None if fixed is None else fixed // 10**6,
        "differences": settings.differences,
        "multiplied": list(settings.multipliers),
    }


def _part(name: str) -> str:
    return files(__package__).joinpath("assets", name).read_text(encoding="utf-8")


def assemble(name: str, data: dict[str, Any]) -> str:
    """Users' text reaches a page only as JSON, and the page's policy lets no script run but its own."""
    parts = ["common", "charts", *["risk"] * (name == "dashboard"), name]
    script = "\n".join(['"use strict";', *(_part(f"{part}.js") for part in parts)])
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
