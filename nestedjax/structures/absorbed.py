"""Crossed intercepts with few levels outside the largest term. An evaluation costs nothing in the cells.

The largest term alone has strata. They give the Gram matrix of [Z X y], where Z holds the other terms,
and Woodbury's identity then absorbs Z. X and y enter as Z B + E, with B their fit within the largest
term's groups, so that huge effects of Z cancel in no sum.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.runtime.precision import in_full_precision
from nestedjax.structures.base import Gram, Ratios, pool_products, pytree, spread, static
from nestedjax.structures.elementary import repeat, times
from nestedjax.structures.strata import Strata


class AbsorbedStatistics(NamedTuple):
    """A response's statistics between the groups, its Gram within them, and its B."""

    between: Any
    within: Gram
    fit: Array


@pytree
class Absorbed:
    """Crossed intercepts. Their columns are those of Z, q in all, and then the p of E for X.

    Attributes:
        codes: (m,) the group of each cell in the largest term.
        unit: (m,) the constant vector of each group, scaled to unit length.
        between: The strata of the columns' coordinates on those vectors.
        within: (q + p, m) what the groups leave of the columns.
        within_gram: (q + p, q + p) its products.
        fitter: (q, m) takes what the groups leave of a column to its B.
        fit: (p, q) the B of X.
        members: (other terms, q) one where a column of Z belongs to a term.
        slots: The place of each term's ratio, the largest first.
    """

    codes: Array
    unit: Array
    between: Strata
    within: Array
    within_gram: Array
    fitter: Array
    fit: Array
    members: Array
    slots: tuple[int, ...] = static()

    def reduce(self, y: Array) -> AbsorbedStatistics:
        """Take the fit of Z out of a response, and return the products of what is left."""
        q = len(self.fitter)
        between = pool_products(self.unit[None], y, self.codes, self.between.x.shape[1])[0]
        within = y - self.unit * spread(between, self.codes)
        fit = self.fitter @ within
        between, within = between - fit @ self.between.x[:q], within - fit @ self.within[:q]
        gram = Gram(self.within_gram, self.within @ within, within @ within)
        return AbsorbedStatistics(self.between.reduce(between), gram, fit)

    def evaluate(self, statistics: AbsorbedStatistics, ratios: Ratios) -> tuple[Array, Gram]:
        """Return log det H and Q."""
        q, (first, *others) = len(self.fitter), (ratios[slot] for slot in self.slots)
        log_det, gram = self.between.evaluate(statistics.between, [first])
        xx, xy, yy = gram.plus(statistics.within)
        zz, own = xx[:q, :q], jnp.asarray(sum(map(jnp.multiply, self.members, others)))
        rest_log_det, solver = _inverted(np.eye(q, dtype=zz.dtype) + own[:, None] * zz)

        def halves(cross: Array, fit: Array) -> tuple[Array, Array]:
            left = jnp.concatenate([cross, times(solver, fit)])
            return left, jnp.concatenate([times(solver, fit - own * cross), cross + times(zz, fit)])

        x_left, x_right = jax.vmap(halves)(xx[q:, :q], self.fit)
        y_left, y_right = halves(xy[:q], statistics.fit)
        added = times(x_left[:, None], x_right)
        gram = Gram((added + added.T) / 2, times(x_left, y_right), times(y_left, y_right))
        return log_det + rest_log_det, gram.plus(Gram(xx[q:, q:], xy[q:], yy))


@jax.custom_jvp
def _inverted(matrix: Array) -> tuple[Array, Array]:
    """Return log det and the inverse, by Gauss–Jordan elimination. The pivots must be positive."""

    def step(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        log_det, rest = state
        row, column = (jax.lax.dynamic_index_in_dim(rest, k, axis, keepdims=False) for axis in (0, 1))
        pivot, own = jax.lax.dynamic_index_in_dim(row, k, keepdims=False), np.arange(len(row)) == k
        update = jnp.where(own, -1, column)[:, None] * (jnp.where(own, 1, row) / pivot)[None]
        return log_det + jnp.log(pivot), jnp.where(own[:, None] | own[None], 0, rest) - update

    return repeat(len(matrix), step, (jnp.zeros((), matrix.dtype), matrix))


@_inverted.defjvp
@in_full_precision
def _inverted_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    log_det, inverse = _inverted(*primals)
    turn = inverse @ tangents[0]
    return (log_det, inverse), (jnp.sum(inverse.T * tangents[0]), -turn @ inverse)
