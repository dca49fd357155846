"""The tables that `nestedjax fit --table` prints."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Group, Parameter

from nestedjax.errors import InputError
from nestedjax.report.table import Table

if TYPE_CHECKING:
    import pandas as pd

    from nestedjax.fitting.result import Fit

TableName = Literal[
    "estimates", "coef", "variances", "icc", "ratios", "correlations", "structure", "heritability", "r2",
    "terms", "drop1", "random", "anova", "blups", "residuals", "autocorrelation", "variogram",
]  # fmt: skip

_GROUP = Parameter(group=Group("Options of --table", sort_key=0.2))
_TAKERS = {
    "type": ("terms",),
    "interval": ("correlations",),
    "replicates": ("r2", "correlations"),
    "seed": ("r2", "correlations"),
}


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """What single tables take.

    Attributes:
        type: For `terms`, 1 (in order), 2 or 3 (the default).
        interval: For `correlations`, the method of the intervals; by default `profile`.
        replicates: The size of a bootstrap; by default 2,000.
        seed: Its seed; by default 0.
    """

    type: Annotated[Literal[1, 2, 3] | None, _GROUP] = None
    interval: Annotated[Literal["profile", "wald", "bootstrap"] | None, _GROUP] = None
    replicates: Annotated[int | None, _GROUP] = None
    seed: Annotated[int | None, _GROUP] = None

    def check(self, table: str | None) -> None:
        """Refuse a flag that this table would ignore."""
        for flag, takers in _TAKERS.items():
            if getattr(self, flag) is not None and table not in takers:
                raise InputError(
                    f"--{flag} goes with --table {' or '.join(takers)}. Add that, or leave it out."
                )
        if self.bootstrap() and table != "r2" and self.interval != "bootstrap":
            raise InputError("--replicates and --seed are for a bootstrap. Add --interval bootstrap.")

    def bootstrap(self) -> dict[str, Any]:
        """Return the options of a bootstrap that were given."""
        given = {"replicates": self.replicates, "seed": self.seed}
        return {name: value for name, value in given.items() if value is not None}


def table_of(fit: Fit, name: TableName, options: TableOptions, level: float, df: str) -> Table:
    """Return one table of a fit."""
    match name:
        case "ratios":
            return _ratios(fit, level)
        case "correlations":
            return _correlations(fit, level, options)
        case "r2":
            ends = {kind: fit.interval(kind, of="r2", level=level, **options.bootstrap()) for kind in fit.r2}
            rows = [[kind, value, *ends[kind]] for kind, value in fit.r2.items()]
            title = f"R-squared, with {100 * level:g}% bootstrap intervals"
            return Table(["name", "estimate", "low", "high"], rows, title)
        case "terms":
            return fit.term_tests(options.type or 3, method=df)
        case "drop1":
            return fit.drop1()
        case "random":
            return fit.random_tests()
        case "anova":
            return fit.anova().table()
        case "autocorrelation":
            return of_frame(fit.diagnostics().autocorrelation(), "Autocorrelation of the residuals")
        case "variogram":
            return of_frame(fit.diagnostics().variogram(), "Variogram of the residuals")
        case "blups":
            return of_frame(fit.blups(), "Predicted random effects")
        case "residuals":
            residuals = fit.diagnostics().to_frame().reset_index()
            return of_frame(residuals.assign(row=residuals["row"] + 1), "Residuals")
    return fit.summary(level=level, df=df).table(name)


def of_frame(frame: pd.DataFrame, title: str) -> Table:
    """Return a frame of results as a table."""
    rows = list(frame.itertuples(index=False, name=None))
    return Table(list(frame.columns), rows, title, formats={"df": ".1f", "t": ".2f", "p": "p"})


def _ratios(fit: Fit, level: float) -> Table:
    fit._design.require_linear("--table ratios", "For tests of the random terms, use --table random.")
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


def _correlations(fit: Fit, level: float, options: TableOptions) -> Table:
    if not fit.covariances:
        raise InputError(
            "The model has no covariances. A term such as (x | g) has them; for ar1 and the like, use "
            "--table structure."
        )
    method, rows = options.interval or "profile", []
    for of, estimates in (("correlation", fit.correlations), ("covariance", fit.covariances)):
        for name, estimate in estimates.items():
            ends = fit.interval(name, of=of, method=method, level=level, **options.bootstrap())
            rows.append([of, name, estimate, *ends])
    title = f"Correlations and covariances of random effects, with {100 * level:g}% {method} intervals"
    return Table(["kind", "name", "estimate", "low", "high"], rows, title)
