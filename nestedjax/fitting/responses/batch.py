"""Fitting many responses at once."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.design.design import Design
from nestedjax.design.replacements import rowwise_floats, rowwise_problem
from nestedjax.design.row_pass import row_pass
from nestedjax.estimators.base import Estimator
from nestedjax.estimators.likelihood import MaximumLikelihood
from nestedjax.fitting.responses.gaps import without_gaps
from nestedjax.inference.contrasts import f_statistic, t_statistics
from nestedjax.inference.uncertainty import CurvatureMeter, FromCurvature, Uncertainty
from nestedjax.likelihood.cone import Cone
from nestedjax.likelihood.criteria import split
from nestedjax.likelihood.problem import Problem, Response, Solution
from nestedjax.methods import sharing
from nestedjax.methods.batch import chunk_size
from nestedjax.methods.procedures import local
from nestedjax.methods.tuned import tuned_size
from nestedjax.runtime.chunks import map_chunks, power_of_two_below
from nestedjax.runtime.compiling import batch_jit, on_device, quick_jit, repays_tuning
from nestedjax.runtime.internals import row_major
from nestedjax.runtime.lanes import map_lanes

# Arithmetic operations in one evaluation. Past this, compiling for each pattern of gaps is the cheaper way.
_DEAR = 3e7
_OVERHEAD = 2000
_FEW, _SHARED_CHUNK, _LANES = 8, 64, 256
_MASKED_FLOATS = 2**19
# A component whose relative variance is above this may not be identified, so its design gets the full checks.
_DOUBTFUL = 1e6

Hypotheses = tuple[np.ndarray, ...]
Bind = Callable[[Design], Estimator]  # Gives the estimator for a design, or for a view of it.


class ResponseEstimates(NamedTuple):
    """What the table shows of a response or, with a leading axis, of many.

    `tests` holds, for each of some hypotheses, F and its denominator degrees of freedom.
    """

    coef: Any
    se: Any
    df: Any
    components: Any
    loglik: Any
    converged: Any
    tests: Any


class _Job(NamedTuple):
    """What all responses share."""

    problem: Problem
    estimator: Estimator
    meter: CurvatureMeter
    hypotheses: Hypotheses
    gathers: Any


def summarise(solution: Solution, uncertainty: Uncertainty, hypotheses: Hypotheses = ()) -> ResponseEstimates:
    """Return a solution with Satterthwaite's t test of each coefficient, and F test of each hypothesis."""
    _, se, df = t_statistics(uncertainty, np.eye(len(solution.coef)))
    found = [f_statistic(uncertainty, contrasts, 0) for contrasts in hypotheses]
    tests = jnp.array(found) if found else np.zeros((0, 2))
    return ResponseEstimates(
        solution.coef, se, df, solution.components, solution.loglik, solution.converged, tests
    )


def count_present(ys: np.ndarray) -> np.ndarray:
    """Return the number of rows that each response has."""
    counts, gapped = np.full(len(ys), ys.shape[1]), np.isnan(ys @ np.ones(ys.shape[1]))
    return counts - np.count_nonzero(np.isnan(ys), axis=1) if gapped.any() else counts


def fit_together(
    design: Design, bind: Bind, ys: np.ndarray, n_obs: np.ndarray, hypotheses: Hypotheses = ()
) -> ResponseEstimates:
    """Fit the rows of `ys` that batches can. Those that need a fit of their own are not `converged`."""
    usable, complete = n_obs > len(design.coef_names) + 1, n_obs == design.n
    if design.frame.offset is None:
        doubtful = np.flatnonzero(~(np.abs(ys[:, 0] - ys[:, -1]) > 0))
        usable[doubtful] &= np.fmax.reduce(ys[doubtful], axis=1) > np.fmin.reduce(ys[doubtful], axis=1)
    with jax.enable_x64(True):
        estimator = bind(design)
    # Other estimators hold constants of the whole design.
    maskable = isinstance(estimator, MaximumLikelihood) and not design.is_structured
    masked = usable & ~complete & (maskable and _masked_cost(design) < _DEAR)
    if masked.sum() >= complete.sum() and masked.any():  # One program will do.
        masked = usable
    shapes = [*[(len(design.coef_names),)] * 3, (design.size,), (), (), (len(hypotheses), 2)]
    found = ResponseEstimates._make(np.full((len(ys), *shape), np.nan) for shape in shapes)
    found = found._replace(converged=np.zeros(len(ys), bool))
    for chosen, has_gaps in ((usable & complete & ~masked, False), (masked, True)):
        if chosen.any():
            members = np.flatnonzero(chosen)
            with jax.enable_x64(True):
                if has_gaps or repays_tuning(len(members) * (design.cost + _OVERHEAD)):
                    estimates = _fit_batch(design, estimator, hypotheses, ys, members, has_gaps)
                else:
                    estimates = _fit_shared(design, bind, hypotheses, ys[members])
            sound = slice(None) if estimates.converged.all() else estimates.converged
            places = slice(None) if chosen.all() and estimates.converged.all() else members[sound]
            for whole, part in zip(found, estimates, strict=True):
                whole[places] = part[sound]
    return found


def _masked_cost(design: Design) -> float:
    """Return about how many operations an evaluation takes with gaps, beyond those linear in the rows."""
    dense = sum(len(term.z) * term.levels for term in design.compressed.terms if term.partition is None)
    crossed = 0 if design.compressed.is_nested else design.cost
    return crossed + dense**3 + (0 if design.whitening.error_root is None else design.n**3 / 100)


def _meter(estimator: Estimator) -> CurvatureMeter:
    measure = local(None, estimator, "satterthwaite")
    assert isinstance(measure, FromCurvature)
    return measure.meter


def _fit_shared(design: Design, bind: Bind, hypotheses: Hypotheses, ys: np.ndarray) -> ResponseEstimates:
    """Fit complete responses by a program that is quick to compile, and that designs of like size share."""
    view, p = sharing.batch_view(design), len(design.coef_names)
    estimator, reduce = bind(view), row_pass(view.problem())
    problem = replace(sharing.shared_problem(view, estimator, single=False), unroll=False)
    wide = tuple(np.pad(contrasts, [(0, 0), (0, problem.p - p)]) for contrasts in hypotheses)
    job = on_device(_Job(problem, estimator, _meter(estimator), wide, ()))
    size = min(chunk_size(view, _SHARED_CHUNK), _SHARED_CHUNK if problem.padded else _FEW)

    def run(start: int) -> ResponseEstimates:
        responses = reduce(ys[(start + np.arange(size)) % len(ys)])
        return _reduced.at("quick")(job, sharing.widen_response(responses, problem))

    found = map_chunks(run, len(ys), size)
    return found._replace(coef=found.coef[:, :p], se=found.se[:, :p], df=found.df[:, :p])


def _fit_batch(
    design: Design,
    estimator: Estimator,
    hypotheses: Hypotheses,
    ys: np.ndarray,
    members: np.ndarray,
    masked: bool,
) -> ResponseEstimates:
    """Fit by a program of this design's own: for responses with gaps, or for very many."""
    count, size, meter = len(members), chunk_size(design, len(members)), _meter(estimator)
    program, static = _complete, {}
    if masked:
        # Only the restricted information shows what X absorbs, once gaps have changed it.
        static, floats = {"turns": None if meter.reml else (False, True)}, rowwise_floats(design)
        tuned = repays_tuning(count * (design.cost + _OVERHEAD + floats * (len(design.coef_names) + 1)))
        size = min(size, power_of_two_below(_MASKED_FLOATS / floats)) if tuned else _FEW
        program = _side_by_side if tuned else _in_turn
        one_way = design.size == 2 and design.compressed.is_nested  # Lanes of more take too long to compile.
        if one_way and size >= _LANES and jax.default_backend() == "cpu":
            size, program = tuned_size(design, _LANES), _in_lanes
    problem, gathers = (rowwise_problem(design), ()) if masked else (design.problem(), design.gathers)
    job = on_device(_Job(problem, estimator, meter, hypotheses, gathers))
    fit = program.holding(job, jax.ShapeDtypeStruct((size, design.n), ys.dtype), open_ended=1, **static)

    def run(start: int) -> ResponseEstimates:
        rows = members[(start + np.arange(size)) % count]
        adjoining = start + size <= count and rows[-1] - rows[0] == size - 1
        return fit(ys[rows[0] : rows[-1] + 1] if adjoining else ys[rows])

    return map_chunks(run, count, size)


@partial(quick_jit, static_argnames="turns")
def _in_turn(job: _Job, ys: Array, turns: Any) -> ResponseEstimates:
    return jax.lax.map(partial(_fit_gapped, job, turns=turns, unroll=False), ys)


@partial(batch_jit, static_argnames="turns")
def _side_by_side(job: _Job, ys: Array, turns: Any) -> ResponseEstimates:
    return jax.vmap(partial(_fit_gapped, job, turns=turns, unroll=True))(ys)


@partial(batch_jit, static_argnames="turns")
def _in_lanes(job: _Job, ys: Array, turns: Any) -> ResponseEstimates:
    found = map_lanes(partial(_fit_gapped, job, turns=turns, unroll=True), row_major(ys.T), tuned=False)
    return jax.tree.map(partial(jnp.moveaxis, source=-1, destination=0), found)


@batch_jit
def _complete(job: _Job, ys: Array) -> ResponseEstimates:
    return _reduced(job, jax.tree.map(jnp.transpose, job.problem.reduce_many(ys, job.gathers)))


@quick_jit
def _reduced(job: _Job, responses: Response) -> ResponseEstimates:
    return jax.vmap(partial(_conclude, job, job.problem, turns=None))(responses)


def _fit_gapped(job: _Job, y: Array, turns: Any, unroll: bool) -> ResponseEstimates:
    problem, response = without_gaps(job.problem, y)
    return _conclude(job, replace(problem, unroll=unroll), response, turns)


def _conclude(job: _Job, problem: Problem, response: Response, turns: Any) -> ResponseEstimates:
    """Fit one response. It counts as converged only if its variances are plainly identified."""
    solution, _, exact = job.estimator.fit(problem, response)
    if turns is None:
        own = restricted = job.meter(problem, response, solution)
    else:
        both = jax.lax.map(
            lambda reml: replace(job.meter, reml=reml)(problem, response, solution), jnp.array(turns)
        )
        own, restricted = (jax.tree.map(lambda part, k=k: part[k], both) for k in range(2))
    identified = jnp.diagonal(restricted.expected) < _DOUBTFUL * _scales(problem.cone, solution.working) ** 2
    estimates = summarise(solution, Uncertainty.of(own, "satterthwaite"), job.hypotheses)
    return estimates._replace(converged=solution.converged & ~exact & jnp.all(identified))


def _scales(cone: Cone, components: Array) -> Array:
    """Return the size against which to judge the error of each component."""
    count = len(cone.floor)
    scales = components.at[:count].add(cone.scale(split(components)[0]) * components[-1])
    scales = scales.at[cone.size - cone.unbounded : cone.size].set(components[-1])
    for slots in cone.blocks:
        scales = scales.at[np.unique(slots)].set(jnp.sum(scales[np.diag(slots)]))
    return scales
