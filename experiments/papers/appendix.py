"""The appendix on ML and REML in the one-way model: its formulas, and its Monte-Carlo study."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import nestedjax as nj
from experiments.papers.page import ERRORS, Page
from experiments.publishing import markdown

TITLE = "The appendix on ML and REML"
SOURCE = """An appendix of lemmas and S-PLUS functions for ML and REML in the one-way model.
  Author and year unknown."""
INTRODUCTION = """
The appendix lists the programs of a Monte-Carlo study, and none of its results. The study has five groups of
five rows, or the same less one row, with a variance of 16 between groups and 4 within. This page runs it, and
checks nestedjax against the listed formulas.

Three listings disagree with their purpose:

- `exp.ml` and `exp.reml` give the mean of one scoring step from the true values. That is not the mean of the
  converged estimate, which cannot be negative.
- `random.yy` draws 25 errors for 24 rows. Here it draws 24.
- `nn.reml.var` should equal `reml.var` when the model is true, and falls short of it in unbalanced designs.
  `model.sandwich` equals it.
"""
DESIGNS = {"balanced": (5, 5, 5, 5, 5), "unbalanced": (5, 4, 5, 5, 5)}
BETWEEN, WITHIN = TRUTH = (16.0, 4.0)
ITERATIONS = [
    f"{likelihood}_{author}" for likelihood in ("ml", "reml") for author in ("anderson", "henderson")
]


def listings(sizes: tuple[int, ...], likelihood: str) -> tuple[np.ndarray, np.ndarray]:
    """Return what the appendix's dense formulas give: the mean of a scoring step, and the variances."""
    group = np.arange(len(sizes)).repeat(sizes)
    patterns = np.array([np.equal.outer(group, group), np.eye(group.size)])
    inverse = np.linalg.inv(np.tensordot(TRUTH, patterns, 1))
    projection = inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
    weighted = (projection if likelihood == "reml" else inverse) @ patterns
    traces = np.einsum("aij,bji->ab", weighted, weighted)
    return np.linalg.solve(traces, (projection * patterns).sum((1, 2))), np.diag(2 * np.linalg.inv(traces))


def formulas(page: Page, name: str, model: nj.Model) -> None:
    """Check the estimate of the variance between groups against the listings."""
    for likelihood, step in (("ml", "one_step_ml"), ("reml", "minque")):
        mean, variance = listings(DESIGNS[name], likelihood)
        ours = nj.exact_moments(model, TRUTH, step, prior=BETWEEN / WITHIN).mean
        page.claim(f"{name}: `exp.{likelihood}`, between groups", mean[0], ours[0], 1e-8)
        ours = nj.asymptotic_covariance(model, TRUTH, likelihood)
        page.claim(f"{name}: `{likelihood}.var`, between groups", variance[0], ours[0, 0], 1e-8)
    page.claim(f"{name}: `reml.var` by the sandwich", variance[0], model.sandwich(TRUTH, TRUTH)[0, 0], 1e-8)


def histograms(estimates: pd.DataFrame) -> Figure:
    """Draw the distribution of the estimates of the variance between groups."""
    figure = Figure((5, 2.7))
    axis = figure.subplots()
    for method in ("ml", "reml"):
        own = estimates.query("method == @method and parameter == 'a'").estimate
        counts, edges = np.histogram(own, np.arange(0, 61, 2))
        axis.stairs(counts / (2 * len(own)), edges, label=method.upper(), linewidth=1.4)
    axis.axvline(BETWEEN, color="grey", linewidth=0.8, linestyle="--", label="Truth")
    axis.set(xlabel="Estimate of the variance between groups", ylabel="Density", xlim=(0, 60))
    axis.legend()
    return figure


def run(page: Page, quick: bool) -> None:
    """Fill in the page. A quick run takes the balanced design, and leaves out the iterations."""
    names, replicates = (["balanced"], 10_000) if quick else (list(DESIGNS), 100_000)
    models = {name: nj.Model("y ~ 1 + (1 | a)", nj.layout(a=5, rows=DESIGNS[name])) for name in names}
    for name, model in models.items():
        formulas(page, name, model)
    truth = nj.Params([0.0], TRUTH)
    study = nj.monte_carlo(models, truth, ["ml", "reml"], replicates=replicates)
    rows = []
    for row in (row for row in study.to_dict()["results"] if row["kind"] == "variance"):
        design, method, is_between = row["design"], row["method"], row["parameter"] == "a"
        mean, variance = (own[0 if is_between else 1] for own in listings(DESIGNS[design], method))
        rows.append(
            [
                *(design, "between" if is_between else "within", method.upper()),
                *(f"{mean:.2f}", f"{row['mean']:.3f} ({row['bias_mcse']:.3f})"),
                *(f"{variance**0.5:.2f}", f"{row['empirical_se']:.3f} ({row['empirical_se_mcse']:.3f})"),
                *(f"{row['mse']:.2f} ({row['mse_mcse']:.2f})", f"{row['zero']:.2%}", row["failed"]),
            ]
        )
        if design == "balanced" and is_between:  # The estimate is zero if MSB/MSW is below 1, or 5/4 for ML.
            chance = stats.f.cdf((1.25 if method == "ml" else 1) / (1 + 5 * BETWEEN / WITHIN), 4, 20)
            page.claim(f"balanced: share of zeros, {method}", chance, row["zero"], ERRORS * row["zero_mcse"])
    header = ["Design", "Variance", "Method", "Mean, listed", "Mean", "SD, listed", "SD", "MSE", "Zeros"]
    page.add(
        "## The simulation",
        f"Each design has {replicates:,} replicates. Monte-Carlo standard errors are in brackets. The listed "
        "SD is the\nroot of `ml.var` or `reml.var`, which hold for many groups.",
        markdown([*header, "Failed"], rows, 3),
    )
    page.show(histograms(study.estimates()), "The balanced design. ML is biased downwards, and varies less.")
    if not quick:
        iterations(page, models["unbalanced"], truth)


def iterations(page: Page, model: nj.Model, truth: nj.Params) -> None:
    """Check that the appendix's four iterations reach the maximum, in every replicate."""
    study = nj.monte_carlo(model, truth, ["ml", "reml", *ITERATIONS], replicates=2000)
    each = study.estimates().query("parameter == 'a'").pivot(index="replicate", columns="method").estimate
    for method in ITERATIONS:
        gap = (each[method] - each[method.partition("_")[0]]).abs().max(skipna=False)
        # The tolerance is that of the appendix's own stopping rule.
        page.claim(
            f"unbalanced: largest gap of `{method}` from the maximum, in 2,000 replicates", 0, gap, 1e-3
        )
