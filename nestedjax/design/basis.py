"""The design in compressed, orthonormal coordinates.

Centring and orthonormalising X, with y left out, means that large offsets, tiny units and nearly
collinear columns cost no digits. `structures.compression` describes the coordinates.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
from scipy import linalg, sparse

from nestedjax.design.partitions import Partition, common_refinement, is_chain
from nestedjax.design.terms import Term
from nestedjax.design.thin_qr import thin_qr
from nestedjax.formula.frame import Frame
from nestedjax.runtime.padding import Padding, aligned_zeros
from nestedjax.support.memory import require_memory, row_blocks

# As in R: a column is aliased if less than this share of its length is its own.
ALIASING = 1e-7


@dataclass(frozen=True)
class Whitening:
    """What makes the errors independent, with equal variances."""

    root_weights: np.ndarray | None
    error_root: np.ndarray | None

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        """Whiten (columns, n)."""
        if self.root_weights is not None:
            columns = columns * self.root_weights
        if self.error_root is not None:
            columns = linalg.solve_triangular(self.error_root, columns.T, lower=True).T
        return columns

    def log_det(self) -> float:
        """Return log det of the errors' covariance, at a residual variance of one."""
        of_weights = 0 if self.root_weights is None else np.log(self.root_weights).sum()
        of_errors = 0 if self.error_root is None else np.log(np.diag(self.error_root)).sum()
        return 2 * float(of_errors - of_weights)


@dataclass(frozen=True)
class CellTerm:
    """A random term on the cell coordinates.

    Attributes:
        term: The term on the rows.
        partition: Its grouping of the cells; None if `z` is dense.
        z: (columns, d, cells); or, where a known covariance was absorbed, (columns, effects, cells).
    """

    term: Term
    partition: Partition | None
    z: np.ndarray

    @property
    def levels(self) -> int:
        """The number of independent effects for each column."""
        return self.z.shape[1] if self.partition is None else self.partition.count

    def whole(self, pad: Padding) -> Any:
        """Return a dense `z`, for the JAX layers."""
        return pad(self.z)

    @cached_property
    def transposed(self) -> list[sparse.csr_array] | list[np.ndarray]:
        """For each column of the term, its (levels, m) block of Zᵀ: sparse, unless `z` is dense."""
        if self.partition is None:
            return list(self.z)
        tiled = Partition(np.tile(self.partition.codes, self.z.shape[1]), self.levels)
        return [tiled.indicator(column.ravel()).tocsr() for column in self.z]


@dataclass(frozen=True)
class Compressed:
    """A design after the rotation of its rows. The m = d · cells coordinates run by d, then by cell.

    Attributes:
        cells: The cell of each row, or None where rows are cells.
        cell_basis: (d, n).
        within_basis: (r, n), then zeros. As large as X, it is made with the padding of a single fit.
        x: (p, d, cells) orthonormal together with `within_x`.
        within_x: (p, r).
        z: (columns, d, cells) columns that span those of all terms; the terms' own if they share one.
        terms: The random terms.
        basis: (p, p) takes coefficients on this X to the user's.
        kept: The user's columns of X that are not aliased.
        error_df: The degrees of freedom that no coordinate carries.
    """

    cells: Partition | None
    cell_basis: np.ndarray
    within_basis: np.ndarray
    x: np.ndarray
    within_x: np.ndarray
    z: np.ndarray
    terms: tuple[CellTerm, ...]
    basis: np.ndarray
    kept: np.ndarray
    error_df: int

    is_sparse: ClassVar[bool] = False

    @property
    def outline(self) -> "Compressed":
        """The design from which to take the scales of its ratios."""
        return self

    def padded_x(self, pad: Padding) -> Any:
        """Return `flat_x`, for the JAX layers."""
        return pad.flat(self.x)

    def padded_within_basis(self, pad: Padding) -> Any:
        """Return `within_basis`, for the JAX layers."""
        n = self.cell_basis.shape[1]
        return (
            self.within_basis if self.within_basis.shape[1] == pad.size(n) else pad(self.within_basis[:, :n])
        )

    def images(self, vectors: np.ndarray) -> np.ndarray:
        """Return (ratios, k, m) ∂H/∂γ times each of (k, m) vectors."""
        found: dict[int, Any] = {}
        for term in self.terms:
            sums = [block @ vectors.T for block in term.transposed]
            for block, slots in zip(term.transposed, term.term.slots, strict=True):
                moved = np.split((block.T @ np.hstack(sums)).T, len(sums))
                found |= {slot: found.get(slot, 0) + own for slot, own in zip(slots, moved, strict=True)}
        return np.array([found[slot] for slot in sorted(found)])

    def without_x(self, vectors: np.ndarray) -> np.ndarray:
        """Project vectors on the cell coordinates and then the within ones, in rows, off X."""
        x = np.hstack([self.flat_x, self.within_x])
        return vectors - vectors @ x.T @ x

    @property
    def flat_x(self) -> np.ndarray:
        """X on the cell coordinates, (p, m)."""
        return self.x.reshape(len(self.x), self.x.shape[1] * self.x.shape[2])

    @cached_property
    def level_sums(self) -> list[np.ndarray]:
        """For each column of each term, its (levels, p) block of ZᵀX."""
        x = np.ascontiguousarray(self.flat_x.T)
        return [block @ x for term in self.terms for block in term.transposed]

    @cached_property
    def partitions(self) -> list[Partition]:
        """The groupings of the cells, but for terms with a dense Z."""
        return [term.partition for term in self.terms if term.partition is not None]

    @cached_property
    def is_nested(self) -> bool:
        """Whether the terms have independent levels that form a chain."""
        return len(self.partitions) == len(self.terms) and is_chain(self.partitions)

    @cached_property
    def is_scalar(self) -> bool:
        """Whether all terms have one and the same column."""
        return share_one_column([term.term for term in self.terms])


def compress(frame: Frame, terms: tuple[Term, ...], whiten: Whitening, rowwise: bool = False) -> Compressed:
    """Rotate the design's rows into cells, drop aliased columns and orthonormalise the rest."""
    n, partitions = len(frame.x), [term.partition for term in terms]
    scalar, independent = share_one_column(list(terms)), all(term.is_local for term in terms)
    worthwhile = bool(terms) and (scalar or (independent and is_chain(partitions)))
    cells = (
        common_refinement(partitions) if worthwhile and not rowwise and whiten.error_root is None else None
    )
    shared = whiten(_span(terms) if not scalar else terms[0].columns() if terms else np.ones((1, n)))
    cell_basis = np.zeros((0, n)) if cells is None else orthonormal_in_cells(shared, cells)

    def coordinates(whitened: np.ndarray) -> np.ndarray:
        if cells is None:
            return whitened[:, None]
        return np.stack([cells.total(whitened * unit) for unit in cell_basis], axis=1)

    shifted, unshift = _shifted(frame, "F" if cells is None else "C")
    x, p = whiten(shifted.T).T, len(unshift)
    cell_x, within = x, thin_qr(x[:, :0])
    if cells is not None:
        cell_x = _sweep_cells(x, cell_basis, cells)
        within = thin_qr(x)
    m, stacked = len(cell_x), [cell_x, within.r.reshape(len(within.r), p)]
    whole = thin_qr(np.vstack(stacked))
    kept = _independent_columns(whole.r, unshift)
    if kept.size < p:
        whole = thin_qr(np.vstack(stacked)[:, kept])
    orthonormal = whole.q_transposed()
    left, values, right = np.linalg.svd(orthonormal[:, m:].T, full_matrices=False)
    varies = values > ALIASING
    z = coordinates(shared)
    present = m if cells is None else np.count_nonzero(z.any(axis=0))
    return Compressed(
        cells=cells,
        cell_basis=cell_basis,
        within_basis=_padded_product((within.mix @ left[:, varies]).T, within.columns.T),
        x=orthonormal[:, :m].reshape(kept.size, *z.shape[1:]),
        within_x=right[varies].T * values[varies],
        z=z,
        terms=tuple(
            on_cells(term, z if scalar else coordinates(whiten(term.columns())), cells, whiten)
            for term in terms
        ),
        basis=np.triu(np.linalg.inv(whole.r @ unshift[np.ix_(kept, kept)])),
        kept=kept,
        error_df=int(n - present - varies.sum()),
    )


def share_one_column(terms: list[Term]) -> bool:
    """Tell whether all terms have one and the same column."""
    first = terms[0].z if terms else None
    if first is None:
        return all(term.z is None for term in terms)
    return len(first) == 1 and all(term.z is not None and np.array_equal(term.z, first) for term in terms)


def _span(terms: tuple[Term, ...]) -> np.ndarray:
    """Return orthonormal columns that span those of all terms."""
    columns = np.vstack([term.columns() for term in terms]).T
    kept = _independent_columns(thin_qr(columns.copy("F")).r, tolerance=1e-12)
    return thin_qr(columns[:, kept]).q_transposed()


def orthonormal_in_cells(columns: np.ndarray, cells: Partition) -> np.ndarray:
    """Orthonormalise within each cell. Where a column adds nothing, it becomes zero."""
    units: list[np.ndarray] = []
    for column in columns:
        whole = length = cells.total(column**2)
        for unit in units * 2:  # A second pass removes the rounding error of the first.
            column = column - unit * cells.total(unit * column)[cells.codes]
            length = cells.total(column**2)
        present = length > 1e-24 * whole
        units.append(column * (present / np.sqrt(np.where(present, length, 1)))[cells.codes])
    return np.array(units)


def _shifted(frame: Frame, order: Literal["C", "F"]) -> tuple[np.ndarray, np.ndarray]:
    """Return X less its first row where an intercept allows, and the triangle that restores X."""
    x = np.asarray(frame.x)
    shift, unshift = np.zeros(x.shape[1]), np.eye(x.shape[1])
    if frame.has_intercept:
        shift[1:] = x[0, 1:]
        unshift[0] += shift
    shifted = np.empty(x.shape, order=order)
    for rows in row_blocks(*x.shape):
        shifted[rows] = x[rows] - shift
    return shifted, unshift


def _sweep_cells(x: np.ndarray, cell_basis: np.ndarray, cells: Partition) -> np.ndarray:
    """Return the (m, p) cell coordinates of (n, p) columns, and leave in `x` what varies within cells."""
    coordinates = []
    for unit in cell_basis:
        coordinates.append(sums := cells.indicator(unit) @ x)
        if is_level := np.array_equal(unit[cells.member][cells.codes], unit):  # An unweighted intercept.
            sums = sums * unit[cells.member, None]
        for rows in row_blocks(*x.shape):
            fitted = sums.take(cells.codes[rows], axis=0)
            x[rows] -= fitted if is_level else fitted * unit[rows, None]
    return np.vstack(coordinates) if len(coordinates) > 1 else coordinates[0]


def _padded_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return `left @ right`, with the padding of a single fit."""
    n = right.shape[1]
    product = aligned_zeros((len(left), Padding(True).size(n)), np.float64)
    np.matmul(left, right, out=product[:, :n])
    return product


def _independent_columns(
    triangle: np.ndarray, unshift: np.ndarray | None = None, tolerance: float = ALIASING
) -> np.ndarray:
    """Return the columns that earlier ones do not span, given the R of their QR factors."""
    least = tolerance * np.linalg.norm(triangle, axis=0)
    if unshift is not None:  # Below this is the rounding error of the column as it was given.
        least = np.maximum(least, 1e-14 * np.linalg.norm(triangle @ unshift, axis=0))
    kept: list[int] = []
    units = np.empty((triangle.shape[1], len(triangle)))
    for j, column in enumerate(triangle.T):
        for _ in range(2):
            column = column - (units[: len(kept)] @ column) @ units[: len(kept)]
        if (length := np.linalg.norm(column)) > least[j]:
            units[len(kept)] = column / length
            kept.append(j)
    return np.array(kept, dtype=int)


def on_cells(term: Term, z: np.ndarray, cells: Partition | None, whiten: Whitening) -> CellTerm:
    """Return a term on the cells, given its columns there. Related levels or errors make its Z dense."""
    partition = term.partition if cells is None else term.partition.on(cells)
    if term.is_local and whiten.error_root is None:
        return CellTerm(term, partition, z)
    rank = partition.count if term.known is None else term.known.root.shape[1]
    require_memory(
        4 * term.width * rank * partition.codes.size, f"The related levels of '{term.source.group}'"
    )
    root = np.eye(rank) if term.known is None else term.known.root
    spread = root[partition.codes[None] if term.source.column_codes is None else term.codes].mT
    if whiten.error_root is None:
        return CellTerm(term, None, z * spread)
    return CellTerm(term, None, np.array([whiten(column) for column in term.columns()[:, None] * spread]))
