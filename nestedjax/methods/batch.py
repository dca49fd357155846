"""Applying an estimator to many data sets on one design.

A job starts on a program that is quick to compile and that designs of like size share. Once the work repays
it, a program for this design's own shapes is tuned, in the background if a core is spare, and takes over.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nestedjax.design.design import Design
from nestedjax.design.row_pass import row_pass
from nestedjax.estimators.base import Estimator
from nestedjax.likelihood.problem import Problem, Response, Solution
from nestedjax.methods import sharing
from nestedjax.methods.chunk_fits import Record, fit_chunk, limited, quick_ones_first, record_of
from nestedjax.methods.tuned import PIECE_FLOATS, is_tuned, solve_tuned, tuned_size
from nestedjax.runtime.chunks import (
    ACCELERATOR_FLOATS,
    CPU_FLOATS,
    map_chunks,
    power_of_two_below,
    usable_cores,
)
from nestedjax.runtime.compiling import on_device, quick_jit

_SHARED_CHUNK = 256
# Seconds on the shared program, past and foreseen, from which to look for the tuned one, to compile it in the
# background, and to wait for it.
_LOOK, _TUNE, _WAIT = 0.5, 4.0, 10.0


def chunk_size(design: Design, count: int) -> int:
    """Return how many of `count` data sets to fit at once: a power of two, so that few shapes compile."""
    budget = CPU_FLOATS if jax.default_backend() == "cpu" else ACCELERATOR_FLOATS
    most = budget / (design.compressed.flat_x.shape[1] + design.footprint + design.n / 8 + 64)
    return min(power_of_two_below(most), 1 << max(count - 1, 7).bit_length())


def solve_many(design: Design, bind: Callable[[Design], Estimator], ys: Any) -> Solution:
    """Apply an estimator to each row of a (data sets, n) array. `bind` gives it for a design's view."""
    view = sharing.batch_view(design)
    estimator, size = bind(view), tuned_size(design, chunk_size(design, len(ys)))
    if jax.default_backend() != "cpu":
        return solve_tuned(design, bind(design), ys, size)
    ys, record = np.asarray(ys), record_of(design, estimator)
    parts, done, foreseen, turn = [], 0, 0.0, 8 * min(size, _SHARED_CHUNK)
    wait = _WAIT * max(len(design.terms) / 2, 1)  # Each further term is more to compile.
    while done < len(ys):
        if record.seconds + foreseen >= _LOOK:
            # On one core, compiling beside the job would only slow both. So it waits, once that is worth it.
            own, work, alone = bind(design), record.seconds + foreseen, usable_cores() == 1
            if (alone and work > wait) or is_tuned(design, own, size, work > _TUNE and not alone):
                parts.append(solve_tuned(design, own, ys[done:], size))
                record.seconds = max(record.seconds, _LOOK)  # The next call looks at once.
                break
        solution, seconds = _solve_shared(view, estimator, ys[done : done + turn], record)
        parts.append(solution)
        done, record.seconds = done + turn, record.seconds + seconds
        foreseen = seconds * (len(ys) - done) / turn
        turn *= 4 if seconds < _LOOK else 1
    return jax.tree.map(lambda *own: np.concatenate(own), *parts) if len(parts) > 1 else parts[0]


def _solve_shared(
    view: Design, estimator: Estimator, ys: np.ndarray, record: Record
) -> tuple[Solution, float]:
    """Return the solutions, and the seconds that they took once the program was compiled."""
    own, size = view.problem(), min(chunk_size(view, _SHARED_CHUNK), _SHARED_CHUNK)
    problem = replace(sharing.shared_problem(view, estimator, single=False), unroll=False)
    if problem.padded:
        size = _padded_size(problem)
    reduce, piece, ends = row_pass(own), max(PIECE_FLOATS // view.n, 8), []

    def solve(ys: np.ndarray, steps: int) -> Solution:
        constants = on_device((limited(problem, steps), estimator))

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

    solution = quick_ones_first(solve, problem, ys, size, record)
    return replace(solution, coef=solution.coef[:, : own.p]), time.perf_counter() - ends[0]


def _padded_size(problem: Problem) -> int:
    """Return a chunk size that follows from the padded shapes alone, so that it costs no further program."""
    points, terms = math.prod(problem.grid.counts) if problem.grid.whole else 1, len(problem.grid.counts)
    passes = terms**2 if terms > 2 and not problem.cone.blocks else 1  # Of a Hessian that is taken whole.
    passes = max(passes, problem.grid.angles**2)  # Rays take many climbs, and all wait for the longest.
    return min(
        power_of_two_below(CPU_FLOATS / problem.x.size / max((points / 600) ** 2, passes)), _SHARED_CHUNK
    )


@quick_jit
def _solve_responses(problem: Problem, estimator: Estimator, responses: Response) -> Solution:
    return fit_chunk(estimator, problem, jax.tree.map(jnp.transpose, responses), tuned=False)
