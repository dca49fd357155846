"""`nestedjax fit`."""

from nestedjax.cli.console import show
from nestedjax.cli.options import DEFAULT_DATA, DataOptions, File, Formula, Json
from nestedjax.design.formula import parse_formula


def fit(
    file: File,
    formula: Formula,
    /,
    *,
    method: str = "reml",
    json: Json = False,
    data: DataOptions = DEFAULT_DATA,
) -> None:
    """Fit a mixed model to a data file.

    **Examples**

    ```
    nestedjax fit data.csv "y ~ x + (1 | a/b)"
    ```

    Args:
        method: The estimator.
    """
    parse_formula(formula)
    from nestedjax import fitting

    show(fitting.fit(formula, file, method, **data.keywords()), json=json)
