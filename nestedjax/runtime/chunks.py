"""Running a program over many data sets: in chunks that fit the processor's cache, on all cores."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any

import jax
import numpy as np

from nestedjax.runtime.waiting import waiting

# Numbers that one chunk may hold. A CPU is fastest within its cache; an accelerator wants all it can get.
CPU_FLOATS = 2**18
ACCELERATOR_FLOATS = 2**26


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def power_of_two_below(number: float) -> int:
    """Round down to a power of two, and to no less than 1."""
    return 1 << max(int(number).bit_length() - 1, 0)


def map_chunks(run: Callable[[int], Any], count: int, size: int) -> Any:
    """Call `run` with the first index of each chunk, and join the leading axes of its results on the host."""
    return jax.tree.map(lambda part: part[:count], map_joined(run, range(0, count, size)))


def map_joined(run: Callable[[Any], Any], items: Iterable[Any]) -> Any:
    """Call `run` with each item, on all cores, and join the leading axes of its results on the host."""
    x64, device = jax.config.read("jax_enable_x64"), jax.config.values["jax_default_device"]

    def fetch(item: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):  # These settings belong to a thread.
            return jax.tree.map(np.asarray, run(item))

    items, results = list(items), []
    with waiting("Computing") as say:
        for result in in_order(fetch, items, usable_cores() if jax.default_backend() == "cpu" else 1):
            results.append(result)
            say(f"Computing: {len(results) / len(items):.0%} done")
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def in_order(work: Callable[[Any], Any], items: Iterable[Any], workers: int) -> Generator[Any, None, None]:
    """Map in threads, with only a few results alive at a time."""
    items = iter(items)
    yield from map(work, islice(items, 1 if workers > 1 else None))  # The first call compiles, so goes alone.
    pool = ThreadPoolExecutor(workers)
    try:
        pending = deque(pool.submit(work, item) for item in islice(items, 2 * workers))
        while pending:
            result = pending.popleft().result()
            pending.extend(pool.submit(work, item) for item in islice(items, 1))
            yield result
    finally:
        pool.shutdown(cancel_futures=True)
