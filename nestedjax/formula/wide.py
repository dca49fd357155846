"""A model matrix of many indicator columns, built without its zeros."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from nestedjax.data.factors import Factor
from nestedjax.support.lazy import WideMatrix

_LEAST_COLUMNS = 200
_DENSEST = 0.05

_Pick = tuple[Any, int | None]


def wide_matrix(
    products: Sequence[Sequence[_Pick]], values: Mapping[Any, Any], column: Callable[..., np.ndarray], n: int
) -> WideMatrix | None:
    """Return a large model matrix that is mostly zeros; None for any other.

    Args:
        products: What each column multiplies.
        values: The variables.
        column: Gives a pick's share of a column, from some of the variables' rows.
        n: The number of rows.
    """
    if len(products) < _LEAST_COLUMNS or n * len(products) < WideMatrix.LEAST:
        return None
    from scipy import sparse

    members = {
        node: np.split(
            np.argsort(own.codes, kind="stable"),
            np.cumsum(np.bincount(own.codes + 1, None, len(own.levels) + 1)),
        )[1:-1]
        for node, own in values.items()
        if isinstance(own, Factor)
    }
    everyone = np.arange(n)

    def support(product: Sequence[_Pick]) -> np.ndarray:
        levels = [
            members[node][at] for node, at in product if at is not None and at < len(members.get(node, ()))
        ]
        return min(levels, key=len, default=everyone)

    supports = list(map(support, products))
    if sum(map(len, supports)) > _DENSEST * n * len(products):
        return None
    entries = []
    for product, rows in zip(products, supports, strict=True):
        entries.append(np.ones(rows.size))
        for pick in product:
            own = values[pick[0]]
            part = Factor(own.codes[rows], own.levels) if isinstance(own, Factor) else own[rows]
            with np.errstate(over="ignore"):
                entries[-1] *= column({pick[0]: part}, pick)
    if not np.isfinite(data := np.concatenate(entries)).all():
        return None  # The dense route names the column.
    starts = np.cumsum([0, *map(len, supports)])
    matrix = sparse.csc_array((data, np.concatenate(supports), starts), (n, len(products)))
    matrix.eliminate_zeros()
    return WideMatrix(matrix)
