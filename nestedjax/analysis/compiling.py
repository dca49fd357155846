"""Compiling for the shortest wait, where a program runs once or a few times.

XLA's defaults take ten times longer to compile a single fit than the settings here, to save
milliseconds of running. Batches do not come this way.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
import numpy as np

_LEAN = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
# Arguments with more numbers than this repay optimised machine code.
_LARGE = 400_000


@cache
def supported(**options: Any) -> dict[str, Any]:
    """Return these compiler options, or none if this XLA does not know them: they are not a stable API."""
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def is_traced(arguments: Any) -> bool:
    """Tell whether a JAX transformation is at work, on these arguments or round the caller."""
    leaves = [jax.device_put(np.int32(0)), *jax.tree.leaves(arguments)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def quick_jit(function: Callable[..., Any], **jit_options: Any) -> Callable[..., Any]:
    """Like `jax.jit`, but quick to compile. Inside another transformation, it is `jax.jit`."""
    nested = jax.jit(function, **jit_options)

    @cache
    def outermost(large: bool) -> Callable[..., Any]:
        options = supported(**_LEAN, **({} if large else _UNOPTIMISED))
        return jax.jit(function, compiler_options=options, **jit_options)

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if is_traced((args, kwargs)):
            return nested(*args, **kwargs)
        size = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves((args, kwargs)))
        return outermost(size > _LARGE)(*args, **kwargs)

    return call
