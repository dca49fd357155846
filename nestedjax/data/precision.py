"""A known covariance that is given by its sparse inverse."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from nestedjax.algebra.covariance import SparseCovariance
from nestedjax.algebra.planning import plan_factor
from nestedjax.data.labelled import distinct_labels, labelled
from nestedjax.errors import InputError
from nestedjax.support.memory import require_memory
from nestedjax.support.wording import counted, quoted

if TYPE_CHECKING:
    import pandas as pd

_WHAT = "The precision matrix"
_ASYMMETRY = 1e-6  # Of the largest entry. Loose enough for a matrix that was stored in single precision.
# A level with less than this share of its variance left, given all the others, is their combination.
_SINGULAR = 1e-11


class Precision:
    """The inverse of a known covariance, as a sparse matrix, for `covariances=`.

    `pedigree(data, sparse=True)` returns one. The covariance itself is never formed for a large model.

    Args:
        labels: The level of each row and column.
        matrix: Symmetric and positive definite, with both triangles: a SciPy sparse matrix, or any array.

    Attributes:
        labels: The levels, as text.
        matrix: The precision matrix, a `scipy.sparse.csr_array`.
        variances: The diagonal of the covariance. For a pedigree, one plus each animal's inbreeding.

    Examples:
        >>> chain = nj.Precision(["a", "b", "c"], [[2, -1, 0], [-1, 2, -1], [0, -1, 2]])
        >>> chain.variances.round(2).tolist()
        [0.75, 1.0, 0.75]
        >>> chain.to_frame().loc["a"].round(2).tolist()
        [0.75, 0.5, 0.25]
    """

    def __init__(self, labels: Sequence[Any], matrix: Any) -> None:
        named = distinct_labels(labels, _WHAT)
        self._adopt(named, _factored(named, _symmetric(named, matrix)))

    @classmethod
    def _of(cls, labels: Sequence[str], covariance: SparseCovariance) -> Precision:
        precision = cls.__new__(cls)
        precision._adopt(labels, covariance)
        return precision

    def _adopt(self, labels: Sequence[str], covariance: SparseCovariance) -> None:
        self.labels, self._covariance = labels, covariance
        self.matrix, self.variances = covariance.precision, covariance.diagonal

    def __repr__(self) -> str:
        return f"Precision({len(self.labels):,} levels, {self.matrix.nnz:,} non-zeros)"

    def to_frame(self) -> pd.DataFrame:
        """Return the covariance, which is the inverse of `matrix`, as a dense labelled frame."""
        size = len(self.labels)
        require_memory(4 * size**2, f"The covariances of {size:,} levels", "Use `matrix` and `variances`.")
        return labelled(list(self.labels), self._covariance.dense())


def _symmetric(labels: Sequence[str], given: Any) -> sparse.csr_array:
    try:
        matrix = sparse.csr_array(given if sparse.issparse(given) else np.asarray(given, float), dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{_WHAT} must hold only numbers, as many in each row.") from None
    if matrix.shape != (len(labels),) * 2 or not labels:
        raise InputError(
            f"{_WHAT} has {counted(len(labels), 'label')} and the shape {matrix.shape}. They must agree."
        )
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{_WHAT} has an entry that is missing or infinite. Give finite numbers.")
    gaps = abs(matrix - matrix.T).tocoo()
    if gaps.nnz and gaps.data.max() > _ASYMMETRY * abs(matrix).max():
        row, column = (quoted(labels[int(side[gaps.data.argmax()])]) for side in gaps.coords)
        raise InputError(
            f"{_WHAT} is not symmetric: its entries at ({row}, {column}) and ({column}, {row}) differ. "
            "Give both triangles."
        )
    return ((matrix + matrix.T) / 2).tocsr()


def _factored(labels: Sequence[str], matrix: sparse.csr_array) -> SparseCovariance:
    diagonal = matrix.diagonal()
    if diagonal.min() <= 0:
        raise InputError(
            f"{_WHAT} has {diagonal.min():g} on its diagonal at {quoted(labels[int(diagonal.argmin())])}. "
            "Every entry there must be positive."
        )
    entries = matrix.tocoo()
    fill = plan_factor(entries.row, entries.col, len(labels), _require_room)
    try:
        covariance = SparseCovariance.of_precision(matrix, fill)
        if np.max(covariance.diagonal * diagonal) < 1 / _SINGULAR:
            return covariance
    except np.linalg.LinAlgError:
        pass
    raise InputError(
        f"{_WHAT} is not positive definite, so it is the inverse of no covariance. Check its entries. For an "
        "intrinsic model, whose rows sum to zero, add a small number to the diagonal."
    )


def _require_room(floats: float, entries: float) -> None:
    require_memory(
        floats, f"The {entries:,.0f} entries of the precision matrix's factor", "Use fewer levels."
    )
