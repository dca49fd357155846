"""A guard against a deadlock of jaxlib 0.10, the last release for Python 3.11.

There, a LAPACK call on a batch of matrices shares them out to XLA's thread pool, and waits. It runs on that
pool itself, so a few such calls at once can hold every thread for ever. A small batch is not shared out.

Our functions therefore run inside a call primitive of our own. It stays round them under the user's `vmap`
and `grad`, and only within it are large batches lowered as loops. JAX's private parts serve for that, which
is safe because the versions concerned are final.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jaxlib
from jax.interpreters import mlir
from jax.lax import linalg

# jaxlib shares out a batch from this many operations on. No routine counts more than the second times n³.
_SHARED_OUT, _DEAREST = 200_000, 12


def guarded(function: Callable[..., Any], *arrays: Any) -> Any:
    """Trace a function of arrays, so that a CPU runs its large batches of matrix routines as loops."""
    if not jaxlib.__version__.startswith("0.10."):
        return function(*arrays)
    from jax._src import api_util, linear_util

    structures: list[Any] = []

    def flat(*own: Any) -> list[Any]:
        results, structure = jax.tree.flatten(function(*own))
        structures.append(structure)
        return results

    wrapped = linear_util.wrap_init(flat, debug_info=api_util.debug_info("nestedjax", flat, arrays, {}))
    results = _guard().bind(*arrays, subfuns=(wrapped,))
    return structures[0].unflatten(results)


@cache
def _guard() -> Any:
    """Return a primitive that is JAX's plain call in all but its lowering."""
    from jax._src import core
    from jax._src.interpreters import ad, partial_eval
    from jax._src.interpreters.mlir import _platform_specific_lowerings, core_call_lowering
    from jax._src.lax.linalg import geqrf_p

    factorisations = (linalg.cholesky_p, linalg.lu_p, linalg.eigh_p, linalg.svd_p, geqrf_p)
    rules = tuple(
        (primitive, partial(_lower, primitive, _platform_specific_lowerings["cpu"][primitive].rule))
        for primitive in (*factorisations, linalg.triangular_solve_p, linalg.householder_product_p)
    )

    def lower(context: Any, *operands: Any, call_jaxpr: Any, **_: Any) -> Any:
        module = context.module_context
        if tuple(module.platforms) == ("cpu",) and not module.lowering_parameters.override_lowering_rules:
            ours = dataclasses.replace(module.lowering_parameters, override_lowering_rules=rules)
            # With caches of its own, it shares no lowered routine with the user's part of the program.
            module = module.replace(
                lowering_parameters=ours, lowering_cache={}, cached_primitive_lowerings={}
            )
        return core_call_lowering(
            context.replace(module_context=module), *operands, name="guard", call_jaxpr=call_jaxpr
        )

    guard = core.CallPrimitive("nestedjax")
    guard.def_impl(core.call_impl)
    mlir.register_lowering(guard, lower)
    ad.fancy_transposes[guard] = partial(ad.call_transpose_fancy, guard)
    table: Any
    for table in (partial_eval.dce_rules, partial_eval.partial_eval_jaxpr_custom_rules):
        table[guard] = table[core.call_p]
    return guard


def _lower(primitive: Any, whole: Any, context: Any, *operands: Any, **parameters: Any) -> Any:
    shapes = [operand.shape for operand in context.avals_in]
    is_sharded = any(axis for operand in context.avals_in for axis in operand.sharding.spec)
    if is_sharded or not all(isinstance(length, int) for shape in shapes for length in shape):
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
