"""One variance, with every other either taken as fixed or of a known ratio."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy import linalg, sparse

from nestedjax.design.basis import ALIASING
from nestedjax.errors import InputError
from nestedjax.geometry import projections
from nestedjax.geometry.containment import Columns, Geometry
from nestedjax.geometry.projections import Span
from nestedjax.inference.exact.invariant import Spectrum
from nestedjax.inference.exact.pivots import QuadraticPivot, WaldPivot
from nestedjax.inference.exact.sums import ContrastSum, OrdinarySum, StructuredSum, Sum
from nestedjax.runtime.padding import Padding
from nestedjax.support import checks
from nestedjax.support.wording import listing, quoted

FORMS = ("gls", "ratio", "pooled")


def known_ratios(geometry: Geometry, given: Any, candidates: Columns) -> dict[int, float]:
    """Check the option `given`: a dict of ratios by name, or a number where only one term can be meant."""
    if given is None:
        return {}
    names = [geometry.names[k] for k in candidates]
    if not names:
        raise InputError("given= holds the ratios of other random terms, and there are none. Leave it out.")
    if isinstance(given, Real) and len(names) == 1:
        given = {names[0]: given}
    if not isinstance(given, Mapping) or not set(given) <= set(names):
        raise InputError(
            f"given must be a dict of known ratios to the residual variance, with keys among "
            f"{listing(names)}. It is {quoted(given)}."
        )
    return {
        geometry.names.index(name): checks.number(f"The given ratio of {quoted(name)}", ratio, least=0)
        for name, ratio in given.items()
    }


@dataclass(frozen=True)
class Stage:
    """A random column among the others.

    Attributes:
        geometry: The design.
        slot: The column.
        known: The ratios that are taken as known.
        fixed: The columns that are taken as fixed.
        inner: Those that can be neither, since they would absorb this one. The sums need there to be none.
        between: Whether X has separate coefficients between the levels and within them.
    """

    geometry: Geometry
    slot: int
    known: dict[int, float]
    fixed: Columns
    inner: Columns
    between: bool = False

    @staticmethod
    def of(geometry: Geometry, name: str, given: Any = None) -> "Stage":
        """Place a named variance, given the user's known ratios."""
        slot = geometry.names.index(name)
        known = known_ratios(geometry, given, tuple(k for k in geometry.everything if k != slot))
        if geometry.correlated((slot, *known)):
            raise InputError(
                "given= cannot hold the ratio of a column that is correlated with the tested one, or with "
                "another given one. Leave it out, and the column is taken as fixed."
            )
        return Stage(geometry, slot, known, *geometry.sides(slot, tuple(known)))

    @property
    def name(self) -> str:
        """The name of the variance."""
        return self.geometry.names[self.slot]

    @property
    def random(self) -> Columns:
        """This column, then those of known ratio."""
        return (self.slot, *self.geometry.coarsest_first(self.known))

    @cached_property
    def without(self) -> Span:
        """The subspace of all that is fixed."""
        geometry = self.geometry
        if not self.between:
            return geometry.span(self.fixed)
        within = geometry.stratum(None).x
        return geometry.span_with(self.fixed, np.vstack([geometry.x - within, within]))

    @cached_property
    def df(self) -> Any:
        """The degrees of freedom of the column, and those that it leaves."""
        rank = self.geometry.span((*self.fixed, self.slot)).rank
        return np.array([rank - self.without.rank, self.geometry.n - rank], float)

    @cached_property
    def scale(self) -> Any:
        """One over the column's mean eigenvalue: about the smallest ratio that shows."""
        block = self.geometry.blocks[self.slot]
        return np.asarray(self.df[0] / self.without.trace(block, block))

    @property
    def least(self) -> Any:
        """The negative ratio at which this term and the error would have a singular covariance."""
        block = self.geometry.blocks[self.slot]
        largest = (block * block).sum(axis=1).max() if sparse.issparse(block) else linalg.norm(block, 2) ** 2
        return np.asarray(-1 / largest)

    def ratios(self, own: float = 0.0) -> Any:
        """Return a ratio for every column: this one's, the known ones, and zero for the fixed."""
        ratios = np.zeros(len(self.geometry.names))
        ratios[[self.slot, *self.known]] = [own, *self.known.values()]
        return ratios

    def separated(self) -> "Stage":
        """Return the stage of the regression between the levels."""
        return replace(self, between=True)

    def rss(self, pad: Padding) -> Sum:
        """Return the residual sum of squares in which this column is random."""
        return self._sum(self.fixed, self.random, self.without, pad)

    def pivot(self, pad: Padding) -> WaldPivot:
        """Return Wald's pivot."""
        fixed = (*self.fixed, self.slot)
        error = self._sum(fixed, self.random[1:], self.geometry.span(fixed), pad)
        return WaldPivot(self.rss(pad), error, self.df, self.slot)

    def quadratic_pivot(self, form: str, pad: Padding) -> QuadraticPivot:
        """Return a pivot that holds its matrices. They are dense in the levels."""
        geometry = self.geometry
        contrasts = geometry.contrasts(self.fixed, self.random)
        rows = contrasts if form == "gls" else np.vstack([geometry.x, contrasts])
        df: Any = np.array([self.df[0], len(contrasts) - self.df[0] if form == "ratio" else self.df[1]])
        error_df: Any = np.asarray(geometry.error_df, float)
        return QuadraticPivot(
            projections.padded(geometry.compressed, contrasts, pad),
            geometry.patterns(rows, self.random),
            geometry.span(geometry.everything).projection(pad),
            error_df,
            df,
            self.random,
            int(self.df[0]),
            form,
        )

    def spectrum(self) -> Spectrum:
        """Return the eigenvalues of the column, once the fixed ones are removed and the known whitened."""
        count = int(self.df[0])
        if not self.known:
            values = projections.eigenvalues(self.geometry.compressed, self.slot, self.without)
        else:
            contrasts = self.geometry.contrasts(self.fixed, self.random)
            own, *others = self.geometry.patterns(contrasts, self.random)
            excess = np.tensordot(self.ratios()[list(self.random[1:])], others, axes=1)
            values = linalg.eigvalsh(own, np.eye(len(own)) + excess)[::-1]
        return pooled(values[:count], self.df[1])

    def _sum(self, fixed: Columns, random: Columns, absorbed: Span, pad: Padding) -> Sum:
        geometry, compressed = self.geometry, self.geometry.compressed
        if not random:
            return OrdinarySum(absorbed.projection(pad))
        error = geometry.span(geometry.everything).projection(pad)
        if (compressed.is_scalar and compressed.is_nested) or not (fixed or self.between):
            x = geometry.x - geometry.stratum(None).x if self.between else geometry.x
            left = geometry.span(fixed, with_x=False).residual(x)
            lengths, axes = projections.principal_axes(left, ALIASING)
            directions: Any = axes @ left.T / lengths[:, None] ** 2
            return StructuredSum(directions, error if self.between else None, fixed)
        if len(random) == 1:
            line = projections.canonical(compressed, random[0], absorbed)
            contrasts, patterns = line.contrasts, line.values[None]
        else:
            contrasts = geometry.contrasts(fixed, random)
            patterns = geometry.patterns(contrasts, random)
        arrays: Any = projections.padded(compressed, contrasts, pad), patterns
        return ContrastSum(arrays[0], arrays[1], error, random)


def pooled(values: np.ndarray, error_df: float) -> Spectrum:
    """Pool sorted eigenvalues that are equal but for rounding, and add the error's zero."""
    starts = np.flatnonzero(np.r_[True, np.abs(np.diff(values)) > 1e-11 * np.abs(values[1:])])
    counts = np.diff(np.r_[starts, len(values)])
    return Spectrum(np.r_[np.add.reduceat(values, starts) / counts, 0], np.r_[counts, error_df].astype(float))
