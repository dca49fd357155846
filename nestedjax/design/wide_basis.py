"""An orthonormal basis of many sparse fixed effects, from their cross-products alone."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from nestedjax.formula.frame import Frame
from nestedjax.structures.sparse.equations import WideX
from nestedjax.support.memory import require_memory

# A column is aliased if less than this share of its squared length is its own. Squares hide any less.
_ALIASING = 1e-10
_BLOCK = 256


class WideBasis(NamedTuple):
    """The fixed effects, made orthonormal.

    Attributes:
        x: On the whitened rows.
        kept: The user's columns that are not aliased.
        shift: What was subtracted from each of those, to give `x.columns`.
        to_user: Takes coefficients on the orthonormal columns to the user's.
    """

    x: WideX
    kept: np.ndarray
    shift: np.ndarray
    to_user: np.ndarray


def wide_basis(frame: Frame, root_weights: np.ndarray | None) -> WideBasis:
    """Drop aliased columns, and orthonormalise the rest."""
    columns, (n, p) = frame.sparse_x.T.tocsr(copy=True), frame.sparse_x.shape
    require_memory(
        40 * p**2, f"The covariances of {p:,} fixed effects", "Make the largest factor a random term."
    )
    shift = np.zeros(p)
    if frame.has_intercept:  # Then a covariate's large mean costs no digits.
        for j in np.flatnonzero(np.diff(columns.indptr) == n)[1:]:
            values = columns.data[columns.indptr[j] : columns.indptr[j + 1]]
            shift[j] = values[0]
            values -= shift[j]
    if root_weights is not None:
        columns = columns @ sparse.diags_array(root_weights)
    kept, triangle = _independent((columns @ columns.T).toarray())
    basis = lapack.dtrtri(triangle)[0]
    to_user = basis.copy()
    to_user[0] -= shift[kept] @ basis
    return WideBasis(WideX(columns[kept], basis), kept, shift[kept], to_user)


def _independent(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns that earlier ones do not span, and the upper Cholesky factor of their products."""
    least, root, kept = _ALIASING * np.diag(gram), np.zeros_like(gram), list[int]()
    for start in range(0, len(gram), _BLOCK):
        stop = min(start + _BLOCK, len(gram))
        left = gram[start:stop, start:] - root[:start, start:stop].T @ root[:start, start:]
        corner, own = root[start:stop, start:stop], []
        for j in range(stop - start):
            row = left[j, j : stop - start] - corner[:j, j] @ corner[:j, j:]
            if row[0] > least[start + j]:
                corner[j, j:] = row / np.sqrt(row[0])
                own.append(j)
        rows = start + np.array(own, int)
        root[rows, stop:] = linalg.solve_triangular(
            corner[np.ix_(own, own)], left[own, stop - start :], trans="T"
        )
        kept += rows.tolist()
    return np.array(kept), root[np.ix_(kept, kept)]
