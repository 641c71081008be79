"""The Python interface to whole recordings: `estimate`, `covariance` and `backtest`."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Unpack

import numpy as np

from rtvol.api.results import Framed, updates_frame
from rtvol.base.errors import RtvolError, listing, log, require
from rtvol.config.job import Job, job_of
from rtvol.config.keywords import BacktestOptions, EstimateOptions, checked_names
from rtvol.engine.status import either
from rtvol.feeds.files.reader import Reader
from rtvol.records.counts import Counts
from rtvol.records.update import Update
from rtvol.research import backtest as backtesting
from rtvol.research.clean import CleanTicks, usable_ticks
from rtvol.research.whole import estimate_all, joint
from rtvol.sinks.files import rows_frame

Pairs = Iterable[Sequence[str]]


class Estimates(Framed, list[Update]):
    """An update for each pair or instrument and each estimator, with the whole recording as its window."""

    def __init__(self, data: CleanTicks) -> None:
        self._data, self._tables, self.counts = data, estimate_all(data), data.counts
        super().__init__(update for table in self._tables for update in table.updates())

    def to_polars(self) -> Any:
        return updates_frame(self._tables)

    def plot(self) -> Any:
        """The signature curve of the first pair or instrument. Returns a matplotlib figure."""
        from rtvol.api import plots

        return plots.signature(self._data, self[0])


class Covariance(Framed):
    """Attributes:
    symbols: the names of the rows and columns.
    cov: the covariance matrix over the whole recording; `corr` has its correlations.
    caution: None, or in words which entries deserve doubt and which symbols were left out.
    """

    def __init__(self, data: CleanTicks) -> None:
        names, self.counts = data.singles, data.counts
        table, p = joint(data, names, data.settings.methods[0]), len(names)
        cov = np.diag(table.numbers["asset_var"][:p])
        cov[np.triu_indices(p, 1)] = cov.T[np.triu_indices(p, 1)] = table.numbers["cov"][p:]
        kept = np.diag(cov) > 0
        if not kept.any() or np.isnan(cov[np.ix_(kept, kept)]).any():
            why = next((words[1] for words in table.words.values() if words[1]), "too few returns")
            raise RtvolError(f"no covariance can be estimated: {why}")
        self.symbols, self.cov = (
            [name for name, known in zip(names, kept, strict=True) if known],
            cov[np.ix_(kept, kept)],
        )
        self.corr = self.cov / np.sqrt(np.outer(np.diag(self.cov), np.diag(self.cov)))
        doubts = dict.fromkeys(part for words in table.words.values() for part in (words[2] or "").split("; "))
        missing = [name for name in names if name not in self.symbols]
        self.caution = either(
            f"left out, with too little data: {listing(missing)}" if missing else None, *list(doubts)[:10]
        )
        if self.caution:
            log.warning("%s", self.caution)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.cov, dtype)

    def __repr__(self) -> str:
        return f"Covariance of {listing(self.symbols)}:\n{self.cov}"

    def to_polars(self) -> Any:
        """Square, with a column for each symbol, and the rows in the same order."""
        import polars as pl

        return pl.DataFrame(dict(zip(self.symbols, self.cov, strict=True)))

    def to_pandas(self) -> Any:
        """Square, with the symbols as its index and its columns."""
        return require("pandas", "notebook", "to_pandas()").DataFrame(self.cov, self.symbols, self.symbols)

    def _repr_html_(self) -> str:
        import polars as pl

        return self.to_polars().insert_column(0, pl.Series(" ", self.symbols))._repr_html_()

    def plot(self) -> Any:
        """A map of the correlations. Returns a matplotlib figure."""
        from rtvol.api import plots

        return plots.correlations(self.symbols, self.corr)


class Scores(Framed, list[dict[str, Any]]):
    """A row for each pair, window and way to hedge, and one for each portfolio's VaR."""

    def __init__(self, rows: list[dict[str, Any]], columns: Mapping[str, Any], counts: Counts) -> None:
        super().__init__(rows)
        self._columns, self.counts = columns, counts

    def to_polars(self) -> Any:
        return rows_frame(self, self._columns)

    def plot(self) -> Any:
        """What each hedge leaves of the variance, and each VaR's breaches. Returns a matplotlib figure."""
        from rtvol.api import plots

        return plots.scores(self)


@contextmanager
def _reading(source: Any, pairs: Pairs, options: Mapping[str, Any], kind: Any) -> Iterator[tuple[Job, Reader]]:
    job = job_of(checked_names(options, kind) | {"pairs": list(pairs)})
    job.require_series()
    with Reader(source, job.reading) as reader:
        job.require_fitting(reader.names, 0)
        yield job, reader


def estimate(source: Any, pairs: Pairs = (), **options: Unpack[EstimateOptions]) -> Estimates:
    """Estimate on a whole recording as one window. It takes what `replay` takes, and gives a list of updates."""
    with _reading(source, pairs, options, EstimateOptions) as (job, reader):
        return Estimates(usable_ticks(reader, job.settings))


def covariance(source: Any, pairs: Pairs = (), **options: Unpack[EstimateOptions]) -> Covariance:
    """The covariance matrix of a whole recording: over all its symbols, or those that `symbols` or `pairs` name."""
    symbols = options.get("symbols") or ()
    named = [*([symbols] if isinstance(symbols, str) else symbols), *(leg for pair in pairs for leg in pair)]
    with _reading(source, (), {**options, "symbols": named or ["*"]}, EstimateOptions) as (job, reader):
        if len(job.settings.methods) > 1:
            raise RtvolError("a covariance matrix is by one estimator")
        return Covariance(usable_ticks(reader, job.settings))


def backtest(source: Any, pairs: Pairs = (), **options: Unpack[BacktestOptions]) -> Scores:
    """Score each window's hedges on the window that follows, and test each portfolio's VaR against its losses."""
    with _reading(source, pairs, options, BacktestOptions) as (job, reader):
        return Scores(*backtesting.backtest(job, reader))
