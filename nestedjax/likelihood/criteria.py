"""The ML and REML log-likelihoods, from log det H and Q (Patterson and Thompson 1971).

Eliminating X from Q gives the GLS coefficients, the residual sum of squares r² and log det XᵀH⁻¹X.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from nestedjax.likelihood.problem import Flag, Problem, Response, Sample, Solution
from nestedjax.structures import unrolled
from nestedjax.structures.base import NARROW, Gram, Ratios
from nestedjax.structures.elementary import inverse, sweep

# Past this many columns, a Cholesky factor is quicker than sweeping.
_SWEPT = 16


class Regression(NamedTuple):
    """Generalised least squares at given ratios.

    Attributes:
        log_det: log det H.
        log_det_x: log det XᵀH⁻¹X, for the orthonormal X.
        rss: The residual sum of squares r² = σₑ² yᵀPy.
        step: (p,) the coefficients on the orthonormal X, less the response's pilot.
    """

    log_det: Array
    log_det_x: Array
    rss: Array
    step: Array

    def log_dets(self, reml: Flag) -> Array:
        """Return the determinants that the criterion counts."""
        return self.log_det + reml * self.log_det_x


def eliminate(gram: Gram, unroll: bool = True) -> tuple[Array, Array, Array]:
    """Return log det of the block of X, the residual sum of squares, and the coefficients."""
    p = gram.xy.shape[0]
    if p == 0:
        return jnp.zeros_like(gram.yy), gram.yy, gram.xy
    if not (unroll and p <= NARROW) and p <= _SWEPT:
        of_x, (_, step, rss) = sweep(*gram)
        return of_x, rss, step
    if p > NARROW:
        root = jnp.linalg.cholesky(gram.xx)
        whitened = solve_triangular(root, gram.xy, lower=True)
        step = solve_triangular(root, whitened, lower=True, trans=1)
        return 2 * jnp.sum(jnp.log(jnp.diagonal(root))), gram.yy - whitened @ whitened, step
    lower, pivots = unrolled.factor(lambda i, j: gram.xx[i, j], p)
    reduced = unrolled.forward(lower, list(gram.xy))
    scaled = [value * inverse(pivot) for value, pivot in zip(reduced, pivots, strict=True)]
    rss = gram.yy - sum(value * other for value, other in zip(reduced, scaled, strict=True))
    # Logarithms are the dearest step of a small evaluation. In float32 a product could underflow.
    log_det = (
        jnp.log(math.prod(pivots)) if rss.dtype == jnp.float64 else jnp.asarray(sum(map(jnp.log, pivots)))
    )
    return jnp.asarray(log_det), rss, jnp.stack(unrolled.backward(lower, scaled))


def regress(sample: Sample, ratios: Ratios) -> Regression:
    """Fit the fixed effects by generalised least squares."""
    log_det, gram = sample.evaluate(ratios)
    return Regression(log_det, *eliminate(gram, sample.problem.unroll))


def profiled_deviance(sample: Sample, ratios: Ratios, reml: Flag) -> Array:
    """Return −2ℓ, up to a constant, at the best coefficients and residual variance for these ratios."""
    fit = regress(sample, ratios)
    # The divisor keeps powers of r² in the derivatives within the range of float32.
    yardstick = jax.lax.stop_gradient(sample.size)
    return fit.log_dets(reml) + sample.problem.df(reml) * jnp.log(fit.rss * (1 / yardstick))


def misfit(sample: Sample, ratios: Ratios, reml: Flag, unroll: bool) -> Array:
    """Return an increasing function of `profiled_deviance` that takes no logarithm of the response."""
    log_det, gram = sample.evaluate(ratios)
    fit = Regression(log_det, *eliminate(gram, unroll))
    return jnp.exp(fit.log_dets(reml) / sample.problem.df(reml)) * fit.rss


def split(components: Array) -> tuple[Array, Array]:
    """Return the ratios and the residual variance."""
    return components[:-1] / components[-1], components[-1]


def _loglik(problem: Problem, log_dets: Array, rss: Array, residual: Array, reml: Flag) -> Array:
    # lme4's REML criterion depends on the scale of the user's X.
    constant = problem.log_det_error - reml * 2 * jnp.sum(jnp.log(jnp.abs(jnp.diagonal(problem.basis))))
    return -(problem.df(reml) * jnp.log(2 * jnp.pi * residual) + log_dets + constant + rss / residual) / 2


def marginal_loglik(sample: Sample, components: Array, reml: Flag) -> Array:
    """Return the REML log-likelihood, or the ML one at its best coefficients."""
    ratios, residual = split(components)
    fit = regress(sample, ratios)
    return _loglik(sample.problem, fit.log_dets(reml), fit.rss, residual, reml)


def loglik(sample: Sample, coef: Array, components: Array) -> Array:
    """Return the log-density of the response, at the user's coefficients."""
    ratios, residual = split(components)
    log_det, gram = sample.evaluate(ratios)
    step = solve_triangular(sample.problem.basis, coef) - sample.pilot
    rss = gram.yy - 2 * step @ gram.xy + step @ gram.xx @ step
    return _loglik(sample.problem, log_det, rss, residual, reml=False)


def coef_covariance(sample: Sample, components: Array) -> Array:
    """Return (XᵀV⁻¹X)⁻¹, the covariance of the user's coefficients."""
    ratios, residual = split(components)
    problem, gram = sample.problem, sample.evaluate(ratios)[1]
    xx = gram.xx
    if not 0 < problem.p <= _SWEPT:
        half = solve_triangular(jnp.linalg.cholesky(xx), problem.basis.T, lower=True)
        return residual * half.T @ half
    if not problem.unroll or problem.p > NARROW:
        return residual * problem.basis @ sweep(*gram)[1][0] @ problem.basis.T
    lower, pivots = unrolled.factor(lambda i, j: xx[i, j], problem.p)
    rows = zip(unrolled.forward(lower, list(problem.basis.T)), pivots, strict=True)
    return jnp.asarray(sum(jnp.outer(row, row) * (residual / pivot) for row, pivot in rows))


def solution_at(sample: Sample, ratios: Array, reml: Flag, converged: Array) -> Solution:
    """Complete ratios with the coefficients and the residual variance that are best for them."""
    problem, fit = sample.problem, regress(sample, ratios)
    residual = fit.rss / problem.df(reml)
    value = _loglik(problem, fit.log_dets(reml), fit.rss, residual, reml)
    components = jnp.concatenate([ratios * residual, residual[None]])
    sound = jnp.isfinite(value) & ~is_rounding_error(sample, fit.rss)
    coef = problem.basis @ (sample.pilot + fit.step)
    return Solution(coef, components, components, value, converged & sound)


def is_rounding_error(sample: Sample, rss: Array) -> Array:
    """Tell whether a sum of squares is all that an exact fit would leave."""
    return rss <= (8 * jnp.finfo(rss.dtype).eps) ** 2 * sample.size


def is_fitted_exactly(sample: Sample, response: Response, solution: Solution) -> Array:
    """Tell whether the fixed effects, or the cells, leave the response no residual but rounding error."""
    problem = sample.problem
    exact = is_rounding_error(sample, response.error) & (problem.error_df > 0)
    exact |= is_rounding_error(sample, solution.working[-1] * problem.n)
    return exact | is_rounding_error(sample, response.cells @ response.cells + sample.within.yy)


def weighted_residuals(problem: Problem, response: Response, ratios: Ratios) -> tuple[Array, Array]:
    """Return the cell and within coordinates of H⁻¹(y − Xβ̂): half the gradient of r² in y."""

    def half_rss(cells: Array, within: Array) -> Array:
        return regress(problem.sample(response._replace(cells=cells, within=within)), ratios).rss / 2

    return jax.grad(half_rss, argnums=(0, 1))(response.cells, response.within)


def predicted_effects(problem: Problem, response: Response, ratios: Ratios) -> list[Array]:
    """Return the BLUPs G Zᵀ H⁻¹(y − Xβ̂) of each of `problem.effects` (Verdooren 1988, ch. 9)."""
    residuals, _ = weighted_residuals(problem, response, ratios)
    return [effect.covary(ratios, effect.transpose(residuals)) for effect in problem.effects]
