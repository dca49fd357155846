"""Any terms at all, by Henderson's mixed-model equations (Verdooren 1988, ch. 9).

The term with the most effects has a block-diagonal part and is eliminated first. The rest is dense.
The equations are solved as (I + G S) u = G t, which needs neither an inverse nor a root of G: they
hold at zero variances, and are smooth there.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from nestedjax.runtime.precision import in_full_precision
from nestedjax.structures.base import Gram, Ratios, pool, pytree, spread
from nestedjax.structures.effects import Effect, block, random_covariance


@jax.custom_jvp
def _log_det(matrix: Array, factors: tuple[Array, Array]) -> Array:
    """Return log |det| from LU factors. `slogdet` and its derivative would each factor the matrix again."""
    return jnp.sum(jnp.log(jnp.abs(jnp.diagonal(factors[0]))))


@_log_det.defjvp
@in_full_precision
def _log_det_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    matrix, factors = primals
    inverse = jax.lax.custom_linear_solve(
        lambda columns: matrix @ columns,
        jnp.eye(len(matrix), dtype=matrix.dtype),
        lambda _, columns: lu_solve(factors, columns),
        lambda _, columns: lu_solve(factors, columns, trans=1),
    )
    return _log_det(matrix, factors), jnp.vdot(inverse.T, tangents[0])


@pytree
class SparseLink:
    """The non-zero products B[level, i]·B[level, j], i ≤ j, of a sparse link B. Diagonal ones are halved."""

    level: Array
    entry: Array
    product: Array


@pytree
class Crossed:
    """Crossed terms. A term's ratios may be arrays, with one entry for each level.

    Attributes:
        x: (p, m).
        first: The term to eliminate, Z₁.
        rest: The others, side by side in Z₂, each ordered by column and then by level.
        first_gram: (levels, d, d) the blocks of Z₁ᵀZ₁.
        link: (levels, d, q) Z₁ᵀZ₂, or its `SparseLink` where it is large and sparse.
        rest_gram: (q, q) Z₂ᵀZ₂.
    """

    x: Array
    first: Effect
    rest: tuple[Effect, ...]
    first_gram: Array
    link: Array | SparseLink
    rest_gram: Array

    def reduce(self, y: Array) -> Array:
        """Return the response as it is: there is no shorter summary."""
        return y

    def evaluate(self, statistics: Array, ratios: Ratios) -> tuple[Array, Gram]:
        """Return log det H and Q."""
        first_log_det, shrink = self._eliminate(ratios)
        system = jax.vmap(lambda column: self._covary(ratios, column))(self._complement(shrink))
        system = system + jnp.eye(len(system), dtype=system.dtype)  # The transpose of I + G S.
        factors = lu_factor(jax.lax.stop_gradient(system))

        def without_first(rows: Array) -> Array:
            effects = jnp.sum(shrink * self.first.transpose(rows).T[:, None], axis=-1)
            return rows - self.first.apply(effects.T)

        def solve(_: object, rows: Array) -> Array:
            partial = without_first(rows)
            right = jnp.concatenate([effect.transpose(partial).ravel() for effect in self.rest])
            effects = self._split(lu_solve(factors, self._covary(ratios, right), trans=1))
            fitted = [effect.apply(part) for effect, part in zip(self.rest, effects, strict=True)]
            return partial - without_first(sum(fitted[1:], fitted[0]))

        def multiply(rows: Array) -> Array:
            return rows + random_covariance((self.first, *self.rest), ratios, rows)

        def columns(rows: Array) -> tuple[Array, Array]:
            # Derivatives go through the sparse product with H, and reuse the one factorisation.
            solved = jax.lax.custom_linear_solve(multiply, rows, solve, symmetric=True)
            return solved, rows - multiply(solved)

        x_solved, x_error = jax.vmap(columns)(self.x)
        y_solved, y_error = columns(statistics)
        # The error terms vanish in exact arithmetic. They square the rounding error of the solve.
        xx = self.x @ x_solved.T + x_solved @ x_error.T
        gram = Gram(
            (xx + xx.T) / 2, self.x @ y_solved + x_solved @ y_error, y_solved @ (statistics + y_error)
        )
        return first_log_det + _log_det(system, factors), gram

    def _eliminate(self, ratios: Ratios) -> tuple[Array, Array]:
        """Return log det H₁, and the blocks M of H₁⁻¹ = I − Z₁ M Z₁ᵀ."""
        size = len(self.first.slots)
        own = jnp.moveaxis(block(self.first.slots, ratios).reshape(size, size, -1), -1, 0)
        if size == 1:
            excess = own * self.first_gram
            return jnp.sum(jnp.log1p(excess)), own / (1 + excess)
        system = jnp.eye(size, dtype=own.dtype)[None] + own @ self.first_gram
        return jnp.sum(jnp.linalg.slogdet(system)[1]), jnp.linalg.solve(
            system, jnp.broadcast_to(own, system.shape)
        )

    def _complement(self, shrink: Array) -> Array:
        """Return S = Z₂ᵀH₁⁻¹Z₂."""
        if not isinstance(self.link, SparseLink):
            return self.rest_gram - jnp.einsum("lai,lab,lbj->ij", self.link, shrink, self.link)
        products = self.link.product * spread(shrink.ravel(), self.link.level)
        upper = pool(products, self.link.entry, self.rest_gram.size).reshape(self.rest_gram.shape)
        return self.rest_gram - upper - upper.T

    def _split(self, stacked: Array) -> list[Array]:
        ends = np.cumsum([len(effect.slots) * effect.levels for effect in self.rest])
        parts = jnp.split(stacked, ends[:-1])
        return [part.reshape(-1, effect.levels) for effect, part in zip(self.rest, parts, strict=True)]

    def _covary(self, ratios: Ratios, stacked: Array) -> Array:
        parts = zip(self.rest, self._split(stacked), strict=True)
        return jnp.concatenate([effect.covary(ratios, part).ravel() for effect, part in parts])
