"""Least squares on a response, with some random terms taken as fixed. `geometry.projections` builds it."""

import jax.numpy as jnp
from jax import Array

from nestedjax.likelihood.problem import Response
from nestedjax.structures.base import pytree
from nestedjax.structures.effects import Effect


def coordinates(response: Response) -> Array:
    """Join the cell coordinates and the within coordinates."""
    return jnp.concatenate([response.cells, response.within])


@pytree
class Projection:
    """The projection off a subspace of the coordinates.

    Attributes:
        sweep: Columns that are orthonormal within each level of one grouping, or None.
        basis: (k, m + r) orthonormal rows for the rest of the subspace.
    """

    sweep: Effect | None
    basis: Array

    def residual(self, response: Response) -> Array:
        """Return the (m + r) coordinates that the subspace leaves."""
        cells = response.cells
        if self.sweep is not None:
            cells = cells - self.sweep.apply(self.sweep.transpose(cells))
        swept = jnp.concatenate([cells, response.within])
        return swept - (self.basis @ swept) @ self.basis

    def rss(self, response: Response) -> Array:
        """Return the residual sum of squares, with the pure error."""
        residual = self.residual(response)
        return residual @ residual + response.error
