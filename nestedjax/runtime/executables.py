"""Machine code: the compiler's settings for each tier, and the way to bytes and back."""

import pickle
import re
import threading
from functools import cache
from typing import Any, Literal

import jax
import numpy as np
from jax.stages import Compiled as Executable
from jax.stages import Lowered

from nestedjax.runtime import internals

Tier = Literal["plain", "quick", "lean", "tuned", "fused"]

# The barriers of `structures.base.stored` are kept. That makes a batch twice as fast, at any tier.
_ALWAYS = {"xla_disable_hlo_passes": "cse_barrier_expander", "xla_cpu_parallel_codegen_split_count": 1}
_LEAN = _ALWAYS | {"xla_cpu_use_fusion_emitters": False}
_LEVEL_0 = {"xla_backend_optimization_level": 0}
_OPTIONS: dict[Tier, dict[str, Any]] = {
    # XLA's defaults take ten times longer to compile a single fit, to save milliseconds of running.
    "quick": _LEAN | _LEVEL_0,
    # A single call gains nothing from barriers, and its loops may be too small to hold them.
    "plain": {name: _LEAN[name] for name in _LEAN if "passes" not in name} | _LEVEL_0,
    "lean": _LEAN,
    "tuned": _ALWAYS | {"xla_cpu_prefer_vector_width": 512},
    # Left alone, XLA hands each sum of products to a library, which first writes out the broadcasts. Where
    # a batch is mostly algebra on stacks of tiny matrices, that doubles its time.
    "fused": _ALWAYS | {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"},
}
# A callback is an address in this process.
_CALLBACK = re.compile(rb"python_\w{0,12}callback")


class _Hits(threading.local):
    """Counts the programs that a thread takes from JAX's own persistent cache, which a user may have on."""

    count = 0

    def note(self, event: str, **_: Any) -> None:
        self.count += event == "/jax/compilation_cache/cache_hits"


_HITS = _Hits()
jax.monitoring.register_event_listener(_HITS.note)


def compile_at(lowered: Lowered, tier: Tier) -> tuple[Executable, bool]:
    """Compile at a tier. Also tell whether the program is new: a loaded one cannot be stored."""
    options = _supported(**_OPTIONS[tier])
    before = _HITS.count
    try:
        executable = lowered.compile(options or None)
    except jax.errors.JaxRuntimeError as error:
        if "opt-barrier" not in str(error):
            raise
        # XLA makes one kernel of a loop that is small enough, and a kernel cannot hold a barrier.
        executable = lowered.compile(options | {"xla_disable_hlo_passes": ""})
    return executable, _HITS.count == before


@cache
def _supported(**options: Any) -> dict[str, Any]:
    """Return those of these options that XLA's CPU compiler takes. They change between its releases."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(jax.lax.optimization_barrier).lower(np.float32(0)).compile(options)
    except jax.errors.JaxRuntimeError:
        if len(options) == 1:
            return {}
        return {name: value for name, value in options.items() if _supported(**{name: value})}
    return options


def can_store() -> bool:
    """Tell whether this JAX has the means to store a program."""
    return None not in (internals.serialize, internals.deserialize)


def to_bytes(executable: Executable) -> bytes | None:
    """Return a program as bytes, or None if another process could not run it."""
    try:
        assert internals.serialize is not None
        code, inputs, outputs = internals.serialize(executable)
        if _CALLBACK.search(code) or (b"lapack_" in code and internals.initialize_lapack is None):
            return None
        devices = executable.runtime_executable().local_devices()  # type: ignore[union-attr]
        return pickle.dumps((code, inputs, outputs, devices[0].platform, [device.id for device in devices]))
    except Exception:  # The interface is experimental, and names no errors.
        return None


def from_bytes(content: bytes) -> Executable | None:
    """Load a program from bytes that are known to be our own. Give None if JAX will not have them."""
    try:
        assert internals.deserialize is not None
        code, inputs, outputs, platform, numbers = pickle.loads(content)
        if b"lapack_" in code:  # JAX finds those routines as it lowers a program, which is skipped here.
            assert internals.initialize_lapack is not None
            internals.initialize_lapack()
        known = {device.id: device for device in jax.local_devices(backend=platform)}
        devices = [known[number] for number in numbers]
        return internals.deserialize(code, inputs, outputs, devices[0].client, devices)
    except Exception:
        return None
