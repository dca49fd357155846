"""Compound symmetry: one correlation between all rows of a group, which may be negative."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logit

from nestedjax.design.correlations import Positions
from nestedjax.structures.base import pytree
from nestedjax.structures.correlation import EDGE, NEIGHBOURS, Correlation


@pytree
class Exchangeable(Correlation):
    """The coordinate is Fisher's (1925) z for groups of the `largest` size, less its value at ρ = 0."""

    largest: Any

    def kernel(self, own: Array, separation: Array) -> Array:
        return jnp.where(separation == 0, 1, self.parameters(own)[0])

    def parameters(self, own: Array) -> Array:
        share = jax.nn.sigmoid(2 * own - jnp.log(self.largest - 1))
        return (self.largest * share - 1) / (self.largest - 1)

    def coordinates(self, parameters: Array) -> Array:
        return (jnp.log1p((self.largest - 1) * parameters) - jnp.log1p(-parameters)) / 2

    def names(self) -> list[str]:
        return ["rho"]

    def bounds(self) -> tuple[float, float]:
        return float(-1 / (self.largest - 1)), 1.0

    def starts(self) -> np.ndarray:
        positive = np.log1p(self.largest * np.exp(logit(NEIGHBOURS[[0, 1, 2, 3, 5, 7]]))) / 2
        return np.concatenate([[-1.2, -0.4, -0.02], positive])[:, None]


def build(positions: Positions) -> Correlation:
    """Find the largest group. A row's position is its number within its group."""
    largest = positions.values.max() + 1
    if largest < 2:
        raise positions.refusal("has no two rows in one group, so it has no correlation to estimate.")
    return Exchangeable(np.array([-EDGE, EDGE + np.log(largest - 1) / 2]), 1, largest)
