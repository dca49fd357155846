"""A guard against a deadlock of jaxlib 0.10, the last release for Python 3.11.

There, a LAPACK call on a batch of matrices shares them out to XLA's thread pool, and waits. It runs on that
pool itself, so a few such calls at once can hold every thread for ever. A small batch is not shared out.
"""

import math
from functools import partial
from typing import Any

import jax
import jaxlib
from jax.interpreters import mlir
from jax.lax import linalg

# jaxlib shares out a batch from this many operations on. No routine counts more than the second times n³.
_SHARED_OUT, _DEAREST = 200_000, 12


def keep_batches_on_one_thread() -> None:
    """Have the CPU run a large batch of the routines that we use as a loop over small ones."""
    if not jaxlib.__version__.startswith("0.10."):
        return
    from jax._src.interpreters.mlir import _platform_specific_lowerings as rules
    from jax._src.lax.linalg import geqrf_p

    factorisations = (linalg.cholesky_p, linalg.lu_p, linalg.eigh_p, linalg.svd_p, geqrf_p)
    for primitive in (*factorisations, linalg.triangular_solve_p, linalg.householder_product_p):
        mlir.register_lowering(primitive, partial(_lower, primitive, rules["cpu"][primitive].rule), "cpu")


def _lower(primitive: Any, whole: Any, context: Any, *operands: Any, **parameters: Any) -> Any:
    shapes = [operand.shape for operand in context.avals_in]
    if not all(isinstance(length, int) for shape in shapes for length in shape):
        return whole(context, *operands, **parameters)
    batch = shapes[0][:-2]
    cost = _DEAREST * max(shapes[0][-2:]) * max(math.prod(shape[len(batch) :]) for shape in shapes)
    most = max((_SHARED_OUT - 1) // max(cost, 1), 1)
    if math.prod(batch) <= most:
        return whole(context, *operands, **parameters)

    def looped(*arrays: Any) -> Any:
        flat = [array.reshape(-1, *array.shape[len(batch) :]) for array in arrays]
        results = jax.lax.map(lambda own: primitive.bind(*own, **parameters), flat, batch_size=most)
        return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[1:]), results)

    return mlir.lower_fun(looped, multiple_results=primitive.multiple_results)(context, *operands)
