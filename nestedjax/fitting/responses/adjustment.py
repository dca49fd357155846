"""P-values adjusted for the number of responses. This module loads no JAX."""

from typing import Any

import numpy as np

from nestedjax.errors import InputError
from nestedjax.support.wording import quoted

_SPELLINGS = {"bh": "bh", "fdr": "bh", "benjamini-hochberg": "bh", "holm": "holm", "bonferroni": "bonferroni"}


def adjustment(name: Any) -> str | None:
    """Check the name of an adjustment, in our spelling or R's."""
    if name is None or name == "none":
        return None
    if not isinstance(name, str) or name.lower() not in _SPELLINGS:
        raise InputError(
            f"Unknown adjustment {quoted(name)} for many responses. Choose 'bh' for the false discovery "
            "rate, or 'holm' or 'bonferroni' for the chance of any false discovery."
        )
    return _SPELLINGS[name.lower()]


def adjusted(p: np.ndarray, method: str) -> np.ndarray:
    """Adjust one family of p-values (Benjamini and Hochberg 1995; Holm 1979). NaN is no member of it."""
    count, result = np.count_nonzero(~np.isnan(p)), np.full(len(p), np.nan)
    order, ranks = np.argsort(p)[:count], np.arange(1, count + 1)
    if method == "bh":
        values = np.minimum.accumulate((p[order] * count / ranks)[::-1])[::-1]
    else:
        values = np.maximum.accumulate(p[order] * (ranks[::-1] if method == "holm" else count))
    result[order] = np.minimum(values, 1)
    return result
