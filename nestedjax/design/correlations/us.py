"""Any correlation between the levels of a factor. Their variances come with it, as those of `diag`."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.design.correlations import Positions
from nestedjax.structures.base import pytree, static
from nestedjax.structures.correlation import EDGE, Correlation
from nestedjax.structures.shapes import symmetric
from nestedjax.support.wording import quoted

_MOST_LEVELS = 20


@pytree
class General(Correlation):
    """The coordinates are those of partial correlations (Lewandowski, Kurowicka and Joe 2009)."""

    levels: int = static()

    def kernel(self, own: Array, separation: Array) -> Array:
        return self._matrix(own).ravel()[separation]

    def parameters(self, own: Array) -> Array:
        return self._matrix(own)[np.tril_indices(self.levels, -1)]

    def coordinates(self, parameters: Array) -> Array:
        # A ridge far below the limits lets a singular matrix through.
        ridge = 4 * self.levels * jnp.finfo(parameters.dtype).eps
        root = jnp.linalg.cholesky(symmetric(jnp.full(self.levels, 1 + ridge), parameters))
        rest = jnp.cumsum(root[:, ::-1] ** 2, axis=1)[:, ::-1]
        rows, columns = np.tril_indices(self.levels, -1)
        return jnp.arcsinh(root[rows, columns] / jnp.sqrt(rest[rows, columns + 1]))

    def names(self) -> list[str]:
        return [f"rho[{j + 1},{i + 1}]" for i, j in zip(*np.tril_indices(self.levels, -1), strict=True)]

    def starts(self) -> np.ndarray:
        common = np.array([-0.8, -0.4, -0.1, 0.1, 0.3, 0.5, 0.7, 0.85, 0.96])
        common = np.where(common < 0, common / (self.levels - 1), common)[:, None]
        return np.arctanh(common / (1 + common * np.tril_indices(self.levels, -1)[1][None]))

    def separation(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return (left[0] * self.levels + right[0]).astype(np.int32)

    def _matrix(self, own: Array) -> Array:
        lower = np.tril_indices(self.levels, -1)
        partial = jnp.eye(self.levels, dtype=own.dtype).at[lower].set(jnp.tanh(own))
        # The length that a row of the Cholesky factor has left, before each of its entries.
        spent = jnp.zeros_like(partial).at[lower].set(jnp.log(jnp.cosh(jnp.clip(own, -40, 40))))
        root = partial * jnp.exp(-spent @ np.triu(np.ones(partial.shape, own.dtype), 1))
        return root @ root.T


def build(positions: Positions) -> Correlation:
    """Check that every two levels meet in some group."""
    levels = positions.levels
    if not 2 <= len(levels) <= _MOST_LEVELS:
        raise positions.refusal(
            f"needs a factor of 2 to {_MOST_LEVELS} levels before the bar, and this has {len(levels):,}. For "
            "many occasions, use ar1(...) or toep(...)."
        )
    apart = np.argwhere(~positions.seen_together(positions.line().astype(int)))
    if len(apart):
        first, second = (quoted(levels[k]) for k in apart[0])
        raise positions.refusal(
            f"has no group with both {first} and {second}, so their covariance cannot be estimated. Merge or "
            "drop one of the two, or use a structure with fewer parameters, such as diag(...) * ar1(...)."
        )
    return General(np.array([-EDGE, EDGE]), len(levels) * (len(levels) - 1) // 2, len(levels))
