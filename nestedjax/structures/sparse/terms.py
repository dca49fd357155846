"""The parts of H = B + Σ Z (G ⊗ A) Zᵀ on the host, where B is block diagonal.

H is linear in the *parameters*: the entries of each term's G, and of the errors' covariance if it has any.
Vectors are the columns of an array.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nestedjax.algebra.covariance import SparseCovariance

# Of a term's `floor`. A variance this small counts as zero, but keeps the derivatives at zero within reach.
_NEARLY_ZERO = 1e-24
_ROUNDING = 1e-6  # A singular G may come in single precision.


@dataclass(frozen=True, eq=False)
class SparseTerm:
    """One term of H.

    Attributes:
        z: (levels · d, n) Zᵀ, by level and then by column.
        slots: (d, d) the place of G among the parameters.
        covariance: A, or None for independent levels.
        floor: About the variance from which the term matters.
    """

    z: sparse.csr_array
    slots: np.ndarray
    covariance: SparseCovariance | None
    floor: float

    @property
    def width(self) -> int:
        """The number of effects of a level."""
        return len(self.slots)

    @property
    def levels(self) -> int:
        """The number of levels."""
        return self.z.shape[0] // self.width

    @property
    def places(self) -> list[int]:
        """Where the term's parameters stand."""
        return np.unique(self.slots).tolist()

    @cached_property
    def by_rows(self) -> sparse.csc_array:
        """`z`, laid out so that a product with it passes over the rows in their order."""
        return self.z.tocsc()

    def spectrum(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues of G, all positive, and its eigenvectors."""
        values, vectors = np.linalg.eigh(parameters[self.slots])
        if not values[0] >= -_ROUNDING * (values[-1] + self.floor):
            raise np.linalg.LinAlgError("A covariance is not positive semi-definite.")
        return np.maximum(values, _NEARLY_ZERO * self.floor), vectors

    def sums(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Zᵀv and A Zᵀv, each (levels, d, vectors)."""
        sums = (self.by_rows @ rows).reshape(self.levels, -1)
        related = sums if self.covariance is None else self.covariance @ sums
        shape = (self.levels, self.width, rows.shape[1])
        return sums.reshape(shape), related.reshape(shape)

    def images(self, vector: np.ndarray, places: Sequence[int]) -> list[np.ndarray]:
        """Return Hₖv for some of the term's parameters."""
        related = self.sums(vector[:, None])[1][..., 0]
        return [self.by_rows.T @ np.dot(related, 1.0 * (self.slots == slot)).ravel() for slot in places]

    def add_forms(self, rows: np.ndarray, forms: np.ndarray) -> None:
        """Add VᵀHₖV to entry k of `forms`, for each of the term's parameters."""
        np.add.at(forms, self.slots, np.tensordot(*self.sums(rows), (0, 0)).swapaxes(1, 2))


class BlockInverse(NamedTuple):
    """B⁻¹ at given parameters, class by class, with what its derivatives need.

    Attributes:
        weights: (classes, d, d) W. A change in the covariance changes it by −N dG Nᵀ.
        carriers: (classes, d, d) N.
        log_det: log det B.
        slope: (d, d) its derivative in the covariance.
    """

    weights: np.ndarray
    carriers: np.ndarray
    log_det: float
    slope: np.ndarray


@dataclass(frozen=True, eq=False)
class BlockDiagonal:
    """The block-diagonal part of H: independent errors and an absorbed term, or errors related in groups.

    With U the term's Z, B⁻¹ is I + U W Uᵀ in the first case and U W Uᵀ in the second. W has a block for
    each level, and levels with the same UᵀU form a class that shares it.

    Attributes:
        term: The absorbed term; or one with the groups as levels and the rows' positions as columns.
        is_errors: Whether the term stands for the errors.
        classes: (levels,).
        grams: (classes, d, d) UᵀU.
    """

    term: SparseTerm
    is_errors: bool
    classes: np.ndarray
    grams: np.ndarray

    def invert(self, parameters: np.ndarray) -> BlockInverse:
        """Return B⁻¹."""
        own, grams, identity = parameters[self.term.slots], self.grams, np.eye(self.term.width)
        if self.is_errors:
            system = grams @ own @ grams + identity - grams
            weights = carriers = slopes = grams @ np.linalg.inv(system) @ grams
        else:
            system = identity + own @ grams
            carriers = np.linalg.inv(system)
            weights, slopes = -carriers @ own, grams @ carriers
        signs, log_dets = np.linalg.slogdet(system)
        if not np.all(signs > 0):
            raise np.linalg.LinAlgError("A covariance is not positive definite.")
        counts = np.bincount(self.classes, minlength=len(grams))
        return BlockInverse(weights, carriers, counts @ log_dets, np.tensordot(counts, slopes, 1))


def block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    """Return the sparse matrix that has these (count, d, d) blocks on its diagonal."""
    count, width, _ = blocks.shape
    columns = np.tile(np.arange(count * width).reshape(count, width), width).ravel()
    return sparse.csr_array((blocks.ravel(), columns, np.arange(count * width + 1) * width))


def images(terms: Sequence[SparseTerm], vector: np.ndarray) -> np.ndarray:
    """Return Hₖv for each parameter, in rows."""
    found = np.empty((sum(len(term.places) for term in terms), vector.size))
    for term in terms:
        for slot, image in zip(term.places, term.images(vector, term.places), strict=True):
            found[slot] = image
    return found
