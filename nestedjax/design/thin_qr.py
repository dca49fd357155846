"""The QR factors of a matrix with many rows and few columns.

Householder's reflections read such a matrix once for each pair of columns. Where its columns are far from
collinear, the Cholesky factor of their cross-products is as good, and takes one pass or two (CholeskyQR2).
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from nestedjax.support.memory import row_blocks

# A matrix with fewer rows than this stays in the cache, where reflections are quick.
TALL = 2**14
# Condition numbers of columns of length one. A pass misses orthogonality by the square of it, in roundings.
ONE_PASS, TWO_PASSES = 3.0, 300.0
_SQUARES = 1e-250, 1e250  # Between these, a sum of squares has neither underflowed nor overflowed.


class ThinQR(NamedTuple):
    """A = QR. The orthonormal Q is `columns @ mix`, left as a product so that its user can add a factor."""

    columns: np.ndarray
    mix: np.ndarray
    r: np.ndarray

    def q_transposed(self) -> np.ndarray:
        """Return Qᵀ."""
        return self.mix.T @ self.columns.T


def thin_qr(columns: np.ndarray) -> ThinQR:
    """Factor (n, p) columns, which may be overwritten. Q may lack a column for each that is all zeros."""
    n, p = columns.shape
    if p == 0:
        return ThinQR(columns, np.zeros((0, 0)), np.zeros((0, 0)))
    if n >= max(TALL, p) and (found := _cholesky_qr(columns)) is not None:
        return found
    q, r = linalg.qr(_by_columns(columns), mode="economic", overwrite_a=True, check_finite=False)
    return ThinQR(q, np.eye(len(r)), r)


def _cholesky_qr(columns: np.ndarray) -> ThinQR | None:
    """Return the factors; or None, with the columns untouched, if their cross-products lose too much."""
    blocks = [columns[rows] for rows in row_blocks(*columns.shape)]
    with np.errstate(over="ignore", invalid="ignore"):
        products = np.asarray(sum(block.T @ block for block in blocks))
    squares = np.diag(products)
    live = (squares > _SQUARES[0]) & (squares < _SQUARES[1])
    if any(columns[:, j].any() for j in np.flatnonzero(~live)) or not live.any():
        return None
    lengths, products = np.sqrt(squares[live]), products[np.ix_(live, live)]
    least, most = np.linalg.eigvalsh(products / np.outer(lengths, lengths))[[0, -1]]
    if most > TWO_PASSES**2 * least:
        return None
    places, root = np.eye(len(live))[live], linalg.cholesky(products)
    mix, r = places.T @ np.linalg.inv(root), root @ places
    if most <= ONE_PASS**2 * least:
        return ThinQR(columns, mix, r)
    products = np.zeros_like(products)
    for block in blocks:
        block[:, : len(r)] = nearly = block @ mix
        products += nearly.T @ nearly
    root = linalg.cholesky(products)
    return ThinQR(columns[:, : len(r)], np.linalg.inv(root), root @ r)


def _by_columns(matrix: np.ndarray) -> np.ndarray:
    """Return a matrix in LAPACK's order. A long one is transposed faster in blocks."""
    if matrix.flags.f_contiguous:
        return matrix
    copy = np.empty(matrix.shape, order="F")
    for rows in row_blocks(*matrix.shape):
        copy[rows] = matrix[rows]
    return copy
