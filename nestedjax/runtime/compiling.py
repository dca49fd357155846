"""Compiler settings: for the shortest wait where a program runs once, for speed where it runs a batch.

XLA's defaults take ten times longer to compile a single fit than the settings here, to save
milliseconds of running.
"""

import gc
import time
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any

import jax
import numpy as np

_LEAN = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
# Keeping the barriers of `structures.base.stored` makes refits with random slopes twice as fast.
_BATCH = {
    "xla_disable_hlo_passes": "cse_barrier_expander",
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# Arguments with more numbers than this repay optimised machine code.
_LARGE = 400_000
_MAY_HAVE_COMPILED = 0.1  # Seconds.


@cache
def supported(**options: Any) -> dict[str, Any]:
    """Return those of these options that XLA's CPU compiler takes. They change between its releases."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(jax.lax.optimization_barrier).lower(np.float32(0)).compile(options)
    except jax.errors.JaxRuntimeError:
        if len(options) == 1:
            return {}
        return {name: value for name, value in options.items() if supported(**{name: value})}
    return options


def is_traced(arguments: Any) -> bool:
    """Tell whether a JAX transformation is at work, on these arguments or round the caller."""
    return _holds_tracer(jax.tree.leaves(arguments)) or _holds_tracer([jax.device_put(np.int32(0))])


def _holds_tracer(leaves: list[Any]) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def quick_jit(
    function: Callable[..., Any], optimise_large: bool = True, **jit_options: Any
) -> Callable[..., Any]:
    """Like `jax.jit`, but quick to compile. Machine code is optimised for large arguments at most."""
    plain = _LEAN | _UNOPTIMISED
    return _jit(function, plain, _LEAN if optimise_large else plain, is_traced, jit_options)


def batch_jit(function: Callable[..., Any], **jit_options: Any) -> Callable[..., Any]:
    """Like `jax.jit`, but tuned for a function that maps an estimator over many data sets."""
    return _jit(function, _BATCH, _BATCH, _holds_tracer, jit_options)  # `is_traced` would slow each call.


def _jit(
    function: Callable[..., Any], small: dict, large: dict, traced: Callable[[Any], bool], jit_options: dict
) -> Callable[..., Any]:
    nested = jax.jit(function, **jit_options)  # Only the outermost jit may have compiler options.

    @cache
    def outermost(is_large: bool) -> Callable[..., Any]:
        return jax.jit(function, compiler_options=supported(**(large if is_large else small)), **jit_options)

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        leaves = jax.tree.leaves((args, kwargs))
        if traced(leaves):
            return nested(*args, **kwargs)
        is_large = small is not large and sum(getattr(leaf, "size", 1) for leaf in leaves) > _LARGE
        start = time.perf_counter()
        result = outermost(is_large)(*args, **kwargs)
        if time.perf_counter() - start > _MAY_HAVE_COMPILED:
            _MAPPINGS.make_room()
        return result

    return call


class _Mappings:
    """Linux allows a process some 65,000 memory mappings, and a compiled program can take thousands.

    JAX keeps every program, so fitting many kinds of model would end in a crash of the compiler.
    """

    def __init__(self) -> None:
        self._unavoidable = 0

    def make_room(self) -> None:
        """Have JAX forget its programs once they take half of the room that there is for them."""
        try:
            crowded = self._used() > (self._unavoidable + self._limit()) / 2
        except OSError:  # Not Linux.
            return
        if crowded:
            jax.clear_caches()
            gc.collect()
            self._unavoidable = self._used()

    def _used(self) -> int:
        return Path("/proc/self/maps").read_bytes().count(b"\n")

    def _limit(self) -> int:
        return int(Path("/proc/sys/vm/max_map_count").read_text())


_MAPPINGS = _Mappings()
