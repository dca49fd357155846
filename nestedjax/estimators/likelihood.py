"""Maximum likelihood (Hartley and Rao 1967), and its restricted form (Patterson and Thompson 1971)."""

from nestedjax.estimators.base import Estimator
from nestedjax.likelihood.newton import Optimizer
from nestedjax.likelihood.problem import Problem, Response, Solution
from nestedjax.likelihood.solver import maximum_likelihood
from nestedjax.structures.base import pytree, static


@pytree
class MaximumLikelihood(Estimator):
    """The global maximum of the likelihood, or of the restricted one, over variances ≥ 0."""

    reml: bool
    optimizer: Optimizer | None = static(default=None)

    def __call__(self, problem: Problem, response: Response) -> Solution:
        return maximum_likelihood(problem.sample(response), self.reml, self.optimizer)
