"""The one signature of all estimators."""

from abc import ABC, abstractmethod

from jax import Array

from nestedjax.likelihood.criteria import coef_covariance
from nestedjax.likelihood.problem import Problem, Response, Sample, Solution


class Estimator(ABC):
    """A pure function of a response. Subclasses are pytrees, so that their constants pass through jit."""

    @abstractmethod
    def __call__(self, problem: Problem, response: Response) -> Solution:
        """Estimate the coefficients and the components."""

    def covariance(self, sample: Sample, solution: Solution) -> Array:
        """Return the estimated covariance of the coefficients."""
        return coef_covariance(sample, solution.working)
