"""The map between components and the user's parameters: variances, then covariances, then the others."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.likelihood.derivatives import differentiate_twice
from nestedjax.runtime.compiling import on_host, quick_jit
from nestedjax.runtime.precision import in_full_precision
from nestedjax.structures.base import pytree, static
from nestedjax.structures.correlation import Correlation
from nestedjax.structures.shapes import Shape, Values


@pytree
class LinearParameters:
    """The map where the covariance is linear in its parameters. Arrays keep their kind and precision."""

    to_user: Any
    from_user: Any

    @in_full_precision
    def values(self, components: Any) -> Any:
        """Return the user's parameters, along the last axis."""
        to_user = self.to_user.astype(components.dtype)
        if isinstance(components, np.ndarray) and isinstance(to_user, np.ndarray):
            return np.einsum(
                "...j,ij->...i", components, to_user
            )  # BLAS would wake threads, which then spin.
        return components @ to_user.T

    @in_full_precision
    def components(self, values: Any) -> Any:
        """Undo `values`."""
        return values @ self.from_user.T.astype(values.dtype)

    def jacobian(self, components: Any) -> Any:
        """Return the derivatives of the user's parameters in the components."""
        return self.to_user.astype(components.dtype)

    @in_full_precision
    def carry(self, values: Any, gradient: Any, hessian: Any) -> tuple[Any, Any]:
        """Carry a function's derivatives in the components to those in the user's parameters."""
        back = self.from_user.astype(values.dtype)
        return gradient @ back, back.T @ hessian @ back


@pytree
class ErrorParameters:
    """The parameters of structured errors, whose coordinates are log-variances and then correlations.

    The first log-variances belong to the levels of one factor, after its first, and the user sees their
    variances. The others are further factors' or a power's, and the user sees them as ratios or as powers.

    Attributes:
        correlations: The factors of the correlation.
        units: (others,) a power is its coordinate times this. Zero marks a ratio.
        origins: (others,) the features of the row whose variance is reported.
        levels: The number of variances.
        covarying: Which correlation is that of those levels, and is reported as covariances; or None.
    """

    correlations: tuple[Correlation, ...]
    units: Any
    origins: Any
    levels: int = static()
    covarying: int | None = static()

    @property
    def counts(self) -> tuple[int, int, int]:
        """The lengths of its `Values`."""
        covariances = 0 if self.covarying is None else self.correlations[self.covarying].size
        return (
            self.levels,
            covariances,
            len(self.units) + sum(own.size for own in self.correlations) - covariances,
        )

    def values(self, own: Array, residual: Array) -> Values:
        """Return the user's parameters."""
        sizes = [self.levels - 1, len(self.units), *(correlation.size for correlation in self.correlations)]
        of_levels, others, *rest = jnp.split(own, np.cumsum(sizes)[:-1])
        variances = residual * jnp.exp(jnp.append(0, of_levels) + self.origins @ others)
        reported = [
            correlation.reported(part) for correlation, part in zip(self.correlations, rest, strict=True)
        ]
        covariances = jnp.zeros(0)
        if self.covarying is not None:
            covariances = reported.pop(self.covarying) * self._scales(variances)
        scales = jnp.where(self.units == 0, jnp.exp(others), self.units * others)
        return variances, covariances, jnp.concatenate([scales, *reported])

    def coordinates(self, values: Values) -> tuple[Array, Array]:
        """Return the coordinates, and the residual variance."""
        variances, covariances, rest = values
        scales, rest, ratio = rest[: len(self.units)], rest[len(self.units) :], self.units == 0
        others = jnp.where(
            ratio, jnp.log(jnp.where(ratio, scales, 1)), scales / jnp.where(ratio, 1, self.units)
        )
        parts = [jnp.log(variances[1:] / variances[0]), others]
        for number, correlation in enumerate(self.correlations):
            if number == self.covarying:
                parts.append(correlation.given(covariances / self._scales(variances)))
            else:
                parts.append(correlation.given(rest[: correlation.size]))
                rest = rest[correlation.size :]
        return jnp.concatenate(parts), variances[0] * jnp.exp(-self.origins @ others)

    def _scales(self, variances: Array) -> Array:
        return jnp.sqrt(jnp.outer(variances, variances)[np.tril_indices(self.levels, -1)])


@pytree
class StructuredParameters:
    """The map of any other model. NumPy's arrays give NumPy's, in their precision.

    Attributes:
        shapes: Those of the random terms.
        errors: The errors' part, which ends the ratios.
    """

    shapes: tuple[Shape, ...]
    errors: ErrorParameters

    def values(self, components: Any) -> Any:
        """Return the user's parameters, along the last axis."""
        return _on_host(_values, self, components)

    def components(self, values: Any) -> Any:
        """Undo `values`. Parameters that no model has give NaN."""
        return _on_host(_components, self, values)

    def jacobian(self, components: Any) -> Any:
        """Return the derivatives of the user's parameters in the components."""
        return _on_host(_jacobian, self, components)

    def carry(self, values: Any, gradient: Any, hessian: Any) -> tuple[Any, Any]:
        """Carry a function's derivatives in the components to those in the user's parameters."""
        return _carry(self, values, gradient, hessian)

    def covariances(self, components: Any) -> list[Any]:
        """Return each term's covariance of a level's effects, on the columns that the likelihood uses."""
        return _on_host(_covariances, self, components)


Parameters = LinearParameters | StructuredParameters


def _on_host(program: Any, parameters: StructuredParameters, array: Any) -> Any:
    if not isinstance(array, np.ndarray) or isinstance(parameters.errors.units, jax.core.Tracer):
        return program(parameters, array)
    with on_host():
        return jax.tree.map(
            lambda part: np.asarray(part, array.dtype), program(parameters, array.astype(float))
        )


def _one_value(parameters: StructuredParameters, components: Array) -> Array:
    ratios, residual = components[:-1] / components[-1], components[-1]
    first = sum(len(shape.places) for shape in parameters.shapes)
    parts = [shape.values(ratios, residual) for shape in parameters.shapes]
    parts.append(parameters.errors.values(ratios[first:], residual))
    return jnp.concatenate([part[kind] for kind in range(3) for part in parts])


def _one_component(parameters: StructuredParameters, values: Array) -> Array:
    counts = np.array([*(shape.counts for shape in parameters.shapes), parameters.errors.counts])
    pieces = jnp.split(values, np.cumsum(counts.T)[:-1])
    *of_terms, of_errors = (tuple(pieces[number :: len(counts)]) for number in range(len(counts)))
    own, residual = parameters.errors.coordinates(of_errors)  # type: ignore[arg-type]
    parts = [shape.ratios(part, residual) for shape, part in zip(parameters.shapes, of_terms, strict=True)]  # type: ignore[arg-type]
    order = np.argsort([place for shape in parameters.shapes for place in shape.places]).astype(int)
    return jnp.concatenate([jnp.concatenate([*parts, own])[order], own, jnp.ones(1)]) * residual


@quick_jit
def _values(parameters: StructuredParameters, components: Array) -> Array:
    return jnp.vectorize(partial(_one_value, parameters), signature="(k)->(k)")(components)


@quick_jit
def _components(parameters: StructuredParameters, values: Array) -> Array:
    return jnp.vectorize(partial(_one_component, parameters), signature="(k)->(k)")(values)


@quick_jit
def _jacobian(parameters: StructuredParameters, components: Array) -> Array:
    return jax.jacfwd(partial(_one_value, parameters))(components)


@quick_jit
def _carry(
    parameters: StructuredParameters, values: Array, gradient: Array, hessian: Array
) -> tuple[Array, Array]:
    _, back, bends = differentiate_twice(partial(_one_component, parameters), values)
    return back @ gradient, back @ hessian @ back.T + bends @ gradient


@quick_jit
def _covariances(parameters: StructuredParameters, components: Array) -> list[Array]:
    return [
        shape.covariance(components[:-1] / components[-1]) * components[-1] for shape in parameters.shapes
    ]
