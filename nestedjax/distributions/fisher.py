"""The F distribution, and χ² as F with infinite denominator degrees of freedom.

The density of u = log F is log-concave with its mode at zero. One Gauss–Legendre rule therefore
gives the tail beyond any u, to relative accuracy, and is smooth in the degrees of freedom.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nestedjax.distributions.numerics import as_floats, epsilon, finite_df, iterate, polynomial

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
_NEGLIGIBLE = 38.0  # A fall in log density beyond which the rest is lost in rounding.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


@jax.jit
def f_sf(x: ArrayLike, df1: ArrayLike, df2: ArrayLike) -> Array:
    """P(F > x). Either of the degrees of freedom may be infinite.

    Args:
        x: The threshold.
        df1: The numerator's degrees of freedom.
        df2: The denominator's.

    Examples:
        >>> round(float(nj.distributions.f_sf(3.1, 3, 20)), 3)
        0.05
    """
    x, df1, df2 = as_floats(x, df1, df2)
    return _upper_tail(_log(x), df1, df2)


@jax.jit
def f_cdf(x: ArrayLike, df1: ArrayLike, df2: ArrayLike) -> Array:
    """P(F ≤ x). Either of the degrees of freedom may be infinite.

    Args:
        x: The threshold.
        df1: The numerator's degrees of freedom.
        df2: The denominator's.

    Examples:
        >>> round(float(nj.distributions.f_cdf(3.1, 3, 20)), 3)
        0.95
    """
    x, df1, df2 = as_floats(x, df1, df2)
    return _upper_tail(-_log(x), df2, df1)


@jax.jit
def f_quantile(p: ArrayLike, df1: ArrayLike, df2: ArrayLike) -> Array:
    """The x with P(F ≤ x) = p. For a small upper tail q, use `1 / f_quantile(q, df2, df1)`.

    Args:
        p: The probability of the lower tail.
        df1: The numerator's degrees of freedom.
        df2: The denominator's.

    Examples:
        >>> round(float(nj.distributions.f_quantile(0.95, 3, 20)), 2)
        3.1
    """
    p, df1, df2 = as_floats(p, df1, df2)
    lower = p < 0.5
    tail = jnp.where(lower, p, 1 - p)
    a, b = finite_df(jnp.where(lower, df2, df1)) / 2, finite_df(jnp.where(lower, df1, df2)) / 2
    u = _solve_upper_tail(jnp.log(jnp.where(tail == 0, 0.25, tail)), a, b)
    return jnp.where(tail == 0, jnp.where(lower, 0, jnp.inf) + 0 * u, jnp.exp(jnp.where(lower, -u, u)))


@jax.jit
def chi2_sf(x: ArrayLike, df: ArrayLike) -> Array:
    """P(χ² > x).

    Args:
        x: The threshold.
        df: The degrees of freedom.

    Examples:
        >>> round(float(nj.distributions.chi2_sf(3.84, 1)), 3)
        0.05
    """
    return f_sf(_mean_square(x, df), df, jnp.inf)


@jax.jit
def chi2_cdf(x: ArrayLike, df: ArrayLike) -> Array:
    """P(χ² ≤ x).

    Args:
        x: The threshold.
        df: The degrees of freedom.

    Examples:
        >>> round(float(nj.distributions.chi2_cdf(3.84, 1)), 3)
        0.95
    """
    return f_cdf(_mean_square(x, df), df, jnp.inf)


@jax.jit
def chi2_quantile(p: ArrayLike, df: ArrayLike) -> Array:
    """The x with P(χ² ≤ x) = p. For a small upper tail q, use `df / f_quantile(q, inf, df)`.

    Args:
        p: The probability of the lower tail.
        df: The degrees of freedom.

    Examples:
        >>> round(float(nj.distributions.chi2_quantile(0.95, 1)), 2)
        3.84
    """
    return jnp.multiply(df, f_quantile(p, df, jnp.inf))


def _mean_square(x: ArrayLike, df: ArrayLike) -> Array:
    x, df = as_floats(x, df)
    return x / jnp.where(jnp.isinf(x), 1, df)


def _log(x: Array) -> Array:
    return jnp.where(x <= 0, -jnp.inf, jnp.log(jnp.where(x <= 0, 1, x)))


def _upper_tail(u: Array, df1: Array, df2: Array) -> Array:
    """P(log F > u)."""
    infinite = jnp.isinf(u)
    log_tail, _ = _log_tail_and_density(jnp.where(infinite, 1, u), finite_df(df1) / 2, finite_df(df2) / 2)
    return jnp.where(infinite, (u < 0) + 0 * log_tail, jnp.exp(log_tail))


def _stirling_error(a: Array) -> Array:
    """log Γ(a) less Stirling's approximation of it, without their cancellation at large a."""
    small, large = jnp.where(a < 10, a, 1), jnp.where(a < 10, 10, a)
    direct = jax.lax.lgamma(small) - (small - 0.5) * jnp.log(small) + small - math.log(2 * math.pi) / 2
    return jnp.where(a < 10, direct, polynomial(_STIRLING, (1 / large) ** 2) / large)


def _log_kernel(u: Array, small: Array, large: Array) -> Array:
    """The log density of u less that at the mode, when the numerator has the smaller half df."""
    limit = 0.8 * math.log(jnp.finfo(u.dtype).max)
    # Beyond the limit the kernel is linear, and expm1 overflows. The excess is not u − capped, whose
    # two derivatives would swamp the others before they cancel.
    capped, excess = jnp.where(u < limit, u, limit), jnp.where(u < limit, 0, u - limit)
    total = small + large
    return small * capped - total * jnp.log1p(small / total * jnp.expm1(capped)) - large * excess


def _area_beyond(position: Array, outward: Array, small: Array, large: Array) -> Array:
    """The tail on the side away from the mode, over the density at `position`."""
    height = _log_kernel(position, small, large)

    def drop(distance: Array) -> Array:
        return height - _log_kernel(position + outward * distance, small, large)

    def refine(_: int, length: Array) -> Array:
        # Newton's method on log-log axes, towards the distance where the density is negligible.
        value, slope = jax.jvp(drop, (length,), (length,))
        better = length * jnp.exp(jnp.log(_NEGLIGIBLE / value) * value / slope)
        return jax.lax.stop_gradient(jnp.where(jnp.isfinite(better), better, length))

    # Nodes are even within `scale`, where the density falls by about e, and geometric beyond.
    share = jax.nn.sigmoid(position + jnp.log(small / large))
    rate = jnp.abs(small * (1 - share) - large * share) + jnp.sqrt((small + large) * share * (1 - share))
    scale = jax.lax.stop_gradient(1 / rate)
    # With few degrees of freedom a flat stretch ends in a cliff, and a start far past it would oscillate.
    span = jnp.log1p(jax.lax.fori_loop(0, 3, refine, jnp.minimum(4 * scale, 6)) / scale)

    def add_node(area: Array, rule: Array) -> tuple[Array, None]:
        stretch = span * rule[0]
        # Rounding can make the drop negative, far past the point where the tail underflows.
        return area + rule[1] * jnp.exp(stretch - jnp.maximum(drop(scale * jnp.expm1(stretch)), -1)), None

    area, _ = jax.lax.scan(add_node, jnp.zeros_like(position), jnp.stack([_NODES + 1, _WEIGHTS], axis=1) / 2)
    return scale * span * area


def _log_tail_and_density(u: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """log P(log F > u) and the log density there, for 2a and 2b degrees of freedom."""
    swap = a > b
    small, large = jnp.where(swap, b, a), jnp.where(swap, a, b)
    position = jnp.where(swap, -u, u)
    outward = jnp.where(swap == (u < 0), 1, -1)
    total = small + large
    peak_curvature = small * (large / total)
    errors = _stirling_error(jnp.stack([total, small, large]))
    log_peak = jnp.log(peak_curvature / (2 * math.pi)) / 2 + errors[0] - errors[1] - errors[2]
    height = _log_kernel(position, small, large)

    area = _area_beyond(position, outward, small, large)
    log_outer = log_peak + height + jnp.log(area)
    return jnp.where(u < 0, jnp.log1p(-jnp.exp(log_outer)), log_outer), log_peak + height


@jax.custom_jvp
def _solve_upper_tail(log_tail: Array, a: Array, b: Array) -> Array:
    """The u with log P(log F > u) = `log_tail`, which is at most log ½."""

    def step(u: Array) -> Array:
        value, log_density = _log_tail_and_density(u, a, b)
        # The log tail is concave, so Newton's method is safe from beyond the root. From short of it,
        # the tail may fall doubly exponentially: stepping on log(−log tail) does not overshoot far.
        excess = jnp.where(value > log_tail, -value * jnp.log(log_tail / value), value - log_tail)
        return excess * jnp.exp(value - log_density)

    spread = jnp.minimum(jnp.sqrt(1 / a + 1 / b), 1)
    start = jnp.minimum(spread * (jnp.sqrt(-2 * log_tail) - 1), 1)
    return iterate(step, start, math.sqrt(epsilon()) * spread)


@_solve_upper_tail.defjvp
def _solve_upper_tail_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    u = _solve_upper_tail(*primals)
    (value, log_density), (shift, _) = jax.jvp(
        lambda a, b: _log_tail_and_density(u, a, b), tuple(primals[1:]), tuple(tangents[1:])
    )
    return u, (shift - tangents[0]) * jnp.exp(value - log_density)
