"""rtvol estimate, backtest and report: the commands that study whole files."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from rtvol.base.errors import RtvolError, log, printable
from rtvol.cli.files import outputs, reading
from rtvol.config.job import Job
from rtvol.config.settings import Settings
from rtvol.records.update import FIELD_TYPES
from rtvol.research import backtest as backtesting
from rtvol.research.clean import clean_ticks, usable_ticks
from rtvol.research.whole import estimate_all
from rtvol.sinks.targets import writer_for
from rtvol.sinks.terminal import aligned, number

Rows = Sequence[dict[str, Any]]
_MOST_SHOWN = 5  # symbols in a matrix that fits a terminal


def _write(
    rows: Rows, targets: list[tuple[str, str]], columns: Mapping[str, Any], show: Callable[[Rows], None]
) -> None:
    for path, kind in targets:
        if kind == "table":
            show(rows)
        else:
            with closing(writer_for(path, kind, columns)) as writer:
                writer.write(rows)


def _show_estimates(settings: Settings, rows: Rows) -> None:
    with closing(writer_for("-", "table", settings=settings)) as table:
        table.write(rows)
    for label in dict.fromkeys(row["estimator"] for row in rows):
        entries = {(row["asset"], row["hedge"] or row["asset"]): row for row in rows if row["estimator"] == label}
        names = [asset for asset, hedge in entries if asset == hedge]
        if 3 <= len(names) <= _MOST_SHOWN:
            entries |= {(b, a): row for (a, b), row in entries.items()}
            lines = [
                [printable(a), *(number(entries[a, b]["asset_var" if a == b else "cov"], ".4e") for b in names)]
                for a in names
            ]
            print("\n" + aligned([[printable(f"covariance ({label})"), *map(printable, names)], *lines]))


def estimate(job: Job) -> None:
    targets = outputs(job)
    job.require_series()
    with reading(job, whole=True) as reader:
        data = usable_ticks(reader, job.settings)
    _write(
        [row for table in estimate_all(data) for row in table.rows],
        targets,
        FIELD_TYPES,
        partial(_show_estimates, job.settings),
    )
    log.info("%s", data.counts)


def _show_scores(rows: Rows) -> None:
    hedges = {"windows": "d", "residual_var": ".3e", "residual_vol": ".2%", "residual_share": ".2%"}
    hedges |= {"turnover": ".3f", "qlike": ".3f"}
    books = {"confidence": ".1%", "scored": "d", "breaches": "d", "breach_rate": ".2%", "kupiec_p": ".3f", "basel": "s"}
    groups: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        about = f"{row['asset']} on {row['hedge']}" if row["asset"] else f"{row['portfolio']}, VaR"
        groups.setdefault(printable(f"{about}, {row['window']}"), []).append(row)
    for title, group in groups.items():
        head, formats = ("hedged by", hedges) if group[0]["asset"] else ("", books)
        lines = [
            [printable(head and row["estimator"]), *(number(row[name], spec) for name, spec in formats.items())]
            for row in group
        ]
        print(f"{title}\n{aligned([[head, *(name.replace('residual', 'left') for name in formats)], *lines])}\n")


def backtest(job: Job) -> None:
    targets = outputs(job)
    with reading(job, whole=True) as reader:
        rows, columns, counts = backtesting.backtest(job, reader)
    _write(rows, targets, columns, _show_scores)
    log.info("%s", counts)


def report(job: Job) -> None:
    from rtvol.research.report import ESTIMATORS, page

    settings, paths = job.settings_with(ESTIMATORS), job.outputs.out or ["report.html"]
    if len(settings.pairs) != 1 or settings.pairs[0][1] is None:
        raise RtvolError("a report is on one pair: give --pair ASSET HEDGE once")
    for path in paths:
        if not path.lower().endswith((".html", ".htm")):
            raise RtvolError(f"--out {path}: a report's name must end in .html")
    with reading(job) as reader:
        data = clean_ticks(reader, settings)
        text = page(data, reader, job)
    for path in paths:
        Path(path).write_text(text, encoding="utf-8")
        log.info("wrote %s", path)
    log.info("%s", data.counts)
