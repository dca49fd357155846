"""Where a smooth function has its minimum, between the points of an even grid.

A start this close saves half of Newton's steps, each of which costs more than the whole grid.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.likelihood.derivatives import expand
from nestedjax.likelihood.newton import free_coordinates, newton_direction

WINDOW = 5
_NODES = np.arange(WINDOW) - WINDOW // 2
_TO_POWERS = np.linalg.inv(np.vander(_NODES))


def polish(table: Array, position: list[Array]) -> list[Array]:
    """Move a grid point's indices, by at most one, to the minimum of a polynomial through its neighbours."""
    centre = [
        jnp.clip(place, WINDOW // 2, count - 1 - WINDOW // 2)
        for place, count in zip(position, table.shape, strict=True)
    ]
    corner = [place.astype(jnp.int32) - WINDOW // 2 for place in centre]
    window = jax.lax.dynamic_slice(table, corner, (WINDOW,) * table.ndim, allow_negative_indices=False)
    tiny = jnp.finfo(table.dtype).tiny
    to_powers = _TO_POWERS if table.ndim == 1 else np.kron(_TO_POWERS, _TO_POWERS)
    powers = (to_powers.astype(table.dtype) @ window.ravel() / (jnp.abs(window.ravel()[0]) + tiny)).reshape(
        window.shape
    )

    def polynomial(point: Sequence[Array]) -> Array:
        value = powers
        for place, middle in zip(point, centre, strict=True):
            total = value[0]
            for coefficient in value[1:]:
                total = total * (place - middle) + coefficient
            value = total
        return value

    start = point = jnp.stack(position)
    low, high = jnp.maximum(start - 1, 0), jnp.minimum(start + 1, np.array(table.shape, table.dtype) - 1)
    for _ in range(2):
        _, gradient, hessian = expand(polynomial, point, unroll=True)
        free = free_coordinates(point, gradient, jnp.ones(table.ndim, bool))
        direction, _ = newton_direction(gradient, hessian, free)
        point = jnp.clip(point + direction, low, high)
    return list(jnp.where(jnp.isfinite(point), point, start))
