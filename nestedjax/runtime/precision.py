"""Full precision in matrix products. Left alone, a GPU multiplies float32 numbers in ten bits."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import jax

_P = ParamSpec("_P")
_T = TypeVar("_T")


def in_full_precision(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Have the products that a function traces ask for all their bits.

    Every compiled program does. A custom derivative must ask again, as JAX traces it only when it is needed.
    """

    @wraps(function)
    def precise(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return precise
