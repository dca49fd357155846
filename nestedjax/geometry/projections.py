"""Subspaces of the compressed coordinates: the geometry of the analysis of variance.

Vectors are rows of length M = m + r: the cell coordinates, then the within coordinates. Random
*columns* are numbered as their variances are. Those of a correlated term are the orthonormalised ones.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from nestedjax.design.basis import ALIASING, Compressed, orthonormal_in_cells
from nestedjax.design.partitions import Partition
from nestedjax.likelihood.projection import Projection
from nestedjax.runtime.padding import Padding
from nestedjax.structures.effects import Effect
from nestedjax.support.memory import require_dense, require_memory


@dataclass(frozen=True)
class Span:
    """A subspace. One grouping is held sparsely, so a nested design costs no more than its cells.

    Attributes:
        design: The design.
        groups: The level of each cell coordinate in that grouping, or None.
        units: (columns, m) its columns, orthonormal or zero within each level.
        basis: (k, M) orthonormal rows for the rest of the subspace.
    """

    design: Compressed
    groups: Partition | None
    units: np.ndarray
    basis: np.ndarray

    @cached_property
    def _sweep(self) -> sparse.csr_array:
        if self.groups is None:
            return sparse.csr_array((0, self.basis.shape[1]))
        return _widened(self.design, sparse.vstack([self.groups.indicator(unit) for unit in self.units]))

    @cached_property
    def rank(self) -> int:
        """The dimension. The residual sum of squares has n less this many degrees of freedom."""
        return round(_inner(self._sweep, self._sweep)) + len(self.basis)

    def swept(self, vectors: Any) -> Any:
        """Take the sparse grouping out of (k, M) vectors, which stay sparse if they are."""
        return vectors - (vectors @ self._sweep.T) @ self._sweep

    def residual(self, vectors: Any) -> np.ndarray:
        """Take the subspace out of (k, M) vectors."""
        floats = np.prod(vectors.shape, dtype=float)
        if self.design.is_sparse:
            require_dense(floats, f"the contrasts between {vectors.shape[0]:,} levels", slack=3)
        require_memory(4 * floats, "The contrasts between the levels")
        swept = self.swept(vectors.toarray() if sparse.issparse(vectors) else vectors)
        return swept - (swept @ self.basis.T) @ self.basis

    def trace(self, left: Any, right: Any) -> float:
        """Return tr(left · R · rightᵀ), with R the projection off the subspace, without forming R."""
        inside = _inner(left @ self._sweep.T, right @ self._sweep.T)
        return _inner(left, right) - inside - _inner(left @ self.basis.T, right @ self.basis.T)

    def contains(self, vectors: Any) -> bool:
        """Tell whether all these vectors lie in the subspace."""
        return self.trace(vectors, vectors) <= 1e-11 * _inner(vectors, vectors)

    def projection(self, pad: Padding) -> Projection:
        """Return the projection off the subspace, for a problem with this padding."""
        sweep, shape = None, self.design.x.shape[1:]
        if self.groups is not None:
            codes, units = self.groups.codes.reshape(shape), self.units.reshape(-1, *shape)
            sweep = Effect(pad.flat(codes), pad.flat(units), pad.size(self.groups.count), ())
        return Projection(sweep, padded(self.design, self.basis, pad))


@dataclass(frozen=True)
class Canonical:
    """What a random column adds to a subspace (Olsen, Seely and Birkes 1976).

    The contrasts of a response are free of all that the subspace holds. The column adds its variance
    times `values` to theirs, and leaves them uncorrelated.

    Attributes:
        values: (df,) the positive eigenvalues of ZᵀRZ, largest first.
        contrasts: (df, M) orthonormal rows.
    """

    values: np.ndarray
    contrasts: np.ndarray


def fixed_columns(design: Compressed) -> np.ndarray:
    """Return the orthonormal Xᵀ, (p, M)."""
    return np.hstack([design.flat_x, design.within_x])


def random_columns(design: Compressed) -> list[Any]:
    """Return each column's (levels, M) block of Zᵀ: sparse, unless a known covariance was absorbed."""
    return [_widened(design, block) for term in design.terms for block in term.transposed]


def span(design: Compressed, columns: Iterable[int] = (), *, x: np.ndarray | None = None) -> Span:
    """Return the subspace of these random columns and of X, or of (k, M) rows `x` of length one or less."""
    blocks, columns = random_columns(design), list(columns)
    sources = [(term.partition, z) for term in design.terms for z in term.z]
    grouped = [sources[k] for k in columns if sources[k][0] is not None]
    groups, units = None, np.zeros((0, design.flat_x.shape[1]))
    if grouped:
        finest = max((partition for partition, _ in grouped if partition), key=lambda own: own.count)
        groups = Partition(np.tile(finest.codes, design.x.shape[1]), finest.count)
        shared = [z.ravel() for partition, z in grouped if partition and partition.refines(finest)]
        units = orthonormal_in_cells(np.array(shared), groups)
    x = fixed_columns(design) if x is None else x
    part = Span(design, groups, units, x[:0])
    rest = [part.residual(_normalised(blocks[k])) for k in columns if not part.contains(blocks[k])]
    stacked = np.vstack([part.swept(x), *rest])
    return Span(design, groups, units, principal_axes(stacked, ALIASING)[1])


def canonical(design: Compressed, column: int, given: Span) -> Canonical:
    """Return the canonical form of a random column, given a subspace. It is dense in the levels."""
    block = random_columns(design)[column]
    lengths, axes = principal_axes(given.residual(block), ALIASING * _lengths(block).max())
    return Canonical(lengths**2, axes)


def eigenvalues(design: Compressed, column: int, given: Span) -> np.ndarray:
    """Return the eigenvalues of ZᵀRZ, largest first, with some of its zeros.

    For a grouping this matrix is a diagonal less one of low rank. Levels of one size then share that
    size as an eigenvalue, but for as many as the rank, so many levels cost little.
    """
    block = random_columns(design)[column]
    if not sparse.issparse(block):
        return canonical(design, column, given).values
    require_memory(4.0 * block.shape[0] * given.rank, "The eigenvalues of the levels")
    absorbed = np.hstack([(block @ given._sweep.T).toarray(), block @ given.basis.T])
    sizes = (block * block).sum(axis=1)
    order = np.argsort(sizes)
    classes = np.split(order, 1 + np.flatnonzero(np.diff(sizes[order]) > 1e-13 * sizes[order[1:]]))
    roots = [np.linalg.qr(absorbed[members], mode="r") for members in classes]
    pairs = list(zip(classes, roots, strict=True))
    moved = np.concatenate([members[: len(root)] for members, root in pairs])
    unmoved = np.concatenate([members[len(root) :] for members, root in pairs])
    require_memory(4.0 * len(moved) ** 2, "The eigenvalues of the levels")
    root = np.vstack(roots)
    return np.sort(np.r_[np.linalg.eigvalsh(np.diag(sizes[moved]) - root @ root.T), sizes[unmoved]])[::-1]


def padded(design: Compressed, vectors: np.ndarray, pad: Padding) -> Any:
    """Pad (..., M) vectors to multiply `likelihood.projection.coordinates` of a padded response."""
    m = design.flat_x.shape[1]
    cells = pad.flat(vectors[..., :m].reshape(*vectors.shape[:-1], *design.x.shape[1:]))
    return np.concatenate([cells, vectors[..., m:]], axis=-1)


def principal_axes(vectors: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the singular values of (k, M) vectors that exceed `least`, and their orthonormal rows."""
    if not vectors.size:
        return np.zeros(0), vectors[:0]
    axes, lengths, _ = linalg.svd(vectors.T, full_matrices=False, check_finite=False)
    return lengths[lengths > least], axes.T[lengths > least]


def _widened(design: Compressed, block: Any) -> Any:
    shape = block.shape[0], design.within_x.shape[1]
    if sparse.issparse(block):
        return sparse.csr_array(sparse.hstack([block, sparse.csr_array(shape)]))
    return np.hstack([block, np.zeros(shape)])


def _inner(left: Any, right: Any) -> float:
    return float((left * right).sum())


def _lengths(block: Any) -> np.ndarray:
    return np.sqrt((block * block).sum(axis=1))


def _normalised(block: Any) -> Any:
    lengths = _lengths(block)
    return block * (1 / np.where(lengths > 0, lengths, 1))[:, None]
