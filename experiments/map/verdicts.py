"""From the studies' measures to what the map shows: the leaders, the shortfalls, and their tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import nestedjax as nj
from experiments.map.grid import ESTIMATORS, LEVEL, Grid
from experiments.publishing import markdown

# A difference counts once it exceeds this many Monte-Carlo standard errors.
ERRORS = 3
CELL = ["groups", "small", "large", "ratio"]
PARAMETERS = {"a": "variance between groups", "icc(a)": "intraclass correlation", "Intercept": "mean"}
NAMES = {"mls": "MLS", "kenward-roger": "Kenward–Roger"}


def efficiencies(study: nj.Study) -> pd.DataFrame:
    """Return a row for each cell, parameter and estimator, with the baseline's MSE over its own."""
    rows = pd.DataFrame(study.to_dict()["results"]).query("parameter in ('a', 'icc(a)')")
    rows = rows.rename(columns={"relative_efficiency": "efficiency", "relative_efficiency_mcse": "mcse"})
    rows.loc[rows.method == rows.method.iloc[0], ["efficiency", "mcse"]] = 1.0, 0.0
    return rows[[*CELL, "parameter", "method", "mse", "mse_mcse", "efficiency", "mcse"]]


def ranked(rows: pd.DataFrame, among: Sequence[str]) -> pd.DataFrame:
    """Add each estimator's `excess`, its MSE over the cell's least; and whether it `leads`, alone or tied.

    Each efficiency is paired with the baseline. The standard error of a difference between two of them is at
    most the sum of theirs, whatever their correlation, so the rule errs towards ties.
    """
    rows = rows[rows.method.isin(among)]
    best = rows.loc[rows.groupby([*CELL, "parameter"]).efficiency.transform("idxmax")].set_axis(rows.index)
    leads = best.efficiency - rows.efficiency <= ERRORS * (best.mcse + rows.mcse)
    return rows.assign(excess=best.efficiency / rows.efficiency, leads=leads)


def coverages(study: nj.Study) -> pd.DataFrame:
    """Return a row for each cell and interval, which is `short` if it clearly covers less than it states."""
    rows = pd.DataFrame(study.to_dict()["intervals"])
    rows["short"] = rows.coverage < LEVEL - ERRORS * np.sqrt(LEVEL * (1 - LEVEL) / rows.used)
    rows["method"] = [NAMES.get(name, name.capitalize()) for name in rows.procedure]
    return rows[[*CELL, "parameter", "method", "coverage", "coverage_mcse", "width", "short", "failed"]]


def errors_from_exact(grid: Grid, rows: pd.DataFrame) -> np.ndarray:
    """Return how many standard errors each simulated MSE of AUE lies from its exact value."""
    options = ESTIMATORS["AUE(1)"]
    exact = [nj.exact_moments(own.model, own.truth, **options).mse[0] for own in grid.scenarios()]
    simulated = rows.query("method == 'AUE(1)' and parameter == 'a'")
    return np.abs((simulated.mse - np.array(exact)) / simulated.mse_mcse).to_numpy()


def count_fits(study: nj.Study) -> tuple[int, int]:
    """Return the number of fits that were run, and of those that failed."""
    rows = [row for row in study.to_dict()["results"] if row["parameter"] == "a"]
    return sum(row["used"] + row["failed"] for row in rows), sum(row["failed"] for row in rows)


def estimator_table(rows: pd.DataFrame) -> str:
    """Return how often each estimator leads, and how far it falls behind."""
    rows = rows.assign(alone=rows.leads & (rows.groupby([*CELL, "parameter"]).leads.transform("sum") == 1))
    body = [
        [
            *(PARAMETERS[parameter], method, own.alone.sum(), own.leads.sum() - own.alone.sum()),
            *(f"{own.excess.median():.2f}", f"{own.excess.max():.2f}"),
        ]
        for parameter, part in rows.groupby("parameter")
        for method, own in part.groupby("method", sort=False)
    ]
    return markdown(["Of the", "Estimator", "Leads alone", "Tied", "Median excess", "Worst excess"], body, 2)


def interval_table(rows: pd.DataFrame) -> str:
    """Return how often and how far each interval falls short, and its width against the first's."""
    rows = rows.assign(relative=rows.width / rows.groupby([*CELL, "parameter"]).width.transform("first"))
    body = [
        [
            *(PARAMETERS[parameter], method, own.short.sum()),
            *(f"{value:.1%}" for value in own.coverage.quantile([0, 0.5, 1])),
            *(f"{own.relative.median():.2f}", own.failed.sum()),
        ]
        for (parameter, method), own in rows.groupby(["parameter", "method"], sort=False)
    ]
    header = ["For the", "Interval", "Cells short", "Least", "Median", "Most", "Width", "Failed"]
    return markdown(header, body, 2)
