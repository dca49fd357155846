"""The small algebra that ends a test, on NumPy arrays or on JAX's.

Compiling a quantile takes a second, and evaluating it microseconds. So one fit finishes its tests with
NumPy and SciPy, a study finishes them with JAX, and the formulas are written once for both.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from nestedjax import distributions
from nestedjax.distributions import roots

# An array of either backend. The host builds a procedure from NumPy's, and `jit` turns them into JAX's.
Numbers: TypeAlias = Any

_REACH = 150.0  # In the logarithm of the root.
_BISECTIONS = 48


class Backend(NamedTuple):
    """An array namespace, with the distributions and the root finder that suit it."""

    xp: Any
    t_sf: Callable[..., Any]
    t_quantile: Callable[..., Any]
    f_sf: Callable[..., Any]
    f_quantile: Callable[..., Any]
    find_root: Callable[..., Any]


def _f_sf(x: Any, df1: Any, df2: Any) -> Any:
    return np.where(np.isinf(df2), special.chdtrc(df1, df1 * x), special.fdtrc(df1, df2, x))


def _f_quantile(p: Any, df1: Any, df2: Any) -> Any:
    return np.where(np.isinf(df2), special.chdtri(df1, 1 - p) / df1, special.fdtri(df1, df2, p))


def _find_root(function: Callable[[Any], Any], start: Any, *, increasing: bool) -> float:
    """Do what `roots.find_root` does, by bisection."""

    def rising(position: float) -> float:
        return function(start * np.exp(position)) * (1 if increasing else -1)

    low, high = -_REACH, _REACH
    if not (at_low := rising(low)) < 0:
        return np.nan if np.isnan(at_low) else 0.0
    if rising(high) <= 0:
        return np.inf
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if rising(middle) < 0 else (low, middle)
    return start * np.exp((low + high) / 2)


_HOST = Backend(
    np,
    lambda x, df: special.stdtr(df, -x),
    lambda p, df: special.stdtrit(df, p),
    _f_sf,
    _f_quantile,
    _find_root,
)
_JAX = Backend(
    jnp,
    distributions.t_sf,
    distributions.t_quantile,
    distributions.f_sf,
    distributions.f_quantile,
    roots.find_root,
)


def backend_of(array: Any) -> Backend:
    """Return the backend that an array belongs to."""
    return _JAX if isinstance(array, jax.Array) else _HOST
