"""Student's t distribution, in straight-line arithmetic: studies need it for every replicate.

All works in the deviate w = sign(t) √(ν ξ), with ξ = log(1 + t²/ν), which is nearly normal.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from nestedjax.distributions.numerics import as_floats, epsilon, finite_df, iterate, polynomial

# Steps of the recurrence that raises ν/2 to where the expansion below is exact to rounding.
_SHIFT = 10
# Taylor coefficients of √((u/2) / sinh(u/2)) in u².
_EXPANSION = (
    1.0,
    -1 / 48,
    1 / 2560,
    -61 / 7741440,
    1261 / 7431782400,
    -79 / 20761804800,
    66643 / 761775532277760,
    -16820653 / 8227175748599808000,
)
# Taylor coefficients of log(1 + r)/r and of (1 − exp(−r))/r, used below _SMALL.
_SMALL = 1e-3
_LOG_SERIES = tuple((-1) ** k / (k + 1) for k in range(6))
_EXP_SERIES = tuple((-1) ** k / math.factorial(k + 1) for k in range(5))


@jax.jit
def t_sf(x: ArrayLike, df: ArrayLike) -> Array:
    """P(T > x) for Student's t with `df` degrees of freedom, which may be infinite.

    Args:
        x: The threshold.
        df: The degrees of freedom.

    Examples:
        >>> round(float(nj.distributions.t_sf(2.23, 10)), 3)
        0.025
    """
    x, df = as_floats(x, df)
    df = finite_df(df)
    infinite = jnp.isinf(x)
    sign = jnp.where(x < 0, -1, 1)
    tail, _ = _tail_and_density(_deviate(jnp.where(infinite, 1, sign * x), df), df)
    tail = jnp.where(infinite, 0 * df, tail)
    return jnp.where(x < 0, 1 - tail, tail)


@jax.jit
def t_cdf(x: ArrayLike, df: ArrayLike) -> Array:
    """P(T ≤ x) for Student's t with `df` degrees of freedom, which may be infinite.

    Args:
        x: The threshold.
        df: The degrees of freedom.

    Examples:
        >>> round(float(nj.distributions.t_cdf(2.23, 10)), 3)
        0.975
    """
    return t_sf(-jnp.asarray(x, dtype=float), df)


@jax.jit
def t_quantile(p: ArrayLike, df: ArrayLike) -> Array:
    """The x with P(T ≤ x) = p. For a small upper tail q, use `-t_quantile(q, df)`.

    Args:
        p: The probability of the lower tail.
        df: The degrees of freedom.

    Examples:
        >>> round(float(nj.distributions.t_quantile(0.975, 10)), 2)
        2.23
    """
    p, df = as_floats(p, df)
    df = finite_df(df)
    tail = jnp.where(p < 0.5, p, 1 - p)
    deviate = _solve_deviate(jnp.where(tail == 0, 0.25, tail), df)
    exponent = deviate**2 / df
    size = deviate * jnp.sqrt(_saturation(exponent)) * jnp.exp(exponent / 2)
    return jnp.where(p < 0.5, -1, 1) * jnp.where(tail == 0, jnp.inf + 0 * df, size)


def _deviate(x: Array, df: Array) -> Array:
    """The deviate w at x ≥ 0, smooth at zero and safe where x² would overflow."""
    scaled = x / jnp.sqrt(df)
    small = scaled < math.sqrt(_SMALL)
    near, far = jnp.where(small, scaled, 0), jnp.where(small, 1, scaled)
    capped = jnp.where(far * epsilon() > 1, 1 / epsilon(), far)
    exponent = jnp.log1p(capped**2) + 2 * (jnp.log(far) - jnp.log(capped))
    return jnp.where(small, x * jnp.sqrt(polynomial(_LOG_SERIES, near**2)), jnp.sqrt(df * exponent))


def _saturation(exponent: Array) -> Array:
    """(1 − exp(−ξ))/ξ, smooth at zero."""
    small = exponent < _SMALL
    near, far = jnp.where(small, exponent, 0), jnp.where(small, 1, exponent)
    return jnp.where(small, polynomial(_EXP_SERIES, near), -jnp.expm1(-far) / far)


def _tail_and_density(deviate: Array, df: Array) -> tuple[Array, Array]:
    """The upper tail and the density of the deviate.

    Twice the tail is the incomplete beta ratio I(exp(−ξ); ν/2, ½). A recurrence of positive terms
    raises its first parameter, and the expansion in incomplete gamma functions of DiDonato and
    Morris (1992) gives the rest. Far out, where that expansion fails, the rest is negligible.
    """
    half, exponent = df / 2, deviate**2 / df
    rate = half + (_SHIFT - 0.25)
    root = deviate * jnp.sqrt(rate / df)

    # Γ(s, root²) and Γ(s), both over √π rate^(s − ½), for s = ½, 1½, 2½, ...
    partial, complete = jax.lax.erfc(root), jnp.ones_like(root)
    inverse = 1 / rate
    edge = root * jnp.exp(-(root**2)) * inverse / math.sqrt(math.pi)
    rest, total = partial, complete
    for index, coefficient in enumerate(_EXPANSION[1:]):
        for order in (2 * index + 0.5, 2 * index + 1.5):
            factor = order * inverse
            partial, complete, edge = partial * factor + edge, complete * factor, edge * exponent
        rest, total = rest + coefficient * partial, total + coefficient * complete

    # `constant` is 1/B(a, ½), carried from a = ν/2 + _SHIFT down to ν/2.
    constant = jnp.sqrt(rate / math.pi) / total
    decay, series = jnp.exp(-exponent), jnp.zeros_like(root)
    for step in reversed(range(_SHIFT)):
        constant *= (half + step) / (half + (step + 0.5))
        series = 1 + series * decay * ((half + (step + 0.5)) / (half + (step + 1)))

    kernel, stretch = jnp.exp(-(deviate**2) / 2), jnp.sqrt(_saturation(exponent))
    height = kernel * (constant / jnp.sqrt(df))
    return rest / total / 2 + height * (deviate * stretch * series / df), height / stretch


@jax.custom_jvp
def _solve_deviate(tail: Array, df: Array) -> Array:
    """The deviate with the given upper tail, by Halley's method on the tail's logarithm."""

    def step(deviate: Array) -> Array:
        value, density = _tail_and_density(deviate, df)
        excess, hazard = jnp.log(value / tail), density / value
        exponent = deviate**2 / df
        bend = jnp.where(exponent < _SMALL, 0.5, (1 - jnp.exp(-exponent) / _saturation(exponent)) / exponent)
        curvature = hazard - deviate + deviate * bend / df
        return excess / jnp.maximum(hazard + curvature * excess / 2, hazard / 2)

    # erf_inv compiles faster than ndtri but sees no small tail, where the leading terms will do.
    square = -2 * jnp.log(tail)
    normal = jnp.where(
        tail > 1e-5,
        math.sqrt(2) * jax.lax.erf_inv(1 - 2 * tail),
        jnp.sqrt(square - jnp.log(2 * math.pi * square)),
    )
    # Wallace's (1959) factor, faded out in the far tail, where w tends to the normal deviate.
    start = normal * (1 + 2 / (8 * df + 1 + normal**2 / 3))
    return jnp.where(tail == 0.5, 0 * df, iterate(step, start, epsilon() ** (1 / 3) / 2))


@_solve_deviate.defjvp
def _solve_deviate_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (tail, df), (tail_dot, df_dot) = primals, tangents
    deviate = _solve_deviate(tail, df)
    (_, density), (shift, _) = jax.jvp(lambda df: _tail_and_density(deviate, df), (df,), (df_dot,))
    return deviate, (shift - tail_dot) / density
