"""Compiler settings: for the shortest wait where a program runs once, for speed where it runs a batch.

XLA's defaults take ten times longer to compile a single fit than the settings here, to save
milliseconds of running.
"""

import gc
import time
from collections.abc import Callable
from functools import cache, partial, update_wrapper
from pathlib import Path
from typing import Any

import jax
import numpy as np

_LEAN = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
# Keeping the barriers of `structures.base.stored` makes refits with random slopes twice as fast.
_BATCH = {
    "xla_disable_hlo_passes": "cse_barrier_expander",
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_parallel_codegen_split_count": 1,
}
_TIERS = {"quick": _LEAN | {"xla_backend_optimization_level": 0}, "lean": _LEAN, "tuned": _BATCH}
# From this many arithmetic operations, in one evaluation of all its likelihoods, a job repays tuned code.
_LONG_JOB = 3e7
_OPERATIONS = 75  # For each number in the arguments of a single call.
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


def repays_tuning(work: float) -> bool:
    """Tell whether a job of this many arithmetic operations is over sooner with optimised machine code."""
    return work > _LONG_JOB


class Compiled:
    """Like `jax.jit`, but quick to compile unless the work repays optimised machine code."""

    def __init__(self, function: Callable[..., Any], batched: bool = False, **jit_options: Any) -> None:
        update_wrapper(self, function)
        jit = partial(jax.jit, function, **jit_options)
        self._nested, self._batched = jit(), batched  # Only the outermost jit may have compiler options.
        self._outermost = cache(lambda tier: jit(compiler_options=supported(**_TIERS[tier])))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._batched:
            return self._run("tuned", *args, **kwargs)
        numbers = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves((args, kwargs)))
        return self._run("lean" if repays_tuning(_OPERATIONS * numbers) else "quick", *args, **kwargs)

    def for_work(self, work: float) -> Callable[..., Any]:
        """Return the function as compiled for a job whose calls take this many operations in all."""
        return partial(self._run, "tuned" if repays_tuning(work) else "quick")

    def _run(self, tier: str, /, *args: Any, **kwargs: Any) -> Any:
        leaves = jax.tree.leaves((args, kwargs))
        if _holds_tracer(leaves) if self._batched else is_traced(leaves):  # The second would slow a batch.
            return self._nested(*args, **kwargs)
        start = time.perf_counter()
        result = self._outermost(tier)(*args, **kwargs)
        if time.perf_counter() - start > _MAY_HAVE_COMPILED:
            _MAPPINGS.make_room()
        return result


quick_jit = Compiled
batch_jit = partial(Compiled, batched=True)  # For a function that maps an estimator over many data sets.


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
