"""Value, gradient and Hessian of a function of a few scalars, in one forward pass."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from nestedjax.structures.base import stored

Objective = Callable[[Sequence[Array]], Array]
_In = TypeVar("_In")
_Out = TypeVar("_Out")


class Expansion(NamedTuple):
    """A function to second order at a point."""

    value: Array
    gradient: Array
    hessian: Array

    def at(self, step: Array) -> Array:
        """Return the quadratic's value, a step away from the point."""
        return self.value + step @ (self.gradient + self.hessian @ step / 2)


def traced_once(function: Callable[[_In], _Out], example: _In) -> Callable[[_In], _Out]:
    """Trace a function now, and return one that replays its primitives, which is quicker to transform."""
    from jax.extend.core import jaxpr_as_fun  # Slow to import, and a stored program needs no tracing.

    program, shape = jax.make_jaxpr(function, return_shape=True)(example)
    tree = jax.tree.structure(shape)
    return lambda argument: jax.tree.unflatten(tree, jaxpr_as_fun(program)(*jax.tree.leaves(argument)))


def expand(function: Objective, point: Array, unroll: bool = False) -> Expansion:
    """Differentiate twice, in forward mode.

    With `unroll`, up to two variables get a pass for each pair. That compiles more slowly, but
    leaves out the terms that are zero and keeps tiny axes out of a batch.
    """
    size, function = point.shape[0], traced_once(function, list(point))
    if size == 1 or (size == 2 and unroll):
        return _expand_by_pairs(function, list(point))
    return Expansion(*differentiate_twice(lambda at: function(list(at)), point))


def differentiate_twice(function: Callable[[Array], Any], point: Array) -> tuple[Any, Any, Any]:
    """Return a pytree-valued function with its first and second derivatives, whose axes come first."""
    directions = jnp.eye(point.size, dtype=point.dtype)
    inner = jax.vmap(partial(twice_along, function, point), in_axes=(0, None), out_axes=(None, 0, 0))
    return jax.vmap(inner, in_axes=(None, 0), out_axes=(None, None, 0))(directions, directions)


def twice_along(function: Callable[[Array], Any], point: Array, first: Array, second: Array) -> Any:
    """Return a function's value, its slope along `first`, and the slope of that along `second`."""
    return _twice(lambda at: jax.jvp(function, (at,), (first,)), point, second)


def _twice(once: Callable, point: Array, direction: Array) -> tuple[Array, Array, Array]:
    (value, slope), (_, curvature) = jax.jvp(once, (point,), (direction,))
    return value, slope, curvature


def _expand_by_pairs(function: Objective, point: list[Array]) -> Expansion:
    one = jnp.ones_like(point[0])

    def pair(i: int, j: int) -> tuple[Array, Array, Array]:
        def once(value_j: Array) -> tuple[Array, Array]:
            at = [*point[:j], value_j, *point[j + 1 :]]
            return jax.jvp(lambda value_i: function([*at[:i], value_i, *at[i + 1 :]]), (at[i],), (one,))

        return _twice(once, point[j], one)

    indices = range(len(point))
    passes = {(i, j): pair(i, j) for i in indices for j in indices if j <= i}
    passes = stored(passes) if len(point) > 1 else passes  # Else all would fuse into the slow stacking.
    hessian = jnp.array([[passes[max(i, j), min(i, j)][2] for j in indices] for i in indices])
    return Expansion(passes[0, 0][0], jnp.stack([passes[i, i][1] for i in indices]), hessian)
