"""Noncentral F and t, for the power of tests."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nestedjax.inference.distributions.chi2_sum import chi2_sum_sf
from nestedjax.inference.distributions.numerics import as_floats, epsilon, finite_df

# A rule on (0, 1), whose nodes crowd towards both ends.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(128)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2


@jax.jit
def noncentral_f_sf(x: ArrayLike, df1: ArrayLike, df2: ArrayLike, noncentrality: ArrayLike) -> Array:
    """P(F > x) when the numerator's squared means sum to `noncentrality`; `df2` may be infinite.

    With `df1 = 1`, and x and the noncentrality squared, this is the power of a two-sided t test.
    Fewer than half a degree of freedom give NaN.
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
    x, df, noncentrality = (value[..., None, None] for value in as_floats(x, df, noncentrality))
    # A lower stand-in for infinity than elsewhere, since u − expm1(u) cancels.
    half = jnp.minimum(finite_df(df), epsilon() ** -0.85) / 2
    spread = 9 / jnp.sqrt(half) + 30 / half
    first, last = -spread, jnp.log1p(spread)
    turn = jnp.clip(2 * jnp.log(jnp.maximum(jnp.abs(noncentrality), 1) / jnp.abs(x)), first, last)
    low, high = jnp.minimum(turn, 0), jnp.maximum(turn, 0)
    knots = jax.lax.stop_gradient(jnp.concatenate([first, low, high, last], axis=-2))
    lengths = jnp.diff(knots, axis=-2)

    # A sine map crowds the nodes further, for a turn that is sharp beside the length of a piece.
    nodes, weights = (jnp.broadcast_to(rule, (*lengths.shape[:-1], rule.size)) for rule in (_NODES, _WEIGHTS))
    u = knots[..., :-1, :] + lengths * jnp.sin(np.pi / 2 * nodes) ** 2
    mass = lengths * weights * jnp.sin(np.pi * nodes) * jnp.exp(half * (u - jnp.expm1(u)))
    threshold = jnp.where(jnp.isinf(x), x, jnp.where(jnp.isinf(x), 0, x) * jnp.exp(u / 2))
    normal_tail = jax.lax.erfc((threshold - noncentrality) / 2**0.5) / 2
    return (mass * normal_tail).sum(axis=(-2, -1)) / mass.sum(axis=(-2, -1))
