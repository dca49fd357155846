"""Applying an estimator to many data sets on one design."""

from functools import partial
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.design.design import Design
from nestedjax.estimators.base import Estimator
from nestedjax.likelihood.problem import Problem, Response, Solution
from nestedjax.runtime.chunks import (
    ACCELERATOR_FLOATS,
    CPU_FLOATS,
    map_chunks,
    map_joined,
    power_of_two_below,
)
from nestedjax.runtime.compiling import batch_jit
from nestedjax.runtime.padding import ALIGNMENT, aligned_zeros

# Raw responses go through their one pass in smaller pieces still.
_PIECE_FLOATS = 2**16
# A call from Python costs as much as fitting hundreds of small data sets.
_CHUNKS_IN_A_CALL = 8


def chunk_size(design: Design, count: int) -> int:
    """Return how many of `count` data sets to fit at once: a power of two, so that few shapes compile."""
    budget = CPU_FLOATS if jax.default_backend() == "cpu" else ACCELERATOR_FLOATS
    most = budget / (design.compressed.flat_x.shape[1] + design.footprint + design.n / 8 + 64)
    return min(power_of_two_below(most), 1 << max(count - 1, 7).bit_length())


def solve_many(design: Design, estimator: Estimator, ys: Any) -> Solution:
    """Apply an estimator to each row of a (data sets, n) array."""
    fixed = jax.device_put((design.problem(), design.gathers, estimator))
    count, size, n = len(ys), chunk_size(design, len(ys)), design.n
    if jax.default_backend() != "cpu":
        rows = np.arange(size)
        return map_chunks(
            lambda at: _solve_window(
                *fixed, ys[(at + rows) % count].ravel(), np.array([0, 1], np.int32), size, size
            ),
            count,
            size,
        )
    flat = np.ascontiguousarray(ys, fixed[0].x.dtype).ravel()
    slack, piece = ALIGNMENT // flat.itemsize, min(size, power_of_two_below(max(_PIECE_FLOATS / n, 8)))
    most = size * _CHUNKS_IN_A_CALL
    length = most * n + slack
    # XLA reads in place only a window that is aligned, and so cannot reach the array's first and last rows.
    lead = -(flat.ctypes.data // flat.itemsize) % slack
    last_window = lead + (flat.size - lead - length) // slack * slack

    def run(start: int, stop: int) -> Solution:
        chunks = -(-(stop - start) // size)
        begin = min(start * n - (start * n - lead) % slack, last_window)
        if begin >= 0 and (start + chunks * size) * n <= begin + length:
            window, skip = flat[begin : begin + length], start * n - begin
        else:  # Repeating the last rows fills a chunk with data sets that converge alike.
            window, skip = aligned_zeros((length,), flat.dtype), 0
            rows = flat[start * n : stop * n]
            window[: chunks * size * n] = (
                rows if rows.size == chunks * size * n else np.resize(rows, chunks * size * n)
            )
        solution = _solve_window(*fixed, window, np.array([skip, chunks], np.int32), size, piece)
        return jax.tree.map(lambda part: np.asarray(part)[: stop - start], solution)

    last = (count - 1) // size * size
    edges = sorted({0, *range(size, last, most), last, count})
    return map_joined(lambda ends: run(*ends), pairwise(edges))


@partial(batch_jit, static_argnames=("size", "piece"))
def _solve_window(
    problem: Problem, gathers: Any, estimator: Estimator, window: Array, place: Array, size: int, piece: int
) -> Solution:
    """Solve chunks of `size` responses in a flat array. `place` is their first index, and their number."""
    n, (skip, chunks) = problem.compression.within_basis.shape[1], place

    def reduce(first: Array) -> Response:
        rows = jax.lax.dynamic_slice(window, (skip + first * n,), (piece * n,), allow_negative_indices=False)
        return problem.reduce_many(rows.reshape(piece, n).astype(float), gathers)

    @jax.jit
    def solve(first: Array) -> Solution:
        pieces = jax.lax.map(reduce, first + jnp.arange(0, size, piece))
        responses = jax.tree.map(lambda part: part.reshape(size, *part.shape[2:]), pieces)
        return jax.vmap(lambda response: estimator(problem, response))(responses)

    def store(index: Array, solved: Solution) -> Solution:
        write = partial(jax.lax.dynamic_update_slice_in_dim, start_index=index * size, axis=0)
        return jax.tree.map(write, solved, solve(index * size))

    room = window.size // (size * n) * size
    blank = jax.tree.map(
        lambda part: jnp.zeros((room, *part.shape[1:]), part.dtype), solve.eval_shape(chunks)
    )
    return jax.lax.fori_loop(0, chunks, store, blank)
