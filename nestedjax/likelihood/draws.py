"""Responses drawn from a model."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from nestedjax.likelihood.problem import Problem
from nestedjax.structures import unrolled
from nestedjax.structures.effects import Effect

# Takes a key and a shape, and gives independent draws with mean 0 and variance 1.
Law = Callable[[Array, tuple[int, ...]], Array]


def scaled_effects(effect: Effect, components: Array, standard: Array) -> Array:
    """Give (d, levels) standard draws a term's covariance. It may be singular; if indefinite, NaN results."""
    slots = effect.slots
    lower, pivots = unrolled.factor(
        lambda i, j: components[slots[i][j]],
        len(slots),
        mend=lambda pivot: jnp.where(pivot > 0, pivot, jnp.inf),
    )
    rounding = 1e3 * jnp.finfo(standard.dtype).eps * sum(components[row[i]] for i, row in enumerate(slots))
    own = [
        jnp.sqrt(jnp.where(jnp.abs(pivot) <= rounding, 0, pivot)) * row
        for pivot, row in zip(pivots, standard, strict=True)
    ]
    return jnp.stack(
        [own[i] + sum(multiplier * own[j] for j, multiplier in enumerate(row)) for i, row in enumerate(lower)]
    )


def draw_random_part(problem: Problem, key: Array, components: Array, law: Law = jax.random.normal) -> Array:
    """Draw Σ Z u on the cell coordinates."""
    keys = jax.random.split(key, len(problem.effects))
    parts = [
        effect.apply(scaled_effects(effect, components, law(own, (len(effect.slots), effect.levels))))
        for effect, own in zip(problem.effects, keys, strict=True)
    ]
    return sum(parts[1:], parts[0])


def draw_rows(
    problem: Problem,
    key: Array,
    coef: Array,
    components: Array,
    effect_law: Law = jax.random.normal,
    error_law: Law = jax.random.normal,
) -> Array:
    """Draw a response, row by row. The problem must not be padded."""
    effect_key, error_key = jax.random.split(key)
    own = solve_triangular(problem.basis, coef)
    cells = own @ problem.x + draw_random_part(problem, effect_key, components, effect_law)
    signal = problem.compression.expand(cells, own @ problem.within_x)
    y = problem.compression.colour(signal + jnp.sqrt(components[-1]) * error_law(error_key, signal.shape))
    return y if problem.offset is None else y + problem.offset
