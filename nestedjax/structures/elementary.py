"""Elementary operations whose derivatives JAX would compute with needless work.

Each rule is written in the operation's own terms, so that it holds to any order.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from nestedjax.runtime.precision import in_full_precision

_State = TypeVar("_State")


@jax.custom_jvp
def inverse(value: Array) -> Array:
    """Return 1/value. Its derivatives take no further division."""
    return 1 / value


@inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -(result * result) * tangents[0]


@jax.custom_jvp
def weighted_products(weights: Array, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Return Σ w x xᵀ, Σ w x y and Σ w y². By symmetry, one matrix product gives the derivative of all."""
    weighted = x * weights[None]
    return weighted @ x.T, weighted @ y, (y * y) @ weights


@in_full_precision
def _weighted_products_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    weights, x, y = primals
    products = weighted_products(*primals)
    moves = [not isinstance(tangent, SymbolicZero) for tangent in tangents]
    of_weights, of_x, of_y = (
        tangent if own else jnp.zeros_like(primal)
        for own, tangent, primal in zip(moves, tangents, primals, strict=True)
    )
    if not moves[0] and not moves[1]:
        return products, (jnp.zeros_like(products[0]), (x * weights[None]) @ of_y, 2 * (y * weights) @ of_y)
    data = jnp.vstack([x, y[None]])
    parts = [data * (of_weights / 2)[None]] if moves[0] else []
    if moves[1] or moves[2]:
        parts.append(jnp.vstack([of_x, of_y[None]]) * weights[None])
    half = sum(parts[1:], parts[0]) @ data.T
    whole = half + half.T
    return products, (whole[:-1, :-1], whole[:-1, -1], whole[-1, -1])


weighted_products.defjvp(_weighted_products_jvp, symbolic_zeros=True)


@jax.custom_jvp
def sweep(xx: Array, xy: Array, yy: Array) -> tuple[Array, tuple[Array, Array, Array]]:
    """Return log det xx; and xx⁻¹, xx⁻¹xy and yy − xyᵀxx⁻¹xy, by the sweep operator (Goodnight 1979).

    Its program has one size for any number of columns, and calls no matrix routine for each of a batch.
    """

    def step(k: Array, state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        log_det, xx, xy, yy = state
        row, entry = (jax.lax.dynamic_index_in_dim(part, k, keepdims=False) for part in (xx, xy))
        pivot, own = jax.lax.dynamic_index_in_dim(row, k, keepdims=False), np.arange(len(xy)) == k
        row = jnp.where(own, -1, row)
        scaled = row / pivot
        xx = jnp.where(own[:, None] | own[None], 0, xx) - scaled[:, None] * row[None]
        return (
            log_det + jnp.log(pivot),
            xx,
            jnp.where(own, 0, xy) - scaled * entry,
            yy - entry * entry / pivot,
        )

    log_det, xx, xy, yy = repeat(len(xy), step, (jnp.zeros((), xx.dtype), xx, xy, yy))
    return log_det, (-xx, xy, yy)


@sweep.defjvp
def _sweep_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (of_xx, of_xy, of_yy), swept = tangents, sweep(*primals)
    inverted, coef, _ = swept[1]
    shift = of_xy - times(of_xx, coef)
    turn = times(inverted[:, None], times(inverted[:, None], of_xx[None])[None])
    rss = of_yy - times(of_xy + shift, coef)
    return swept, (jnp.sum(inverted * of_xx), (-turn, times(inverted, shift), rss))


def times(left: Array, right: Array) -> Array:
    """Contract the last axes. Over a batch, this fuses, where `@` would multiply tiny matrices one by one."""
    return jnp.sum(left * jax.lax.broadcast_to_rank(right, left.ndim), axis=-1)


def repeat(count: int, step: Callable[[Any, _State], _State], state: _State) -> _State:
    """Take `count` steps in a `while_loop`, which `runtime.lanes` can enter. `fori_loop` would scan."""
    return jax.lax.while_loop(
        lambda own: own[0] < count, lambda own: (own[0] + 1, step(*own)), (np.uint32(0), state)
    )[1]
