"""Inverses and determinants of stacks of matrices, whose derivatives of any order are products alone.

A stack has the shape (k, k, count): its long axis comes last.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, lu_factor, lu_solve

from nestedjax.runtime.precision import in_full_precision
from nestedjax.structures.base import stored

# Up to this order, arithmetic on whole stacks beats a matrix routine for each matrix.
_TINY = 8


def multiply(left: Array, right: Array) -> Array:
    """Multiply the matrices of a stack by those of another, of shape (k, columns, count)."""
    if len(right) > _TINY:
        return jnp.einsum("abn,bcn->acn", left, right)
    if len(right) > 2:
        return jnp.sum(left[:, :, None] * right[None], axis=1)
    return jnp.asarray(sum(left[:, b, None] * right[None, b] for b in range(len(right))))


def identity(stack: Array) -> Array:
    """Return an identity matrix that broadcasts over a stack."""
    return jnp.eye(len(stack), dtype=stack.dtype)[:, :, None]


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def invert(stack: Array, definite: bool) -> tuple[Array, Array]:
    """Return the inverses and the log-determinants. Each matrix is positive definite, or similar to one."""
    size = len(stack)
    if size == 1:
        return 1 / stack, jnp.log(stack[0, 0])
    if size == 2:
        (a, b), (c, d) = stack
        return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)[None, None], jnp.log(a * d - b * c)
    if definite and size <= _TINY:
        return _sweep(stack)
    matrices = jnp.moveaxis(stack, -1, 0)
    ones = jnp.broadcast_to(jnp.eye(size, dtype=stack.dtype), matrices.shape)
    if definite:
        root = jnp.linalg.cholesky(matrices)
        inverse, pivots = cho_solve((root, True), ones), jnp.diagonal(root, axis1=1, axis2=2) ** 2
    else:
        factors = lu_factor(matrices)
        inverse, pivots = lu_solve(factors, ones), jnp.abs(jnp.diagonal(factors[0], axis1=1, axis2=2))
    return jnp.moveaxis(inverse, 0, -1), jnp.sum(jnp.log(pivots), axis=1)


@invert.defjvp
@in_full_precision
def _invert_jvp(definite: bool, primals: Any, tangents: Any) -> tuple[Any, Any]:
    inverse, log_det = invert(primals[0], definite)
    moved = -multiply(multiply(inverse, tangents[0]), inverse)
    return (inverse, log_det), (moved, jnp.sum(inverse.swapaxes(0, 1) * tangents[0], axis=(0, 1)))


def _sweep(stack: Array) -> tuple[Array, Array]:
    """Sweep on every pivot in turn (Goodnight 1979), which leaves minus the inverse."""
    log_det = jnp.zeros_like(stack[0, 0])
    for k in range(len(stack)):
        pivot, own = stack[k, k], (jnp.arange(len(stack)) == k)[:, None]
        row = jnp.where(own, -1, stack[k])
        stack = jnp.where(own[None] | own[:, None], 0, stack) - row[None] * (row / pivot[None])[:, None]
        stack, log_det = stored(stack), log_det + jnp.log(pivot)
    return -stack, log_det


def solve(matrix: Array, inverse: Array, right: Array) -> Array:
    """Solve one system by its inverse. Its derivatives multiply no two square matrices."""
    fixed, inverse = jax.lax.stop_gradient((matrix, inverse))

    def refined(own: Array, back: Array, columns: Array) -> Array:
        # A product with an inverse is not backward stable, but one step of refinement makes it so.
        rough = back @ columns
        return rough + back @ (columns - own @ rough)

    return jax.lax.custom_linear_solve(
        lambda columns: matrix @ columns,
        right,
        lambda _, columns: refined(fixed, inverse, columns),
        lambda _, columns: refined(fixed.T, inverse.T, columns),
    )
