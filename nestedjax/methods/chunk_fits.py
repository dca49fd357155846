"""Fitting a chunk of data sets side by side, without waiting for its slowest members."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nestedjax.design.arguments import per_design
from nestedjax.design.design import Design
from nestedjax.estimators.base import Estimator
from nestedjax.likelihood.problem import Problem, Response, Solution
from nestedjax.likelihood.search import ENOUGH, Grid
from nestedjax.runtime.lanes import map_lanes
from nestedjax.structures.absorbed import Absorbed
from nestedjax.structures.nested import PooledNested
from nestedjax.structures.slopes import PooledSlopes
from nestedjax.structures.strata import Strata

# The numbers of Newton steps to try, and the share of a chunk that must converge in them.
_STEPS, _MOST = (1, 2, 3, 4, 5, 6, 7), 0.85
# With fewer chunks than this, finding that number would cost more than it saves.
_MANY_CHUNKS = 8


@dataclass
class Record:
    """One estimator on one design: its seconds on the shared program, and the steps that most fits take."""

    seconds: float = 0.0
    steps: int | None = None


def record_of(design: Design, estimator: Estimator) -> Record:
    """Return the record of this kind of estimator on a design."""
    return _record(design, jax.tree.structure(estimator))


@per_design
def _record(design: Design, kind: Any) -> Record:
    return Record()


def limited(problem: Problem, steps: int) -> Problem:
    """Return a problem whose search gives up after so many steps, if its fits are cheap enough to repeat."""
    if not _is_limited(problem):
        return problem
    return replace(problem, grid=replace(problem.grid, steps=np.int32(steps)))


def _is_limited(problem: Problem) -> bool:
    return problem.grid.light if isinstance(problem.grid, Grid) else not problem.grid.costly


def quick_ones_first(
    solve: Callable[[np.ndarray, int], Solution], problem: Problem, ys: np.ndarray, size: int, record: Record
) -> Solution:
    """Give all data sets the few steps that most need, and then fit the others anew. No result changes.

    A chunk takes as long as its slowest member, so those are best gathered into chunks of their own.
    """
    if not _is_limited(problem) or len(ys) < _MANY_CHUNKS * size:
        return solve(ys, ENOUGH)
    if record.steps is None:
        enough = (steps for steps in _STEPS if solve(ys[:size], steps).converged.mean() > _MOST)
        record.steps = next(enough, ENOUGH)
    solution = solve(ys, record.steps)
    if record.steps < ENOUGH and (slow := np.flatnonzero(~solution.converged)).size:
        for part, again in zip(*map(jax.tree.leaves, (solution, solve(ys[slow], ENOUGH))), strict=True):
            part[slow] = again
    return solution


def fit_chunk(estimator: Estimator, problem: Problem, responses: Response, tuned: bool) -> Solution:
    """Fit the responses along the last axis, and return their solutions along the first."""
    if not (jax.default_backend() == "cpu" and _is_limited(problem) and _suits_lanes(problem, tuned)):
        return jax.vmap(partial(estimator, problem))(jax.tree.map(jnp.transpose, responses))
    return jax.tree.map(jnp.transpose, map_lanes(partial(estimator, problem), responses, tuned))


def _suits_lanes(problem: Problem, tuned: bool) -> bool:
    """Tell whether an evaluation has only short sums."""
    if isinstance(problem.structure, PooledNested):
        return tuned and len(problem.structure.levels) == 2
    return isinstance(problem.structure, Strata | PooledSlopes | Absorbed)
