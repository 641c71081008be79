"""The papers' simulation tables, run again. Run: python -m validation.tables

printed.csv holds the means and standard deviations printed in Kunitomo and Sato 2008a (Tables 4.1 to 4.5)
and 2008b (A-1 to A-8), and in Zhou 1994. Its `case` is the correlation in A-6 to A-8, the variance in
Zhou's Table 1, and the series' number in his Table 2.
"""

import csv
import math
import sys
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtvol import estimators
from rtvol.research.simulation import Model, simulate
from validation.runner import generator, in_parallel, table

# There are about 400 means, so at 3.5 standard errors chance alone fails one run in six.
AGREES_WITHIN = 3.5


class Design(NamedTuple):
    table: str
    n: int
    noise: float
    case: float


class Comparison(NamedTuple):
    design: Design
    statistic: str
    printed: str
    ours: float
    distance: float  # in standard errors of both, beyond the printed rounding


_VARIANCES = {
    "4.1": ("flat", 2e-4),
    "4.2": ("rising", 2e-4 * 11 / 6),
    "4.3": ("u", 2e-4 * 5 / 6),
    "4.4": ("falling", 1e-4 * 11 / 6),
    "4.5": ("stochastic", 2.303e-4),
    "A-1": ("flat", 2e-4),
    "A-2": ("flat", 2e-4),
    "A-3": ("flat", 5e-5),
    "A-4": ("flat", 5e-5 * 5 / 3),
    "A-5": ("u", 2e-4 * 5 / 6),
}


def _variances(design: Design, rng: np.random.Generator) -> dict[str, float]:
    n, (shape, variance) = design.n, _VARIANCES[design.table]
    if design.table == "A-4":  # t(5) returns and t(7) noise
        y = (rng.standard_t(5, n + 1) * math.sqrt(0.6 * variance / n)).cumsum()
        y += rng.standard_t(7, n + 1) * math.sqrt(design.noise / 1.4)
    else:
        tick = 10.0 * (design.table == "A-3")
        model = Model(n=n, variance=variance, noise=design.noise / variance, volatility=shape, price=15_000, tick=tick)
        y = simulate(model, rng).log_prices[1]
    found = estimators.siml(y, alpha=0.45 if design.table == "A-2" else 0.3)
    # The noise columns of Tables 4.1 to 4.4 fit l = n − n^0.8, not the n^0.8 that the text states.
    top = n - int(n**0.8) if design.table in ("4.1", "4.2", "4.3", "4.4") else None
    return {
        "signal": found.variance,
        "noise": estimators.siml_noise(y, top).variance,
        "plain": estimators.rv(y).variance,
    }


def _pairs(design: Design, rng: np.random.Generator) -> dict[str, float]:
    noise_corr = 0.5 * (design.table == "A-7")
    model = Model(design.n, 5e-5, design.case, abs(design.case), design.noise / 5e-5, noise_corr=noise_corr)
    y = np.column_stack(simulate(model, rng).log_prices)
    signal, plain = estimators.siml(y), estimators.rv(y)
    found = {"corr": signal.corr, "noise_corr": estimators.siml_noise(y).corr, "plain_corr": plain.corr}
    return found | {"ratio": signal.hedge_ratio, "plain_ratio": plain.hedge_ratio}


def _zhou_1(design: Design, rng: np.random.Generator) -> dict[str, float]:
    model = Model(n=design.n, variance=design.case, noise=design.noise / design.case)
    found = estimators.mle_fit(simulate(model, rng).log_prices[1])
    return {"mle": found.variance, "mle_noise": found.noise}


def _zhou_2(design: Design, rng: np.random.Generator) -> dict[str, float]:
    n, series = design.n, design.case
    shares = np.ones(n)
    if series in (3, 4, 5):
        shares = (
            rng.random(n) if series == 3 else rng.lognormal(size=n) if series == 4 else 1e-9 + (rng.random(n) < 0.1)
        )
    shocks = rng.integers(0, 2, n + 2) if series in (2, 5) else rng.standard_t(5, n + 2)
    noise = math.sqrt(design.noise) * (shocks[1:] + 0.5 * (series == 6) * shocks[:-1])
    y = np.append(0, rng.normal(0, np.sqrt(shares / shares.sum())).cumsum()) + noise
    return {"mle": estimators.mle_fit(y).variance, "quadratic": estimators.quadratic(y, r=0.1).variance}


_EXPERIMENTS: dict[str, Callable[[Design, np.random.Generator], dict[str, float]]] = {
    **dict.fromkeys(_VARIANCES, _variances),
    **dict.fromkeys(["A-6", "A-7", "A-8"], _pairs),
    "Zhou 1": _zhou_1,
    "Zhou 2": _zhou_2,
}


def printed() -> dict[Design, list[dict[str, str]]]:
    cells: dict[Design, list[dict[str, str]]] = {}
    with Path(__file__).with_name("printed.csv").open() as file:
        for row in csv.DictReader(file):
            design = Design(row["table"], int(row["n"]), float(row["noise"]), float(row["case"] or 0))
            cells.setdefault(design, []).append(row)
    return cells


def compare(design: Design, runs: int) -> list[Comparison]:
    rng = generator("tables", *design)
    draws, found = [_EXPERIMENTS[design.table](design, rng) for _ in range(runs)], []
    for row in printed()[design]:
        values = np.array([draw[row["statistic"]] for draw in draws])
        their_runs, their_sd = 100 if design.table.startswith("Zhou") else 1000, float(row["sd"])
        rounding = 0.5 * 10.0 ** int(Decimal(row["mean"]).as_tuple().exponent)
        gap = max(abs(values.mean() - float(row["mean"])) - rounding, 0.0)
        error = math.sqrt(values.var() / runs + their_sd**2 / their_runs)
        found.append(Comparison(design, row["statistic"], row["mean"], float(values.mean()), gap / error))
    return found


MISPRINTS = {
    ("4.3", 5000, 2e-9, "noise"): "misprint for 2.41E-08",
    ("4.3", 5000, 2e-9, "plain"): "misprint: the SD stands in the mean's place",
    ("4.3", 20_000, 2e-7, "noise"): "misprint for 2.07E-07",
    ("4.3", 20_000, 2e-8, "signal"): "misprint for 1.65E-04",
    ("4.4", 20_000, 1e-9, "signal"): "misprint for 1.85E-04",
    ("4.5", 5000, 5e-9, "plain"): "misprint: the SDs are Table 4.4's, a fifth of the true one here",
    ("4.5", 5000, 5e-10, "noise"): "misprint: a digit is lost from 1.239E-08",
}


def misprint(found: Comparison) -> str | None:
    return MISPRINTS.get((*found.design[:3], found.statistic))


def main() -> int:
    results = [one for cells in in_parallel(compare, [(design, 1000) for design in printed()]) for one in cells]
    verdicts = ["agrees" if one.distance <= AGREES_WITHIN else misprint(one) or "DIFFERS" for one in results]
    for name in _EXPERIMENTS:
        rows = [
            [
                one.design.n,
                f"{one.design.noise:g}",
                f"{one.design.case:g}",
                one.statistic,
                one.printed,
                f"{one.ours:.4g}",
                f"{one.distance:.1f}",
                verdict,
            ]
            for one, verdict in zip(results, verdicts, strict=True)
            if one.design.table == name
        ]
        table(f"Table {name}", ["n", "noise", "case", "statistic", "printed", "ours", "errors apart", ""], rows)
    agreed, unexplained = verdicts.count("agrees"), verdicts.count("DIFFERS")
    print(
        f"\n{agreed} of {len(results)} means agree; "
        f"{len(results) - agreed - unexplained} are named misprints; {unexplained} differ"
    )
    return int(unexplained > 0)


if __name__ == "__main__":
    sys.exit(main())
