"""Derivatives of an estimate that solves equations, whatever search found it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nestedjax.likelihood.criteria import profiled_deviance, solution_at
from nestedjax.likelihood.problem import Sample, Solution

Equations = Callable[[Array, Sample], Array]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solved(equations: Equations, point: Array, free: Array, sample: Sample) -> Array:
    """Return `point`, whose `free` entries solve the equations, as a function of the sample."""
    return point


@solved.defjvp
def _solved_jvp(equations: Equations, primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, free, sample = primals
    point = solved(equations, *primals)
    identity = jnp.eye(point.size, dtype=point.dtype)
    jacobian = jnp.where(free[:, None] & free[None], jax.jacfwd(equations)(point, sample), identity)
    _, push = jax.jvp(lambda data: equations(point, data), (sample,), (tangents[2],))
    return point, -jnp.linalg.solve(jacobian, jnp.where(free, push, 0))


def local_maximum(sample: Sample, ratios: Array, free: Array, reml: bool, converged: Array) -> Solution:
    """Complete ratios at which the likelihood is stationary in the `free` ones."""

    def score(at: Array, data: Sample) -> Array:
        return jax.jacfwd(profiled_deviance, argnums=1)(data, at, reml)

    return solution_at(sample, solved(score, ratios, free, sample), reml, converged)
