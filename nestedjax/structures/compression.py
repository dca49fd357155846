"""The one pass over the rows of a response.

A *cell* is a set of rows that share a level of every random term. An orthogonal rotation of the
whitened rows leaves three parts: coordinates on the random terms' columns within each cell, which
are the only correlated ones; coordinates on what varies of X within cells; and pure error, of which
the sum of squares is enough. A design with nothing to gain makes each row its own cell.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from nestedjax.runtime.internals import row_major
from nestedjax.structures.base import pool_products, pytree, spread, static, stored


class Gather(NamedTuple):
    """Many short weighted sums: each column of `weights`, times the values at that column of `indices`.

    Without `indices`, the sums take the values in their order. XLA gives each kernel one output, so these
    sums, the products with X and the sum of squares each read the rows anew: half of a one-way refit.
    """

    indices: Any
    weights: Any

    def __call__(self, columns: Array) -> Array:
        """Take the sums down each column of a batch."""
        if self.indices is None:
            terms = jnp.unstack(columns.reshape(-1, len(self.weights), columns.shape[1]), axis=1)
        else:
            terms = tuple(spread(columns, indices, axis=0) for indices in self.indices)
        parts = [term * weights[:, None] for term, weights in zip(terms, self.weights, strict=True)]
        return stored(row_major(sum(parts[1:], parts[0])))


@pytree
class Compression:
    """The rotation from rows to cell coordinates, within coordinates and pure error.

    Attributes:
        root_weights: (n,) square roots of the precision weights, or None.
        error_root: (n, n) Cholesky factor of a known error covariance, or None.
        codes: (n,) the cell of each row, or None where rows are cells.
        cell_basis: (d, n) orthonormal within each cell. Coordinate a of cell c has index a·cells + c.
        within_basis: (r, n) orthonormal, and orthogonal to the cell basis.
        cells: The number of cells.
    """

    root_weights: Array | None
    error_root: Array | None
    codes: Array | None
    cell_basis: Array
    within_basis: Array
    cells: int = static()

    def whiten(self, rows: Array) -> Array:
        """Transform rows so that their errors are independent, with equal variances."""
        if self.root_weights is not None:
            rows = rows * self.root_weights
        return rows if self.error_root is None else solve_triangular(self.error_root, rows, lower=True)

    def colour(self, rows: Array) -> Array:
        """Undo `whiten`."""
        if self.error_root is not None:
            rows = self.error_root @ rows
        return rows if self.root_weights is None else rows / self.root_weights

    def within(self, whitened: Array) -> Array:
        """Return the within coordinates."""
        if 0 < len(self.within_basis) <= 2:  # Over a batch, two matrix-vector products beat a thin matrix.
            return jnp.stack([whitened @ direction for direction in self.within_basis])
        return self.within_basis @ whitened

    def coordinates(self, whitened: Array) -> tuple[Array, Array]:
        """Return the cell coordinates and the within coordinates."""
        within = self.within(whitened)
        if self.codes is None:
            return whitened, within
        return pool_products(self.cell_basis, whitened, self.codes, self.cells).ravel(), within

    def compress(self, whitened: Array) -> tuple[Array, Array, Array]:
        """Return the cell coordinates, the within coordinates and the pure-error sum of squares."""
        cells, within = self.coordinates(whitened)
        # Squaring the errors themselves, not subtracting sums of squares, keeps huge ratios exact.
        error = whitened - self.expand(cells, within)
        return cells, within, error @ error

    def expand(self, cells: Array, within: Array) -> Array:
        """Return the whitened rows that have these coordinates and no pure error."""
        if self.codes is None:
            return cells
        by_row = spread(cells.reshape(-1, self.cells), self.codes)
        return jnp.sum(self.cell_basis * by_row, axis=0) + within @ self.within_basis
