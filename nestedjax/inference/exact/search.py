"""The highest value of a smooth function of one ratio."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def highest(function: Callable[[Array], Array], low: Array, high: Array, points: int, rounds: int) -> Array:
    """Search a grid on [low, high], then ever finer ones between the neighbours of the best point."""

    def refine(bounds: Array, _: None) -> tuple[Array, Array]:
        grid = jnp.linspace(bounds[0], bounds[1], points)
        values = jax.vmap(function)(grid)
        neighbours = jnp.clip(jnp.argmax(values) + jnp.array([-1, 1]), 0, points - 1)
        return grid[neighbours], jnp.max(values)

    return jnp.max(jax.lax.scan(refine, jnp.stack([low, high]), length=rounds)[1])
