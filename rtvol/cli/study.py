"""rtvol estimate, backtest and report: the commands that study whole files."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from rtvol.base.errors import RtvolError, log, printable
from rtvol.cli.files import outputs, reading
from rtvol.config.job import Job
from rtvol.config.settings import Settings
from rtvol.records.update import FIELD_TYPES
from rtvol.research import hedging
from rtvol.research.clean import CleanTicks, clean_ticks
from rtvol.research.whole import estimate_all
from rtvol.sinks.targets import writer_for
from rtvol.sinks.terminal import aligned, number

Rows = Sequence[dict[str, Any]]


def _clean(job: Job, settings: Settings) -> CleanTicks:
    job.require_series()
    with reading(job, settings.symbols) as reader:
        data = clean_ticks(reader, settings)
    if not data.counts.used:
        raise RtvolError(f"no tick is usable: {data.counts}. With trading hours, check --tz and --days")
    return data


def _write(
    rows: Rows, targets: list[tuple[str, str]], columns: Mapping[str, Any], show: Callable[[Rows], None]
) -> None:
    for path, kind in targets:
        if kind == "table":
            show(rows)
        else:
            with closing(writer_for(path, kind, columns)) as writer:
                writer.write(rows)


def _show_estimates(rows: Rows) -> None:
    with closing(writer_for("-", "table")) as table:
        table.write(rows)
    for label in dict.fromkeys(row["estimator"] for row in rows):
        entries = {(row["asset"], row["hedge"] or row["asset"]): row for row in rows if row["estimator"] == label}
        names = [asset for asset, hedge in entries if asset == hedge]
        if len(names) >= 3:
            entries |= {(b, a): row for (a, b), row in entries.items()}
            lines = [
                [printable(a), *(number(entries[a, b]["asset_var" if a == b else "cov"], ".4e") for b in names)]
                for a in names
            ]
            print("\n" + aligned([[printable(f"covariance ({label})"), *map(printable, names)], *lines]))


def estimate(job: Job) -> None:
    targets, data = outputs(job), _clean(job, job.settings)
    _write([vars(update) for update in estimate_all(data)], targets, FIELD_TYPES, _show_estimates)
    log.info("%s", data.counts)


def _show_scores(rows: Rows) -> None:
    formats = {
        "windows": "d",
        "residual_var": ".3e",
        "residual_vol": ".2%",
        "residual_share": ".2%",
        "turnover": ".3f",
        "qlike": ".3f",
    }
    lines = [
        [printable(f"{row['asset']} on {row['hedge']}"), row["window"], printable(row["estimator"])]
        + [number(row[name], spec) for name, spec in formats.items()]
        for row in rows
    ]
    print(aligned([["pair", "window", "hedged by", *formats], *lines], left=3))


def backtest(job: Job) -> None:
    targets, interval = outputs(job), job.interval
    if job.states("symbols"):
        raise RtvolError("a backtest is of hedges, so it takes --pair and not --symbol")
    data = _clean(job, job.settings_with(["auto", "siml", "msrv", "rv"]))
    _write(hedging.backtest(data, interval), targets, hedging.COLUMNS, _show_scores)
    log.info("%s", data.counts)


def report(job: Job) -> None:
    from rtvol.research.report import ESTIMATORS, page

    settings, paths = job.settings_with(ESTIMATORS), job.outputs.out or ["report.html"]
    if len(settings.pairs) != 1 or settings.pairs[0][1] is None:
        raise RtvolError("a report is on one pair: give --pair ASSET HEDGE once")
    for path in paths:
        if not path.lower().endswith((".html", ".htm")):
            raise RtvolError(f"--out {path}: a report's name must end in .html")
    with reading(job, settings.symbols) as reader:
        data = clean_ticks(reader, settings)
        text = page(data, reader, job)
    for path in paths:
        Path(path).write_text(text, encoding="utf-8")
        log.info("wrote %s", path)
    log.info("%s", data.counts)
