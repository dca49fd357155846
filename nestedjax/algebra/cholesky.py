"""Cholesky factors of many matrices with one pattern: SuperLU for the sparse head, LAPACK for the tail.

SuperLU is given [[C₁₁, 0], [C₂₁, I]], whose lower factor holds all the head's columns, so that it never
works on the dense block. Pivoting is off: in a positive definite matrix the diagonal is safe.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import splu, spsolve_triangular

from nestedjax.algebra.fill import Fill
from nestedjax.algebra.inverse import EntryPlaces, Inverse, Schedule

# A column that reaches more than this share of the tail updates it faster as a dense one.
_DENSE_COLUMN = 0.08
_PANEL = 512
_NEGLIGIBLE = 1e-21


def solve_unit(lower: sparse.csc_array, right: np.ndarray, transposed: bool = False) -> np.ndarray:
    """Solve with a lower triangular matrix that has ones on its diagonal, or with its transpose."""
    # SciPy 1.14 hands the indices to SuperLU as they are.
    lower.indices, lower.indptr = (own.astype(np.intc, copy=False) for own in (lower.indices, lower.indptr))
    matrix = lower.T if transposed else lower
    return spsolve_triangular(matrix, right, lower=not transposed, overwrite_A=True, unit_diagonal=True)


class Pattern:
    """The entries of a symmetric matrix, laid out for factoring.

    Args:
        rows: With `columns`, the entries, in either triangle. An entry and its mirror image hold one value.
        columns: See `rows`.
        fill: The order of elimination.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, fill: Fill) -> None:
        self.fill, self.size, self.head = fill, fill.order.size, fill.counts.size
        self.rank = np.argsort(fill.order)
        ends = self.rank[rows], self.rank[columns]
        low, high = np.minimum(*ends), np.maximum(*ends)
        self._in_tail = np.flatnonzero(low >= self.head)
        self._tail_places = ((low - self.head) * fill.tail + high - self.head)[self._in_tail]
        below, above = np.flatnonzero(low < self.head), np.flatnonzero(high < self.head)
        keys = np.concatenate([low[below] * self.size + high[below], high[above] * self.size + low[above]])
        keys, first = np.unique(keys, return_index=True)
        self._in_head = np.concatenate([below, above])[first]
        keys = np.append(keys, np.arange(self.head, self.size) * (self.size + 1))
        self._indices = (keys % self.size).astype(np.int32)
        self._starts = np.searchsorted(keys, np.arange(self.size + 1) * self.size).astype(np.int32)
        self.entries = rows, columns

    @cached_property
    def schedule(self) -> Schedule:
        """The plan of a selected inverse, from the factor of a Laplacian: nothing in it cancels or decays."""
        columns = np.repeat(np.arange(self.size), np.diff(self._starts))[: self._in_head.size]
        rows = self._indices[: self._in_head.size]
        degree = np.bincount(columns[rows < self.head], minlength=self.head) - 1
        lower, _ = self._factor_head(np.where(rows == columns, degree[columns] + 1e-6, -1.0))
        return Schedule(lower, self.head, self.rank)

    @cached_property
    def places(self) -> EntryPlaces:
        """Where a selected inverse holds the matrix's own entries."""
        return self.schedule.locate(*self.entries)

    def factor(self, values: np.ndarray) -> "CholeskyFactor":
        """Factor the matrix with these values. One that is not positive definite is a `LinAlgError`."""
        size = self.fill.tail
        tail = np.zeros(size * size)
        tail[self._tail_places] = values[self._in_tail]
        return CholeskyFactor(self, *self._factor_head(values[self._in_head]), tail.reshape(size, size).T)

    def _factor_head(self, values: np.ndarray) -> tuple[sparse.csc_array, np.ndarray]:
        """Return `Factor.lower` and the pivots. SuperLU's object leaks if it dies on another thread."""
        if not self.head:
            return sparse.eye_array(self.size, format="csc"), np.zeros(0)
        parts = np.append(values, np.ones(self.fill.tail)), self._indices.copy(), self._starts.copy()
        matrix = sparse.csc_array(parts, (self.size, self.size))
        # A term with no variance links nothing, which makes the factor cheap.
        matrix.data[np.abs(matrix.data) < _NEGLIGIBLE * matrix.diagonal()[: self.head].min()] = 0
        matrix.eliminate_zeros()
        options = {"SymmetricMode": True, "Equil": False}
        try:
            factors = splu(matrix, "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=4, options=options)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None
        lower, pivots = factors.L, factors.U.diagonal()[: self.head]
        if not (np.all(pivots > 0) and np.array_equal(factors.perm_r, np.arange(self.size))):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return lower.tocsr().tocsc(), pivots  # This sorts the rows sooner than a sort does.


class CholeskyFactor:
    """A factored matrix. With `without`, its methods concern the matrix less that many last nodes.

    Attributes:
        lower: The unit lower triangular factor, with the identity in place of its tail.
        pivots: Those of the head.
        tail: The lower Cholesky factor of what the head leaves.
    """

    def __init__(
        self, pattern: Pattern, lower: sparse.csc_array, pivots: np.ndarray, tail: np.ndarray
    ) -> None:
        self.pattern, self.lower, self.pivots = pattern, lower, pivots
        tail = self._updated(tail) if pattern.head and len(tail) else tail
        self.tail, failed = lapack.dpotrf(tail, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("The matrix is not positive definite.")

    def _updated(self, tail: np.ndarray) -> np.ndarray:
        """Subtract L₂₁ D L₂₁ᵀ from the lower triangle."""
        links = self.lower[self.pattern.head :, : self.pattern.head]
        counts = np.diff(links.indptr)
        links.data *= np.repeat(np.sqrt(self.pivots), counts)
        is_dense = counts > _DENSE_COLUMN * len(tail)
        few = links[:, ~is_dense & (counts > 0)].tocsr()
        for start in range(0, len(tail), _PANEL):
            panel = slice(start, start + _PANEL)
            tail[start:, panel] -= (few[panel] @ few[start:].T).toarray().T
        dense = np.flatnonzero(is_dense)
        for start in range(0, dense.size, _PANEL):
            columns = links[:, dense[start : start + _PANEL]].toarray(order="F")
            tail = blas.dsyrk(-1.0, columns, 1.0, tail, lower=True, overwrite_c=True)
        return tail

    def log_det(self, without: int = 0) -> float:
        """Return the logarithm of the determinant."""
        of_tail = np.diagonal(self.tail)[: len(self.tail) - without]
        return float(np.log(self.pivots).sum() + 2 * np.log(of_tail).sum())

    def solve(self, right: np.ndarray, without: int = 0) -> np.ndarray:
        """Solve for each column of a (size, k) array. Nodes that are left out get zeros."""
        head, solved = self.pattern.head, right[self.pattern.fill.order]
        if head:
            solved = solve_unit(self.lower, solved)
            solved[:head] /= self.pivots[:, None]
        if len(self.tail):
            half = lapack.dtrtrs(self.tail, solved[head:], lower=True)[0]
            half[len(half) - without :] = 0
            solved[head:] = lapack.dtrtrs(self.tail, half, lower=True, trans=1)[0]
        return (solve_unit(self.lower, solved, transposed=True) if head else solved)[self.pattern.rank]

    def inverse(self, without: int = 0) -> Inverse:
        """Return the inverse on the factor's pattern. Nodes that are left out get zeros."""
        kept = len(self.tail) - without
        tail = lapack.dpotri(self.tail[:kept, :kept], lower=True)[0].T if kept else np.zeros((0, 0))
        return self.pattern.schedule.invert(
            self.lower, self.pivots, np.pad(tail, (0, without)) if without else tail
        )
