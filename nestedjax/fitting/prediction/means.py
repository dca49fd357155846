"""Marginal means and trends, and comparisons among them (Searle, Speed and Milliken 1980)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise as neighbours
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from nestedjax.data.factors import number_label, respell
from nestedjax.errors import InputError
from nestedjax.fitting.prediction import assessment
from nestedjax.fitting.prediction.functions import Functions
from nestedjax.fitting.prediction.multiplicity import ADJUSTMENTS, max_t, two_sided
from nestedjax.fitting.prediction.reference_grid import FEWER, ReferenceGrid, names_in
from nestedjax.support import checks
from nestedjax.support.memory import require_memory
from nestedjax.support.wording import counted, listing, quoted

if TYPE_CHECKING:
    import pandas as pd

    from nestedjax.fitting.result import Fit

_FEWER_CELLS = "Keep to levels that occur together, with at=, or fit a model without that effect."
_Names = str | Sequence[str]
# Takes the names of a family's means. Gives the labels of its comparisons, and their weights on the means.
_Comparing = Callable[[list[str]], tuple[dict[str, Any], sparse.csr_array]]


@dataclass(frozen=True)
class MeansRequest:
    """What all tables of means take, as `Fit.marginal_means` and `Fit.pairwise` describe it."""

    columns: _Names
    at: Mapping[str, Any] | None
    trend: str | None
    level: float
    method: str
    by: _Names = ()

    def means(self, fit: Fit) -> tuple[dict[str, Any], list[str], Functions]:
        """Return the labels of the means, those of them that tell families apart, and the means."""
        grid = ReferenceGrid(fit._design, [*names_in(self.by), *names_in(self.columns)], self.at)
        labels, means = grid.labels(), grid.means() if self.trend is None else grid.slopes(self.trend)
        return labels, grid.with_parents(names_in(self.by)), means


def marginal_means(fit: Fit, request: MeansRequest) -> pd.DataFrame:
    """Return a mean, or a slope, for each combination of the named columns."""
    labels, _, means = request.means(fit)
    noun = "mean" if request.trend is None else "slope"
    kept = assessment.estimable(fit, means, lambda row: f"The {noun}{_where(labels, row)}", _FEWER_CELLS)
    found = assessment.predicted(fit, means, request.level, request.method)
    return assessment.as_frame(labels, found._asdict(), kept)


def pairwise(fit: Fit, request: MeansRequest, control: Any, adjust: str | None) -> pd.DataFrame:
    """Return the differences of all pairs of means, or those of each with a control."""

    def differences(names: list[str]) -> tuple[dict[str, Any], sparse.csr_array]:
        if control is None:
            count = len(names) * (len(names) - 1) // 2
            require_memory(count * (2 * len(fit.coef) + 40), f"The {count:,} differences", FEWER)
            first, second = np.triu_indices(len(names), 1)
        else:
            second = np.full(len(names) - 1, _position(control, names))
            first = np.delete(np.arange(len(names)), second[:1])
        each, written = sparse.eye_array(len(names), format="csr"), np.array(names)
        return {"first": written[first], "second": written[second]}, each[first] - each[second]

    default = "tukey" if control is None else "dunnett"
    allowed = [default, *ADJUSTMENTS]
    return _compared(fit, request, differences, default if adjust is None else adjust, allowed)


def contrasts(fit: Fit, request: MeansRequest, weights: Any, adjust: str) -> pd.DataFrame:
    """Return weighted sums of the means."""
    parts = (
        dict(enumerate(weights, 1)) if np.iterable(weights) and not isinstance(weights, Mapping) else weights
    )
    several = isinstance(parts, Mapping) and parts and not any(map(np.isscalar, parts.values()))
    named = dict(parts) if several else {1: weights}

    def sums(names: list[str]) -> tuple[dict[str, Any], sparse.csr_array]:
        rows = [_weights(own, names) for own in named.values()]
        return {"contrast": np.array(list(map(str, named)))}, sparse.csr_array(np.array(rows))

    return _compared(fit, request, sums, adjust, ADJUSTMENTS)


def _compared(
    fit: Fit, request: MeansRequest, comparing: _Comparing, adjust: str, allowed: Sequence[str]
) -> pd.DataFrame:
    """Compare the means within each family, which shares its levels of `by`."""
    checks.choice("adjustment", adjust, allowed)
    level, method = checks.probability("level", request.level), request.method
    labels, outer, means = request.means(fit)
    names = _joined([labels[name] for name in labels if name not in outer], len(means))
    family = np.array(_joined([labels[name] for name in outer], len(means)))
    edges = [0, *np.flatnonzero(family[1:] != family[:-1]) + 1, len(means)]
    parts = [comparing(names[start:stop]) for start, stop in neighbours(edges)]
    counts = [weights.shape[0] for _, weights in parts]
    if not any(counts):
        raise InputError("There is nothing to compare. Name a column with two or more levels.")
    own = {key: np.concatenate([part[key] for part, _ in parts]) for key in parts[0][0]}
    labels = {name + "_" * (name in own): np.repeat(labels[name][edges[:-1]], counts) for name in outer} | own
    sums = means.combined(sparse.csr_array(sparse.block_diag([weights for _, weights in parts])))
    kept = assessment.estimable(fit, sums, lambda row: f"The comparison{_where(labels, row)}", _FEWER_CELLS)
    estimate, (se, df) = assessment.values(fit, sums), assessment.errors(fit, sums, method)
    t = np.divide(estimate, se, out=np.zeros_like(se), where=se > 0)
    p, critical = np.zeros((2, t.size))
    for size, count, stop in zip(np.diff(edges), counts, np.cumsum(counts), strict=True):
        rows = stop - count + np.flatnonzero(kept[stop - count : stop])
        if rows.size and adjust in ("dunnett", "mvt"):
            p[rows], critical[rows] = max_t(t[rows], df[rows], level, _covariance(fit, sums, rows, method))
        elif rows.size:
            p[rows], critical[rows] = two_sided(
                t[rows], df[rows], level, adjust, size if adjust == "tukey" else count
            )
    found = assessment.Prediction(estimate, se, df, estimate - critical * se, estimate + critical * se)
    return assessment.as_frame(labels, {**found._asdict(), "t": t, "p": p}, kept)


def _covariance(fit: Fit, functions: Functions, rows: np.ndarray, method: str) -> np.ndarray:
    """Return the covariance of some functions' errors, from the variances of their sums."""
    count = rows.size**2 // 2
    require_memory(count * (2 * len(fit.coef) + 40), f"The {count:,} correlations of comparisons", FEWER)
    each, (first, second) = sparse.eye_array(len(functions), format="csr")[rows], np.triu_indices(rows.size)
    sums = np.zeros((rows.size, rows.size))
    se, _ = assessment.errors(fit, functions.combined(each[first] + each[second]), method)
    sums[first, second] = sums[second, first] = se**2
    return (sums - np.add.outer(np.diag(sums), np.diag(sums)) / 4) / 2


def _joined(columns: list[np.ndarray], count: int) -> list[str]:
    return [":".join(number_label(column[row]) for column in columns) for row in range(count)]


def _position(given: Any, names: list[str]) -> int:
    """Find a mean by its level, or by a tuple of levels. The last will do if no other mean has it."""
    label = ":".join(map(number_label, given)) if isinstance(given, tuple | list) else number_label(given)
    for spellings in (names, list(map(respell, names)), [name.rpartition(":")[2] for name in names]):
        if spellings.count(label) == 1:
            return spellings.index(label)
    raise InputError(f"No mean is named {quoted(label)}. The means are {listing(names)}.")


def _weights(given: Any, names: list[str]) -> np.ndarray:
    if isinstance(given, Mapping):
        row = np.zeros(len(names))
        places = [_position(name, names) for name in given]
        np.add.at(row, places, checks.numbers("The weights of a contrast", list(given.values())))
    else:
        row = checks.numbers("The weights of a contrast", given)
    if row.size != len(names) or not row.any():
        raise InputError(
            f"A contrast needs {counted(len(names), 'weight')}, not all zero, for {listing(names)}. "
            f"It is {quoted(given)}."
        )
    return row


def _where(labels: Mapping[str, Any], row: int) -> str:
    cells = ", ".join(f"{name} {quoted(values[row])}" for name, values in labels.items())
    return f" for {cells}" if cells else ""
