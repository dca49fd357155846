"""Sums of squares, equated to their expectations (Henderson 1953; Fuller and Battese 1973)."""

from itertools import pairwise

import jax.numpy as jnp
from jax import Array

from nestedjax.estimators.quadratic import Quadratic, apply
from nestedjax.likelihood.problem import Problem, Response
from nestedjax.likelihood.projection import Projection
from nestedjax.structures.base import pytree


@pytree
class SumsOfSquares(Quadratic):
    """A linear function of the residual sums of squares of the strata between growing subspaces.

    Attributes:
        projections: Off each subspace. The last stratum is what the last one leaves.
        fixed: For each stratum, (k, m + r) orthonormal rows that span the part of X in it.
        weights: The inverse of the matrix of expected sums of squares.
    """

    projections: tuple[Projection, ...]
    fixed: tuple[Array, ...]
    weights: Array

    def forms(self, problem: Problem, response: Response) -> Array:
        left = [projection.residual(response) for projection in self.projections]
        parts = [*(before - after for before, after in pairwise(left)), left[-1]]
        residuals = [part - (basis @ part) @ basis for part, basis in zip(parts, self.fixed, strict=True)]
        sums = [residual @ residual for residual in residuals]
        return apply(self.weights, jnp.stack([*sums[:-1], sums[-1] + response.error]))
