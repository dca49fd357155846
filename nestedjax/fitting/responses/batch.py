"""Fitting many responses at once. A gap is a weight of zero, so all patterns of gaps share one program."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.design.design import Design
from nestedjax.design.replacements import Replacements, rowwise_floats, rowwise_problem
from nestedjax.estimators.base import Estimator
from nestedjax.inference.contrasts import t_statistics
from nestedjax.inference.uncertainty import CurvatureMeter, FromCurvature, Uncertainty
from nestedjax.likelihood.cone import Cone
from nestedjax.likelihood.criteria import split
from nestedjax.likelihood.problem import Problem, Solution
from nestedjax.likelihood.reweighting import row_weights
from nestedjax.methods.batch import chunk_size
from nestedjax.methods.procedures import local
from nestedjax.runtime.chunks import map_chunks, power_of_two_below
from nestedjax.runtime.compiling import batch_jit, quick_jit, repays_tuning

_OVERHEAD = 2000
_FEW = 8
_MASKED_FLOATS = 2**16
# A component whose relative variance is above this may not be identified, so its design gets the full checks.
_DOUBTFUL = 1e6


class ResponseEstimates(NamedTuple):
    """What the table shows of a response or, with a leading axis, of many."""

    coef: Any
    se: Any
    df: Any
    components: Any
    loglik: Any
    converged: Any


def summarise(solution: Solution, uncertainty: Uncertainty) -> ResponseEstimates:
    """Return a solution with the standard errors and degrees of freedom of its coefficients."""
    _, se, df = t_statistics(uncertainty, np.eye(len(solution.coef)))
    return ResponseEstimates(solution.coef, se, df, solution.components, solution.loglik, solution.converged)


def fit_batch(
    design: Design, estimator: Estimator, ys: np.ndarray, masked: bool
) -> tuple[ResponseEstimates, np.ndarray]:
    """Fit each row of `ys`, and tell which results are sound. The others need a fit of their own."""
    problem = rowwise_problem(design) if masked else design.problem()
    count, size, cost = len(ys), chunk_size(design, len(ys)), design.cost + _OVERHEAD
    if masked:
        cost += rowwise_floats(design) * (problem.p + 1)
        size = min(size, power_of_two_below(_MASKED_FLOATS / rowwise_floats(design)))
    program, size = (_side_by_side, size) if repays_tuning(count * cost) else (_in_turn, _FEW)
    measure = local(None, estimator, "satterthwaite")
    assert isinstance(measure, FromCurvature)
    constants = jax.device_put((problem, estimator, measure.meter))
    return map_chunks(
        lambda start: program(*constants, ys[(start + np.arange(size)) % count], masked=masked), count, size
    )


@partial(quick_jit, static_argnames="masked")
def _in_turn(problem: Problem, estimator: Estimator, meter: CurvatureMeter, ys: Array, masked: bool) -> Any:
    return jax.lax.map(partial(_fit, problem, estimator, meter, masked=masked, unroll=False), ys)


@partial(batch_jit, static_argnames="masked")
def _side_by_side(
    problem: Problem, estimator: Estimator, meter: CurvatureMeter, ys: Array, masked: bool
) -> Any:
    return jax.vmap(partial(_fit, problem, estimator, meter, masked=masked, unroll=True))(ys)


def _fit(
    shared: Problem, estimator: Estimator, meter: CurvatureMeter, y: Array, masked: bool, unroll: bool
) -> tuple[ResponseEstimates, Array]:
    replaced = Replacements(shared, weights=row_weights(shared) * ~jnp.isnan(y) if masked else None)
    problem = replace(replaced.problem(), unroll=unroll)
    response = problem.reduce(replaced.present(y))
    solution, _, exact = estimator.fit(problem, response)
    # With gaps, a second turn gives the restricted information, which alone shows what X absorbs.
    flags = jnp.array([meter.reml, True] if masked else [meter.reml])
    curvatures = jax.lax.map(lambda reml: replace(meter, reml=reml)(problem, response, solution), flags)
    own = Uncertainty.of(jax.tree.map(lambda part: part[0], curvatures), "satterthwaite")
    identified = (
        jnp.diagonal(curvatures.expected[-1]) < _DOUBTFUL * _scales(problem.cone, solution.working) ** 2
    )
    return summarise(solution, own), solution.converged & ~exact & jnp.all(identified)


def _scales(cone: Cone, components: Array) -> Array:
    """Return the size against which to judge the error of each component."""
    count = len(cone.floor)
    scales = components.at[:count].add(cone.scale(split(components)[0]) * components[-1])
    for slots in cone.blocks:
        scales = scales.at[np.unique(slots)].set(jnp.sum(scales[np.diag(slots)]))
    return scales
