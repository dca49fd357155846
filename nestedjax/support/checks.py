"""Checks of single arguments. This module imports no JAX."""

import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any, cast

import numpy as np

from nestedjax.errors import InputError
from nestedjax.support.wording import listing, quoted, suggestion


def flag(what: str, value: Any) -> bool:
    """Check an option that is true or false."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{what} must be True or False. It is {quoted(value)}.")
    return bool(value)


def whole(what: str, value: Any, least: int, most: int = 2**31 - 1) -> int:
    """Check a count or a seed."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{what} must be a whole number from {least} to {most:,}. It is {quoted(value)}.")
    return int(value)


def number(what: str, value: Any, *, least: float = -math.inf, above: float = -math.inf) -> float:
    """Check a finite number, which may have to be `least` or more, or to lie `above` a bound."""
    if not (_is_real(value) and value >= least and value > above):
        bound = f", {least or 'zero'} or more" if least > -math.inf else ""
        bound += f" above {above or 'zero'}" if above > -math.inf else ""
        raise InputError(f"{what} must be a finite number{bound}. It is {quoted(value)}.")
    return float(value)


def numbers(what: str, values: Any) -> np.ndarray:
    """Check a finite number or a list of them, and return a vector."""
    try:
        points = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 1 or not points.size or not np.all(np.isfinite(points)):
        raise InputError(f"{what} must be a finite number, or a list of them. It is {quoted(values)}.")
    return points


def probability(what: str, value: Any, example: float = 0.95) -> float:
    """Check a level or a power."""
    if not (_is_real(value) and 0 < value < 1):
        raise InputError(
            f"{what} must be a probability between 0 and 1, such as {example}. It is {quoted(value)}."
        )
    return float(value)


def choice(what: str, given: Any, choices: Sequence[str]) -> None:
    """Check an option that is one of a few words."""
    if not isinstance(given, str) or given not in choices:
        raise InputError(
            f"Unknown {what} {quoted(given)}.{suggestion(str(given), choices)} Use {listing(choices)}."
        )


def require_options(method: str, options: Iterable[str], *allowed: str) -> None:
    """Refuse options that a method does not take."""
    for option in options:
        if option not in allowed:
            takes = f"It takes {listing(allowed)}." if allowed else "Leave it out."
            raise InputError(f"Method '{method}' has no option {quoted(option)}. {takes}")


def _is_real(value: Any) -> bool:
    """Tell a number whose square is finite from all else."""
    return (
        not isinstance(value, bool) and isinstance(value, Real) and bool(-1e100 < cast(float, value) < 1e100)
    )
