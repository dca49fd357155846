"""The arguments of the pure functions, checked; the user's covariates and weights, put in a problem."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.design.design import Design
from nestedjax.design.terms import Term
from nestedjax.errors import InputError
from nestedjax.likelihood.problem import Problem, Sample
from nestedjax.likelihood.reweighting import with_rows
from nestedjax.support.memory import require_dense, require_memory
from nestedjax.support.wording import listing, quoted


class Replacements(NamedTuple):
    """A problem, and the arguments of `likelihood.reweighting.with_rows` that are still to be put in it."""

    base: Problem
    x: Array | None = None
    z: tuple[Array | None, ...] | None = None
    weights: Array | None = None

    @property
    def is_changed(self) -> bool:
        """Whether anything replaces the design's own arrays."""
        return any(given is not None for given in (self.x, self.z, self.weights))

    def problem(self) -> Problem:
        """Return the problem. Call this inside the jitted function."""
        return (
            with_rows(self.base, x=self.x, z=self.z, weights=self.weights) if self.is_changed else self.base
        )

    def sample(self, y: Array) -> Sample:
        """Reduce a response. A row of weight zero may hold anything."""
        problem = self.problem()
        return problem.sample(problem.reduce(self.present(y)))

    def present(self, y: Array) -> Array:
        """Give rows of weight zero the value of another, so that they cost no digits and spread no NaN."""
        if self.weights is None:
            return y
        return jnp.where(self.weights == 0, y[jnp.argmax(self.weights)], y)


def replacements(
    design: Design, x: Any = None, z: Mapping[str, Any] | None = None, weights: Any = None
) -> Replacements:
    """Check what replaces a design's arrays. With nothing, the result holds the compressed problem."""
    if x is None and z is None and weights is None:
        return Replacements(design.problem())
    return Replacements(
        rowwise_problem(design, general=z is not None),
        None if x is None else _fixed_columns(design, x),
        None if z is None else _random_columns(design, z),
        None if weights is None else _weights(design, weights),
    )


def rowwise_problem(design: Design, general: bool = False) -> Problem:
    """Return the problem for `likelihood.reweighting`, if memory allows. `general`: Z will change."""
    if design.compressed.is_sparse:
        require_dense(rowwise_floats(design, general), f"the equations of {design.n:,} rows")
    require_memory(24 * rowwise_floats(design, general), f"The {design.n:,} rows, taken one by one,")
    return design.problem(rowwise=True)


def rowwise_floats(design: Design, general: bool = False) -> int:
    """Return about how many numbers a problem holds once its rows have changed."""
    terms = design.compressed.terms
    dense = [len(term.z) * term.levels for term in terms if term.partition is None]
    sparse = [len(term.z) * term.levels for term in terms if term.partition is not None]
    floats = design.n * (len(design.coef_names) + len(design.variance_names) + sum(dense))
    if design.whitening.error_root is not None:
        floats += design.n**2
    if design.compressed.is_nested and not general:
        return floats
    effects = sum(dense) + sum(sparse)
    return floats + effects * (effects - max(sparse, default=0))


def is_reml(method: str) -> bool:
    """Check the name of a likelihood."""
    if method not in ("ml", "reml"):
        raise InputError(f"'{method}' has no likelihood of its own. Choose method 'reml' or 'ml'.")
    return method == "reml"


def numbers(name: str, values: Any) -> Array:
    """Return an argument as floats."""
    try:
        return jnp.asarray(
            values if isinstance(values, Array | list | tuple) else np.asarray(values), dtype=float
        )
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers. It is {quoted(repr(values))}.") from None


def column(name: str, values: Any, n: int, cure: str = "") -> Array:
    """Check an argument that has one number for each row."""
    array = numbers(name, values)
    if array.shape != (n,):
        raise InputError(
            f"{name} must have shape ({n},), one value for each row that the model uses, and has "
            f"{array.shape}.{cure}"
        )
    return array


def response(design: Design, y: Any) -> Array:
    """Check one response."""
    if y is None:
        raise InputError("There is no response. Pass y, or draw one with model.simulate.")
    return column("y", y, design.n, " For many responses, use estimate_many or jax.vmap.")


def _finite(name: str, array: Array) -> Array:
    if not isinstance(array, jax.core.Tracer) and not np.isfinite(array).all():
        raise InputError(f"{name} holds a value that is missing or infinite. Give a number for every row.")
    return array


def _fixed_columns(design: Design, x: Any) -> Array:
    matrix = _finite("x", numbers("x", x))
    if matrix.ndim != 2 or len(matrix) != design.n or matrix.shape[1] >= design.n:
        raise InputError(
            f"x must be the whole matrix of the fixed effects, with {design.n} rows and fewer columns, as "
            f"model.x is. Its shape is {matrix.shape}."
        )
    return matrix.T


def _weights(design: Design, weights: Any) -> Array:
    array = _finite("weights", column("weights", weights, design.n))
    if not isinstance(array, jax.core.Tracer) and (
        np.min(np.asarray(array)) < 0 or not np.asarray(array).any()
    ):
        raise InputError("weights are precisions: give positive numbers, or zero to delete a row.")
    return array


def _random_columns(design: Design, z: Mapping[str, Any]) -> tuple[Array | None, ...]:
    slopes = [name for term in design.frame.terms for name in term.names if name != term.group]
    if not isinstance(z, Mapping) or not set(z) <= set(slopes):
        cure = f"Its keys may be {listing(slopes)}." if slopes else "This model has none: leave z out."
        raise InputError(f"z must be a dict from the name of a random slope to its column. {cure}")
    return tuple(
        _term_columns(design, term, z) if set(term.source.names) & set(z) else None for term in design.terms
    )


def _term_columns(design: Design, term: Term, z: Mapping[str, Any]) -> Array:
    source = term.source
    if term.known is not None or design.whitening.error_root is not None:
        raise InputError(
            f"z cannot replace a column of '{source.group}', which is absorbed in a known covariance. "
            "Build a new Model with the other values."
        )
    assert source.z is not None
    columns = [
        _finite(f"z['{name}']", column(f"z['{name}']", z[name], design.n))
        if name in z
        else jnp.asarray(own, float)
        for name, own in zip(source.names, source.z.T, strict=True)
    ]
    return jnp.asarray(term.transform.T, float) @ jnp.stack(columns)
