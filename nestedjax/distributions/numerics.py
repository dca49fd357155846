"""Numerical parts that the distributions share."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

_MAX_STEPS = 50


def as_floats(*values: ArrayLike) -> list[Array]:
    """Broadcast the values to one shape, in JAX's current float type."""
    return jnp.broadcast_arrays(*(jnp.asarray(value, dtype=float) for value in values))


def epsilon() -> float:
    """The rounding unit of JAX's current float type."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def finite_df(df: Array) -> Array:
    """Replace infinite degrees of freedom by a number that acts the same, and invalid ones by NaN."""
    huge = epsilon() ** -2
    return jnp.where(df > huge, huge, jnp.where(df > 0, df, jnp.nan))


def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Horner's rule, constant first. Unlike `jnp.polyval` it holds no loop, so it fuses."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def iterate(step: Callable[[Array], Array], start: Array, tolerance: ArrayLike) -> Array:
    """Add `step(x)` to each element until its step is within `tolerance`; NaN if it never is.

    A finished element stays put, so that its result does not depend on its neighbours.
    """

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, x, moving = state
        change = jnp.where(moving, step(x), 0)
        return count + 1, x + change, jnp.abs(change) > tolerance + 16 * epsilon() * jnp.abs(x)

    _, x, moving = jax.lax.while_loop(
        lambda state: state[2].any() & (state[0] < _MAX_STEPS),
        advance,
        (jnp.array(0), start, jnp.ones(start.shape, dtype=bool)),
    )
    return jnp.where(moving, jnp.nan, x)
