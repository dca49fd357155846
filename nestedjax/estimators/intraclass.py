"""Fisher's intraclass model, where rows of a group may be negatively correlated (Verdooren 1988, ch. 6).

It has the covariance matrix of one random intercept, with any ratio above −1/K, for a largest group of K.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nestedjax.estimators.base import Estimator
from nestedjax.likelihood.cone import Cone
from nestedjax.likelihood.newton import Surface
from nestedjax.likelihood.problem import Problem, Response, Solution
from nestedjax.likelihood.search import Grid, maximise
from nestedjax.likelihood.solver import likelihood_surface, local_maximum
from nestedjax.structures.base import pytree

_GRID_POINTS = 40
_GRID_END = 1e6


def least_eigenvalue(dtype: Any) -> float:
    """Return how near to zero 1 + Kγ may come."""
    return float(jnp.finfo(dtype).eps) ** 0.3


@pytree
class Intraclass(Estimator):
    """ML or REML over all ratios at which the covariance matrix is positive definite.

    Attributes:
        largest: K.
    """

    largest: Array
    reml: bool

    def __call__(self, problem: Problem, response: Response) -> Solution:
        sample = problem.sample(response)
        dtype = sample.size.dtype
        least = least_eigenvalue(dtype)
        lowest = (least - 1) / self.largest
        usual = likelihood_surface(jax.lax.stop_gradient(sample), self.reml)

        def deviance(heights: Sequence[Array]) -> Array:
            return usual.deviance([heights[0] + lowest])

        # Over heights above the lowest ratio, this cone's coordinate is log(1 + Kγ), up to a constant.
        cone = Cone((least / self.largest)[None], jnp.zeros((1, 1), dtype), ())
        spacing = jnp.full(1, math.log(_GRID_END / least) / (_GRID_POINTS - 1), dtype)
        grid = Grid(spacing, spacing, (_GRID_POINTS,), (0,), whole=True, thorough=True, costly=False)
        maximum = maximise(Surface(deviance, cone, usual.noise, usual.unroll), grid)
        return local_maximum(
            sample, maximum.ratios + lowest, maximum.ratios > 0, self.reml, maximum.converged
        )
