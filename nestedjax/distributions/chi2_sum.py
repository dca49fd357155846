"""The distribution of a weighted sum of independent χ² variables.

With K the cumulant generating function and g(s) = K(s) − s x − log s, the upper tail is the integral
of exp g(s) / 2πi up a contour right of zero. Imhof (1961) integrates along the imaginary axis, where
the integrand oscillates and small tails cancel. Here the contour is the path of steepest descent from
the saddle point c (Rice 1980), on which g(s) = g(c) − τ²/2 is real. Whatever the weights, the integrand
is then a Gaussian in τ times the smooth ds/dτ, and one trapezoid rule serves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from nestedjax.distributions.numerics import as_floats
from nestedjax.distributions.roots import find_root

_SPACING = 0.125
_NODE_COUNT = 80
# With fewer degrees of freedom in a term, the path turns too sharply for this spacing.
_LEAST_DF = 0.5


class _Exponent(NamedTuple):
    """g(c + c z) − g(c) = Σ [pull · r z/(1 − r z) − half_df · log(1 − r z)] − drift · z, r the rates.

    The pole at s = 0 is the last term, with rate −1 and two degrees of freedom.
    """

    rates: Array
    half_df: Array
    pull: Array | None
    drift: Array

    def value(self, z: Array) -> Array:
        real, imag = self.rates * z.real, self.rates * z.imag
        # By parts, since complex log1p loses the digits that large degrees of freedom multiply.
        logs = jax.lax.complex(jnp.log1p(real * (real - 2) + imag**2) / 2, jnp.arctan2(-imag, 1 - real))
        terms = -self.half_df * logs
        if self.pull is not None:
            terms += self.pull * z * self._local_rates(z)
        return terms.sum() - self.drift * z

    def derivatives(self, z: Array) -> tuple[Array, Array, Array]:
        """The first three derivatives in z."""
        rates = self._local_rates(z)
        pull = 0 if self.pull is None else self.pull * (1 + rates * z)
        first = (rates * (self.half_df + pull)).sum() - self.drift
        second = (rates**2 * (self.half_df + 2 * pull)).sum()
        return first, second, 2 * (rates**3 * (self.half_df + 3 * pull)).sum()

    def _local_rates(self, z: Array) -> Array:
        """r/(1 − r z)."""
        real, imag = 1 - self.rates * z.real, self.rates * z.imag
        factor = self.rates / (real**2 + imag**2)
        return jax.lax.complex(factor * real, factor * imag)


@jax.jit
def chi2_sum_sf(
    x: ArrayLike, weights: ArrayLike, df: ArrayLike = 1.0, noncentrality: ArrayLike | None = None
) -> Array:
    """P(Σ weightsⱼ χ²ⱼ > x) for independent χ² variables.

    The relative error is below 1e-9, in the far tails too, when each term has at least one degree
    of freedom. With half of one it is about 1e-7, and with fewer the result is NaN.

    Args:
        x: The threshold. It broadcasts against the leading axes of the other arguments.
        weights: Of either sign, with the terms on the last axis. A zero weight drops its term.
        df: The finite degrees of freedom of each term. Zero drops a central term.
        noncentrality: The sum of squared means of each term; zero if omitted.

    Examples:
        >>> round(float(nj.distributions.chi2_sum_sf(0.0, [1.0, -0.5], [3.0, 8.0])), 3)
        0.33
    """
    return _tails(x, weights, df, noncentrality)[1]


@jax.jit
def chi2_sum_cdf(
    x: ArrayLike, weights: ArrayLike, df: ArrayLike = 1.0, noncentrality: ArrayLike | None = None
) -> Array:
    """P(Σ weightsⱼ χ²ⱼ ≤ x), with the accuracy of `chi2_sum_sf`.

    Args:
        x: As for `chi2_sum_sf`.
        weights: As for `chi2_sum_sf`.
        df: As for `chi2_sum_sf`.
        noncentrality: As for `chi2_sum_sf`.

    Examples:
        >>> round(float(nj.distributions.chi2_sum_cdf(0.0, [1.0, -0.5], [3.0, 8.0])), 3)
        0.67
    """
    return _tails(x, weights, df, noncentrality)[0]


def _tails(
    x: ArrayLike, weights: ArrayLike, df: ArrayLike, noncentrality: ArrayLike | None
) -> tuple[Array, Array]:
    terms = as_floats(
        jnp.atleast_1d(jnp.asarray(weights)), df, *([] if noncentrality is None else [noncentrality])
    )
    x = jnp.asarray(x, dtype=float)
    batch = jnp.broadcast_shapes(x.shape, terms[0].shape[:-1])
    terms = [jnp.broadcast_to(term, (*batch, term.shape[-1])) for term in terms]
    signature = "()" + ",(k)" * len(terms) + "->(),()"
    return jnp.vectorize(_scalar_tails, signature=signature)(jnp.broadcast_to(x, batch), *terms)


def _scalar_tails(
    x: Array, weights: Array, df: Array, noncentrality: Array | None = None
) -> tuple[Array, Array]:
    """The lower and upper tails. The one away from the mean is integrated, and the other is the rest."""
    shift = jnp.zeros_like(df) if noncentrality is None else noncentrality
    valid = ~jnp.isnan(x) & jnp.all(jnp.isfinite(weights + df + shift) & (shift >= 0))
    valid &= jnp.all((df >= _LEAST_DF) | ((df == 0) & (shift == 0)))
    weights = jnp.where(df > 0, weights, 0)
    upper = x >= weights @ (df + shift)
    x, weights = jnp.where(upper, x, -x), jnp.where(upper, weights, -weights)

    # Past Chernoff's bound the tail is zero or underflows. A harmless problem then stands in, to keep
    # the derivatives finite.
    bound = jnp.max(weights, initial=0) * (3000 + 2 * jnp.where(weights > 0, df + shift, 0).sum())
    empty = (x >= bound) | ~valid
    x, weights = jnp.where(empty, 1, x), jnp.where(empty, 1, weights)
    unit = stop_gradient(jnp.max(jnp.abs(weights)))
    tail = _upper_tail(x / unit, weights / unit, jnp.where(empty, 1, df) / 2, noncentrality)
    tail = jnp.where(valid, jnp.where(empty, 0, tail), jnp.nan)
    return jnp.where(upper, 1 - tail, tail), jnp.where(upper, tail, 1 - tail)


def _centred(
    reach: Array, x: Array, weights: Array, half_df: Array, noncentrality: Array | None
) -> tuple[Array, _Exponent]:
    """K(c) − c x and the exponent about c, where 2c = 1/(1/reach + the largest weight or zero).

    As `reach` runs over (0, ∞), c runs over the strip where K exists, with no cancellation at its end.
    """
    largest = stop_gradient(jnp.max(weights, initial=0))
    rates = weights * reach / (1 + (largest - weights) * reach)  # 2cw/(1 − 2cw)
    twice_centre = reach / (1 + largest * reach)
    drift = x * twice_centre / 2
    growth = jnp.log1p(jnp.where(weights > 0, rates, -weights * twice_centre))
    height = half_df @ jnp.where(weights > 0, growth, -growth) - drift
    pull = None
    if noncentrality is not None:
        height += noncentrality @ rates / 2
        pull = jnp.append(noncentrality / 2 * (1 + largest * reach) / (1 + (largest - weights) * reach), 0)
    return height, _Exponent(jnp.append(rates, -1), jnp.append(half_df, 1), pull, drift)


def _upper_tail(x: Array, weights: Array, half_df: Array, noncentrality: Array | None) -> Array:
    # The integral does not depend on the contour, so derivatives hold the contour fixed.
    problem = (x, weights, half_df, noncentrality)
    frozen = stop_gradient(problem)

    def slope(reach: Array) -> Array:
        _, about = _centred(reach, *frozen)
        return about.rates @ (about.half_df + (0 if about.pull is None else about.pull)) - about.drift

    # The saddle's scale is set by the largest positive weight, or else by x.
    size = jnp.maximum(jnp.max(frozen[1]), -frozen[0] / (1 + frozen[2].sum()))
    reach = find_root(slope, 1 / size, increasing=True)
    height, exponent = _centred(reach, *problem)
    return jnp.exp(height) * _descend(exponent)


def _descend(exponent: _Exponent) -> Array:
    """Follow the path of steepest descent from z = 0, summing Im(exp g · dz/dτ)/π on the way."""
    path = stop_gradient(exponent)
    origin = jax.lax.complex(*as_floats(0, 0))
    _, curvature, skew = path.derivatives(origin)
    velocity = 1j / jnp.sqrt(curvature.real)

    def halley(excess: Array, first: Array, second: Array) -> Array:
        return -excess * first / (first**2 - excess * second / 2)

    def advance(state: tuple[Array, ...], tau: Array) -> tuple[tuple[Array, ...], None]:
        z, velocity, acceleration, total = state
        z += _SPACING * (velocity + _SPACING / 2 * acceleration)
        z += halley(path.value(z) + tau**2 / 2, *path.derivatives(z)[:2])

        value = exponent.value(z)
        first, second, third = path.derivatives(z)
        change = halley(stop_gradient(value) + tau**2 / 2, first, second)
        velocity = -tau / (first + change * (second + change * third / 2))
        acceleration = (1 + (second + change * third) * velocity**2) * velocity / tau
        # The middle factor is one, and carries the derivatives.
        total += (jnp.exp(-(tau**2) / 2) * jnp.exp(value - stop_gradient(value)) * velocity).imag
        return (z + change, velocity, acceleration, total), None

    start: tuple[Array, ...] = (origin, velocity, skew / (3 * curvature**2), velocity.imag / 2)
    (*_, total), _ = jax.lax.scan(advance, start, jnp.asarray(_SPACING * np.arange(1, _NODE_COUNT + 1)))
    return total * (_SPACING / np.pi)
