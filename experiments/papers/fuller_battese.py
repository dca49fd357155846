"""Fuller and Battese (1973): the transformations, and the unbiasedness and efficiency of estimated GLS."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import nestedjax as nj
from experiments.papers.page import ERRORS, Page
from experiments.publishing import markdown

TITLE = "Fuller and Battese (1973)"
SOURCE = """Fuller, W. A. and Battese, G. E. (1973). Transformations for estimation of linear models with
  nested-error structure. *Journal of the American Statistical Association* 68, 626–632."""
INTRODUCTION = """
The paper has theorems and no figures, so the designs here are ours. Groups have 2, 3, 5, 8 and 2 rows in
turn, and one covariate varies both within and between them. In the two-fold design, each of those rows is a
subgroup of two. Estimated GLS is `method="henderson3"`: the paper's fitting of constants, then generalised
least squares with negative variances set to zero.

One formula disagrees. The denominator of (3.11), the two-fold estimator of the middle variance, lacks the
term −ΣKᵢ in our copy. nestedjax takes each such coefficient from a trace, and its estimates are unbiased.
"""
FORMULAS = {1: "y ~ x + (1 | a)", 2: "y ~ x + (1 | a/b)"}
RATIOS = (0.1, 1.0, 10.0)
SYMMETRIC = ("normal", "t(5)")


def layout(groups: int, folds: int) -> pd.DataFrame:
    """Return a one-fold or two-fold design."""
    sizes, rng = np.resize([2, 3, 5, 8, 2], groups), np.random.default_rng(0)
    data = pd.DataFrame(nj.layout(a=groups, b=sizes, rows=folds))
    return data.assign(x=rng.normal(size=groups).repeat(folds * sizes) + rng.normal(size=len(data)))


def transformation(page: Page, folds: int) -> None:
    """Check (3.4), of which (2.4) is the case with no middle variance, and the estimates of the variances."""
    data, variances = layout(5, folds), [1.3, 0.7, 1.0] if folds == 2 else [1.3, 1.0]
    data["y"] = np.random.default_rng(1).normal(size=len(data))
    model, middle = nj.Model(FORMULAS[folds], data), 1 + sum(variances[1:-1]) * folds
    inner, outer = middle**-0.5, (middle + variances[0] * data.groupby("a").y.transform("size")) ** -0.5
    means = {stage: data.groupby(stage).y.transform("mean") for stage in "ab"}
    expected = data.y - (1 - inner) * means["b"] - (inner - outer) * means["a"]
    gap = np.abs(nj.fuller_battese(model, variances)[0] - expected).max()
    page.claim(f"{folds}-fold: largest gap from the paper's transformed response", 0, gap, 1e-9)
    mean = nj.exact_moments(model, variances, "henderson3").mean
    for name, truth, own in zip(model.variance_names, variances, mean, strict=True):
        page.claim(f"{folds}-fold: exact mean of the estimated variance, {name}", truth, own, 1e-9)


def simulate(
    groups: int, folds: int, ratio: float, distribution: str, replicates: int
) -> dict[Any, dict[str, Any]]:
    """Return the measures of GLS at the true ratios, estimated GLS and OLS, by method and coefficient."""
    study = nj.monte_carlo(
        nj.Model(FORMULAS[folds], layout(groups, folds)),
        nj.Params([0.0, 0.0], [*[ratio] * folds, 1.0]),
        [{"method": "gls", "prior": ratio, "name": "gls"}, "henderson3", "ols"],
        effects=distribution,
        errors=distribution,
        replicates=replicates,
    )
    return {(row["method"], row["parameter"]): row for row in study.to_dict()["results"]}


def unbiasedness(page: Page, cases: list[tuple[int, str]], replicates: int) -> None:
    """Check Theorem 2."""
    rows = []
    for folds, distribution in cases:
        results = simulate(5, folds, 1.0, distribution, replicates)
        own = {name: results["henderson3", name] for name in ("Intercept", "x")}
        rows.append(
            [
                f"{folds}-fold",
                distribution,
                *(f"{r['bias']:.4f} ({r['bias_mcse']:.4f})" for r in own.values()),
            ]
        )
        for name, row in own.items() if distribution in SYMMETRIC else ():
            page.claim(
                f"{folds}-fold, {distribution}: bias of {name}", 0, row["bias"], ERRORS * row["bias_mcse"]
            )
    page.add(
        "## Unbiasedness",
        f"Theorem 2 says that estimated GLS is unbiased if the errors are symmetric. It is silent on skewed "
        f"ones.\nThere are five groups, all variances are 1, and each row has {replicates:,} replicates. "
        "Monte-Carlo standard\nerrors are in brackets.",
        markdown(["Design", "Effects and errors", "Bias of the intercept", "Bias of the slope"], rows, 2),
    )


def efficiency(page: Page, groups: tuple[int, ...], replicates: int) -> None:
    """Check Theorem 3."""
    results = {(ratio, t): simulate(t, 1, ratio, "normal", replicates) for ratio in RATIOS for t in groups}
    figure = Figure((7, 2.7))
    axes = figure.subplots(1, len(RATIOS), sharey=True)
    for axis, ratio in zip(axes, RATIOS, strict=True):
        for method, label in (("henderson3", "Estimated GLS"), ("ols", "OLS")):
            own = [results[ratio, t][method, "x"]["relative_efficiency"] for t in groups]
            axis.semilogx(groups, own, "o-", markersize=3.5, label=label)
        axis.axhline(1, color="grey", linewidth=0.6, zorder=0)
        axis.set(title=f"Ratio {ratio:g}", xlabel="Groups", ylim=(0, 1.05))
        axis.set_xticks(groups, map(str, groups))
        axis.minorticks_off()
    axes[0].set_ylabel("Efficiency of the slope")
    axes[0].legend(loc="lower left")
    rows = [
        [f"{ratio:g}"]
        + [
            "{relative_efficiency:.4f} ({relative_efficiency_mcse:.4f})".format(
                **results[ratio, t]["henderson3", "x"]
            )
            for t in groups
        ]
        for ratio in RATIOS
    ]
    page.add(
        "## Efficiency",
        "Theorem 3 says that with many groups, estimated GLS is as good as GLS at the true variances. This "
        f"is its\nefficiency for the slope in the one-fold design, from {replicates:,} normal replicates.",
        markdown(["Ratio", *(f"{t} groups" for t in groups)], rows),
    )
    page.show(
        figure,
        "Each number of groups has its own draw of the covariate, so the rise need not be steady.\nOrdinary "
        "least squares does not catch up.",
    )
    data = layout(groups[-1], 1)
    x, same = np.column_stack([np.ones(len(data)), data.x]), np.equal.outer(*[data.a.to_numpy()] * 2)
    for ratio in RATIOS:
        exact = np.linalg.inv(x.T @ np.linalg.solve(np.eye(len(x)) + ratio * same, x))[1, 1]
        row = results[ratio, groups[-1]]["gls", "x"]
        what = f"{groups[-1]} groups, ratio {ratio:g}: variance of the GLS slope"
        page.claim(what, exact, row["mse"], ERRORS * row["mse_mcse"])


def run(page: Page, quick: bool) -> None:
    """Fill in the page. A quick run simulates one design."""
    for folds in (1,) if quick else (1, 2):
        transformation(page, folds)
    cases = [(1, "normal"), (1, "t(5)"), (1, "skewed(2)"), (2, "normal")]
    replicates = 20_000 if quick else 200_000
    unbiasedness(page, cases[:1] if quick else cases, replicates)
    efficiency(page, (5,) if quick else (5, 10, 20, 40), replicates)
