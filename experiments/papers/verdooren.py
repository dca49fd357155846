"""Verdooren (1988): the worked examples, their power tables, and the chance of a negative estimate."""

from functools import cache, partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import nestedjax as nj
from experiments.papers.page import Page
from experiments.papers.printed import Cell

TITLE = "Verdooren (1988)"
SOURCE = """Verdooren, L. R. (1988). *Statistical Inference on Variance Components*. Doctoral thesis,
  Landbouwuniversiteit Wageningen."""
INTRODUCTION = """
The thesis gives exact tests and intervals for ratios of variances in unbalanced nested designs. Its four data
sets are `bulls`, `three_stage`, `milk` and `varieties` in `nj.example`. This page has their results, and a
selection from the more than 3,000 probabilities of chapter 6. It leaves out the intermediate matrices, and
the example of section 5.2 on Seely's method, whose design `nj.Model` refuses: no invariant estimator can
separate its variances.
"""


def example(name: str, method: str = "anova", **options: Any) -> nj.Fit:
    """Fit an example's usual model."""
    data = nj.example(name)
    return nj.fit(data.attrs["formula"], data, method, **options)


def analysis(fit: nj.Fit) -> dict[str, float]:
    """Return the analysis of variance, by the names of the printed tables."""
    table, (*terms, _) = fit.anova(), fit.variances
    last = fit.test(terms[-1], method="exact")
    found = {"F of the last stage": last.statistic, "its p": last.p}
    for name, variance in fit.variances.items():
        found |= {f"sum of squares, {name}": table[name].ss, f"mean square, {name}": table[name].ms}
        found |= {f"variance, {name}": variance, f"ratio, {name}": variance / fit.variances["residual"]}
    coefficients = [table[row].ems[term] for first, row in enumerate(terms) for term in terms[first:]]
    return found | {f"K{number}": value for number, value in enumerate(coefficients, 1)}


def wald(fit: nj.Fit, term: str, level: str, columns: list[str]) -> list[float]:
    """Return Wald's interval for a ratio, then its lower limit if it may be negative."""
    interval = partial(fit.interval, term, of="ratio", method="exact", level=float(level))
    return [*interval(), interval(truncate=False)[0]][: len(columns)]


def power(fit: nj.Fit, term: str, ratios: list[str], variances: Any = None, **test: Any) -> np.ndarray:
    """Return the chance that a test's statistic exceeds its observed value, at these true ratios."""
    test = {"method": "exact", **test}
    level = fit.test(term, **test).p
    return nj.power(fit, term, np.array(ratios, float), variances=variances, alpha=level, **test).power


def spjotvoll(fit: nj.Fit, ratio: str, _: list[str]) -> list[float]:
    """Return the p-value and the power of the most powerful test, and the power of Wald's."""
    test: dict[str, Any] = {"method": "spjotvoll", "alternative": float(ratio)}
    return [fit.test("bull", **test).p, *power(fit, "bull", [ratio], **test), *power(fit, "bull", [ratio])]


def bulls(page: Page) -> list[Cell]:
    """Compare the one-way example, and return its power table."""
    fit = example("bulls")
    found = analysis(fit)
    found["K1, in section 4.3"] = found["K1"]
    found["99% upper limit, in section 4.2"] = wald(fit, "bull", "0.99", ["lower", "upper"])[1]
    page.compare("bulls", found)
    page.compare("bulls intervals", partial(wald, fit, "bull"))
    return page.compare("spjotvoll", partial(spjotvoll, fit))


def three_stage(page: Page) -> None:
    """Compare the fictitious example."""
    fit = example("three_stage")
    quasi, first = fit.test("a", method="satterthwaite"), fit.test("a", method="exact", given=0, form="ratio")
    found = {"MSA/MSB": first.statistic, "Satterthwaite's df": quasi.df[1]}
    found |= {"Satterthwaite's F": quasi.statistic, "Satterthwaite's p": quasi.p}
    page.compare("three_stage", analysis(fit) | found)
    page.compare("three_stage intervals", partial(wald, fit, "a:b"))
    page.compare("three_stage inner", lambda _, ratios: power(fit, "a:b", ratios))
    page.compare(
        "three_stage outer",
        lambda inner, ratios: power(fit, "a", ratios, [0, float(inner), 1], given=0, form="ratio"),
    )


def milk(page: Page) -> None:
    """Compare the example of dams within sires."""
    fit = example("milk")

    def sires(row: str, ratios: list[str]) -> np.ndarray:
        given, null = map(float, row.split(", "))
        return power(fit, "sire", ratios, given=given, null=null, form="ratio")

    page.compare("milk", analysis(fit))
    page.compare("milk inner", lambda null, ratios: power(fit, "sire:dam", ratios, null=float(null)))
    page.compare("milk outer", sires)


def varieties(page: Page) -> None:
    """Compare the example of prediction."""
    fit = example("varieties", "gls", prior=3)
    found = {f"BLUP, {place}": effect for place, effect in fit.ranef["place"].items()}
    found["mean, A1"], found["mean, A2"] = fit.marginal_means("variety")["estimate"]
    (found["BLUP, A2 at P3"],) = fit.predict({"variety": ["A2"], "place": ["P3"]})
    found["A2 − A1, with places fixed"] = example("varieties", "within").coef["variety[T.A2]"]
    page.compare("varieties", found)


@cache
def balanced(design: str) -> nj.Model:
    """Return the one-way model with this number of groups and size, such as "5, 3"."""
    groups, size = map(int, design.split(", "))
    return nj.Model("y ~ 1 + (1 | a)", nj.layout(a=groups, rows=size))


def below(model: nj.Model, delta: str, ratios: Any) -> list[float]:
    """Return the chance that the estimate of the variance is below −δ times the residual variance."""
    return [nj.negative_probability(model, [float(ratio), 1], below=-float(delta))["a"] for ratio in ratios]


def draw(powers: list[Cell], negatives: list[Cell]) -> Figure:
    """Draw computed curves through printed points."""
    figure, ratios = Figure((7, 2.9)), np.linspace(0, 1, 31)
    left, right = figure.subplots(1, 2)
    for column, label in (("power of W", "Spjøtvoll's"), ("power of T", "Wald's")):
        own = [cell for cell in powers if cell.column == column]
        at = [float(cell.row) for cell in own]
        (line,) = left.semilogx(at, [cell.computed for cell in own], label=label)
        left.plot(at, [float(cell.printed) for cell in own], "o", color=line.get_color(), markersize=3.5)
    for design in ("2, 3", "5, 3", "10, 3", "50, 3"):
        label = f"{design.partition(',')[0]} groups"
        (line,) = right.plot(ratios, below(balanced(design), "0", ratios), label=label)
        points = np.array([(cell.column, cell.printed) for cell in negatives if cell.row == design], float)
        right.plot(*points[points[:, 0] <= 1].T, "o", color=line.get_color(), markersize=3.5)
    left.set(title="The bulls' tests", xlabel="True ratio", ylabel="Power")
    left.set_xticks([0.02, 0.1, 1, 5], ["0.02", "0.1", "1", "5"])
    right.set(title="Groups of three", xlabel="True ratio", ylabel="Chance of a negative estimate")
    right.set_ylim(-0.02, 0.8)
    left.legend()
    right.legend(ncols=2, columnspacing=1)
    return figure


def run(page: Page, quick: bool) -> None:
    """Fill in the page. A quick run leaves out two examples."""
    powers = bulls(page)
    three_stage(page)
    if not quick:
        milk(page)
        varieties(page)
    negatives = page.compare("negative", lambda design, ratios: below(balanced(design), "0", ratios))
    page.compare("below", partial(below, balanced("2, 2")))
    # Weights that make each group's size one leave the two degrees of freedom free to choose.
    separate = nj.Model("y ~ 1 + (1 | a)", {"a": [1, 1, 2]}, weights=[0.5, 0.5, 1])
    page.compare("separate", partial(below, separate))
    page.add("## Two of the tables, drawn")
    page.show(draw(powers, negatives), "Lines are computed, and dots are printed.")
