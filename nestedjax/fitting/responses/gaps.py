"""A response with gaps. A gap is a weight of zero, so all patterns of gaps share one program."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from nestedjax.design.replacements import Replacements
from nestedjax.likelihood.problem import Problem, Response
from nestedjax.likelihood.reweighting import row_weights
from nestedjax.structures import unrolled
from nestedjax.structures.base import pool_products, reciprocal, spread
from nestedjax.structures.nested import Nested

# A column of the orthonormal X that keeps less of its length than this may be aliased.
_LEAST_KEPT = 1e-6
_MOST_COLUMNS = 6  # The factor is written out entry by entry.


def without_gaps(shared: Problem, y: Array) -> tuple[Problem, Response]:
    """Return a rowwise problem without the rows where y is NaN, and the response. A lost column gives NaN."""
    present, structure = ~jnp.isnan(y), shared.structure
    if (
        isinstance(structure, Nested)
        and structure.levels[0].members is not None
        and 0 < shared.p <= _MOST_COLUMNS
    ):
        rows = shared.compression.whiten(y if shared.offset is None else y - shared.offset)
        return _pooled(shared, structure, jnp.where(present, rows, 0), present.astype(y.dtype))
    replaced = Replacements(shared, weights=row_weights(shared) * present)
    problem = replaced.problem()
    return problem, problem.reduce(replaced.present(y))


def _pooled(shared: Problem, nested: Nested, y: Array, present: Array) -> tuple[Problem, Response]:
    """Pool the rows into their innermost groups once, so that the search need not. X keeps its basis.

    Most sums are products with the design's own arrays, which a batch turns into products of matrices.
    """
    first, root, x = nested.levels[0], nested.root_weight, shared.x
    assert first.members is not None
    gram = (x[:, None] * x[None]) @ present
    lower, kept = unrolled.factor(lambda i, j: gram[i, j], shared.p)
    scaled = [part / pivot for part, pivot in zip(unrolled.forward(lower, list(x @ y)), kept, strict=True)]
    pilot = jnp.array(unrolled.backward(lower, scaled))
    y = (y - pilot @ x) * present
    sizes, *x_sums = pool_products(
        jnp.vstack([root[None], x]) * root[None], present, first.members, first.groups
    )
    (y_sums,), per_size = pool_products(root[None], y, first.members, first.groups), reciprocal(sizes)
    x_means, y_means, total = jnp.array(x_sums) * per_size[None], y_sums * per_size, jnp.sqrt(sizes)
    problem = replace(
        shared,
        structure=Nested(total, x_means, (replace(first, members=None), *nested.levels[1:])),
        x=x_means * total[None],
        within_x=(x - spread(x_means, first.members) * root[None]) * present[None],
        n=jnp.where(jnp.all(jnp.array(kept) > _LEAST_KEPT), jnp.sum(present), jnp.nan),
        log_det_error=-present @ jnp.log(row_weights(shared)),
    )
    within = y - spread(y_means, first.members) * root * present
    return problem, Response(y_means * total, within, jnp.zeros((), y.dtype), pilot)
