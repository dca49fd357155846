"""The compiled programs behind a fit, and behind a `Model`'s likelihoods and estimates."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from nestedjax.design.design import Design
from nestedjax.design.nested_start import nested_start
from nestedjax.design.replacements import Replacements
from nestedjax.design.row_pass import row_pass
from nestedjax.estimators.base import Estimator, Fitted
from nestedjax.estimators.likelihood import MaximumLikelihood
from nestedjax.inference.uncertainty import Curvature, CurvatureMeter
from nestedjax.likelihood import criteria, draws, residuals
from nestedjax.likelihood.information import average_information, expected_information, loglik_expansion
from nestedjax.likelihood.problem import Problem, Response, Solution
from nestedjax.methods import sharing
from nestedjax.methods.watching import watched
from nestedjax.runtime.chunks import usable_cores
from nestedjax.runtime.compiling import quick_jit

simulate = quick_jit(draws.draw_rows)
residual_loglik = quick_jit(residuals.residual_loglik)


@quick_jit
def loglik(rows: Replacements, y: Array, coef: Array, at: Array) -> Array:
    """Return the log-likelihood at given coefficients."""
    return criteria.loglik(rows.sample(y), coef, at)


@quick_jit
def marginal_loglik(rows: Replacements, y: Array, at: Array, reml: bool) -> Array:
    """Return the restricted log-likelihood, or the plain one at the best coefficients."""
    return criteria.marginal_loglik(rows.sample(y), at, reml)


score = quick_jit(jax.grad(marginal_loglik, argnums=2))


@partial(quick_jit, static_argnames="average")
def information(rows: Replacements, y: Array | None, at: Array, reml: bool, average: bool) -> Array:
    """Return the observed or the average information or, without a response, the expected one."""
    if y is None:
        return expected_information(rows.problem().blank(), at, reml)
    sample = rows.sample(y)
    return average_information(sample, at) if average else -loglik_expansion(sample, at, reml).hessian


@quick_jit
def estimate(rows: Replacements, estimator: Estimator, y: Array) -> Solution:
    """Apply an estimator to one response."""
    problem = rows.problem()
    return estimator(problem, problem.reduce(rows.present(y)))


def fit_one(
    design: Design, estimator: Estimator, y: np.ndarray, meter: CurvatureMeter | None = None
) -> tuple[Response, Fitted]:
    """Return a response after its pass and its fit, on the host and for the single problem.

    If a `meter` is likely to follow, a spare core compiles its program meanwhile.
    """
    own = design.problem(single=True)
    response = jax.tree.map(lambda part: part[0], row_pass(own)(y[None]))
    problem = sharing.shared_problem(design, estimator, single=True)
    if isinstance(estimator, MaximumLikelihood) and not design.is_structured and not problem.grid.whole:
        start: Any = nested_start(design.compressed, response, np.asarray(problem.grid.start))
        problem = replace(problem, grid=replace(problem.grid, start=start))
    arguments = problem, estimator, sharing.widen_response(response, problem)
    tier = _tier(problem)
    if meter is not None and problem.padded and usable_cores() > 1:
        shapes = _fit.start_at(tier, *arguments)
        _measure.start_at(tier, meter, problem, arguments[-1], shapes.solution)
    fitted = watched(problem, "Fitting", partial(_fit.at(tier), *arguments))
    solution = replace(fitted.solution, coef=fitted.solution.coef[: own.p])
    return response, Fitted(solution, fitted.covariance[: own.p, : own.p], fitted.exact)


def blups(design: Design, response: Response, solution: Solution) -> list[Array]:
    """Return each term's padded BLUPs at what `fit_one` found, on the host."""
    problem = sharing.shared_problem(design, MaximumLikelihood(True), single=True)
    ratios, _ = criteria.split(solution.working)
    return jax.device_get(_blups(problem, sharing.widen_response(response, problem), ratios))


def measure(design: Design, meter: CurvatureMeter, response: Response, solution: Solution) -> Curvature:
    """Return the curvature of what `fit_one` found, on the host."""
    problem, p = sharing.shared_problem(design, meter, single=True), len(solution.coef)
    coef: Any = np.pad(solution.coef, (0, problem.p - p))
    solution = replace(solution, coef=coef)
    arguments = meter, problem, sharing.widen_response(response, problem), solution
    wide = watched(problem, "Measuring the curvature", partial(_measure.at(_tier(problem)), *arguments))
    squares = ("basis", "covariance", "slopes", "adjusted")
    return wide._replace(coef=wide.coef[:p], **{name: getattr(wide, name)[..., :p, :p] for name in squares})


def _tier(problem: Problem) -> Any:
    """On a nested design of any size, optimised code saves less time than it takes to compile."""
    return "quick" if problem.padded else None


_blups = quick_jit(criteria.predicted_effects)


@quick_jit
def _fit(problem: Problem, estimator: Estimator, response: Response) -> Fitted:
    return estimator.fit(problem, response)


@quick_jit
def _measure(meter: CurvatureMeter, problem: Problem, response: Response, solution: Solution) -> Curvature:
    return meter(problem, response, solution)
