"""The sparse structure for covariances that are not linear in the ratios: several traits, and the like."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.structures.base import Ratios, pytree
from nestedjax.structures.errors import Errors, tangent
from nestedjax.structures.shapes import Shape
from nestedjax.structures.sparse.structure import Sparse


@pytree
class ShapedSparse(Sparse):
    """Its parameters are the lower triangle of each term's covariance, then that of the errors' positions.

    Attributes:
        errors: R, whose block for each group is a part of one small matrix over all positions.
        shapes: The terms' covariances.
        classes: (positions,) the class of variance of each; None for independent errors of one variance.
        separations: For each correlation, (positions, positions).
        point: Where the parameters are replaced by their tangent, or None.
    """

    errors: Errors
    shapes: tuple[Shape, ...]
    classes: Array | None
    separations: tuple[Array, ...]
    point: Array | None = None

    def parameters(self, ratios: Ratios) -> Array:
        at = jnp.asarray(ratios)
        return (
            self._entries(at) if self.point is None else tangent(self._entries, self.point, at - self.point)
        )

    def linearised(self, y: Array, ratios: Array) -> "ShapedSparse":
        """Return the structure whose H is linear in the ratios, and touches this one at `ratios`."""
        return replace(self, point=ratios)

    def scaled_solve(self, rows: Array, ratios: Ratios, scale: Array) -> Array:
        """Return H⁻¹v, with the random terms' covariances times `scale`."""
        at = self.parameters(ratios)
        of_errors = 0 if self.classes is None else self.classes.size * (self.classes.size + 1) // 2
        return self.solve(rows, at.at[: at.size - of_errors].multiply(scale))

    def _entries(self, ratios: Array) -> Array:
        blocks = [shape.covariance(ratios) for shape in self.shapes]
        if self.classes is not None:
            own = self.errors.deviations(ratios)[self.classes]
            related = (
                self.errors.correlation(ratios, self.separations) if self.separations else jnp.eye(own.size)
            )
            blocks.append(jnp.outer(own, own) * related)
        return jnp.concatenate([block[np.tril_indices(len(block))] for block in blocks])
