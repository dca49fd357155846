"""Noncentral F and t, for the power of tests."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nestedjax.inference.distributions.chi2_sum import chi2_sum_sf
from nestedjax.inference.distributions.numerics import as_floats, epsilon, finite_df, half_line_rule

_NODES, _WEIGHTS = half_line_rule(spacing=0.06, reach=6.0)
# The tanh-sinh rule on (0, 1).
_GRID = 0.03 * np.arange(-105, 106)
_INNER_NODES = (1 + np.tanh(np.pi / 2 * np.sinh(_GRID))) / 2
_INNER_WEIGHTS = 0.03 * np.pi / 4 * np.cosh(_GRID) / np.cosh(np.pi / 2 * np.sinh(_GRID)) ** 2


@jax.jit
def noncentral_f_sf(x: ArrayLike, df1: ArrayLike, df2: ArrayLike, noncentrality: ArrayLike) -> Array:
    """P(F > x) when the numerator's squared means sum to `noncentrality`; `df2` may be infinite.

    With `df1 = 1`, and x and the noncentrality squared, this is the power of a two-sided t test.
    """
    x, df1, df2, noncentrality = as_floats(x, df1, df2, noncentrality)
    df2, infinite = finite_df(df2), jnp.isinf(x)
    tail = chi2_sum_sf(
        0.0,
        jnp.stack([1 / df1, -jnp.where(infinite, 1, x) / df2], axis=-1),
        jnp.stack([df1, df2], axis=-1),
        jnp.stack([noncentrality, jnp.zeros_like(x)], axis=-1),
    )
    return jnp.where(infinite, (x < 0) + 0 * tail, tail)


@jax.jit
def noncentral_t_sf(x: ArrayLike, df: ArrayLike, noncentrality: ArrayLike) -> Array:
    """P((Z + noncentrality)/√(χ²/df) > x), to an absolute 1e-9; `df` may be infinite.

    The normal tail is averaged over u = log(χ²/df), in three pieces that meet where the integrand
    changes fastest: at the mode of u, and where the normal tail turns.
    """
    x, df, noncentrality = (value[..., None] for value in as_floats(x, df, noncentrality))
    # A lower stand-in for infinity than elsewhere, since u − expm1(u) cancels.
    half = jnp.minimum(finite_df(df), epsilon() ** -0.85) / 2
    turn = 2 * jnp.log(jnp.maximum(jnp.abs(noncentrality), 1) / jnp.abs(x))
    spread = jax.lax.stop_gradient(1 / jnp.sqrt(half))
    turn = jax.lax.stop_gradient(jnp.clip(turn, -9 * spread - 30 / half, jnp.log1p(9 * spread + 30 / half)))
    low, high = jnp.minimum(turn, 0), jnp.maximum(turn, 0)
    short = jnp.minimum(spread, 1)

    def spread_over(rule: np.ndarray, length: Array) -> Array:
        return length * jnp.broadcast_to(rule, (*length.shape[:-1], rule.size))

    pieces = (
        (low, -spread, _NODES, _WEIGHTS),
        (low, high - low, _INNER_NODES, _INNER_WEIGHTS),
        (high, short / 8, _NODES, _WEIGHTS),
    )
    u = jnp.concatenate([origin + spread_over(nodes, length) for origin, length, nodes, _ in pieces], axis=-1)
    widths = jnp.concatenate(
        [spread_over(weights, jnp.abs(length)) for _, length, _, weights in pieces], axis=-1
    )
    mass = widths * jnp.exp(half * (u - jnp.expm1(u)))
    threshold = jnp.where(jnp.isinf(x), x, jnp.where(jnp.isinf(x), 0, x) * jnp.exp(u / 2))
    normal_tail = jax.lax.erfc((threshold - noncentrality) / 2**0.5) / 2
    return (mass * normal_tail).sum(axis=-1) / mass.sum(axis=-1)
