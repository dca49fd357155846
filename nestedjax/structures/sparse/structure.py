"""The sparse equations as a structure: log det H and Q, with their derivatives, from calls to the host."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.runtime.callbacks import Handle, Routine
from nestedjax.structures.base import Gram, Ratios, pytree
from nestedjax.structures.operators import Operator
from nestedjax.structures.sparse.differences import STEP, WIDE_STEP, forward_slopes, slopes, slopes_and_bends
from nestedjax.structures.sparse.equations import Factorisations, Point, Stopped
from nestedjax.structures.sparse.terms import images

# A search takes differences for up to this many parameters, from this many entries of the factor on.
_DIFFERENCED, _LARGE_FACTOR = 2, 100_000


class DevianceParts(NamedTuple):
    """The two parts of a deviance, with X eliminated, and their derivatives in the parameters.

    Attributes:
        log_dets: log det H, and for REML log det XᵀH⁻¹X.
        rss: r² = yᵀPy.
        log_dets_slope: (K,).
        rss_slope: (K,).
        rss_bend: (K, K).
    """

    log_dets: Array
    rss: Array
    log_dets_slope: Array
    rss_slope: Array
    rss_bend: Array


@pytree
class Sparse:
    """Any terms at all, where Henderson's equations are sparse. It runs on the host's processor.

    Attributes:
        equations: Stands for the `Factorisations` of the equations.
        x: (p, m).
        products: About tr(M Vₖ M Vₗ), with the residual first and M the projection off X; or None.
    """

    equations: Handle
    x: Array | Operator
    products: Any

    def reduce(self, y: Array) -> Array:
        """Return the response as it is: there is no shorter summary."""
        return y

    def parameters(self, ratios: Ratios) -> Array:
        """Return the parameters in which H is linear."""
        return jnp.asarray(ratios)

    def solve(self, rows: Array, parameters: Array) -> Array:
        """Return H⁻¹v."""
        return _Solve(rows.size)(self.equations, parameters, rows)

    def evaluate(self, statistics: Array, ratios: Ratios) -> tuple[Array, Gram]:
        """Return log det H and Q."""
        p, at = len(self.x), self.parameters(ratios)
        solved = self.solve(statistics, at)
        moments = _Moments(at.size, p, 0)(self.equations, at)
        return moments[0], Gram(moments[1:].reshape(p, p), self.x @ solved, statistics @ solved)

    def moment_estimate(self, residuals: Array) -> Array:
        """Return about the components of MINQUE at zero, with the residual's first, from M y."""
        forms = _Images(len(self.products) - 1, residuals.size)(self.equations, residuals) @ residuals
        return jnp.linalg.solve(self.products, jnp.append(residuals @ residuals, forms))

    def profile(self, statistics: Array, ratios: Ratios, reml: Any) -> tuple[Array, Array]:
        """Return the first two fields of a `DevianceParts`. They have one derivative, in the ratios alone."""
        at = self.parameters(ratios)
        log_dets, rss = _Profile(at.size, False)(self.equations, at, statistics, reml)
        return log_dets, rss

    def expand(self, statistics: Array, ratios: Ratios, reml: Any) -> DevianceParts:
        """Return all that a step by the average information needs, from one factorisation."""
        at = self.parameters(ratios)
        rows = _Profile(at.size, True)(self.equations, at, statistics, reml)
        return DevianceParts(rows[0, 0], rows[1, 0], rows[0, 1:], rows[1, 1:], rows[2:, 1:])


class _AtPoint(Routine):
    """A routine whose first argument is the parameters. Inadmissible ones give NaN, as an interrupt does."""

    at: Callable[..., np.ndarray]

    def run(self, owner: Factorisations, *arrays: np.ndarray) -> np.ndarray:
        try:
            return self.at(owner.at(arrays[0]), *arrays[1:])
        except (np.linalg.LinAlgError, Stopped):
            return np.full(self.shape, np.nan)


@dataclass(frozen=True)
class _Solve(_AtPoint):
    rows: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.rows,)

    @property
    def transposed(self) -> Routine:
        return self

    def at(self, point: Point, rows: np.ndarray) -> np.ndarray:
        return point.solve(rows[: point.equations.n, None])[:, 0]

    def tangent(self, handle: Handle, arrays: Sequence[Array], result: Array, moves: Sequence[Any]) -> Array:
        of_parameters, right = moves
        if of_parameters is not None:
            pushed = -of_parameters @ _Images(arrays[0].size, self.rows)(handle, result)
            right = pushed if right is None else right + pushed
        return self(handle, arrays[0], right)


@dataclass(frozen=True)
class _Images(Routine):
    """Hₖv for each parameter; or its transpose, Σ Hₖvₖ."""

    count: int
    rows: int
    summed: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.rows,) if self.summed else (self.count, self.rows)

    @property
    def transposed(self) -> Routine:
        return replace(self, summed=not self.summed)

    def run(self, owner: Factorisations, *arrays: np.ndarray) -> np.ndarray:
        rows, terms = arrays[0][..., : owner.equations.n], owner.equations.all_terms
        if not self.summed:
            return images(terms, rows)
        return np.sum([term.images(rows[k], [k])[0] for term in terms for k in term.places], axis=0)

    def tangent(self, handle: Handle, arrays: Sequence[Array], result: Array, moves: Sequence[Any]) -> Array:
        return self(handle, *moves)


@dataclass(frozen=True)
class _Moments(_AtPoint):
    """log det H followed by the entries of XᵀH⁻¹X, or their derivatives of some order."""

    count: int
    p: int
    order: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (*(self.count,) * self.order, 1 + self.p**2)

    def at(self, point: Point) -> np.ndarray:
        return _moments(point, self.order)

    def tangent(self, handle: Handle, arrays: Sequence[Array], result: Array, moves: Sequence[Any]) -> Array:
        return jnp.tensordot(moves[0], replace(self, order=self.order + 1)(handle, *arrays), 1)


def _moments(point: Point, order: int) -> np.ndarray:
    known = point.remembered
    if order in known:
        return known[order]
    if order == 0:
        known[0] = np.append(point.log_det(), point.xx())
    elif point.equations.wide and order <= 2:  # An exact derivative would take a solve for each column of X.
        known[1], known[2] = slopes_and_bends(point, partial(_moments, order=0), _moments(point, 0))
    elif order == 1:
        known[1] = np.column_stack(
            [point.log_det_slope(), point.xx_slope().reshape(point.parameters.size, -1)]
        )
    else:
        found = slopes(point, partial(_moments, order=order - 1), STEP if order == 2 else WIDE_STEP)
        known[order] = (found + found.swapaxes(0, 1)) / 2
    return known[order]


def _search_slope(point: Point, reml: bool, relative_bend: np.ndarray) -> np.ndarray:
    """Return the gradient of `Point.log_det`. For few parameters, a factorisation each beats an inverse."""
    own = point.equations
    if point.parameters.size > _DIFFERENCED or own.pattern.fill.entries < _LARGE_FACTOR:
        return point.log_det_slope(reml)
    # Near a maximum, the second derivatives of log det are minus those of the average information.
    slope = forward_slopes(
        point, partial(Point.log_det, reml=reml and own.wide > 0), -own.n / 2 * relative_bend
    )
    return slope + point.narrow_slope() if reml else slope


@dataclass(frozen=True)
class _Profile(_AtPoint):
    """`DevianceParts`: two values, or a row for each with its slopes, and then the second derivatives."""

    count: int
    expanded: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return (2 + self.count, 1 + self.count) if self.expanded else (2,)

    def at(self, point: Point, y: np.ndarray, reml: np.ndarray) -> np.ndarray:
        rss, residuals = point.residuals(y[: point.equations.n])
        values = np.array([point.log_det(bool(reml)), rss])
        if not self.expanded:
            return values
        pushed = images(point.equations.all_terms, residuals)
        bend = 2 * point.projected_products(np.ascontiguousarray(pushed.T))
        derivatives = np.vstack(
            [_search_slope(point, bool(reml), bend / rss), -pushed @ residuals, (bend + bend.T) / 2]
        )
        return np.column_stack([np.pad(values, (0, self.count)), derivatives])

    def tangent(self, handle: Handle, arrays: Sequence[Array], result: Array, moves: Sequence[Any]) -> Array:
        if self.expanded or moves[1] is not None:
            raise NotImplementedError("A search has no such derivative. Differentiate `evaluate` instead.")
        return replace(self, expanded=True)(handle, *arrays)[:2, 1:] @ moves[0]
