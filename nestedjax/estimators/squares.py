"""Sums of squares, equated to their expectations (Henderson 1953; Fuller and Battese 1973)."""

import jax.numpy as jnp
from jax import Array

from nestedjax.estimators.quadratic import Quadratic, apply
from nestedjax.likelihood.problem import Problem, Response
from nestedjax.likelihood.projection import Projection
from nestedjax.structures.base import pytree


@pytree
class SumsOfSquares(Quadratic):
    """A linear function of what growing sets of random terms leave, and of what X explains of that.

    Attributes:
        projections: Off each set, the empty one first; None for a set that spans the cells.
        weights: (components, sets) those of the sums of squares that the sets leave.
        axes: (k, m + r) the directions of X in the strata.
        axis_weights: (components, k) those of the squared coordinates on the axes.
    """

    projections: tuple[Projection | None, ...]
    weights: Array
    axes: Array
    axis_weights: Array

    def forms(self, problem: Problem, response: Response) -> Array:
        within, m = response.within @ response.within + response.error, response.cells.shape[0]
        left = [within if projection is None else projection.rss(response) for projection in self.projections]
        on_axes = self.axes[:, :m] @ response.cells + self.axes[:, m:] @ response.within
        return apply(self.weights, jnp.stack(left)) + self.axis_weights @ on_axes**2
