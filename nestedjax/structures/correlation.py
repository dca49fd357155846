"""What a correlation structure supplies. Each kind is one file of `design.correlations`."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.structures.base import pytree, static

# The coordinate at which tanh is within 2e-6 of one. Nearer still, a precision matrix has too few digits.
EDGE = 7.0
# Correlations between neighbours, from which to look for maxima.
NEIGHBOURS = np.array([0.02, 0.12, 0.3, 0.5, 0.68, 0.82, 0.92, 0.975, 0.997])


@pytree
class Correlation(ABC):
    """A correlation between two rows, as a function of how they are separated.

    Its parameters have coordinates on the whole line, in which a step of one is a large one. Past its
    `limits` a coordinate stands for the parameter's bound, and the likelihood is flat.

    Attributes:
        limits: (2,) the least and the greatest coordinate that matter.
        size: The number of parameters.
    """

    limits: Any
    size: int = static()

    # Whether, on a line, a row is independent of all earlier ones given the one before it.
    markov: ClassVar[bool] = False

    @abstractmethod
    def kernel(self, own: Array, separation: Array) -> Array:
        """Return the correlation at each separation, for coordinates within the limits."""

    @abstractmethod
    def parameters(self, own: Array) -> Array:
        """Return the user's parameters at these coordinates, which may be infinite."""

    @abstractmethod
    def coordinates(self, parameters: Array) -> Array:
        """Return the coordinates of the user's parameters."""

    @abstractmethod
    def names(self) -> list[str]:
        """Return the names of the parameters."""

    @abstractmethod
    def starts(self) -> np.ndarray:
        """Return (points, size) coordinates to start from: for one parameter, nine in ascending order."""

    def bounds(self) -> tuple[float, float]:
        """Return the least and the greatest value of a parameter."""
        return -1.0, 1.0

    def separation(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return what `kernel` needs of two positions, whose first axis is the dimension: their distance."""
        return np.sqrt(np.sum((left - right) ** 2, axis=0))

    def at(self, own: Array, separation: Array) -> Array:
        """Return the correlation at each separation."""
        fixed, separation = jax.lax.stop_gradient((self, separation))
        return fixed.kernel(jnp.clip(own, *fixed.limits), separation)

    def reported(self, own: Array) -> Array:
        """Return the user's parameters, with one at its limit put on its bound."""
        low, high = self.limits
        bound = self.parameters(jnp.where(own <= low, -jnp.inf, jnp.where(own >= high, jnp.inf, own)))
        inside = self.parameters(jnp.clip(own, low, high))
        return (
            jnp.where(jnp.any((own <= low) | (own >= high)), jax.lax.stop_gradient(bound - inside), 0)
            + inside
        )

    def given(self, parameters: Array) -> Array:
        """Return finite coordinates for the user's parameters; NaN for any beyond its bounds."""
        return jnp.clip(self.coordinates(parameters), self.limits[0] - 1, self.limits[1] + 1)
