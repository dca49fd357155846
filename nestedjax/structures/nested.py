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
    pool_squares,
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

    Children enter as deviations from a fixed centre of their parent. Their scatter about the weighted
    mean is then a sum over sizes, less a correction for each parent. The centre lies among the
    children, so that the difference loses at most the digits of a ratio of two sizes.

    Attributes:
        inverse_root: (m,) one over the root of each child's size.
        parents: (m,) the parent of each child.
        classes: (m,) the size class of each child.
        share: (m,) each child's part in its parent's centre.
        x: (p, m) each child's deviation in X.
        sizes: (classes,) the distinct sizes.
        counts: (classes, parents) the number of children.
        x_centre: (p, parents).
        x_sums: (classes, p · parents) the summed deviations.
        xx: (p, p, classes) their scatter.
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
        """Return the centres, and the sums and scatter of the deviations by size."""
        n_classes, n_parents = self.counts.shape
        means = y * self.inverse_root
        centre = pool_products(self.share[None], means, self.parents, n_parents)[0]
        deviation = jnp.where(self.share > 0, means - spread(centre, self.parents), 0)
        sums = pool(deviation, self.classes * n_parents + self.parents, n_classes * n_parents)
        return PooledStatistics(
            centre,
            sums.reshape(n_classes, n_parents),
            pool_products(self.x, deviation, self.classes, n_classes),
            pool_squares(deviation, self.classes, n_classes),
        )

    def evaluate(self, statistics: PooledStatistics, ratios: Ratios) -> tuple[Array, Gram]:
        """Return log det H and Q."""
        logs, weight = shrink(self.sizes, ratios[self.levels[0].slot])
        total = weight @ self.counts
        per_weight = reciprocal(total)
        x_shift = (weight @ self.x_sums).reshape(self.x_centre.shape) * per_weight[None]
        y_shift = (weight @ statistics.sums) * per_weight
        log_det, gram = ascend(
            self.levels[1:], total, self.x_centre + x_shift, statistics.centre + y_shift, ratios
        )
        about_centres = Gram(self.xx, statistics.xy, statistics.yy).weighted_sum(weight)
        about_means = about_centres.plus(scatter(total, x_shift, y_shift), sign=-1)
        return log_det + logs @ self.counts.sum(axis=1), gram.plus(about_means)
