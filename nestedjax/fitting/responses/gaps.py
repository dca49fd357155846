"""A response with gaps. A gap is a weight of zero, so all patterns of gaps share one program."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from nestedjax.design.replacements import Replacements
from nestedjax.likelihood.problem import Problem, Response
from nestedjax.likelihood.reweighting import row_weights
from nestedjax.structures import unrolled
from nestedjax.structures.base import pool, reciprocal, spread
from nestedjax.structures.nested import Nested

# A column of the orthonormal X that keeps less of its length than this may be aliased.
_LEAST_KEPT = 1e-6
_INDICATORS = 2**14
_MOST_COLUMNS = 6  # The factor is written out entry by entry.


def without_gaps(shared: Problem, y: Array) -> tuple[Problem, Response]:
    """Return a rowwise problem without the rows where y is NaN, and the response. A lost column gives NaN."""
    weights = row_weights(shared) * ~jnp.isnan(y)
    replaced, structure = Replacements(shared, weights=weights), shared.structure
    if (
        isinstance(structure, Nested)
        and structure.levels[0].members is not None
        and 0 < shared.p <= _MOST_COLUMNS
    ):
        return _pooled(shared, structure, shared.reduce(replaced.present(y)), ~jnp.isnan(y))
    problem = replaced.problem()
    return problem, problem.reduce(replaced.present(y))


def _pooled(shared: Problem, nested: Nested, rows: Response, present: Array) -> tuple[Problem, Response]:
    """Pool the rows into their innermost groups once, so that the search need not. X keeps its basis."""
    first, root = nested.levels[0], nested.root_weight * present
    assert first.members is not None
    x, y = shared.x * present[None], rows.cells * present
    lower, kept = unrolled.factor(lambda i, j: x[i] @ x[j], shared.p)
    # The rough fit saw made-up values in the gaps, which a steep slope would make far too rough.
    scaled = [part / pivot for part, pivot in zip(unrolled.forward(lower, list(x @ y)), kept, strict=True)]
    step = unrolled.backward(lower, scaled)
    columns = jnp.concatenate([x, (y - sum(own * column for own, column in zip(step, x, strict=True)))[None]])
    total = jnp.sqrt(pool(root**2, first.members, first.groups, _INDICATORS))
    cells = pool(columns * root[None], first.members, first.groups, _INDICATORS) * reciprocal(total)[None]
    means = cells * reciprocal(total)[None]
    within = columns - spread(means, first.members) * root[None]
    estimable = jnp.all(jnp.array(kept) > _LEAST_KEPT)
    problem = replace(
        shared,
        structure=Nested(total, means[:-1], (replace(first, members=None), *nested.levels[1:])),
        x=cells[:-1],
        within_x=within[:-1],
        n=jnp.where(estimable, jnp.sum(present, dtype=total.dtype), jnp.nan),
        log_det_error=-jnp.sum(jnp.where(present, jnp.log(row_weights(shared)), 0)),
    )
    return problem, Response(cells[-1], within[-1], rows.error, rows.pilot + jnp.array(step))
