"""Exponential decay with distance, in time or in space: exp(−distance / range)."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.design.correlations import Positions
from nestedjax.structures.base import pytree
from nestedjax.structures.correlation import NEIGHBOURS, Correlation


@pytree
class Exponential(Correlation):
    """The coordinate is the logarithm of the range, over the `typical` distance between neighbours."""

    typical: Any

    markov: ClassVar[bool] = True

    def kernel(self, own: Array, separation: Array) -> Array:
        return jnp.exp(-separation / self.parameters(own)[0])

    def parameters(self, own: Array) -> Array:
        return self.typical * jnp.exp(own)

    def coordinates(self, parameters: Array) -> Array:
        return jnp.log(parameters / self.typical)

    def names(self) -> list[str]:
        return ["range"]

    def bounds(self) -> tuple[float, float]:
        return 0.0, np.inf

    def starts(self) -> np.ndarray:
        return -np.log(-np.log(NEIGHBOURS))[:, None]


def build(positions: Positions) -> Correlation:
    """Measure the distances between neighbours."""
    if not len(positions.values):
        raise positions.refusal("needs a column of times, or columns of coordinates, as in exp(x + y).")
    gaps = positions.gaps if len(positions.values) == 1 else _nearest(positions)
    typical = np.median(gaps)
    # At the limits, the nearest rows have a correlation of 1e-7, or typical neighbours one of nearly 1.
    return Exponential(np.log([gaps.min() / typical / 16, 1 / positions.closest]), 1, typical)


def _nearest(positions: Positions) -> np.ndarray:
    from scipy.spatial import KDTree

    far = 2 * np.ptp(positions.values, axis=1).sum() + 1
    points = np.unique(np.vstack([positions.values, far * positions.groups]).T, axis=0)
    distances = KDTree(points).query(points, k=[2])[0]
    if not (distances < far).any():
        raise positions.refusal("has no two places in one group, so it has no correlation to estimate.")
    return distances[distances < far]
