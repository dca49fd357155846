"""Applying an estimator to many data sets on one design.

A job starts on a program that is quick to compile and that designs of like size share. Once the work repays
it, a program for this design's own shapes is tuned, in the background if a core is spare, and takes over.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from inspect import unwrap
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.design.arguments import per_design
from nestedjax.design.design import Design
from nestedjax.design.row_pass import row_pass
from nestedjax.estimators.base import Estimator
from nestedjax.likelihood.problem import Problem, Response, Solution
from nestedjax.likelihood.search import ENOUGH, Grid
from nestedjax.methods import sharing
from nestedjax.runtime.chunks import (
    ACCELERATOR_FLOATS,
    CPU_FLOATS,
    map_chunks,
    map_joined,
    power_of_two_below,
    usable_cores,
)
from nestedjax.runtime.compiling import Compiled, batch_jit, quick_jit
from nestedjax.runtime.lanes import map_lanes
from nestedjax.runtime.padding import ALIGNMENT, aligned_zeros
from nestedjax.structures.absorbed import Absorbed
from nestedjax.structures.nested import PooledNested
from nestedjax.structures.slopes import PooledSlopes
from nestedjax.structures.strata import Strata

# Raw responses go through their one pass in smaller pieces still.
_PIECE_FLOATS = 2**16
# A call from Python costs as much as fitting hundreds of small data sets.
_CHUNKS_IN_A_CALL = 8
_SHARED_CHUNK = 256
# Seconds on the shared program, past and foreseen, from which to look for the tuned one, to compile it in the
# background, and to wait for it.
_LOOK, _TUNE, _WAIT = 0.5, 4.0, 10.0
# The numbers of Newton steps to try, and the share of a chunk that must converge in them.
_STEPS, _MOST = (1, 2, 3, 4, 5, 6, 7), 0.85
# The longest sum that the tuned program writes out, and the most strata for which that pays.
_WRITTEN_OUT, _FEW_STRATA = 48, 8


@dataclass
class _Record:
    """One estimator on one design: its seconds on the shared program, and the steps that most fits take."""

    seconds: float = 0.0
    steps: int | None = None


@per_design
def _record(design: Design, estimator: Any) -> _Record:
    return _Record()


def chunk_size(design: Design, count: int) -> int:
    """Return how many of `count` data sets to fit at once: a power of two, so that few shapes compile."""
    budget = CPU_FLOATS if jax.default_backend() == "cpu" else ACCELERATOR_FLOATS
    most = budget / (design.compressed.flat_x.shape[1] + design.footprint + design.n / 8 + 64)
    return min(power_of_two_below(most), 1 << max(count - 1, 7).bit_length())


def solve_many(design: Design, bind: Callable[[Design], Estimator], ys: Any) -> Solution:
    """Apply an estimator to each row of a (data sets, n) array. `bind` gives it for a design's view."""
    view = sharing.batch_view(design)
    estimator, size = bind(view), chunk_size(design, len(ys))
    if jax.default_backend() != "cpu":
        return solve_tuned(design, bind(design), ys, size)
    ys, record = np.asarray(ys), _record(design, jax.tree.structure(estimator))
    parts, done, foreseen, turn = [], 0, 0.0, 8 * min(size, _SHARED_CHUNK)
    while done < len(ys):
        if record.seconds + foreseen > _LOOK:
            # On one core, compiling beside the job would only slow both. So it waits, once that is worth it.
            own, work, alone = bind(design), record.seconds + foreseen, usable_cores() == 1
            if (alone and work > _WAIT) or _is_tuned(design, own, size, work > _TUNE and not alone):
                parts.append(solve_tuned(design, own, ys[done:], size))
                break
        solution, seconds = _solve_shared(view, estimator, ys[done : done + turn], record)
        parts.append(solution)
        done, record.seconds = done + turn, record.seconds + seconds
        foreseen = seconds * (len(ys) - done) / turn
        turn *= 4 if seconds < _LOOK else 1
    return jax.tree.map(lambda *own: np.concatenate(own), *parts) if len(parts) > 1 else parts[0]


def _solve_shared(
    view: Design, estimator: Estimator, ys: np.ndarray, record: _Record
) -> tuple[Solution, float]:
    """Return the solutions, and the seconds that they took once the program was compiled."""
    own, size = view.problem(), min(chunk_size(view, _SHARED_CHUNK), _SHARED_CHUNK)
    problem = replace(sharing.shared_problem(view, estimator, single=False), unroll=False)
    if problem.padded:  # The size must follow from the padded shapes alone.
        points = math.prod(problem.grid.counts) if problem.grid.whole else 1
        size = min(power_of_two_below(CPU_FLOATS / problem.x.size / max(points / 600, 1) ** 2), _SHARED_CHUNK)
    reduce, piece, ends = row_pass(own), max(_PIECE_FLOATS // view.n, 8), []

    def solve(ys: np.ndarray, steps: int) -> Solution:
        constants = jax.device_put((_limited(problem, steps), estimator))

        def run(start: int) -> Solution:
            rows = ys[start : start + size]
            pieces = [reduce(rows[first : first + piece]) for first in range(0, len(rows), piece)]
            # Repeating the rows fills a chunk with data sets that converge alike.
            chosen = np.arange(size) % len(rows) if len(rows) < size else slice(None)
            responses = jax.tree.map(lambda *parts: np.concatenate(parts)[chosen], *pieces)
            solution = _solve_responses.at("quick")(*constants, sharing.widen_response(responses, problem))
            ends.append(time.perf_counter())
            return solution

        return map_chunks(run, len(ys), size)

    solution = _quick_ones_first(solve, ys, size, record if _is_limited(problem) else None)
    return replace(solution, coef=solution.coef[:, : own.p]), time.perf_counter() - ends[0]


def _is_limited(problem: Problem) -> bool:
    return problem.grid.light if isinstance(problem.grid, Grid) else not problem.grid.costly


def _limited(problem: Problem, steps: int) -> Problem:
    return (
        replace(problem, grid=replace(problem.grid, steps=np.int32(steps)))
        if _is_limited(problem)
        else problem
    )


def _quick_ones_first(
    solve: Callable[[np.ndarray, int], Solution], ys: np.ndarray, size: int, record: _Record | None
) -> Solution:
    """Give all data sets the few steps that most need, and then fit the others anew. No result changes.

    A chunk takes as long as its slowest member, so those are best gathered into chunks of their own.
    """
    if record is None or len(ys) < _CHUNKS_IN_A_CALL * size:
        return solve(ys, ENOUGH)
    if record.steps is None:
        enough = (steps for steps in _STEPS if solve(ys[:size], steps).converged.mean() > _MOST)
        record.steps = next(enough, ENOUGH)
    solution = solve(ys, record.steps)
    if record.steps < ENOUGH and (slow := np.flatnonzero(~solution.converged)).size:
        for part, again in zip(*map(jax.tree.leaves, (solution, solve(ys[slow], ENOUGH))), strict=True):
            part[slow] = again
    return solution


def _map(estimator: Estimator, problem: Problem, responses: Response, longest: int) -> Solution:
    """Fit a batch. On a CPU, lanes suit the structures whose evaluations have only short sums."""
    match problem.structure:
        case Strata(ranks=ranks):
            short = not longest or len(ranks) <= _FEW_STRATA
        case PooledNested(counts=counts, levels=levels):
            short = len(levels) == 2 and max(counts.shape) <= longest
        case other:
            short = isinstance(other, PooledSlopes | Absorbed)
    if not (short and _is_limited(problem) and jax.default_backend() == "cpu"):
        return jax.vmap(partial(estimator, problem))(responses)
    solutions = map_lanes(partial(estimator, problem), jax.tree.map(jnp.transpose, responses), longest)
    return jax.tree.map(jnp.transpose, solutions)


@quick_jit
def _solve_responses(problem: Problem, estimator: Estimator, responses: Response) -> Solution:
    return _map(estimator, problem, responses, 0)


def _window(design: Design, size: int) -> tuple[jax.ShapeDtypeStruct, int]:
    """Return the shape of the window of rows that a call reads, and the data sets in a piece of it."""
    dtype = jnp.result_type(float)
    length = size * _CHUNKS_IN_A_CALL * design.n + ALIGNMENT // dtype.itemsize
    return jax.ShapeDtypeStruct((length,), dtype), min(
        size, power_of_two_below(max(_PIECE_FLOATS / design.n, 8))
    )


def _is_tuned(design: Design, estimator: Estimator, size: int, start: bool) -> bool:
    (window, piece), place = _window(design, size), np.zeros(2, np.int32)
    arguments = design.problem(), design.gathers, estimator, window, place, size, piece
    return _tuned(design).tuned(*arguments, start=start) is not None


def solve_tuned(design: Design, estimator: Estimator, ys: Any, size: int) -> Solution:
    """Solve by the tuned program, `size` data sets at a time, and wait for it if it is not yet compiled."""
    record = _record(design, jax.tree.structure(estimator)) if _is_limited(design.problem()) else None
    return _quick_ones_first(partial(_solve_windows, design, estimator, size), ys, size, record)


def _solve_windows(design: Design, estimator: Estimator, size: int, ys: Any, steps: int) -> Solution:
    fixed = jax.device_put((_limited(design.problem(), steps), design.gathers, estimator))
    count, n = len(ys), design.n
    if jax.default_backend() != "cpu":
        rows = np.arange(size)
        return map_chunks(
            lambda at: _tuned(design)(
                *fixed, ys[(at + rows) % count].ravel(), np.array([0, 1], np.int32), size, size
            ),
            count,
            size,
        )
    shape, piece = _window(design, size)
    flat, length = np.ascontiguousarray(ys, shape.dtype).ravel(), shape.size
    slack, most = ALIGNMENT // flat.itemsize, size * _CHUNKS_IN_A_CALL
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
        solution = _tuned(design)(*fixed, window, np.array([skip, chunks], np.int32), size, piece)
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
        return _map(estimator, problem, responses, _WRITTEN_OUT)

    def store(index: Array, solved: Solution) -> Solution:
        write = partial(jax.lax.dynamic_update_slice_in_dim, start_index=index * size, axis=0)
        return jax.tree.map(write, solved, solve(index * size))

    room = window.size // (size * n) * size
    blank = jax.tree.map(
        lambda part: jnp.zeros((room, *part.shape[1:]), part.dtype), solve.eval_shape(chunks)
    )
    return jax.lax.fori_loop(0, chunks, store, blank)


_solve_structured = batch_jit(unwrap(_solve_window), static_argnames=("size", "piece"), tuning="fused")


def _tuned(design: Design) -> Compiled:
    return _solve_structured if design.is_structured else _solve_window
