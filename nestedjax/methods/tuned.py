"""The program for one design's own shapes, which takes raw responses to estimates."""

from functools import partial
from inspect import unwrap
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.design.design import Design
from nestedjax.estimators.base import Estimator
from nestedjax.likelihood.problem import Problem, Response, Solution
from nestedjax.methods.chunk_fits import fit_chunk, limited, quick_ones_first, record_of
from nestedjax.runtime.chunks import map_chunks, map_ranges, usable_cores
from nestedjax.runtime.compiling import Compiled, batch_jit, on_device
from nestedjax.runtime.padding import ALIGNMENT, aligned_empty

# Raw responses go through their one pass in pieces of about this many numbers, which stay in the cache.
PIECE_FLOATS = 2**15
# A call from Python costs as much as fitting hundreds of small data sets.
_CHUNKS_IN_A_CALL, _FLOATS_IN_A_CALL = 16, 2**23
_LINE = 8  # The numbers in a line of the cache.
_FEW_LANES = 128  # With fewer, starting a kernel costs more than leaving the cache.


def tuned_size(design: Design, size: int) -> int:
    """Return a chunk size near this one. At a power of two, all rows of a batch compete for one cache set."""
    if jax.default_backend() != "cpu" or size < 4 * _LINE:
        return size
    size *= 2 if size < _FEW_LANES else 1
    piece = _LINE * (min(size, max(PIECE_FLOATS // design.n, _LINE)) // _LINE - 1 | 1)
    return piece * (size // piece - 1 | 1)


def is_tuned(design: Design, estimator: Estimator, size: int, start: bool) -> bool:
    """Tell whether the program is at hand. With `start`, one that is not is compiled in the background."""
    shapes, static = _window(design, size)
    arguments = design.problem(), design.gathers, estimator, *shapes
    return _program(design).tuned(*arguments, start=start, **static) is not None


def solve_tuned(design: Design, estimator: Estimator, ys: Any, size: int) -> Solution:
    """Solve by the tuned program, `size` data sets at a time, and wait for it if it is not yet compiled."""
    solve = partial(_in_place if jax.default_backend() == "cpu" else _by_copies, design, estimator, size)
    return quick_ones_first(solve, design.problem(), ys, size, record_of(design, estimator))


def _window(design: Design, size: int) -> tuple[list[jax.ShapeDtypeStruct], dict[str, int]]:
    """Return the shapes of the window of rows that a call reads and of a place in it, and the sizes."""
    dtype = jnp.result_type(float)
    chunks = min(max(_FLOATS_IN_A_CALL // (size * design.n), 1), _CHUNKS_IN_A_CALL)
    length = chunks * size * design.n + ALIGNMENT // dtype.itemsize
    most = max(PIECE_FLOATS // design.n, _LINE)
    divisors = [own for own in range(1, min(size, most) + 1) if size % own == 0]
    piece = max(divisors, key=lambda own: (own % _LINE == 0, own))
    shapes = [jax.ShapeDtypeStruct((length,), dtype), jax.ShapeDtypeStruct((2,), np.int32)]
    return shapes, {"size": size, "piece": piece}


def _constants(design: Design, estimator: Estimator, steps: int) -> tuple[Any, ...]:
    return on_device((limited(design.problem(), steps), design.gathers, estimator))


def _by_copies(design: Design, estimator: Estimator, size: int, ys: Any, steps: int) -> Solution:
    constants, rows = _constants(design, estimator, steps), np.arange(size)

    def run(start: int) -> Solution:
        window = ys[
            slice(start, start + size) if start + size <= len(ys) else (start + rows) % len(ys)
        ].ravel()
        return _program(design)(*constants, window, np.array([0, 1], np.int32), size=size, piece=size)

    return map_chunks(run, len(ys), size)


def _in_place(design: Design, estimator: Estimator, size: int, ys: Any, steps: int) -> Solution:
    """Hand XLA windows on the user's own array."""
    shapes, static = _window(design, size)
    program = _program(design).holding(*_constants(design, estimator, steps), *shapes, open_ended=2, **static)
    count, n = len(ys), design.n
    flat, length = np.ascontiguousarray(ys, shapes[0].dtype).ravel(), shapes[0].size
    slack = ALIGNMENT // flat.itemsize
    # XLA reads in place only a window that is aligned, and so cannot reach the array's first and last rows.
    lead = -(flat.ctypes.data // flat.itemsize) % slack
    last_window = lead + (flat.size - lead - length) // slack * slack

    def run(start: int, stop: int) -> Solution:
        chunks = -(-(stop - start) // size)
        begin = min(start * n - (start * n - lead) % slack, last_window)
        if begin >= 0 and (start + chunks * size) * n <= begin + length:
            window, skip = flat[begin : begin + length], start * n - begin
        else:  # Repeating the last rows fills a chunk with data sets that converge alike.
            window, skip = aligned_empty((length,), flat.dtype), 0
            filled = window[: chunks * size * n].reshape(-1, n)
            flat[start * n : stop * n].reshape(-1, n).take(np.arange(len(filled)), 0, filled, mode="wrap")
        return program(window, np.array([skip, chunks], np.int32))

    last, cores = (count - 1) // size * size, usable_cores()
    # The chunks between the first and the last go in even shares, of which each core gets as many.
    between, most = max(last // size - 1, 0), (length - slack) // (size * n)
    calls = -(-between // (most * cores)) * cores
    inner = [size * (1 + between * call // calls) for call in range(calls)]
    return map_ranges(run, sorted({0, *inner, last, count}))


@partial(batch_jit, static_argnames=("size", "piece"))
def _solve_window(
    problem: Problem, gathers: Any, estimator: Estimator, window: Array, place: Array, size: int, piece: int
) -> Solution:
    """Solve chunks of `size` responses in a flat array. `place` is their first index, and their number."""
    n, (skip, chunks) = problem.compression.within_basis.shape[1], place

    @jax.jit
    def reduce(first: Array) -> Response:
        rows = jax.lax.dynamic_slice(window, [skip + first * n], [piece * n], allow_negative_indices=False)
        return problem.reduce_many(rows.reshape(piece, n).astype(float), gathers)

    fit = jax.jit(partial(fit_chunk, estimator, problem, tuned=True))

    def solve(index: Array, state: tuple[Response, Solution]) -> tuple[Response, Solution]:
        def add_piece(k: Array, own: Response) -> Response:
            return _written(own, reduce(index * size + k * piece), k * piece, -1)

        responses = jax.lax.fori_loop(np.int32(0), np.int32(size // piece), add_piece, state[0])
        return responses, _written(state[1], fit(responses), index * size, 0)

    responses = _zeros(reduce.eval_shape(chunks), size, -1)
    blank = _zeros(fit.eval_shape(responses), window.size // (size * n) * size, 0)
    return jax.lax.fori_loop(np.int32(0), chunks, solve, (responses, blank))[1]


def _zeros(shapes: Any, length: int, axis: int) -> Any:
    """Return arrays like these, but for their length along one axis."""

    def zeros(part: jax.ShapeDtypeStruct) -> Array:
        shape = list(part.shape)
        shape[axis] = length
        return jnp.zeros(shape, part.dtype)

    return jax.tree.map(zeros, shapes)


def _written(whole: Any, part: Any, start: Array, axis: int) -> Any:
    write = partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=axis)
    return jax.tree.map(write, whole, part)


_solve_structured = batch_jit(unwrap(_solve_window), static_argnames=("size", "piece"), tuning="fused")


def _program(design: Design) -> Compiled:
    return _solve_structured if design.is_structured else _solve_window
