"""The one signature of all estimators, and the step from variances to estimated generalised least squares."""

import dataclasses
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from nestedjax.likelihood.cone import Cone
from nestedjax.likelihood.criteria import (
    coef_covariance,
    is_fitted_exactly,
    is_rounding_error,
    marginal_loglik,
    regress,
    split,
)
from nestedjax.likelihood.problem import Problem, Response, Sample, Solution
from nestedjax.structures.base import pytree
from nestedjax.structures.effects import block


class Fitted(NamedTuple):
    """A solution, the covariance of its coefficients, and whether it leaves nothing but rounding error."""

    solution: Solution
    covariance: Array
    exact: Array


class Estimator(ABC):
    """A pure function of a response. Subclasses are pytrees, so that their constants pass through jit."""

    # Whether the coefficients are those of generalised least squares at the working components.
    is_gls: ClassVar[bool] = True

    @abstractmethod
    def __call__(self, problem: Problem, response: Response) -> Solution:
        """Estimate the coefficients and the components."""

    def covariance(self, sample: Sample, solution: Solution) -> Array:
        """Return the estimated covariance of the coefficients."""
        return coef_covariance(sample, solution.working)

    def fit(self, problem: Problem, response: Response) -> "Fitted":
        """Estimate, and add what every program reports. XLA drops the fields that nobody reads."""
        solution, sample = self(problem, response), problem.sample(response)
        exact = is_fitted_exactly(sample, response, solution)
        return Fitted(solution, self.covariance(sample, solution), exact)


@pytree
class Truncated(Estimator):
    """Another estimator, reporting the admissible components that its coefficients use."""

    untruncated: Estimator

    def __call__(self, problem: Problem, response: Response) -> Solution:
        solution = self.untruncated(problem, response)
        return dataclasses.replace(solution, components=solution.working)


@pytree
class Restricted(Estimator):
    """An estimator that maximises the likelihood, reporting the restricted one as all others do."""

    maximiser: Estimator

    def __call__(self, problem: Problem, response: Response) -> Solution:
        solution = self.maximiser(problem, response)
        loglik = marginal_loglik(problem.sample(response), solution.working, reml=True)
        return dataclasses.replace(solution, loglik=loglik)


def admissible(cone: Cone, components: Array, spare_residual: Array) -> Array:
    """Set negative variances, and negative eigenvalues of a correlated term, to zero.

    No covariance matrix has a residual variance of zero or less, so `spare_residual` replaces one.
    """
    entries = [jnp.maximum(value, 0) for value in components[:-1]]
    for slots in cone.blocks:
        covariance = block(slots, components)
        values, vectors = jnp.linalg.eigh(covariance)
        nearest = jnp.where(values[0] < 0, (vectors * jnp.maximum(values, 0)[None]) @ vectors.T, covariance)
        for i, row in enumerate(slots):
            for j in range(i + 1):
                entries[row[j]] = nearest[i, j]
    return jnp.stack([*entries, jnp.where(components[-1] > 0, components[-1], spare_residual)])


def estimated_gls(sample: Sample, components: Array, working: Array) -> Solution:
    """Complete components with generalised least squares at the working ones (Fuller and Battese 1973)."""
    fit = regress(sample, split(working)[0])
    loglik = marginal_loglik(sample, working, reml=True)
    sound = jnp.isfinite(loglik) & ~is_rounding_error(sample, fit.rss)
    return Solution(sample.problem.basis @ (sample.pilot + fit.step), components, working, loglik, sound)
