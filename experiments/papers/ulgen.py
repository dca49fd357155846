"""Ülgen (2005): the dialyzers, and the mean squared errors of four estimators."""

from functools import cache, partial

import numpy as np
from matplotlib.figure import Figure
from numpy.polynomial import Polynomial

import nestedjax as nj
from experiments.papers.page import Page

TITLE = "Ülgen (2005)"
SOURCE = """Ülgen, B. E. (2005). *Estimation in the Simple Linear Regression Model with One-Fold Nested
  Error*. MSc thesis, Middle East Technical University."""
INTRODUCTION = """
The thesis compares estimators and intervals in a regression with equal groups, and applies them to 17
dialyzers at 4 pressures. Its Table 5.1 gives one response of dialyzer 9 as 1516. Its appendix has 516, which
reproduces its sums of squares and is what `nj.example("dialyzers")` holds.
"""
ESTIMATORS = {"ANOVA": "anova", "MINQE": "minqe", "AUE": "aue", "One-step ML": "one_step_ml"}
INTERVALS = {
    "slope, within": ("x", "within"),
    "slope, between": ("x", "between"),
    "intercept, Satterthwaite": ("Intercept", "within-between"),
    "intercept, exact": ("Intercept", "exact"),
    "σa², Williams": ("dialyzer", "williams"),
    "σe²": ("residual", "exact"),
}

fit = cache(partial(nj.fit, "y ~ x + (1 | dialyzer)", nj.example("dialyzers")))


def estimates() -> dict[str, float]:
    """Return the figures of chapter 5."""
    found, sums = {}, fit("henderson3").anova().products
    for name, own in (("ML", fit("ml_cubic")), ("Henderson III", fit("henderson3"))):
        labels = (f"{name} {what}" for what in ("intercept", "slope", "σa²", "σe²"))
        found |= dict(zip(labels, [*own.coef.values(), *own.variances.values()], strict=True))
    for name in ("MINQE", "AUE", "One-step ML"):
        found[f"{name} σa²"] = fit(ESTIMATORS[name], prior=2).variances["dialyzer"]
    for stratum, letter in (("dialyzer", "a"), ("residual", "e")):
        found |= {f"S{u}{v}{letter}": sums[stratum][u][v] for u, v in ("xx", "xy", "yy")}
    # The thesis's own steps to ML: each stratum's residual sum of squares is a quadratic in the slope.
    sa, se = (Polynomial([found[f"Syy{s}"], -2 * found[f"Sxy{s}"], found[f"Sxx{s}"]]) for s in "ae")
    quadratic, cubic, slope = 3 * sa - se, sa.deriv() * se + 3 * se.deriv() * sa, found["ML slope"]
    for power, term in enumerate(("1", "b", "b²")):
        found[f"quadratic, {term}"] = quadratic.coef[power]
        found[f"cubic, {term}"] = cubic.coef[power] / cubic.coef[3]
    found["quadratic, lower root"], found["quadratic, upper root"] = quadratic.roots()
    return found | {"Sa": sa(slope), "Se": se(slope), "Sa − Se/3": quadratic(slope) / 3}


@cache
def design(between: float) -> nj.Model:
    """Return four groups of seven, with this share of the covariate's sum of squares between groups."""
    group, row = np.indices((4, 7)).reshape(2, -1)
    parts = [(codes - codes.mean()) / np.linalg.norm(codes - codes.mean()) for codes in (group, row)]
    return nj.Model("y ~ x + (1 | a)", {"a": group, "x": np.sqrt([between, 1 - between]) @ parts})


def mse(between: float, name: str, ratio: float, prior: float) -> float:
    """Return the exact mean squared error of an estimator of σa²."""
    options = {} if name == "ANOVA" else {"prior": prior}
    return float(nj.exact_moments(design(between), [ratio, 1.0], ESTIMATORS[name], **options).mse[0])


def mse_row(row: str, ratios: list[str]) -> list[float]:
    """Return a row of Table 3.4.1."""
    between, name = row.split(", ")
    return [mse(float(between), name, ratio, prior=ratio) for ratio in map(float, ratios)]


def priors() -> Figure:
    """Draw what the true prior of Table 3.4.1 is worth."""
    figure, ratios = Figure((7, 2.9)), np.geomspace(0.05, 10, 25)
    axes = figure.subplots(1, 2, sharey=True)
    baseline = np.array([mse(0.34, "ANOVA", ratio, ratio) for ratio in ratios])
    for axis, title, guesses in zip(
        axes, ("The prior is the true ratio", "The prior is 1"), (ratios, ratios**0), strict=True
    ):
        for name in ESTIMATORS:
            own = [mse(0.34, name, ratio, guess) for ratio, guess in zip(ratios, guesses, strict=True)]
            axis.loglog(ratios, own / baseline, label=name)
        axis.set(title=title, xlabel="True ratio σa²/σe²")
        axis.set_xticks([0.1, 1, 10], ["0.1", "1", "10"])
    axes[0].set_yticks([0.05, 0.1, 0.2, 0.5, 1, 2], ["0.05", "0.1", "0.2", "0.5", "1", "2"])
    axes[0].set_ylabel("MSE over that of ANOVA")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def run(page: Page, quick: bool) -> None:
    """Fill in the page. A quick run does all of it."""
    page.compare("estimates", estimates())
    ends = {row: fit("henderson3").interval(name, method=how) for row, (name, how) in INTERVALS.items()}
    page.compare("intervals", lambda row, _: ends[row])
    page.compare("mse", mse_row)
    page.show(
        priors(),
        "The table gives MINQE and AUE the true ratio as their prior (left, at Sxxa = 0.34), which no user "
        "has.\nWith a fixed prior (right), most of their lead at small ratios is gone.",
    )
