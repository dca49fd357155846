"""Derivatives of an estimate that solves equations, whatever search found it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nestedjax.runtime.precision import in_full_precision

Equations = Callable[[Array, Any], Array]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solved(equations: Equations, point: Array, free: Array, data: Any) -> Array:
    """Return `point`, whose `free` entries solve the equations, as a function of the data."""
    return point


@solved.defjvp
@in_full_precision
def _solved_jvp(equations: Equations, primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, free, data = primals
    point = solved(equations, *primals)
    identity = jnp.eye(point.size, dtype=point.dtype)
    jacobian = jnp.where(free[:, None] & free[None], jax.jacfwd(equations)(point, data), identity)
    _, push = jax.jvp(partial(equations, point), (data,), (tangents[2],))
    return point, jnp.where(free, -jnp.linalg.solve(jacobian, jnp.where(free, push, 0)), 0)
