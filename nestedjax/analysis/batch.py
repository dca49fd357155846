"""Running a pure function over many data sets: in chunks that fit the cache, on all cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from nestedjax.design.design import Design

# Numbers that one chunk may hold. A CPU is fastest within its cache; an accelerator wants all it can get.
_CPU_FLOATS = 2**18
_ACCELERATOR_FLOATS = 2**26


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chunk_size(design: Design, count: int) -> int:
    """Return how many of `count` data sets to fit at once: a power of two, so that few shapes compile."""
    budget = _CPU_FLOATS if jax.default_backend() == "cpu" else _ACCELERATOR_FLOATS
    most = int(budget // (design.n + design.cost))
    return 1 << min(max(most, 1).bit_length() - 1, max(count - 1, 7).bit_length())


def map_chunks(batched: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """Apply a jitted, vmapped function to the leading axis of `rows`, and join the results on the host."""
    count, x64, on_cpu = len(rows), jax.config.read("jax_enable_x64"), jax.default_backend() == "cpu"
    rows = np.asarray(rows) if on_cpu else rows

    def run(start: int) -> Any:
        chunk = rows[start : start + size]
        if len(chunk) < size:
            chunk = chunk[np.arange(size) % len(chunk)]
        with jax.enable_x64(x64):  # The setting belongs to a thread.
            return jax.tree.map(np.asarray, batched(chunk))

    results, starts = [run(0)], range(size, count, size)  # The first call compiles, so it goes alone.
    if on_cpu and usable_cores() > 1:
        with ThreadPoolExecutor(usable_cores()) as pool:
            results.extend(pool.map(run, starts))
    else:
        results.extend(map(run, starts))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
