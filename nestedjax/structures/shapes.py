"""Random terms whose covariance is not linear in its parameters: `ar1`, `cs` and `rr`."""

from abc import ABC, abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.structures.base import Ratios, pytree, static
from nestedjax.structures.correlation import Correlation
from nestedjax.structures.effects import Effect, Slots, block

# Of the user's variances, covariances and other parameters.
Values = tuple[Array, Array, Array]


class Shape(ABC):
    """A term's d × d covariance over the residual variance, and its parameters on the user's scale."""

    @property
    @abstractmethod
    def places(self) -> tuple[int, ...]:
        """Where its parameters stand among the ratios."""

    @property
    @abstractmethod
    def counts(self) -> tuple[int, int, int]:
        """The lengths of its `Values`."""

    @abstractmethod
    def covariance(self, ratios: Array) -> Array:
        """Return the covariance of a level's effects."""

    @abstractmethod
    def values(self, ratios: Array, residual: Array) -> Values:
        """Return the user's parameters."""

    @abstractmethod
    def ratios(self, values: Values, residual: Array) -> Array:
        """Return the ratios at its `places`."""


@pytree
class Unstructured(Shape):
    """Any covariance. The user's effects are `transform` times those of the orthonormal columns."""

    transform: Any
    slots: Slots = static()

    @property
    def places(self) -> tuple[int, ...]:
        return tuple(slot for i, row in enumerate(self.slots) for slot in row[: i + 1])

    @property
    def counts(self) -> tuple[int, int, int]:
        return len(self.slots), len(self.places) - len(self.slots), 0

    def covariance(self, ratios: Array) -> Array:
        return block(self.slots, ratios)

    def values(self, ratios: Array, residual: Array) -> Values:
        user = residual * self.transform @ self.covariance(ratios) @ self.transform.T
        return jnp.diagonal(user), user[np.tril_indices(len(user), -1)], jnp.zeros(0)

    def ratios(self, values: Values, residual: Array) -> Array:
        back = jnp.linalg.inv(self.transform)
        return (back @ symmetric(*values[:2]) @ back.T)[np.tril_indices(len(back))] / residual


def symmetric(diagonal: Array, below: Array) -> Array:
    """Return the symmetric matrix with this diagonal, and these entries below it, row by row."""
    lower = jnp.diag(diagonal / 2).at[np.tril_indices(diagonal.size, -1)].set(below)
    return lower + lower.T


@pytree
class Correlating(Shape):
    """Effects with a correlation structure, and one variance or one for each.

    Several stand among the ratios as standard deviations, in which the covariance is smooth at zero.

    Attributes:
        correlation: The structure.
        separation: (d, d) of the effects.
        variances: The places of the variances.
        first: The place of the correlation's first coordinate.
    """

    correlation: Correlation
    separation: Any
    variances: tuple[int, ...] = static()
    first: int = static()

    @property
    def places(self) -> tuple[int, ...]:
        return (*self.variances, *range(self.first, self.first + self.correlation.size))

    @property
    def counts(self) -> tuple[int, int, int]:
        return len(self.variances), 0, self.correlation.size

    def covariance(self, ratios: Array) -> Array:
        scales, own = self._parts(ratios)
        scale = scales[0] if scales.size == 1 else jnp.outer(scales, scales)
        return scale * self.correlation.at(own, self.separation)

    def root(self, ratios: Array) -> Array:
        """Return a square root of the covariance."""
        scales, own = self._parts(ratios)
        deviations = jnp.sqrt(scales) if scales.size == 1 else scales
        return deviations[:, None] * jnp.linalg.cholesky(self.correlation.at(own, self.separation))

    def values(self, ratios: Array, residual: Array) -> Values:
        scales, own = self._parts(ratios)
        variances = residual * (scales if scales.size == 1 else scales**2)
        return variances, jnp.zeros(0), self.correlation.reported(own)

    def ratios(self, values: Values, residual: Array) -> Array:
        scales = values[0] / residual
        return jnp.append(scales if scales.size == 1 else jnp.sqrt(scales), self.correlation.given(values[2]))

    def _parts(self, ratios: Array) -> tuple[Array, Array]:
        return ratios[np.array(self.variances)], ratios[self.first : self.first + self.correlation.size]


@pytree
class ReducedRank(Shape):
    """The covariance Λ Λᵀ, with loadings of zero above the diagonal (Smith, Cullis and Thompson 2001).

    Attributes:
        units: (d,) a loading is its row's unit times the sinh of its coordinate.
        rank: The number of columns of Λ.
        first: The place of the first coordinate.
    """

    units: Any
    rank: int = static()
    first: int = static()

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns of the free loadings, column by column."""
        columns, rows = np.triu_indices(self.rank, 0, len(self.units))
        return rows, columns

    @property
    def places(self) -> tuple[int, ...]:
        return tuple(range(self.first, self.first + self.entries[0].size))

    @property
    def counts(self) -> tuple[int, int, int]:
        return 0, 0, len(self.places)

    def covariance(self, ratios: Array) -> Array:
        return self.root(ratios) @ self.root(ratios).T

    def root(self, ratios: Array) -> Array:
        """Return Λ, made square by columns of zeros."""
        own = jnp.sinh(ratios[self.first : self.first + len(self.places)])
        return self.units[:, None] * jnp.zeros((len(self.units),) * 2, own.dtype).at[self.entries].set(own)

    def values(self, ratios: Array, residual: Array) -> Values:
        root = self.root(ratios) * jnp.sqrt(residual)
        signs = jnp.where(
            jax.lax.stop_gradient(jnp.diagonal(root)) < 0, -1, 1
        )  # A factor's sign is arbitrary.
        return jnp.zeros(0), jnp.zeros(0), (root * signs[None])[self.entries]

    def ratios(self, values: Values, residual: Array) -> Array:
        return jnp.arcsinh(values[2] / (self.units[self.entries[0]] * jnp.sqrt(residual)))


@pytree
class ShapedEffect(Effect):
    """A random term whose covariance is that of its `shape`. Its `slots` are empty."""

    shape: Any = None

    def covary(self, ratios: Ratios, effects: Array) -> Array:
        return self.shape.covariance(jnp.asarray(ratios)) @ effects
