"""Random terms in the coordinates that the likelihood uses, and the maps back to the user's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np

from nestedjax.design.partitions import Partition
from nestedjax.errors import InputError
from nestedjax.formula.frame import Frame, RandomTerm
from nestedjax.structures.effects import Slots
from nestedjax.support.lazy import LazyArray

if TYPE_CHECKING:
    from nestedjax.algebra.covariance import SparseCovariance

# Up to this many levels, an eigendecomposition costs less than the sparse factors of one fit, or of many.
MOST_DENSE, MOST_DENSE_REFITTED = 1000, 3000


@dataclass(frozen=True)
class Known:
    """A known covariance A of a term's levels, written through independent effects v as u = root · v.

    What v leaves of A, A − root·rootᵀ, concerns levels with no record and is independent of the data.

    Attributes:
        levels: The term's levels, then those with no record.
        matrix: A.
        root: (levels, rank).
        spectrum: Eigenvalues and eigenvectors of A over the recorded levels, each scaled by its root size.
    """

    levels: Sequence[str]
    matrix: np.ndarray
    root: np.ndarray
    spectrum: tuple[np.ndarray, np.ndarray]

    @property
    def diagonal(self) -> np.ndarray:
        """That of A."""
        return np.diag(self.matrix)

    def effects(self, independent: Any) -> Any:
        """Return u for each row v."""
        return independent @ self.root.T

    def independent(self, weights: Any) -> np.ndarray:
        """Return the sparse rows of weights on u as weights on v."""
        return weights @ self.root

    def times(self, values: np.ndarray) -> np.ndarray:
        """Multiply rows on the recorded levels by their A."""
        return values @ self.matrix[: values.shape[1], : values.shape[1]]

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return some entries of A."""
        return self.matrix[rows, columns]

    def given(self) -> Any:
        """Return it as `covariances=` takes it, with no more reading of a file."""
        return self.levels, self.matrix


@dataclass(frozen=True)
class SparseKnown:
    """A known covariance that is held through its sparse inverse. Its root is square: v is on all levels."""

    levels: Sequence[str]
    covariance: "SparseCovariance"

    @property
    def diagonal(self) -> np.ndarray:
        """That of A."""
        return self.covariance.diagonal

    @cached_property
    def matrix(self) -> Any:
        """A, which is written out only on demand."""
        return self._lazy(self.covariance.dense)

    @cached_property
    def root(self) -> Any:
        """Its root, likewise."""
        return self._lazy(self.covariance.dense_root)

    def effects(self, independent: np.ndarray) -> np.ndarray:
        """Return u for each row v."""
        return self.covariance.root(independent.T).T

    def independent(self, weights: Any) -> np.ndarray:
        """Return the sparse rows of weights on u as weights on v."""
        return self.covariance.root_transposed(weights.T.toarray()).T

    def times(self, values: np.ndarray) -> np.ndarray:
        """Multiply rows on the recorded levels by their A."""
        padded = np.pad(values, [(0, 0), (0, len(self.levels) - values.shape[1])])
        return (self.covariance @ padded.T).T[:, : values.shape[1]]

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return some entries of A."""
        return self.covariance.entries(rows, columns)

    def given(self) -> Any:
        """Return it as `covariances=` takes it, with no more reading of a file."""
        from nestedjax.data.precision import Precision

        return Precision._of(self.levels, self.covariance)

    def _lazy(self, make: Callable[[], np.ndarray]) -> LazyArray:
        return LazyArray((len(self.levels),) * 2, make, f"the covariances of {len(self.levels):,} levels")


@dataclass(frozen=True)
class Term:
    """One covariance block.

    Attributes:
        source: The term as the formula gave it.
        partition: Its grouping of the rows.
        z: (d, n) its columns, orthonormalised if there are several; None for an intercept.
        transform: (d, d); the user's effects are this times those of `z`.
        slots: The place of its variances and covariances among the components.
        known: The known covariance of its levels, if any.
    """

    source: RandomTerm
    partition: Partition
    z: np.ndarray | None
    transform: np.ndarray
    slots: Slots
    known: Known | SparseKnown | None

    @property
    def width(self) -> int:
        """The number of effects of a level."""
        return len(self.slots)

    @property
    def is_local(self) -> bool:
        """Whether the levels are independent, and each row has one of them."""
        return self.known is None and self.source.column_codes is None

    @property
    def codes(self) -> np.ndarray:
        """(d, n) the level of each column in each row. They differ in a term such as (1 | animal & dam)."""
        own = self.source.column_codes
        return (
            np.broadcast_to(self.partition.codes, (self.width, self.partition.codes.size))
            if own is None
            else own.T
        )

    @cached_property
    def mean_products(self) -> np.ndarray:
        """(d, d); its inner product with the effects' covariance is the mean variance of a row."""
        z, codes = self.columns(), self.codes
        if self.source.column_codes is None:
            return (z * (self.known.diagonal[codes[0]] if self.known else 1)) @ z.T / z.shape[1]
        left, right = (own.ravel() for own in np.broadcast_arrays(codes[:, None], codes))
        related = self.known.entries(left, right) if self.known else left == right
        return np.mean(z[:, None] * z * related.reshape(self.width, *z.shape), axis=2)

    def columns(self) -> np.ndarray:
        """Return `z`, with an intercept written out."""
        return np.ones((1, self.partition.codes.size)) if self.z is None else self.z


def build_terms(frame: Frame, covariances: Mapping[str, Any], refitted: bool = False) -> tuple[Term, ...]:
    """Number the components, and prepare each term's columns and known covariance."""
    groups = list(dict.fromkeys(term.group for term in frame.terms))
    for name in covariances:
        if name not in groups:
            raise InputError(
                f"A covariance is given for '{name}', which is no random term of the formula. "
                f"Name one of: {', '.join([*groups, 'residual'])}."
            )
    variances, others = count(), count(sum(len(term.names) for term in frame.terms))
    terms = []
    for source in frame.terms:
        slots = np.diag([next(variances) for _ in source.names])
        for i, j in zip(*np.tril_indices(len(slots), -1), strict=True):
            slots[i, j] = slots[j, i] = next(others)
        z, transform = _standardised(source)
        known = (
            _known(covariances[source.group], source, frame, refitted)
            if source.group in covariances
            else None
        )
        partition = Partition(np.asarray(source.codes), len(source.levels))
        terms.append(Term(source, partition, z, transform, tuple(map(tuple, slots.tolist())), known))
    return tuple(terms)


def _standardised(source: RandomTerm) -> tuple[np.ndarray | None, np.ndarray]:
    if source.z is None:
        return None, np.eye(1)
    n, width = source.z.shape
    lengths = np.linalg.norm(source.z, axis=0)
    if source.column_codes is not None and lengths.all():  # Columns on different levels cannot be mixed.
        return (source.z * (np.sqrt(n) / lengths)).T, np.diag(np.sqrt(n) / lengths)
    basis, triangle = np.linalg.qr(source.z) if lengths.all() else (source.z, np.diag(lengths))
    for j, name in enumerate(source.names):
        if j >= n or abs(triangle[j, j]) <= 1e-12 * lengths[j]:
            raise InputError(
                f"The column of the random slope '{name}' is zero, or repeats the term's other columns, so "
                "its variance cannot be estimated. Remove it from the term."
            )
    if width == 1:
        return source.z.T, np.eye(1)
    return basis.T * np.sqrt(n), np.linalg.inv(triangle) * np.sqrt(n)


def _known(given: Any, source: RandomTerm, frame: Frame, refitted: bool) -> Known | SparseKnown:
    from nestedjax.data.relationship import known_covariance

    levels, matrix = known_covariance(given, source.levels, source.group, frame.recipe.read)
    if not isinstance(matrix, np.ndarray):
        if len(levels) > (MOST_DENSE_REFITTED if refitted else MOST_DENSE):
            return SparseKnown(levels, matrix)
        matrix = matrix.dense()
    recorded, by_column = len(source.levels), source.column_codes
    codes, weights = (source.codes, frame.weights) if by_column is None else (by_column.ravel(), None)
    root_size = np.sqrt(np.bincount(codes, weights, recorded))
    values, vectors = np.linalg.eigh(matrix[:recorded, :recorded] * np.outer(root_size, root_size))
    values = np.where(values > values[-1] * recorded * np.finfo(float).eps, values, 0)
    kept = values > 0
    root = (matrix[:, :recorded] * root_size) @ (vectors[:, kept] / np.sqrt(values[kept]))
    return Known(levels, matrix, root, (values, vectors))


def component_names(terms: tuple[Term, ...]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the names of the variances, with `residual` last, and those of the covariances.

    A slope's covariance with its term's intercept bears the slope's name, `x|a`. Others are `x,z|a`.
    """
    covariances = []
    for term in terms:
        names, group = term.source.names, term.source.group
        for i, j in zip(*np.tril_indices(term.width, -1), strict=True):
            covariances.append(names[i] if names[j] == group else f"{names[j].rpartition('|')[0]},{names[i]}")
    return (*(name for term in terms for name in term.source.names), "residual"), tuple(covariances)


def component_map(terms: tuple[Term, ...]) -> np.ndarray:
    """Return the matrix that takes components to the user's variances, then covariances."""
    n_variances = sum(term.width for term in terms)
    size = 1 + sum(term.width * (term.width + 1) // 2 for term in terms)
    matrix = np.eye(size)
    for term in terms:
        slots = np.array(term.slots)
        for slot in np.unique(slots):
            matrix[slots, slot] = term.transform @ (slots == slot) @ term.transform.T
    return matrix[[*range(n_variances), size - 1, *range(n_variances, size - 1)]]
