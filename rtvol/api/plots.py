"""The figures behind each result's `plot()`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rtvol.base.errors import RtvolError, printable, require
from rtvol.base.times import zone
from rtvol.config.settings import Settings
from rtvol.records.update import SERIES, Update
from rtvol.research.clean import CleanTicks
from rtvol.research.curves import curves

_MOST_SERIES, _MOST_LABELS = 8, 60


def _figure(rows: int, columns: int, size: tuple[float, float], **shared: Any) -> tuple[Any, list[Any]]:
    """Pyplot lets go of it at once: a notebook then shows it once, and a script needs no display to save it."""
    pyplot = require("matplotlib.pyplot", "plot", "plot()")
    figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False, **shared)
    if "inline" in pyplot.get_backend():
        pyplot.close(figure)
    for one in axes.ravel():
        one.spines[["top", "right"]].set_visible(False)
    return figure, list(axes.ravel())


def _text(*parts: object) -> str:
    """A dollar sign would start a formula, and a leading underscore hide a legend's entry."""
    return "\u200b" * str(parts[0]).startswith("_") + printable(" ".join(str(part) for part in parts if part)).replace(
        "$", r"\$"
    )


def _as_percent(axis: Any) -> None:
    axis.set_major_formatter(lambda value, _: f"{100 * value:.4g}%")


def paths(frame: Any, settings: Settings) -> Any:
    groups = frame.partition_by(SERIES, as_dict=True)
    if not groups:
        raise RtvolError("there are no updates to plot")
    fields = {"asset_vol": "annual volatility"} | ({"hedge_ratio": "hedge ratio"} if frame["hedge"].count() else {})
    figure, axes = _figure(len(fields), 1, (9, 2.8 * len(fields)), sharex=True)
    times = np.unique(frame["time"].dt.epoch("ms").to_numpy())  # spaced evenly, so that nights take no room
    for number, ((asset, hedge, window, estimator), rows) in enumerate(list(groups.items())[:_MOST_SERIES]):
        at, ok = times.searchsorted(rows["time"].dt.epoch("ms").to_numpy()), (rows["status"] == "ok").to_numpy()
        for one, field in zip(axes, fields, strict=True):
            value, low, high = (np.where(ok, rows[field + end].to_numpy(), np.nan) for end in ("", "_lo", "_hi"))
            one.plot(
                at,
                value,
                color=f"C{number}",
                linewidth=1.2,
                label=_text(asset, hedge and f"on {hedge}", window, estimator),
            )
            one.fill_between(at, low, high, color=f"C{number}", alpha=0.15, linewidth=0)
    for one, title in zip(axes, fields.values(), strict=True):
        one.set_ylabel(title)
        values = np.concatenate([line.get_ydata() for line in one.lines])
        if np.isfinite(values).any() and (reach := np.nanmax(values) - np.nanmin(values)):  # a young band is very wide
            one.set_ylim(
                max(one.get_ylim()[0], np.nanmin(values) - reach / 2),
                min(one.get_ylim()[1], np.nanmax(values) + reach / 2),
            )
    if not settings.differences:
        _as_percent(axes[0].yaxis)
    _mark_times(axes[-1], times, settings.zone)
    axes[0].legend(
        frameon=False,
        fontsize="small",
        title=f"the first {_MOST_SERIES} of {len(groups)}" if len(groups) > _MOST_SERIES else None,
    )
    return figure


def _mark_times(axes: Any, times: np.ndarray, where: str) -> None:
    from datetime import datetime

    moments = [datetime.fromtimestamp(ms / 1000, zone(where)) for ms in times.tolist()]
    seconds = np.array([(moment.replace(tzinfo=None) - datetime(1970, 1, 5)).total_seconds() for moment in moments])
    for unit in (1, 10, 60, 300, 900, 1800, 3600, 7200, 21_600, 86_400, 604_800, 28 * 86_400, 364 * 86_400):
        if len(marks := np.flatnonzero(np.diff(seconds // unit)) + 1) <= 8:
            break
    spec = "%Y-%m-%d" if unit >= 86_400 else "%H:%M:%S" if unit < 60 else "%H:%M\n%m-%d"
    axes.set_xticks(marks, [moments[at].strftime(spec) for at in marks])
    axes.set_xlabel(where)


def signature(data: CleanTicks, update: Update) -> Any:
    rows = curves(data, [name for name in (update.asset, update.hedge) if name is not None])
    fields = {"asset_vol": _text(update.asset, "annual volatility")} | (
        {"hedge_ratio": "hedge ratio"} if update.hedge else {}
    )
    figure, axes = _figure(1, len(fields), (4.8 * len(fields), 3.2))
    intervals = [row["interval"] for row in rows]
    for one, (field, title) in zip(axes, fields.items(), strict=True):
        for name, label, style in (("rv", "plain", "k--"), ("siml", "SIML", "C1-")):
            one.plot(intervals, [row[name][field] for row in rows], style, label=label)
        if (low := getattr(update, f"{field}_lo")) is not None:
            one.axhline(getattr(update, field), label=_text(update.estimator))
            one.axhspan(low, getattr(update, f"{field}_hi"), alpha=0.15, linewidth=0)
        one.set(title=title, xlabel="sampling interval")
    if not data.settings.differences:
        _as_percent(axes[0].yaxis)
    axes[0].legend(frameon=False)
    return figure


def correlations(symbols: Sequence[str], corr: np.ndarray) -> Any:
    side = min(3 + 0.14 * len(symbols), 11)
    figure, (axes,) = _figure(1, 1, (side + 1, side))
    figure.colorbar(axes.imshow(corr, cmap="RdBu_r", vmin=-1, vmax=1), label="correlation", shrink=0.8)
    marks = range(0, len(symbols), -(-len(symbols) // _MOST_LABELS))
    axes.set_xticks(marks, [_text(symbols[at]) for at in marks], rotation=90, fontsize="small")
    axes.set_yticks(marks, [_text(symbols[at]) for at in marks], fontsize="small")
    return figure


def scores(rows: Sequence[dict[str, Any]]) -> Any:
    hedges = [row for row in rows if row["residual_share"] is not None and row["estimator"] != "no hedge"][
        :_MOST_LABELS
    ]
    books = [row for row in rows if row.get("portfolio")]
    parts = [
        (part, field, title)
        for part, field, title in (
            (hedges, "residual_share", "share of the variance that is left"),
            (books, "breach_rate", "VaR breached, against the rate expected"),
        )
        if part
    ]
    figure, axes = _figure(
        max(len(parts), 1),
        1,
        (8, 1.2 * len(parts) + 0.25 * len(hedges) + 0.25 * len(books) + 0.5),
        height_ratios=[len(part[0]) + 2 for part in parts] or None,
    )
    for one, (part, field, title) in zip(axes, parts, strict=False):
        labels = [
            _text(
                row["asset"] and f"{row['asset']} on {row['hedge']}" or row["portfolio"],
                row["window"],
                row["estimator"],
            )
            for row in part
        ]
        one.barh(range(len(part)), [row[field] for row in part], tick_label=labels, height=0.6)
        if part is books:
            one.plot([1 - row["confidence"] for row in part], range(len(part)), "k|", markersize=18)
        one.invert_yaxis()
        one.set_title(title)
        _as_percent(one.xaxis)
    return figure
