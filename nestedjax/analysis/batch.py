"""Running a pure function over many data sets: in chunks that fit the cache, on all cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.analysis.compiling import batch_jit
from nestedjax.design.design import Design
from nestedjax.design.padding import ALIGNMENT, aligned_zeros
from nestedjax.estimators.base import Estimator
from nestedjax.likelihood.problem import Problem, Response, Solution

# Numbers that one chunk may hold. A CPU is fastest within its cache; an accelerator wants all it can get.
_CPU_FLOATS = 2**18
_ACCELERATOR_FLOATS = 2**26
# Raw responses go through their one pass in smaller pieces still.
_PIECE_FLOATS = 2**15


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chunk_size(design: Design, count: int) -> int:
    """Return how many of `count` data sets to fit at once: a power of two, so that few shapes compile."""
    budget = _CPU_FLOATS if jax.default_backend() == "cpu" else _ACCELERATOR_FLOATS
    most = budget / (design.compressed.flat_x.shape[1] + design.cost + design.n / 8 + 64)
    return min(_power_of_two_below(most), 1 << max(count - 1, 7).bit_length())


def _power_of_two_below(number: float) -> int:
    return 1 << max(int(number).bit_length() - 1, 0)


def map_chunks(run: Callable[[int], Any], count: int, size: int) -> Any:
    """Call `run` with the first index of each chunk, and join the leading axes of its results on the host."""
    x64 = jax.config.read("jax_enable_x64")

    def fetch(start: int) -> Any:
        with jax.enable_x64(x64):  # The setting belongs to a thread.
            return jax.tree.map(np.asarray, run(start))

    results, starts = [fetch(0)], range(size, count, size)  # The first call compiles, so it goes alone.
    if jax.default_backend() == "cpu" and usable_cores() > 1:
        with ThreadPoolExecutor(usable_cores()) as pool:
            results.extend(pool.map(fetch, starts))
    else:
        results.extend(map(fetch, starts))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def solve_many(design: Design, estimator: Estimator, ys: Any) -> Solution:
    """Apply an estimator to each row of a (data sets, n) array."""
    problem, estimator = jax.device_put((design.problem(), estimator))
    count, size, n = len(ys), chunk_size(design, len(ys)), design.n
    if jax.default_backend() != "cpu":
        rows = np.arange(size)
        return map_chunks(
            lambda at: _solve_window(problem, estimator, ys[(at + rows) % count].ravel(), 0, size, size),
            count,
            size,
        )
    flat = np.ascontiguousarray(ys, problem.x.dtype).ravel()
    slack, piece = ALIGNMENT // flat.itemsize, min(size, _power_of_two_below(max(_PIECE_FLOATS / n, 8)))
    length = size * n + slack

    def run(start: int) -> Solution:
        skip = (flat.ctypes.data // flat.itemsize + start * n) % slack
        begin = start * n - skip
        if begin >= 0 and begin + length <= flat.size:
            return _solve_window(problem, estimator, flat[begin : begin + length], skip, size, piece)
        # At the two ends, copy. Repeating the last rows fills a chunk with data sets that converge alike.
        rows = flat[start * n : (start + size) * n]
        window, skip = aligned_zeros((length,), flat.dtype), 0
        window[: size * n] = rows if rows.size == size * n else np.resize(rows, size * n)
        return _solve_window(problem, estimator, window, skip, size, piece)

    return map_chunks(run, count, size)


@partial(batch_jit, static_argnames=("size", "piece"))
def _solve_window(
    problem: Problem, estimator: Estimator, window: Array, skip: Array, size: int, piece: int
) -> Solution:
    """Solve the `size` responses that lie in a flat array after its first `skip` numbers."""
    n = problem.compression.within_basis.shape[1]

    def reduce(first: Array) -> Response:
        rows = jax.lax.dynamic_slice(window, (skip + first * n,), (piece * n,), allow_negative_indices=False)
        return problem.reduce_many(rows.reshape(piece, n).astype(float))

    pieces = jax.lax.map(reduce, jnp.arange(0, size, piece))
    responses = jax.tree.map(lambda part: part.reshape(size, *part.shape[2:]), pieces)
    return jax.vmap(lambda response: estimator(problem, response))(responses)
