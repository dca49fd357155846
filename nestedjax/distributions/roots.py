"""The root of a monotone function on the half line, for turning tests into intervals."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from nestedjax.runtime.precision import in_full_precision

# Bisection alone would need about 55 evaluations, the search for a bracket included.
_MAX_EVALUATIONS = 128


class _Point(NamedTuple):
    position: Array  # log(x / start)
    value: Array


class _Search(NamedTuple):
    newest: _Point
    opposite: _Point  # The other end of the bracket: NaN until the sign has changed.
    dropped: _Point  # The point that `newest` replaced on its side of the root.
    trial: Array
    evaluations: Array
    done: Array


def find_root(function: Callable[[Array], Array], start: ArrayLike = 1.0, *, increasing: bool) -> Array:
    """Find where a monotone scalar function crosses zero on [0, ∞].

    Steps of growing size in log x bracket the root, and the method of Chandrupatla (1997) closes
    the bracket. The function is traced once and never called at 0 or ∞. The root is differentiable
    in all that the function closes over, by the implicit function theorem.

    Args:
        function: Maps a positive scalar to a scalar, which may be infinite.
        start: A positive guess. The search reaches 77 decades either side of it (9 in float32).
        increasing: Whether the function rises or falls.

    Returns:
        The root, to a relative 2e-12 or better (7e-6 in float32). If the sign never changes, exactly
        0 or ∞, whichever way the root lies, with zero derivatives. NaN if the function gave NaN.
    """
    start = jnp.asarray(start, dtype=float)
    # Closed-over values become arguments, since a custom derivative sees nothing else.
    traced = jax.make_jaxpr(function)(start)

    def rising(x: Array, closure: list[Any]) -> Array:
        (value,) = jax.core.eval_jaxpr(traced.jaxpr, closure, x)
        return jnp.asarray(value if increasing else -value, dtype=x.dtype)

    return _root(rising, start, list(traced.consts))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(rising: Callable[..., Array], start: Array, closure: list[Any]) -> Array:
    limits = jnp.finfo(start.dtype)
    reach, tolerance = math.log(limits.max) / 4, float(limits.eps) ** 0.75

    def advance(search: _Search) -> _Search:
        newest = _Point(search.trial, rising(start * jnp.exp(search.trial), closure))
        crossed = jnp.sign(newest.value) * jnp.sign(search.newest.value) < 0
        opposite, dropped = jax.tree.map(
            partial(jnp.where, crossed), (search.newest, search.opposite), (search.opposite, search.newest)
        )
        bracketed = ~jnp.isnan(opposite.position)
        width = opposite.position - newest.position
        margin = tolerance / 2 / jnp.abs(width)
        inside = newest.position + width * jnp.clip(_fraction(newest, opposite, dropped), margin, 1 - margin)
        outside = jnp.clip(2 * newest.position - jnp.sign(newest.value), -reach, reach)
        exhausted = jnp.where(bracketed, margin >= 0.5, jnp.abs(newest.position) >= reach)
        done = exhausted | ~(jnp.abs(newest.value) > 0)
        trial = jnp.where(bracketed, inside, outside)
        return _Search(newest, opposite, dropped, trial, search.evaluations + 1, done)

    unknown = _Point(jnp.full_like(start, jnp.nan), jnp.full_like(start, jnp.nan))
    newest, opposite, *_ = jax.lax.while_loop(
        lambda search: ~search.done & (search.evaluations < _MAX_EVALUATIONS),
        advance,
        _Search(unknown, unknown, unknown, jnp.zeros_like(start), jnp.array(0), jnp.array(False)),
    )
    closer = jnp.where(jnp.abs(opposite.value) < jnp.abs(newest.value), opposite.position, newest.position)
    found = (newest.value == 0) | ~jnp.isnan(opposite.position)
    root = jnp.where(found, start * jnp.exp(closer), jnp.where(newest.value > 0, 0, jnp.inf))
    return jnp.where(jnp.isnan(newest.value), jnp.nan, root)


def _fraction(newest: _Point, opposite: _Point, dropped: _Point) -> Array:
    """How far across the bracket to try next: by an inverse quadratic if that is monotone, else half."""
    (x1, f1), (x2, f2), (x3, f3) = newest, opposite, dropped
    spacing, rise = (x1 - x2) / (x3 - x2), (f1 - f2) / (f3 - f2)
    monotone = (rise**2 < spacing) & ((1 - rise) ** 2 < 1 - spacing)
    quadratic = f1 / (f2 - f1) * f3 / (f2 - f3) + (x3 - x1) / (x2 - x1) * f1 / (f3 - f1) * f2 / (f3 - f2)
    return jnp.where(monotone, quadratic, 0.5)


@_root.defjvp
@in_full_precision
def _root_jvp(rising: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    start, closure = primals
    root = _root(rising, start, closure)
    at_end = (root == 0) | jnp.isinf(root)
    x = jnp.where(at_end, start, root)
    _, slope = jax.jvp(lambda x: rising(x, closure), (x,), (jnp.ones_like(x),))
    _, shift = jax.jvp(partial(rising, x), (closure,), (tangents[1],))
    return root, shift * jnp.where(at_end, 0, -1 / jnp.where(at_end, 1, slope))
