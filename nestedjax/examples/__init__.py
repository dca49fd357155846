"""Small data sets from the papers behind the package."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from nestedjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_VERDOOREN = "Verdooren (1988), Statistical Inference on Variance Components"
# Each data set's usual formula, and its source.
_EXAMPLES = {
    "dialyzers": (
        "y ~ x + (1 | dialyzer)",
        "Vonesh and Carter (1987), as given by Ülgen (2005), Estimation in the Simple Linear Regression "
        "Model "
        "with One-Fold Nested Error, Table 5.1",
    ),
    "bulls": ("y ~ 1 + (1 | bull)", f"Snedecor and Cochran (1967), as given by {_VERDOOREN}"),
    "milk": ("y ~ 1 + (1 | sire/dam)", f"Gill (1981), as given by {_VERDOOREN}, Table 7.3.1"),
    "three_stage": ("y ~ 1 + (1 | a/b)", f"{_VERDOOREN} (fictitious data)"),
    "varieties": ("y ~ variety + (1 | place)", f"{_VERDOOREN}, section 9.2"),
}


def example_path(name: str) -> Path:
    """Return the CSV file of a built-in data set."""
    if not isinstance(name, str) or name not in _EXAMPLES:
        raise InputError(f"There is no example {name!r}. The examples are {', '.join(_EXAMPLES)}.")
    return Path(__file__).with_name(f"{name}.csv")


def example(name: str) -> pd.DataFrame:
    """Return a built-in data set. Its `attrs` hold its usual "formula" and its "source".

    | Name | Data | From |
    |---|---|---|
    | `dialyzers` | Filtration of 17 dialyzers at 4 pressures | Vonesh and Carter (1987), in Ülgen (2005) |
    | `bulls` | Conception rates of 6 bulls, unbalanced | Snedecor and Cochran (1967), in Verdooren (1988) |
    | `milk` | Milk yield of daughters of dams within sires | Gill (1981), in Verdooren (1988) |
    | `three_stage` | A fictitious unbalanced three-stage design | Verdooren (1988) |
    | `varieties` | Two varieties at three places, with an empty cell | Verdooren (1988) |

    Args:
        name: One of those in the table.

    Examples:
        >>> data = nj.example("bulls")
        >>> data.shape, data.attrs["formula"]
        ((35, 2), 'y ~ 1 + (1 | bull)')
    """
    import pandas as pd

    data = pd.read_csv(example_path(name))
    data.attrs["formula"], data.attrs["source"] = _EXAMPLES[name]
    return data
