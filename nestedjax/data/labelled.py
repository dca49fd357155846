"""The labels of a square matrix."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from nestedjax.data.factors import Factor
from nestedjax.data.options import ReadOptions
from nestedjax.data.reading.arrays import column_of
from nestedjax.errors import InputError
from nestedjax.support.wording import quoted

if TYPE_CHECKING:
    import pandas as pd


def labelled(labels: list[str], matrix: np.ndarray) -> pd.DataFrame:
    """Return a square frame with these labels on both axes."""
    import pandas as pd

    return pd.DataFrame(matrix, index=labels, columns=labels, copy=False)


def distinct_labels(values: Any, what: str) -> Sequence[str]:
    """Return the labels that a user gave for a matrix, which `what` names in messages."""
    return row_labels(column_of("labels", values, ReadOptions()).labels(), what)


def row_labels(factor: Factor, what: str) -> Sequence[str]:
    """Return a column's labels row by row, unless one is missing or repeats."""
    if (factor.codes < 0).any():
        raise InputError(f"{what} has a row or a column without a label. Label them all.")
    if twice := [code for code, count in Counter(factor.codes.tolist()).items() if count > 1]:
        raise InputError(f"{what} has the label {quoted(factor.levels[twice[0]])} twice. Keep one.")
    return factor.arrange(factor.codes).levels
