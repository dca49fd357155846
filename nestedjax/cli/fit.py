"""`nestedjax fit`."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Group, Parameter

from nestedjax.cli.console import waiting
from nestedjax.cli.options import (
    DEFAULT_DATA,
    DataOptions,
    File,
    Formula,
    check_outputs,
    chosen_format,
    pairs,
    prior_ratios,
    words,
)
from nestedjax.errors import InputError
from nestedjax.report import figures
from nestedjax.report.output import to_json, write_file
from nestedjax.report.table import Table

if TYPE_CHECKING:
    import pandas as pd

    from nestedjax.fitting.result import Fit

_SHOWING = Parameter(group=Group("What to print instead of the summary (one at most)", sort_key=0))
_WRITING = Parameter(group=Group("Output", sort_key=0.5))
_Name = Literal["estimates", "coef", "variances", "icc", "ratios", "terms", "anova", "blups", "residuals"]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class _Output:
    """What to print and to write.

    Attributes:
        table: One table. `estimates` is the whole summary in tidy form; `ratios` has each variance's ratio
            to the residual's, with exact intervals and tests where they apply; `terms`, type III F tests.
        means: The marginal means of these columns, such as `variety` or `variety,place`.
        pairwise: The differences between those means, with Tukey's adjustment.
        predict: A file of new rows: predict each, with an interval for a new observation. After
            `--weights`, it needs that column too.
        format: The form of what is printed.
        json: The same as `--format json`.
        out: Write to this file instead of printing.
        report: Also write one self-contained HTML page, with tables and plots, to this file.
        plot: Also draw `data`, `residuals`, `caterpillar`, `influence`, `profile` or `shares`
            in a PNG, SVG or PDF file. Repeatable.
    """

    table: Annotated[_Name | None, _SHOWING] = None
    means: Annotated[str | None, _SHOWING, Parameter(metavar="COLUMNS")] = None
    pairwise: Annotated[str | None, _SHOWING, Parameter(metavar="COLUMNS")] = None
    predict: Annotated[str | None, _SHOWING, Parameter(metavar="FILE")] = None
    format: Annotated[Literal["text", "csv", "latex", "json"], _WRITING] = "text"
    json: Annotated[bool, _WRITING, Parameter(show_default=False)] = False
    out: Annotated[str | None, _WRITING, Parameter(metavar="FILE")] = None
    report: Annotated[str | None, _WRITING, Parameter(metavar="FILE")] = None
    plot: Annotated[list[str] | None, _WRITING, Parameter(metavar="KIND=FILE")] = None

    def chosen(self) -> list[str]:
        """Return the flags that replace the summary."""
        return [
            f"--{name}"
            for name in ("table", "means", "pairwise", "predict")
            if getattr(self, name) is not None
        ]

    def check(self, inputs: list[str]) -> None:
        """Refuse what would fail only after the fit."""
        if len(self.chosen()) > 1:
            raise InputError(f"{' and '.join(self.chosen())} each choose what to print. Give one of them.")
        chosen_format(self.json, self.format)
        plots = pairs("--plot", self.plot)
        for kind, path in plots.items():
            figures.require_kind(kind)
            figures.check_plot_target(path)
        check_outputs([self.out, self.report, *plots.values()], inputs)


_DEFAULT_OUTPUT = _Output()


def fit(
    file: File,
    formula: Formula,
    /,
    *,
    method: str = "reml",
    prior: str | None = None,
    truncate: Annotated[bool, Parameter(show_default=False)] = False,
    level: float = 0.95,
    df: Literal["satterthwaite", "kenward-roger", "wald"] | None = None,
    output: _Output = _DEFAULT_OUTPUT,
    data: DataOptions = DEFAULT_DATA,
) -> None:
    """Fit a mixed model to a data file.

    **Examples**

    ```
    nestedjax fit data.csv "y ~ x + (1 | a/b)"
    nestedjax fit data.xlsx "y ~ x + (x | a)" --sheet 2 --report fit.html
    nestedjax fit trial.csv "y ~ variety + (1 | place)" --pairwise variety
    nestedjax fit herd.csv "y ~ (1 | cow)" --pedigree cow=ped.csv --table blups
    nestedjax fit genes.csv "cbind(gene*) ~ x + (1 | a)" --format csv
    ```

    Args:
        method: The estimator: `reml`, `ml`, `henderson3`, `minque` and others. A wrong name lists them all.
        prior: For `minque` and its kin, a prior ratio for each random term, such as `0.5,2`.
        truncate: For the unbiased estimators, set a negative variance to zero.
        level: The coverage of the intervals.
        df: The degrees of freedom of tests and intervals. By default Satterthwaite's; for means and
            predictions, Kenward and Roger's.
    """
    output.check([file, *data.files(), *filter(None, [output.predict])])
    if "~" in file and "~" not in formula and not os.path.exists(os.path.expanduser(file)):
        raise InputError('The file comes before the formula, as in: nestedjax fit data.csv "y ~ x + (1 | a)"')
    options: dict[str, Any] = {"truncate": True} if truncate else {}
    if prior is not None:
        options["prior"] = prior_ratios(prior)
    from nestedjax.formula.expansion import parse_formula
    from nestedjax.methods.catalogue import require_method
    from nestedjax.support.checks import probability

    probability("--level", level)
    require_method(method, options)
    if many := parse_formula(formula).many:
        _refuse_for_many(output, level, df)
    keywords = data.keywords()
    from nestedjax.fitting import fit as fitting

    result = fitting.fit(formula, file, method, **keywords, **options)
    shown = result if many else _shown(result, output, level, df, data.weights)
    text = _written(shown, chosen_format(output.json, output.format))
    if output.report is not None:
        with waiting("Writing the report"):
            result.report(output.report, level=level, df=df or "satterthwaite")
    for kind, path in pairs("--plot", output.plot).items():
        figures.save(result.plot(kind, level=level), path)
    if output.out is None:
        sys.stdout.write(text)
    else:
        write_file(output.out, text)


def _refuse_for_many(output: _Output, level: float, df: str | None) -> None:
    given = {"--report": output.report, "--plot": output.plot, "--level": level != 0.95}
    given["--df"] = df not in (None, "satterthwaite")
    flags = [flag for flag in output.chosen() if (flag, output.table) != ("--table", "estimates")]
    for flag in [*flags, *filter(given.get, given)]:
        raise InputError(f"{flag} is for one response. Leave it out, or name one in place of cbind().")


def _shown(fit: Fit, output: _Output, level: float, df: str | None, weights: str | None) -> Any:
    inference: Mapping[str, Any] = {"level": level, "method": df or "kenward-roger"}
    about = f"{100 * level:g}% intervals, {inference['method']}"
    if output.means is not None:
        return _table(fit.marginal_means(words(output.means), **inference), f"Marginal means ({about})")
    if output.pairwise is not None:
        title = f"Differences of marginal means ({about}, Tukey's adjustment)"
        return _table(fit.pairwise(words(output.pairwise), **inference), title)
    if output.predict is not None:
        predicted = fit.predict(output.predict, interval="prediction", weights=weights, **inference)
        predicted.insert(0, "row", range(1, len(predicted) + 1))
        return _table(predicted, f"Predictions of new observations ({about})")
    match output.table:
        case "ratios":
            return _ratios(fit, level)
        case "terms":
            return fit.term_tests(method=df or "satterthwaite")
        case "anova":
            return fit.anova().table()
        case "blups":
            return _table(fit.blups(), "Predicted random effects")
        case "residuals":
            residuals = fit.diagnostics().to_frame().reset_index()
            return _table(residuals.assign(row=residuals["row"] + 1), "Residuals")
    summary = fit.summary(level=level, df=df or "satterthwaite")
    return summary if output.table is None else summary.table(output.table)


def _ratios(fit: Fit, level: float) -> Table:
    rows, residual = [], fit.variances["residual"]
    for name in list(fit.variances)[:-1]:
        try:
            interval, method = fit.interval(name, of="ratio", method="exact", level=level), "exact"
        except InputError:
            interval, method = fit.interval(name, of="ratio", method="profile", level=level), "profile"
        test = fit.test(name, of="variance")
        rows.append([name, fit.variances[name] / residual, *interval, method, test.p, test.method])
    title = f"Ratios to the residual variance, with {100 * level:g}% intervals and tests of zero"
    return Table(["name", "ratio", "low", "high", "interval", "p", "test"], rows, title, formats={"p": "p"})


def _table(frame: pd.DataFrame, title: str) -> Table:
    rows = list(frame.itertuples(index=False, name=None))
    return Table(list(frame.columns), rows, title, formats={"df": ".1f", "t": ".2f", "p": "p"})


def _written(shown: Any, format: str) -> str:
    """Write a table, or a result that has a `table()` and a `to_dict()`."""
    if format == "text":
        return f"{shown}\n"
    if format == "json":
        return to_json(shown.to_dict()) + "\n"
    table = shown if isinstance(shown, Table) else shown.table()
    return table.to_csv() if format == "csv" else table.to_latex()
