"""A Toeplitz matrix: a correlation for each lag, on whole-number times."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.design.correlations import Positions
from nestedjax.structures.base import pytree
from nestedjax.structures.correlation import EDGE, Correlation

_MOST_LAGS = 100


@pytree
class Toeplitz(Correlation):
    """The coordinates are those of the partial autocorrelations, so that the matrix is always definite.

    Attributes:
        step: The greatest common divisor of the lags.
    """

    step: Any

    def kernel(self, own: Array, separation: Array) -> Array:
        lags = jnp.round(separation / self.step).astype(int)
        return jnp.append(1, self.parameters(own)).at[lags].get(mode="fill", fill_value=jnp.nan)

    def parameters(self, own: Array) -> Array:
        return _levinson(jnp.tanh(own), are_partial=True)

    def coordinates(self, parameters: Array) -> Array:
        return jnp.arctanh(_levinson(parameters, are_partial=False))

    def names(self) -> list[str]:
        return [f"rho[{lag * self.step:g}]" for lag in range(1, self.size + 1)]

    def starts(self) -> np.ndarray:
        first = np.arctanh([-0.8, -0.45, -0.15, 0.05, 0.25, 0.45, 0.65, 0.82, 0.95])
        return np.pad(first[:, None], ((0, 0), (0, self.size - 1)))


def _levinson(given: Array, are_partial: bool) -> Array:
    """Turn partial autocorrelations into autocorrelations, or back, by the recursion of Durbin (1960)."""

    def step(state: tuple[Array, ...], value: Array) -> tuple[tuple[Array, ...], Array]:
        # `backward` and `known` run from the latest lag down, and `forward` from the first up.
        forward, backward, known, variance, place = state
        predicted = forward @ known
        partial = value if are_partial else (value - predicted) / variance
        correlation = predicted + partial * variance
        forward, backward = forward - partial * backward + partial * place, backward - partial * forward
        backward, known = jnp.append(partial, backward[:-1]), jnp.append(correlation, known[:-1])
        state = (forward, backward, known, variance * (1 - partial**2), jnp.roll(place, 1))
        return state, correlation if are_partial else partial

    zeros = jnp.zeros_like(given)
    start: tuple[Array, ...] = (zeros, zeros, zeros, jnp.ones_like(given[0]), zeros.at[0].set(1))
    return jax.lax.scan(step, start, given)[1]


def build(positions: Positions) -> Correlation:
    """Check that every lag occurs."""
    times, codes = np.unique(positions.line(whole=True), return_inverse=True)
    step = np.gcd.reduce(positions.gaps.astype(np.int64))
    lags = np.unique(np.abs(times[:, None] - times[None])[positions.seen_together(codes)])[1:] / step
    if lags[-1] > _MOST_LAGS:
        raise positions.refusal(f"would have {lags[-1]:,.0f} correlations, one for each lag. Use ar1(...).")
    if lags.size < lags[-1]:
        absent = np.setdiff1d(np.arange(1, lags[-1]), lags)[0] * step
        raise positions.refusal(
            f"has no two rows of a group that are {absent:g} apart, so that lag's correlation cannot be "
            "estimated. Number the occasions 1, 2, 3 and so on, or use ar1(...) or us(...)."
        )
    return Toeplitz(np.array([-EDGE, EDGE]), lags.size, np.float64(step))
