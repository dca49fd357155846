"""Estimators of the coefficients other than estimated generalised least squares."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from nestedjax.estimators.base import Estimator, estimated_gls
from nestedjax.estimators.quadratic import apply, mean_square, with_residual
from nestedjax.likelihood.criteria import coef_covariance, regress
from nestedjax.likelihood.problem import Problem, Response, Sample, Solution
from nestedjax.likelihood.projection import coordinates
from nestedjax.structures.base import pytree, static


@pytree
class KnownVariances(Estimator):
    """Generalised least squares (Aitken 1935) at known components, or at known ratios if not `scaled`."""

    known: Array
    scaled: bool = static()

    def __call__(self, problem: Problem, response: Response) -> Solution:
        sample, components = problem.sample(response), self.known
        if not self.scaled:
            components = with_residual(self.known) * mean_square(sample, self.known)
        return estimated_gls(sample, components, components)


@pytree
class Linear(Estimator):
    """Coefficients that are a fixed, unbiased, linear function of the response.

    Attributes:
        variances: The estimator of the components, which only the covariance needs.
        weights: (p, m + r) takes the coordinates to the user's coefficients.
        patterns: (p, p, components) what each component adds to their covariance.
    """

    is_gls: ClassVar[bool] = False

    variances: Estimator
    weights: Array
    patterns: Array

    def __call__(self, problem: Problem, response: Response) -> Solution:
        coef = problem.basis @ response.pilot + self.weights @ coordinates(response)
        return dataclasses.replace(self.variances(problem, response), coef=coef)

    def covariance(self, sample: Sample, solution: Solution) -> Array:
        return apply(self.patterns, solution.working)


@pytree
class Combined(Estimator):
    """Intra- and inter-block information combined: generalised least squares at the ratio W/(gR).

    W is the sum of squares of the blocks, adjusted for X, and R is that of the errors. Henderson's
    estimates equate both to their expectations, and so give them back.

    Attributes:
        henderson: His method III.
        expectations: (2, 2) takes the components to the expectations of W and gR.
    """

    is_gls: ClassVar[bool] = False

    henderson: Estimator
    expectations: Array

    def __call__(self, problem: Problem, response: Response) -> Solution:
        sample, solution = problem.sample(response), self.henderson(problem, response)
        step = regress(sample, self._ratios(solution)).step
        return dataclasses.replace(solution, coef=problem.basis @ (sample.pilot + step))

    def covariance(self, sample: Sample, solution: Solution) -> Array:
        """Return the covariance at the estimated variances, as if the ratio had been fixed."""
        # The derivative of (XᵀH⁻¹X)⁻¹ in the direction V is the sandwich with XᵀH⁻¹VH⁻¹X inside.
        used = with_residual(self._ratios(solution))
        return jax.jvp(lambda at: coef_covariance(sample, at), (used,), (solution.working,))[1]

    def _ratios(self, solution: Solution) -> Array:
        blocks, errors = apply(self.expectations, solution.components)
        return jnp.maximum(blocks / errors, 0)[None]
