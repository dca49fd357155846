"""Errors of unequal variance, or correlated ones: R(φ), through the small blocks that determine its inverse.

Every structure here has R⁻¹ = Σ ± [R꜀⁻¹] and log det R = Σ ± log det R꜀, over sets c of rows, the *cliques*,
with each inverse put in its rows' place (Lauritzen 1996). Independent groups are cliques themselves. A
Markov chain has its pairs of neighbours, less the rows that two pairs share, and a grid has the products
of the cliques of its two chains. Cliques of one *pattern* have the same R꜀, which is inverted once.

The missing plots of a grid are further rows, after the data's.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from nestedjax.structures.base import Ratios, pool, pytree, spread, static
from nestedjax.structures.correlation import Correlation
from nestedjax.structures.inversion import identity, invert, multiply

_T = TypeVar("_T")


def tangent(function: Callable[[Array], _T], point: Array, step: Array) -> _T:
    """Return a function's tangent at a point, a step further on."""
    return jax.tree.map(jnp.add, *jax.jvp(function, (point,), (step,)))


@pytree
class Cliques:
    """Cliques of at most k rows.

    Attributes:
        rows: (k, cliques).
        signs: (k, cliques) the clique's sign, or zero where `rows` is padding.
        patterns: (cliques,) the pattern of each.
        separations: For each correlation, (k, k, patterns).
        classes: (k, patterns) each row's class of variance.
        present: (k, patterns) false for padding.
        counts: (patterns,) the sum of their signs.
    """

    rows: Array
    signs: Array
    patterns: Array
    separations: tuple[Array, ...]
    classes: Array
    present: Array
    counts: Array


@pytree
class MarkovChain:
    """All rows in the order of one Markov correlation.

    Attributes:
        order: (rows,) a permutation.
        separation: (rows,) from the row before in that order.
        follows: (rows,) false where a new chain starts.
    """

    order: Array
    separation: Array
    follows: Array


@pytree
class Errors:
    """The covariance R of the errors over the residual variance: standard deviations times correlations.

    Attributes:
        correlations: The factors of the correlation.
        features: (classes, f); the log-variance of a class is this times the first f parameters.
        classes: (rows,) the class of each row.
        cliques: Sets of cliques, by size.
        chains: One for each correlation, where cliques overlap; otherwise none.
        first: The place of φ among the ratios, which it ends.
    """

    correlations: tuple[Correlation, ...]
    features: Array
    classes: Array
    cliques: tuple[Cliques, ...]
    chains: tuple[MarkovChain, ...]
    first: int = static()

    @property
    def size(self) -> int:
        """The number of rows, missing plots included."""
        return self.classes.shape[0]

    @property
    def are_blocks(self) -> bool:
        """Whether the cliques are the diagonal blocks of R."""
        return not self.chains

    def deviations(self, ratios: Ratios, features: Array | None = None) -> Array:
        """Return the standard deviation of each class, or of each row of other `features`."""
        own = jnp.asarray(ratios)[self.first : self.first + self.features.shape[1]]
        return jnp.exp(jnp.sum((self.features if features is None else features) * own[None], axis=1) / 2)

    def factors(self, ratios: Ratios) -> Iterator[tuple[Correlation, Array]]:
        """Yield each correlation with its coordinates."""
        start = self.first + self.features.shape[1]
        for correlation in self.correlations:
            yield correlation, jnp.asarray(ratios)[start : start + correlation.size]
            start += correlation.size

    def correlation(self, ratios: Ratios, separations: Sequence[Array]) -> Array | float:
        """Return the correlation of rows of one group, given their separation in each factor."""
        product: Array | float = 1.0
        for (correlation, own), separation in zip(self.factors(ratios), separations, strict=True):
            product = product * correlation.at(own, separation)
        return product

    def covariances(self, ratios: Ratios) -> list[Array]:
        """Return the stack of R꜀ for each set of cliques."""
        deviations, stacks = self.deviations(ratios), []
        for cliques in self.cliques:
            own = spread(deviations, cliques.classes)
            stack = own[:, None] * own[None] * self.correlation(ratios, cliques.separations)
            stacks.append(jnp.where(cliques.present[:, None] & cliques.present[None], stack, identity(stack)))
        return stacks

    def inverted(self, covariances: Sequence[Array]) -> tuple[list[Array], Array]:
        """Return the stacks of R꜀⁻¹, and log det R."""
        inverses, log_dets = zip(*(invert(stack, True) for stack in covariances), strict=True)
        pairs = zip(log_dets, self.cliques, strict=True)
        return list(inverses), jnp.asarray(sum(jnp.sum(own * cliques.counts) for own, cliques in pairs))

    def precisions(self, ratios: Ratios) -> tuple[list[Array], Array]:
        """Return the stacks of R꜀⁻¹, and log det R."""
        return self.inverted(self.covariances(ratios))

    def apply(self, stacks: Sequence[Array], rows: Array) -> Array:
        """Return Σ ± [M꜀] v, for a matrix M of each pattern: R⁻¹v, if they are the precisions."""
        total = jnp.zeros_like(rows)
        for cliques, stack in zip(self.cliques, stacks, strict=True):
            own = spread(rows, cliques.rows) * cliques.signs
            product = multiply(spread(stack, cliques.patterns), own[:, None])[:, 0] * (cliques.signs != 0)
            total += pool(product.ravel(), cliques.rows.ravel(), self.size)
        return total

    def colour(self, ratios: Ratios, rows: Array) -> Array:
        """Return L v, with L Lᵀ = R and L triangular in the order of time: errors, from independent draws."""
        if self.are_blocks:
            return self.apply([jnp.moveaxis(root, 0, -1) for root in self._roots(ratios)], rows)

        def step(before: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
            value = own[0] * before + own[1]
            return value, value

        for chain, memory in self._memories(ratios):
            fresh = jnp.sqrt(1 - memory**2) * rows[chain.order]
            rows = rows.at[chain.order].set(jax.lax.scan(step, jnp.zeros_like(rows[0]), (memory, fresh))[1])
        return rows * spread(self.deviations(ratios), self.classes)

    def whiten(self, ratios: Ratios, rows: Array) -> Array:
        """Undo `colour`."""
        if self.are_blocks:
            inverses = [
                solve_triangular(root, jnp.broadcast_to(jnp.eye(root.shape[1]), root.shape), lower=True)
                for root in self._roots(ratios)
            ]
            return self.apply([jnp.moveaxis(inverse, 0, -1) for inverse in inverses], rows)
        rows = rows / spread(self.deviations(ratios), self.classes)
        for chain, memory in self._memories(ratios):
            own = rows[chain.order]
            rows = rows.at[chain.order].set((own - memory * jnp.roll(own, 1)) / jnp.sqrt(1 - memory**2))
        return rows

    def covary(self, ratios: Ratios, rows: Array) -> Array:
        """Return R v."""
        if self.are_blocks:
            return self.apply(self.covariances(ratios), rows)
        _, transposed = jax.vjp(lambda own: self.colour(ratios, own), rows)
        return self.colour(ratios, *transposed(rows))

    def linear_log_det(self, point: Array, step: Array) -> Array:
        """Return log det (R + R′δ), to second order in a step δ from a point."""
        return self.inverted(tangent(self.covariances, point, step))[1]

    def extended(self, rows: Array) -> Array:
        """Give the data's rows a zero for each missing plot."""
        return jnp.pad(rows, (0, self.size - rows.shape[0]))

    def _roots(self, ratios: Ratios) -> list[Array]:
        return [jnp.linalg.cholesky(jnp.moveaxis(stack, -1, 0)) for stack in self.covariances(ratios)]

    def _memories(self, ratios: Ratios) -> Iterator[tuple[MarkovChain, Array]]:
        """Yield each chain, with the correlation of each row with the one before it."""
        for chain, (correlation, own) in zip(self.chains, self.factors(ratios), strict=True):
            yield chain, jnp.where(chain.follows, correlation.at(own, chain.separation), 0)
