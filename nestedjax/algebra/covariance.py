"""A covariance matrix that is held through its sparse inverse."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from nestedjax.algebra.cholesky import Pattern, solve_unit
from nestedjax.algebra.fill import Fill
from nestedjax.algebra.planning import plan_factor


@dataclass(frozen=True, eq=False)
class SparseCovariance:
    """The covariance A of effects u for which `whitener @ u[order]` is independent.

    Attributes:
        precision: A⁻¹.
        whitener: Lower triangular, with ones on its diagonal.
        variances: The variances of those independent effects.
        order: A permutation.
        diagonal: That of A.
    """

    precision: sparse.csr_array
    whitener: sparse.csc_array
    variances: np.ndarray
    order: np.ndarray
    diagonal: np.ndarray

    @staticmethod
    def of_precision(precision: sparse.csr_array, fill: Fill) -> "SparseCovariance":
        """Factor a precision matrix. One that is not positive definite is a `LinAlgError`."""
        entries, nodes = sparse.tril(precision, format="coo"), np.arange(fill.order.size)
        pattern = Pattern(entries.row, entries.col, fill)
        factor = pattern.factor(entries.data)
        roots = np.append(np.sqrt(factor.pivots), np.diag(factor.tail))
        tail = sparse.coo_array(np.tril(factor.tail, -1) / roots[pattern.head :])
        lower = factor.lower + sparse.coo_array(
            (tail.data, np.add(tail.coords, pattern.head)), precision.shape
        )
        diagonal = factor.inverse().at(pattern.schedule.locate(nodes, nodes))
        whitener = lower[::-1, ::-1].T.tocsc().sorted_indices()
        return SparseCovariance(precision, whitener, roots[::-1] ** -2, fill.order[::-1], diagonal)

    @cached_property
    def log_det(self) -> float:
        """log det A."""
        return float(np.log(self.variances).sum())

    def rearranged(self, levels: np.ndarray) -> "SparseCovariance":
        """Return A[levels][:, levels], for a permutation."""
        precision, order = self.precision[levels][:, levels], np.argsort(levels)[self.order]
        return replace(self, precision=precision, order=order, diagonal=self.diagonal[levels])

    def _inherited(self, independent: np.ndarray, scales: np.ndarray) -> np.ndarray:
        effects = np.empty(independent.shape)
        effects[self.order] = solve_unit(self.whitener, (independent.T * scales).T)
        return effects

    def root(self, independent: np.ndarray) -> np.ndarray:
        """Multiply by R, where A = R Rᵀ."""
        return self._inherited(independent, np.sqrt(self.variances))

    def root_transposed(self, values: np.ndarray) -> np.ndarray:
        """Multiply by Rᵀ."""
        return (solve_unit(self.whitener, values[self.order], transposed=True).T * np.sqrt(self.variances)).T

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        return self._inherited(solve_unit(self.whitener, values[self.order], transposed=True), self.variances)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return some entries of A. This takes a factorisation."""
        own, size = sparse.tril(self.precision, format="coo"), self.order.size
        ends = np.append(own.row, rows), np.append(own.col, columns)
        pattern = Pattern(*ends, plan_factor(*ends, size, lambda *_: None))
        return pattern.factor(self.precision[ends]).inverse().at(pattern.places)[own.nnz :]

    def dense_root(self) -> np.ndarray:
        """Return R."""
        return self.root(np.eye(self.order.size))

    def dense(self) -> np.ndarray:
        """Return A."""
        matrix = self @ np.eye(self.order.size)
        return (matrix + matrix.T) / 2
