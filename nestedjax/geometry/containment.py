"""How the random terms of a design lie within one another, and where its covariance is spherical."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nestedjax.design.arguments import per_design
from nestedjax.design.design import Design
from nestedjax.geometry import projections
from nestedjax.geometry.projections import Span
from nestedjax.inference.exact.sums import MeanSquare
from nestedjax.runtime.padding import Padding
from nestedjax.support.memory import require_memory

Columns = tuple[int, ...]

# A subspace is an eigenspace if a vector in it is mapped to a multiple of itself to this precision.
_EIGEN = 1e-9


class Geometry:
    """A design's subspaces. Its random columns are the user's, so each carries one of the user's variances.

    Attributes:
        compressed: The design.
        n: Its number of rows.
        names: The name of each random column.
        blocks: Its block of Zᵀ.
        x: The orthonormal Xᵀ.
        everything: All random columns.
    """

    def __init__(self, design: Design) -> None:
        terms = tuple(
            replace(term, z=np.tensordot(np.linalg.inv(term.term.transform).T, term.z, axes=1))
            for term in design.compressed.terms
        )
        self.compressed = replace(design.compressed, terms=terms)
        self.n, self.names = design.n, design.variance_names[:-1]
        self.blocks = projections.random_columns(self.compressed)
        self.x = projections.fixed_columns(self.compressed)
        self.everything = tuple(range(len(self.names)))
        self._terms = [number for number, term in enumerate(terms) for _ in term.z]
        self._spans: dict[tuple[frozenset[int], bool], Span] = {}

    def span(self, columns: Iterable[int], with_x: bool = True) -> Span:
        """Return the subspace of random columns, with or without X."""
        key = frozenset(columns), with_x
        if key not in self._spans:
            self._spans[key] = self.span_with(key[0], self.x if with_x else self.x[:0])
        return self._spans[key]

    def span_with(self, columns: Iterable[int], x: np.ndarray) -> Span:
        """Return the subspace of random columns and of other rows than X's."""
        return projections.span(self.compressed, sorted(columns), x=x)

    @property
    def error_df(self) -> int:
        """The degrees of freedom that are left when every term is fixed."""
        return self.n - self.span(self.everything).rank

    def coarsest_first(self, columns: Iterable[int]) -> Columns:
        """Sort columns by their number of levels."""
        return tuple(sorted(columns, key=lambda k: self.blocks[k].shape[0]))

    def sides(self, slot: int, known: Columns = (), with_x: bool = True) -> tuple[Columns, Columns]:
        """Split the other unknown columns: those that can be fixed, and those that would absorb this one."""
        fixed: Columns = ()
        inner: Columns = ()
        for k in self.coarsest_first(set(self.everything) - {slot, *known}):
            if self.span((*fixed, k), with_x).contains(self.blocks[slot]):
                inner += (k,)
            else:
                fixed += (k,)
        return fixed, inner

    def correlated(self, columns: Columns) -> bool:
        """Tell whether two of these columns have a covariance."""
        return len({self._terms[k] for k in columns}) < len(columns)

    def contrasts(self, fixed: Columns, random: Columns) -> np.ndarray:
        """Return orthonormal rows for what each random column adds in turn, to X and to the fixed ones."""
        lines = [
            projections.canonical(self.compressed, column, self.span((*fixed, *random[:k])))
            for k, column in enumerate(random)
        ]
        return np.vstack([line.contrasts for line in lines])

    def patterns(self, rows: np.ndarray, columns: Columns) -> Any:
        """Return the covariance matrix of some contrasts under each of these columns."""
        require_memory((len(columns) + 4) * len(rows) ** 2, "The covariances of the contrasts")
        halves = [self.blocks[k] @ rows.T for k in columns]
        return np.array([half.T @ half for half in halves])

    def mean_square(self, smaller: Span, larger: Span | None, pad: Padding) -> MeanSquare:
        """Return the mean square between two subspaces, or that of the residuals of one."""
        df: Any = np.asarray((self.n if larger is None else larger.rank) - smaller.rank, float)
        return MeanSquare(smaller.projection(pad), None if larger is None else larger.projection(pad), df)

    def stratum(self, slot: int | None) -> "SphericalPart":
        """Return what a column adds to all that would not absorb it; for None, what all columns leave."""
        if slot is None:
            return SphericalPart(self, self.everything, None)
        return SphericalPart(self, self.sides(slot, with_x=False)[0], slot)


geometry_of = per_design(Geometry)


@dataclass(frozen=True)
class SphericalPart:
    """What the column `slot` adds to the columns `below`, or with None all that they leave."""

    geometry: Geometry
    below: Columns
    slot: int | None

    @property
    def upper(self) -> Span | None:
        """The subspace of the stratum and of all below it."""
        return None if self.slot is None else self.geometry.span((*self.below, self.slot), with_x=False)

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """Return the part of (k, M) vectors that lies in the stratum."""
        above = self.geometry.span(self.below, with_x=False).residual(vectors)
        return above if self.upper is None else above - self.upper.residual(vectors)

    @cached_property
    def x(self) -> np.ndarray:
        """The part of X in the stratum."""
        return self.project(self.geometry.x)

    def regression(self, *columns: int) -> Span:
        """Return the subspace of all below the stratum, of X's part in it, and of further columns."""
        return self.geometry.span_with((*self.below, *columns), self.x)

    def loadings(self, without: int | None = None, apart: bool = False) -> np.ndarray | None:
        """Return c such that V is σₑ²(1 + c·γ) I on the stratum, or None if there is no such c.

        Args:
            without: A column whose variance is taken as zero.
            apart: Require also that the stratum be uncorrelated with all others.
        """
        geometry, loadings = self.geometry, np.zeros(len(self.geometry.names))
        if self.slot is None:
            return loadings
        present = tuple(k for k in geometry.everything if k not in (*self.below, without))
        if geometry.correlated(geometry.everything if apart else present):
            return None
        # Any generic vector of a subspace that is no eigenspace is no eigenvector.
        (probe,) = self.project(np.random.default_rng(0).normal(size=(1, geometry.x.shape[1])))
        for k in present:
            image = geometry.blocks[k].T @ (geometry.blocks[k] @ probe)
            loadings[k] = image @ probe / (probe @ probe)
            stray = (image if apart else self.project(image[None])[0]) - loadings[k] * probe
            if np.linalg.norm(stray) > _EIGEN * np.linalg.norm(image):
                return None
        return loadings
