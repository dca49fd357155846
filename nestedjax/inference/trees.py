"""The information of a nested design whose only fixed effect is the mean, as a function of its sizes.

This is the recursion of `structures.nested` with no data, and with each kind of group counted as often
as it occurs. The counts need not be whole, so everything is differentiable in them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from nestedjax.likelihood.derivatives import expand
from nestedjax.structures.nested import shrink


class Tree(NamedTuple):
    """A nested design, by kinds of group.

    Attributes:
        counts: For each stage, outermost first, how many groups of each kind a parent has. The array of
            stage k has k + 1 axes: the kinds of its ancestors, then its own.
        rows: The number of rows in each kind of innermost group, in the shape of the last count.
    """

    counts: tuple[Array, ...]
    rows: Array

    @staticmethod
    def balanced(sizes: Any) -> "Tree":
        """Return the designs with these numbers in each parent, which run along the last axis."""
        *designs, stages = sizes.shape
        *counts, rows = (sizes[..., k].reshape(*designs, *[1] * (k + 1)) for k in range(stages))
        return Tree(tuple(counts), rows[..., 0])

    def total(self, values: Any, stage: int = -1) -> Any:
        """Sum a value over all the groups of a stage; by default, the innermost."""
        for count in self.counts[stage::-1]:
            values = (count * values).sum(axis=-1)
        return values


def _climb(tree: Tree, variances: Sequence[Array]) -> tuple[Array, list[Array]]:
    """Return log det V, and for each stage, the rows last, the summed precisions of its groups' means."""
    n = tree.total(tree.rows)
    log_det, weight, precisions = n * jnp.log(variances[-1]), tree.rows / variances[-1], [n / variances[-1]]
    for stage in reversed(range(len(tree.counts))):
        logs, weight = shrink(weight, variances[stage])
        log_det += tree.total(logs, stage)
        precisions.insert(0, tree.total(weight, stage))
        weight = jnp.sum(tree.counts[stage] * weight, axis=-1)
    return log_det, precisions


def tree_information(tree: Tree, variances: Array, reml: bool) -> Array:
    """Return the expected information of the variances, outermost first."""

    def determinants(at: Sequence[Array]) -> Array:
        log_det, precisions = _climb(tree, at)
        return log_det + jnp.log(precisions[0]) if reml else log_det

    return -expand(determinants, variances).hessian / 2


def sampling_variance(tree: Tree, variances: Array, stage: int, of: str) -> Array:
    """Return the large-sample variance of a stage's `variance`, `ratio`, `icc` or `coef`.

    The coefficient is that of a covariate with variance one, constant within the stage's groups and
    centred within their parents. For the outermost stage, its variance is also the mean's.
    """
    if of == "coef":
        return 1 / _climb(tree, list(variances))[1][stage]
    scale = jnp.sum(variances)
    shares, unit = variances / scale, jnp.eye(variances.size, dtype=variances.dtype)
    gradient = {
        "variance": unit[stage] * scale,
        "ratio": (unit[stage] - unit[-1] * shares[stage] / shares[-1]) / shares[-1],
        "icc": unit[stage] - shares[stage],
    }[of]
    return gradient @ jnp.linalg.solve(tree_information(tree, shares, reml=True), gradient)
