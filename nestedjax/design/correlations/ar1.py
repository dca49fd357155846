"""First-order autoregression: ρ to the power of the lag, on whole-number times with any gaps."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logit

from nestedjax.design.correlations import Positions
from nestedjax.structures.base import pytree, static
from nestedjax.structures.correlation import EDGE, NEIGHBOURS, Correlation


@pytree
class Autoregressive(Correlation):
    """The coordinate is that of ρ^step, since the likelihood is flat at ρ = 0 unless some lag is one.

    Attributes:
        step: The greatest common divisor of the lags.
        typical: The median gap between neighbours, in steps.
        even: Whether the step is even, so that the data cannot tell the sign of ρ.
    """

    step: Any
    typical: Any
    even: bool = static()

    markov: ClassVar[bool] = True

    def kernel(self, own: Array, separation: Array) -> Array:
        # At exactly zero, the second derivative of a power would be 0 · ∞.
        return (self._at_one_step(own)[0] + jnp.finfo(own.dtype).tiny ** 0.25) ** (separation / self.step)

    def parameters(self, own: Array) -> Array:
        value = self._at_one_step(own)
        return jnp.where(self.step == 1, value, _signed_power(value, 1 / self.step))

    def coordinates(self, parameters: Array) -> Array:
        value = jnp.where(self.step == 1, parameters, _signed_power(parameters, self.step))
        return jax.scipy.special.logit(value) / 2 if self.even else jnp.arctanh(value)

    def names(self) -> list[str]:
        return ["rho"]

    def bounds(self) -> tuple[float, float]:
        return 0.0 if self.even else -1.0, 1.0

    def starts(self) -> np.ndarray:
        if self.even:
            return logit(NEIGHBOURS ** (1 / self.typical))[:, None] / 2
        signed = np.array([-0.95, -0.65, -0.25, 0.1, 0.4, 0.63, 0.81, 0.93, 0.99])
        return np.arctanh(np.sign(signed) * np.abs(signed) ** (1 / self.typical))[:, None]

    def _at_one_step(self, own: Array) -> Array:
        return jax.nn.sigmoid(2 * own) if self.even else jnp.tanh(own)


def _signed_power(value: Array, exponent: Array) -> Array:
    return jnp.sign(value) * jnp.where(value == 0, 1, jnp.abs(value)) ** exponent


def build(positions: Positions) -> Correlation:
    """Check the times."""
    positions.line(whole=True)
    step = np.gcd.reduce(positions.gaps.astype(np.int64))
    typical = np.median(positions.gaps) / step
    edge, even = np.log(2 * typical / positions.closest) / 2, bool(step % 2 == 0)
    return Autoregressive(np.array([-EDGE if even else -edge, edge]), 1, np.float64(step), typical, even)
