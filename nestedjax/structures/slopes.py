"""Nested terms with random slopes: the recursion of `nested`, with a small matrix for a weight.

A group is d rows of [Z X y], where Z spans the columns of all terms. Its own covariance is whitened
out of those rows. Gram–Schmidt within each parent then leaves d rows for the parent, and residuals
that join Q. Only non-negative terms are added, so nothing cancels.
"""

import itertools
import math
from functools import reduce

import jax.numpy as jnp
from jax import Array

from nestedjax.structures import unrolled
from nestedjax.structures.base import (
    Gram,
    Ratios,
    pool,
    pool_products,
    pytree,
    scatter,
    spread,
    static,
    stored,
)
from nestedjax.structures.effects import Slots


@pytree
class SlopeLevel:
    """The terms that share one grouping.

    Attributes:
        members: The group of each unit of the level below; None if those units are the groups.
        mixes: For each term, its columns as combinations of the shared ones, (d, columns of the term).
        groups: The number of groups.
        slots: For each term, the place of its ratios.
    """

    members: Array | None
    mixes: tuple[Array, ...]
    groups: int = static()
    slots: tuple[Slots, ...] = static()


@pytree
class NestedSlopes:
    """Nested terms with any columns. A term's ratios may be arrays, with one entry for each group.

    Attributes:
        z: (rows of a unit, d, units) the shared columns.
        x: (rows of a unit, p, units).
        levels: The groupings, innermost first.
    """

    z: Array
    x: Array
    levels: tuple[SlopeLevel, ...]

    def reduce(self, y: Array) -> Array:
        """Arrange the compressed rows by unit."""
        return y.reshape(self.z.shape[0], 1, -1)

    def evaluate(self, statistics: Array, ratios: Ratios) -> tuple[Array, Gram]:
        """Return log det H and Q."""
        parts, weight = [self.z, self.x, statistics], jnp.ones_like(self.z[:, :1])
        log_det, grams = jnp.zeros((), statistics.dtype), []
        for level in self.levels:
            if level.members is not None:
                parts, residuals = _merge(parts, weight, level.members, level.groups)
                grams.append(_scatter(weight, *residuals))
            parts, pivots = _whiten(parts, level, ratios)
            log_det += jnp.sum(jnp.log(pivots))
            weight = 1 / pivots
        return log_det, reduce(Gram.plus, grams, _scatter(weight, *parts[1:]))


@pytree
class PooledSlopes:
    """Terms of one grouping whose groups come in few designs, pooled by design: the strata of slopes.

    Attributes:
        z: (d, d, classes) the shared columns of a group of each class.
        counts: (classes,) the number of groups.
        classes: (groups,) the class of each.
        x: (p, d, groups).
        xx: (p, p, d · d · classes) the products of a group's rows of X, summed within classes.
        level: The terms.
    """

    z: Array
    counts: Array
    classes: Array
    x: Array
    xx: Array
    level: SlopeLevel

    def reduce(self, y: Array) -> tuple[Array, Array]:
        """Return the products of a group's rows of y with those of X and of y, summed within classes."""
        (p, d, groups), count = self.x.shape, self.counts.size
        rows = y.reshape(d, groups)
        xy = jnp.stack(
            [pool_products(self.x.reshape(p * d, groups), row, self.classes, count) for row in rows], 1
        )
        yy = pool(rows[:, None] * rows[None], self.classes, count)
        return xy.reshape(p, yy.size), yy.ravel()

    def evaluate(self, statistics: tuple[Array, Array], ratios: Ratios) -> tuple[Array, Gram]:
        """Return log det H and Q."""
        identity = jnp.broadcast_to(jnp.eye(len(self.z), dtype=self.z.dtype)[:, :, None], self.z.shape)
        (_, whitening), pivots = _whiten([self.z, identity], self.level, ratios)
        inverse = jnp.asarray(
            sum(row[:, None] * (row / pivot)[None] for row, pivot in zip(whitening, pivots, strict=True))
        )
        log_det = jnp.log(math.prod(pivots[:, 0])) @ self.counts
        return stored((log_det, Gram(self.xx, *statistics).weighted_sum(stored(inverse.ravel()))))


def _scatter(weight: Array, x: Array, y: Array) -> Gram:
    return scatter(weight.ravel(), jnp.moveaxis(x, 1, 0).reshape(x.shape[1], y.size), y.ravel())


def _whiten(parts: list[Array], level: SlopeLevel, ratios: Ratios) -> tuple[list[Array], Array]:
    """Decorrelate each group's rows, whose covariance is I + Z G Zᵀ, and return their variances."""
    z = parts[0]
    covariance = jnp.eye(z.shape[0], dtype=z.dtype)[:, :, None]
    for mix, slots in zip(level.mixes, level.slots, strict=True):
        columns = jnp.einsum("rdg,dc->rcg", z, mix)
        for i, j in itertools.product(range(len(slots)), repeat=2):
            covariance = covariance + ratios[slots[i][j]] * (columns[:, None, i] * columns[None, :, j])
    lower, pivots = unrolled.factor(lambda i, j: covariance[i, j][None], z.shape[0])
    return [jnp.stack(unrolled.forward(lower, list(part))) for part in parts], jnp.stack(pivots)


def _merge(parts: list[Array], weight: Array, members: Array, groups: int) -> tuple[list[Array], list[Array]]:
    """Return the rows of the parents, and what is left of X and y in the rows of the children."""

    def inner(left: Array, right: Array) -> Array:
        return pool(jnp.sum(weight * left * right, axis=0), members, groups)

    negligible = inner(parts[0], parts[0]) * (1e3 * jnp.finfo(weight.dtype).eps) ** 2
    rows = []
    for a in range(parts[0].shape[1]):
        column = parts[0][:, a : a + 1]
        length = inner(column, column)
        # A group with fewer distinct rows than columns has nothing left of the later ones.
        present = length > negligible[a : a + 1]
        unit = column * spread(present / jnp.sqrt(jnp.where(present, length, 1)), members)[None]
        row = [inner(unit, part) for part in parts]
        parts = [part - unit * spread(entry, members)[None] for part, entry in zip(parts, row, strict=True)]
        rows.append(row)
    return [jnp.stack(entries) for entries in zip(*rows, strict=True)], parts[1:]
