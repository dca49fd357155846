"""The intra-block thesis: the exact efficiency of estimators of a one-way model's mean."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import nestedjax as nj
from experiments.papers.page import Page
from experiments.papers.printed import Cell

TITLE = "The intra-block thesis"
SOURCE = """*Improving on the Intra-Block Estimator via a Nonlinear Normal Equation Estimator*. A thesis that
  extends Saleh (1987). Author and year unknown."""
INTRODUCTION = """
Chapter 5 tabulates the efficiency of estimators of the mean in eight unbalanced one-way designs, against
generalised least squares at the true intraclass correlation γ. T is the unweighted mean of the group means,
and T\\* is the `maximin` estimator. A column headed by a number is the nonlinear estimator, `combined`, with
that constant g. The tables print 0.9999 for anything nearer to 1.
"""
# The number of groups of each size.
EXAMPLES = {
    "5.7.1": {1: 3, 3: 1},
    "5.7.2": {1: 8, 3: 1},
    "5.7.3": {1: 6, 3: 2},
    "5.7.4": {3: 7, 5: 1},
    "5.7.5": {3: 4, 5: 4},
    "5.7.6": {3: 1, 5: 7},
    "5.8.1": {2: 1, 3: 2, 4: 2},
    "5.8.2": {2: 6, 3: 1, 4: 1},
}
LINEAR = {"T": "unweighted", "T*": "maximin"}


def canonical_form(counts: dict[int, int]) -> Any:
    """Return the canonical form of the mean."""
    sizes = np.repeat(list(counts), list(counts.values()))
    return nj.intra_block(nj.Model("y ~ 1 + (1 | a)", nj.layout(a=len(sizes), rows=sizes)))


def constants(form: Any, names: list[str]) -> list[float]:
    """Return an example's constants."""
    least, largest = form.eigenvalues[[0, -1]]
    found = {"least d": least, "largest d": largest, "f*": form.maximin_icc}
    found |= {"bound on g": form.dominance_bound, "M": form.dominance_bound * largest**2}
    for number, place in enumerate(np.flatnonzero(form.loadings), 1):
        found |= {f"d{number}": form.eigenvalues[place], f"C{number}": form.loadings[place]}
    return [found[name] for name in names]


def efficiency(form: Any, icc: Any, column: str) -> Any:
    """Return the efficiency of a column's estimator."""
    if column in LINEAR:
        return form.efficiency(icc, LINEAR[column])
    return form.efficiency(icc, "combined", g=float(column.removesuffix(" again")))


def table_row(form: Any, icc: str, columns: list[str]) -> list[float]:
    """Return a row of an example's table."""
    return [efficiency(form, float(icc), column) for column in columns]


def draw(axis: Axes, form: Any, cells: list[Cell], title: str) -> None:
    """Draw computed curves through printed points."""
    iccs = np.linspace(0, 0.99, 100)
    for column in ("T", "T*", "1", "9"):
        label = column if column in LINEAR else f"g = {column}"
        (line,) = axis.plot(iccs, efficiency(form, iccs, column), label=label)
        points = [(float(cell.row), float(cell.printed)) for cell in cells if cell.column == column]
        axis.plot(*np.transpose(points), "o", color=line.get_color(), markersize=3.5)
    axis.set(title=title, xlabel="Intraclass correlation γ")


def run(page: Page, quick: bool) -> None:
    """Fill in the page. A quick run does all of it."""
    forms = {name: canonical_form(counts) for name, counts in EXAMPLES.items()}
    page.compare("constants", lambda name, columns: constants(forms[name], columns))
    tables = {name: page.compare(name, partial(table_row, form)) for name, form in forms.items()}
    figure = Figure((7, 2.9))
    axes = figure.subplots(1, 2)
    for axis, name in zip(axes, ("5.7.3", "5.7.5"), strict=True):
        draw(axis, forms[name], tables[name], f"Table {name}")
    axes[0].set_ylabel("Efficiency")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    page.add("## Two of the tables, drawn")
    page.show(
        figure,
        "Lines are computed, and dots printed. A wrong digit and two faulty columns stand out.",
    )
