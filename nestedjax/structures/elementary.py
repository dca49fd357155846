"""Two elementary operations whose derivatives JAX would compute with needless work.

Each rule is written in the operation's own terms, so that it holds to any order.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero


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
