"""Running a program over many data sets: in chunks that fit the processor's cache, on all cores."""

import math
import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice, pairwise
from typing import Any

import jax
import numpy as np

from nestedjax.runtime.padding import ALIGNMENT, aligned_empty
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
    return map_ranges(lambda start, _: run(start), [*range(0, count, size), count])


def map_ranges(run: Callable[[int, int], Any], edges: Sequence[int]) -> Any:
    """Call `run` with the ends of each range, on all cores, and join its results, less any rows too many."""
    x64, device = jax.config.read("jax_enable_x64"), jax.config.values["jax_default_device"]

    def fill(ends: tuple[int, int]) -> int:
        with jax.enable_x64(x64), jax.default_device(device):  # These settings belong to a thread.
            parts = jax.tree.leaves(run(*ends)) if ends[0] else first
        for whole, part in zip(joined, parts, strict=True):
            whole[slice(*ends)] = np.asarray(part)[: ends[1] - ends[0]]
        return ends[1]

    workers = usable_cores() if jax.default_backend() == "cpu" and len(edges) > 2 else 1
    with waiting("Computing") as say:
        first, tree = jax.tree.flatten(run(*edges[:2]))  # It compiles, so goes alone.
        joined = _empty_like(first, edges[-1])
        for stop in in_order(fill, pairwise(edges), workers, alone=0):
            say(f"Computing: {stop / edges[-1]:.0%} done")
    return jax.tree.unflatten(tree, joined)


def _empty_like(parts: list[Any], count: int) -> list[np.ndarray]:
    """Return arrays of `count` rows. In one large block they get large pages, which are quicker to map."""
    lengths = [count * math.prod(part.shape[1:]) * part.dtype.itemsize for part in parts]
    starts = np.cumsum([0, *(-(-length // ALIGNMENT) * ALIGNMENT for length in lengths)])
    block = aligned_empty((starts[-1],), np.uint8)
    return [
        block[start : start + length].view(part.dtype).reshape(count, *part.shape[1:])
        for part, start, length in zip(parts, starts, lengths, strict=False)
    ]


def in_order(
    work: Callable[[Any], Any], items: Iterable[Any], workers: int, alone: int = 1
) -> Generator[Any, None, None]:
    """Map in threads, with only a few results alive at a time. The first calls go `alone`, to compile."""
    items = iter(items)
    yield from map(work, islice(items, alone if workers > 1 else None))
    pool = ThreadPoolExecutor(workers)
    try:
        pending = deque(pool.submit(work, item) for item in islice(items, 2 * workers))
        while pending:
            result = pending.popleft().result()
            pending.extend(pool.submit(work, item) for item in islice(items, 1))
            yield result
    finally:
        pool.shutdown(cancel_futures=True)
