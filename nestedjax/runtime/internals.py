"""The unstable interfaces of JAX that we stand on, each with what serves if it is gone."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import Any

import jax
import numpy as np


def _find(module: str, name: str) -> Callable[..., Any] | None:
    try:
        return getattr(import_module(module), name, None)
    except ImportError:
        return None


serialize = _find("jax.experimental.serialize_executable", "serialize")
deserialize = _find("jax.experimental.serialize_executable", "deserialize_and_load")
initialize_lapack = _find("jax._src.lax.linalg", "initialize_lapack")
_trace_context = _find("jax._src.config", "trace_context")
_is_top_level = _find("jax._src.core", "trace_state_clean")
_frames_in_locations = _find("jax._src.config", "traceback_in_locations_limit")
_has_backends = _find("jax._src.xla_bridge", "backends_are_initialized")
_layout = _find("jax.experimental.layout", "Layout")
_constrain = _find("jax.experimental.layout", "with_layout_constraint")


def row_major(array: jax.Array) -> jax.Array:
    """Have the last axis run fastest in a CPU's memory. After a transposition, XLA keeps the old layout."""
    if _layout is None or _constrain is None or jax.default_backend() != "cpu":
        return array
    return _constrain(array, _layout(tuple(range(array.ndim))))


def tracing_context() -> Any:
    """Return the settings in this thread that change what a function traces to, in a form that hashes."""
    if _trace_context is None:
        return repr(jax.config.values), jax.sharding.get_abstract_mesh()
    return _trace_context()


def is_transforming() -> bool:
    """Tell whether a JAX transformation is at work round the caller."""
    if _is_top_level is None:
        return isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)
    return not _is_top_level()


def without_tracebacks() -> AbstractContextManager[Any]:
    """Keep the names of the user's files and functions out of what is lowered here."""
    return nullcontext() if _frames_in_locations is None else _frames_in_locations(0)


def has_started() -> bool:
    """Tell whether JAX is known to have started its devices, and with them its threads."""
    return _has_backends is not None and _has_backends()
