"""`nestedjax design`."""

from typing import Annotated, Any

from cyclopts import Parameter

from nestedjax.cli.console import show
from nestedjax.cli.options import Json, pairs, words
from nestedjax.errors import InputError


def design(
    *,
    costs: str,
    budget: float,
    variances: str,
    target: str,
    of: str = "variance",
    limits: str = "",
    unbalanced: Annotated[bool, Parameter(show_default=False)] = False,
    json: Json = False,
) -> None:
    """Find the numbers of groups, subgroups and rows that estimate one parameter best, within a budget.

    **Examples**

    ```
    nestedjax design --costs batch=50,cask=10,rows=2 --budget 2000 \\
        --variances batch=1,cask=2,residual=1 --target batch
    nestedjax design --costs school=200,rows=5 --budget 20000 \\
        --variances school=0.02:0.3,residual=1 --target school --of coef
    ```

    Args:
        costs: `STAGE=COST,...,rows=COST`: of one group at each stage, outermost first, and of one row.
        budget: The most that the design may cost.
        variances: `STAGE=GUESS,...,residual=GUESS`. With any `LOW:HIGH`, the design is maximin over it.
        target: A stage, `residual`, or `Intercept` for the mean.
        of: The target's `variance`, `ratio` or `icc`, or the `coef` of a covariate that varies at its stage.
        limits: `STAGE=N` or `STAGE=LEAST:MOST`, between commas: the number of a stage, or of `rows`, in
            each parent.
        unbalanced: Let the sizes within a stage differ.
    """
    prices, guesses, bounds = (
        _named("--costs", costs),
        _named("--variances", variances),
        _named("--limits", limits),
    )
    from nestedjax.planning.allocation import optimal_design

    show(
        optimal_design(prices, budget, guesses, target, of=of, limits=bounds, balanced=not unbalanced),
        json=json,
    )


def _named(flag: str, text: str) -> dict[str, Any]:
    """Read `a=1,b=2:5`. The high end of a range may be left out."""
    named: dict[str, Any] = {}
    for name, value in pairs(flag, words(text)).items():
        low, is_range, high = value.partition(":")
        try:
            named[name] = (float(low), float(high) if high else None) if is_range else float(low)
        except ValueError:
            raise InputError(
                f"{flag} takes NAME=NUMBER or NAME=LOW:HIGH. For '{name}' it has '{value}'."
            ) from None
    return named
