"""Unbalanced nested intercepts, to any depth (Verdooren 1988, ch. 7: the g-weighted means).

A group is a weight w and a mean of [X y]. Its own variance shrinks the weight to w/(1 + γw), and its
parent takes the weighted mean of its children. Their scatter about it joins Q.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nestedjax.structures.base import (
    Gram,
    Ratios,
    pool,
    pool_products,
    pytree,
    reciprocal,
    scatter,
    spread,
    static,
)
from nestedjax.structures.elementary import inverse

# Within the climb, each scatter and each of its derivatives is a loop to compile. A product is none.
_INDICATORS = 2**14


@pytree
class Level:
    """One term of a nested design.

    Attributes:
        members: The group of each unit of the level below; None if those units are the groups.
        groups: The number of groups.
        slot: The place of the term's ratio.
    """

    members: Array | None
    groups: int = static()
    slot: int = static()


def shrink(weight: Array, ratio: Array) -> tuple[Array, Array]:
    """Return what groups of these weights add to log det H, and their weights within their parents."""
    excess = ratio * weight
    return jnp.log1p(excess), weight * inverse(1 + excess)


def ascend(
    levels: tuple[Level, ...], weight: Array, x: Array, y: Array, ratios: Ratios
) -> tuple[Array, Gram]:
    """Return log det H and Q for units with these weights and means, innermost level first."""
    log_det, grams = jnp.zeros((), y.dtype), []
    for level in levels:
        if level.members is not None:
            summed = partial(pool, codes=level.members, groups=level.groups, indicators=_INDICATORS)
            total = summed(weight)
            share = weight * spread(reciprocal(total), level.members)
            x_mean, y_mean = summed(x * share[None]), summed(y * share)
            x, y = x - spread(x_mean, level.members), y - spread(y_mean, level.members)
            grams.append(scatter(weight, x, y))
            weight, x, y = total, x_mean, y_mean
        logs, weight = shrink(weight, ratios[level.slot])
        log_det += jnp.sum(logs)
    return log_det, reduce(Gram.plus, grams, scatter(weight, x, y))


@pytree
class Nested:
    """Nested intercepts with any weights. A ratio may be an array, with one entry for each group.

    Attributes:
        root_weight: (m,) the square root of each compressed row's weight.
        x: (p, m) the mean of X in each.
        levels: The terms, innermost first.
    """

    root_weight: Array
    x: Array
    levels: tuple[Level, ...]

    def reduce(self, y: Array) -> Array:
        """Return the mean of each compressed row."""
        return y * reciprocal(self.root_weight)

    def evaluate(self, statistics: Array, ratios: Ratios) -> tuple[Array, Gram]:
        """Return log det H and Q."""
        return ascend(self.levels, self.root_weight**2, self.x, statistics, ratios)


class PooledStatistics(NamedTuple):
    """A response's counterparts of the fields of `PooledNested`."""

    centre: Array
    sums: Array
    xy: Array
    yy: Array


@pytree
class PooledNested:
    """Nested intercepts whose innermost groups come in few sizes, pooled by size.

    A child's mean is a fixed centre of its parent plus a deviation. With weights w for the children, let a
    parent have the sums T of w, t of w · mean and s of w · deviation. The scatter about the parents' means is
    Σ w · mean · deviationᵀ, which is a sum over sizes, less Σ t sᵀ/T. The centre lies among the children, so
    that the difference loses at most the digits of a ratio of two sizes and of a mean over a deviation.

    Attributes:
        inverse_root: (m,) one over the root of each child's size.
        parents: (m,) the parent of each child.
        classes: (m,) the size class of each child.
        share: (m,) each child's part in its parent's centre.
        x: (p, m) each child's mean of X.
        sizes: (classes,) the distinct sizes.
        counts: (classes, parents) the number of children.
        x_centre: (p, parents).
        x_sums: (classes, p · parents) the summed deviations.
        xx: (p, p, classes) the products of means and deviations.
        levels: The terms, innermost first.
    """

    inverse_root: Array
    parents: Array
    classes: Array
    share: Array
    x: Array
    sizes: Array
    counts: Array
    x_centre: Array
    x_sums: Array
    xx: Array
    levels: tuple[Level, ...]

    def reduce(self, y: Array) -> PooledStatistics:
        """Return the centres, and by size the sums and products of the deviations."""
        n_classes, n_parents = self.counts.shape
        means = y * self.inverse_root
        centre = pool_products(self.share[None], means, self.parents, n_parents)[0]
        deviation = jnp.where(self.share > 0, means - spread(centre, self.parents), 0)
        sums = pool(deviation, self.classes * n_parents + self.parents, n_classes * n_parents)
        return PooledStatistics(
            centre,
            sums.reshape(n_classes, n_parents),
            pool_products(self.x, deviation, self.classes, n_classes),
            pool_products(jnp.ones_like(self.share)[None], means * deviation, self.classes, n_classes)[0],
        )

    def evaluate(self, statistics: PooledStatistics, ratios: Ratios) -> tuple[Array, Gram]:
        """Return log det H and Q."""
        logs, weight = shrink(self.sizes, ratios[self.levels[0].slot])
        total = weight @ self.counts
        x_sum, y_sum = (weight @ self.x_sums).reshape(self.x_centre.shape), weight @ statistics.sums
        x_total, y_total = total[None] * self.x_centre + x_sum, total * statistics.centre + y_sum
        gram = Gram(self.xx, statistics.xy, statistics.yy).weighted_sum(weight)
        log_det = logs @ self.counts.sum(axis=1)
        if len(self.levels) > 2:
            x_mean, y_mean = x_total * reciprocal(total)[None], y_total * reciprocal(total)
            above, rest = ascend(self.levels[1:], total, x_mean, y_mean, ratios)
            return log_det + above, gram.plus(rest).plus(
                Gram(x_mean @ x_sum.T, x_mean @ y_sum, y_mean @ y_sum), -1
            )
        # The parents' own scatter merges with that correction. On a grid, y then meets only shared matrices.
        ratio = ratios[self.levels[1].slot]
        kept = inverse(1 + ratio * total)
        left = x_total * kept[None]
        rest = Gram(
            left @ (self.x_centre - ratio * x_sum).T,
            left @ statistics.centre - ratio * (left @ y_sum),
            (y_total * statistics.centre) @ kept - ratio * ((y_total * y_sum) @ kept),
        )
        return log_det + jnp.sum(jnp.log1p(ratio * total)), gram.plus(rest)
