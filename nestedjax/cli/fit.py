"""`nestedjax fit`."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal, cast

from cyclopts import Group, Parameter

from nestedjax.cli import formats
from nestedjax.cli.console import write
from nestedjax.cli.means import MeansOptions, predictions
from nestedjax.cli.options import (
    DEFAULT_DATA,
    DataOptions,
    File,
    Formula,
    check_outputs,
    chosen_format,
    pairs,
    prior_ratios,
)
from nestedjax.cli.tables import TableName, TableOptions, table_of
from nestedjax.errors import InputError
from nestedjax.report import figures
from nestedjax.runtime.waiting import waiting

if TYPE_CHECKING:
    from nestedjax.fitting.responses.result import Fits
    from nestedjax.fitting.result import Fit

_SHOWING = Parameter(group=Group("What to print instead of the summary (one at most)", sort_key=0))
_WRITING = Parameter(group=Group("Output", sort_key=0.5))


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class _Output:
    """What to print and to write.

    Attributes:
        table: One table. `estimates` is the whole summary in tidy form; `ratios` has each variance's ratio
            to the residual's, with exact intervals and tests where they apply; `terms`, F tests of the
            fixed terms; `drop1` and `random`, likelihood-ratio tests of the fixed and the random terms;
            `r2`, R-squared with bootstrap intervals.
        means: The marginal means of these columns, such as `variety` or `variety,place`.
        pairwise: The differences between those means, with Tukey's adjustment.
        predict: A file of new rows: predict each, with an interval for a new observation. After
            `--weights`, it needs that column too.
        adjust: With `cbind`, adjust p-values for the number of responses: `bh`, `holm` or `bonferroni`.
            For comparisons of means: `tukey`, `dunnett`, `mvt`, `bonferroni` or `none`.
        format: The form of what is printed; by default, text.
        json: The same as `--format json`.
        out: Write to this file instead of printing, in the format that its name ends in: .csv, .tsv,
            .xlsx, .json, .tex, .html or .txt.
        report: Also write one self-contained HTML page, with tables and plots, to this file.
        plot: Also draw `data`, `residuals`, `caterpillar`, `influence`, `profile`, `shares`,
            `autocorrelation` or `variogram` in a PNG, SVG or PDF file. Repeatable.
    """

    table: Annotated[TableName | None, _SHOWING] = None
    means: Annotated[str | None, _SHOWING, Parameter(metavar="COLUMNS")] = None
    pairwise: Annotated[str | None, _SHOWING, Parameter(metavar="COLUMNS")] = None
    predict: Annotated[str | None, _SHOWING, Parameter(metavar="FILE")] = None
    adjust: Annotated[str | None, _SHOWING, Parameter(metavar="METHOD")] = None
    format: Annotated[Literal["text", "csv", "latex", "json"] | None, _WRITING] = None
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

    def chosen_format(self) -> str:
        """Return the format that the flags, or else the name of the file, ask for."""
        asked = chosen_format(self.json, self.format or "text")
        return formats.format_for(self.out, asked if self.json or self.format else None)

    def check(self, inputs: list[str]) -> None:
        """Refuse what would fail only after the fit."""
        if len(self.chosen()) > 1:
            raise InputError(f"{' and '.join(self.chosen())} each choose what to print. Give one of them.")
        self.chosen_format()
        plots = pairs("--plot", self.plot)
        for kind, path in plots.items():
            figures.require_kind(kind)
            figures.check_plot_target(path)
        check_outputs([self.out, self.report, *plots.values()], inputs)


_DEFAULT_OUTPUT, _DEFAULT_TABLES, _DEFAULT_MEANS = _Output(), TableOptions(), MeansOptions()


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
    tables: TableOptions = _DEFAULT_TABLES,
    means: MeansOptions = _DEFAULT_MEANS,
    data: DataOptions = DEFAULT_DATA,
) -> None:
    """Fit a mixed model to a data file.

    **Examples**

    ```
    nestedjax fit data.csv "y ~ x + (1 | a/b)"
    nestedjax fit data.xlsx "y ~ x + (x | a)" --sheet 2 --report fit.html
    nestedjax fit trial.csv "y ~ variety + (1 | place)" --pairwise variety
    nestedjax fit herd.csv "y ~ (1 | cow)" --pedigree cow=ped.csv --table blups
    nestedjax fit visits.csv "y ~ arm * visit" --residual "us(visit | subject)"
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
    tables.check(output.table)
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
    means.check(output.means, output.pairwise, None if many else output.adjust)
    keywords = data.keywords()
    from nestedjax.fitting import fit as fitting

    result = fitting.fit(formula, file, method, **keywords, **options)
    shown = (
        _shown_of_many(cast("Fits", result), output, tables)
        if many
        else _shown(result, output, tables, means, level, df, data.weights)
    )
    if output.report is not None:
        with waiting("Writing the report"):
            result.report(output.report, level=level, df=df or "satterthwaite")
    for kind, path in pairs("--plot", output.plot).items():
        figures.save(result.plot(kind, level=level), path)
    format = output.chosen_format()
    if output.out is None:
        write(formats.written(shown, format), format)
    else:
        formats.save(shown, output.out, format)


def _refuse_for_many(output: _Output, level: float, df: str | None) -> None:
    from nestedjax.fitting.responses.adjustment import adjustment

    adjustment(output.adjust)
    given = {"--report": output.report, "--plot": output.plot, "--level": level != 0.95}
    given["--df"] = df not in (None, "satterthwaite")
    flags = [
        flag for flag in output.chosen() if flag != "--table" or output.table not in ("estimates", "terms")
    ]
    for flag in [*flags, *filter(given.get, given)]:
        raise InputError(f"{flag} is for one response. Leave it out, or name one in place of cbind().")


def _shown_of_many(fits: Fits, output: _Output, tables: TableOptions) -> Any:
    if output.table == "terms":
        return fits.term_tests(tables.type or 3, adjust=output.adjust)
    return fits if output.adjust is None else fits.table(adjust=output.adjust)


def _shown(
    fit: Fit,
    output: _Output,
    tables: TableOptions,
    means: MeansOptions,
    level: float,
    df: str | None,
    weights: str | None,
) -> Any:
    if output.means is not None or output.pairwise is not None:
        return means.table(fit, output.means, output.pairwise, output.adjust, level, df or "kenward-roger")
    if output.predict is not None:
        return predictions(fit, output.predict, weights, level, df or "kenward-roger")
    if output.table is None:
        return fit.summary(level=level, df=df or "satterthwaite")
    return table_of(fit, output.table, tables, level, df or "satterthwaite")
