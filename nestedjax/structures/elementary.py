"""Two elementary operations whose derivatives JAX would compute with needless work.

Each rule is written in the operation's own terms, so that it holds to any order.
"""

from typing import Any

import jax
from jax import Array


@jax.custom_jvp
def inverse(value: Array) -> Array:
    """Return 1/value. Its derivatives take no further division."""
    return 1 / value


@inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -(result * result) * tangents[0]


@jax.custom_jvp
def weighted_square(weights: Array, x: Array) -> Array:
    """Return Σ w x xᵀ over the columns of x. By symmetry, its derivative takes one matrix product."""
    return (x * weights[None]) @ x.T


def _weighted_square_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (weights, x), (of_weights, of_x) = primals, tangents
    parts = [(x, of_weights / 2)] if isinstance(of_weights, Array) else []
    parts += [(of_x, weights)] if isinstance(of_x, Array) else []
    half = sum(values * factor[None] for values, factor in parts) @ x.T
    return weighted_square(weights, x), half + half.T


weighted_square.defjvp(_weighted_square_jvp, symbolic_zeros=True)
