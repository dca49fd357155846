"""The compiled programs behind a fit, and behind a `Model`'s likelihoods and estimates."""

from functools import partial

import jax
import numpy as np
from jax import Array

from nestedjax.design.design import Design
from nestedjax.design.replacements import Replacements
from nestedjax.estimators.base import Estimator, Fitted
from nestedjax.likelihood import criteria, draws, residuals
from nestedjax.likelihood.information import average_information, expected_information, loglik_expansion
from nestedjax.likelihood.problem import Problem, Response, Solution
from nestedjax.runtime.compiling import quick_jit

simulate = quick_jit(draws.draw_rows)
residual_loglik = quick_jit(residuals.residual_loglik)


@quick_jit
def loglik(rows: Replacements, y: Array, coef: Array, at: Array) -> Array:
    """Return the log-likelihood at given coefficients."""
    return criteria.loglik(rows.sample(y), coef, at)


@partial(quick_jit, static_argnames="reml")
def marginal_loglik(rows: Replacements, y: Array, at: Array, reml: bool) -> Array:
    """Return the restricted log-likelihood, or the plain one at the best coefficients."""
    return criteria.marginal_loglik(rows.sample(y), at, reml)


score = quick_jit(jax.grad(marginal_loglik, argnums=2), static_argnames="reml")


@partial(quick_jit, static_argnames=("reml", "average"))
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


def fit_one(design: Design, estimator: Estimator, y: np.ndarray) -> tuple[Response, Fitted, list[Array]]:
    """Return a response after its pass, its fit and its BLUPs, on the host and for the single problem."""
    # On a nested design of any size, optimised code saves less time than it takes to compile.
    program = _fit.for_work(0) if design.compressed.is_nested else _fit
    return jax.device_get(program(design.problem(single=True), estimator, design.pad(y)))


@quick_jit
def _fit(problem: Problem, estimator: Estimator, y: Array) -> tuple[Response, Fitted, list[Array]]:
    response = problem.reduce(y)
    fitted = estimator.fit(problem, response)
    ratios, _ = criteria.split(fitted.solution.working)
    return response, fitted, criteria.predicted_effects(problem, response, ratios)
