"""The distributions of errors and random effects in a study. Each has mean 0 and variance 1."""

import math
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from nestedjax.errors import InputError, NestedjaxWarning
from nestedjax.likelihood.draws import Sampler, normal, subkey
from nestedjax.runtime.compiling import quick_jit
from nestedjax.structures.sampling import sample_chi2
from nestedjax.support.wording import quoted, suggestion

Shape = tuple[int, ...]

_TRIAL_DRAWS = 100_000


def _student(df: Array, key: Array, shape: Shape) -> Array:
    return normal(subkey(key, 0), shape) * jnp.sqrt(
        (df - 2) / sample_chi2(subkey(key, 1), jnp.full(shape, df))
    )


def _skewed(skewness: Array, key: Array, shape: Shape) -> Array:
    df = 8 / skewness**2
    return (sample_chi2(key, jnp.full(shape, df)) - df) * skewness / 4


def _lognormal(sigma: Array, key: Array, shape: Shape) -> Array:
    return jnp.expm1(sigma * normal(key, shape) - sigma**2 / 2) / jnp.sqrt(jnp.expm1(sigma**2))


def _contaminated(share: Array, scale: Array, key: Array, shape: Shape) -> Array:
    wild = normal(subkey(key, 0), shape) < jax.scipy.special.ndtri(share)
    return normal(subkey(key, 1), shape) * jnp.where(wild, scale, 1) / jnp.sqrt(1 + share * (scale**2 - 1))


class _Family(NamedTuple):
    draw: Callable[..., Array]
    defaults: tuple[float, ...]
    admits: Callable[..., bool]
    usage: str


_FAMILIES = {
    "t": _Family(_student, (5,), lambda df: df > 2, "t(df) with df > 2, so that it has a variance"),
    "skewed": _Family(
        _skewed, (2,), lambda s: 0.01 <= abs(s) <= 20, "skewed(skewness), of either sign and size 0.01 to 20"
    ),
    "lognormal": _Family(_lognormal, (1,), lambda s: 0 < s <= 3, "lognormal(sigma) with 0 < sigma <= 3"),
    "contaminated": _Family(
        _contaminated,
        (0.1, 3),
        lambda share, scale: 0 < share < 1 and scale > 0,
        "contaminated(share, scale) with 0 < share < 1 and scale > 0",
    ),
}
_WRITTEN = re.compile(r"\s*(\w+)\s*(?:\((.*)\))?\s*")


def distribution_name(distribution: Any) -> str:
    """Return what tables call a distribution."""
    return distribution if isinstance(distribution, str) else getattr(distribution, "__name__", "custom")


def bind_distribution(distribution: Any) -> Sampler | None:
    """Return a sampler that is a pytree, so that a family shares one program. None is the normal."""
    if callable(distribution):
        return _checked(distribution)
    match = _WRITTEN.fullmatch(distribution) if isinstance(distribution, str) else None
    name, inside = match.groups() if match else (str(distribution), None)
    if name == "normal" and not inside:
        return None
    if name not in _FAMILIES:
        raise InputError(
            f"Unknown distribution {quoted(distribution)}.{suggestion(name, ['normal', *_FAMILIES])} "
            "Choose normal, t(df), skewed(skewness), lognormal(sigma) or contaminated(share, scale)."
        )
    family = _FAMILIES[name]
    try:
        values = [float(word) for word in (inside.split(",") if inside else family.defaults)]
    except ValueError:
        values = []
    if (
        len(values) != len(family.defaults)
        or not all(map(math.isfinite, values))
        or not family.admits(*values)
    ):
        raise InputError(f"The distribution {quoted(distribution)} cannot be used. Write {family.usage}.")
    return Partial(family.draw, *values)


def _checked(sampler: Sampler) -> Sampler:
    usage = "Write it with jax.random as sampler(key, shape), giving draws of mean 0 and variance 1."
    try:
        drawn = jax.eval_shape(lambda: sampler(jax.random.key(0), (2, 3)))
    except TypeError as error:
        raise InputError(
            f"The sampler {quoted(distribution_name(sampler))} failed: {error} {usage}"
        ) from error
    if not isinstance(drawn, jax.ShapeDtypeStruct) or drawn.shape != (2, 3):
        raise InputError(
            f"The sampler {quoted(distribution_name(sampler))} ignores the shape it is given. {usage}"
        )

    def distribution(key: Array, shape: Shape) -> Array:  # A new function is traced anew, and so never stale.
        return sampler(key, shape).astype(float)

    values = np.asarray(quick_jit(lambda: distribution(jax.random.key(0), (_TRIAL_DRAWS,)))())
    mean, square = values.mean(), np.mean(values**2)
    slack = 6 / math.sqrt(_TRIAL_DRAWS)
    if not (abs(mean) <= slack * values.std() and abs(square - 1) <= 1e-6 + slack * np.std(values**2)):
        warnings.warn(
            f"The sampler {quoted(distribution_name(sampler))} has a mean of about {mean:z.2f} and a "
            f"variance of about {values.var():.3g}. Unless they are 0 and 1, the data do not have the "
            "study's true parameters.",
            NestedjaxWarning,
            stacklevel=2,
        )
    return Partial(distribution)
