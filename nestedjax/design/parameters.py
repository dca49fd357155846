"""Parameters and estimates as the user holds them, and their checked conversion to components."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.design.design import Design
from nestedjax.errors import InputError
from nestedjax.formula.matrix import spelt_among
from nestedjax.likelihood.problem import Solution
from nestedjax.structures.base import pytree


@pytree
class Params:
    """The parameters of a model, as a pytree.

    Attributes:
        coef: The fixed effects, in the order of `model.coef_names`.
        variances: In the order of `model.variance_names`, with the residual's last.
        covariances: Within correlated terms, in the order of `model.covariance_names`. None means zeros.
        structure: Correlations, ranges, powers and loadings, in the order of `model.structure_names`.

    Examples:
        >>> model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
        >>> y = model.simulate(1, nj.Params(coef=[0.0, 1.0], variances={"dialyzer": 2.0, "residual": 1.0}))
    """

    coef: Any
    variances: Any
    covariances: Any = None
    structure: Any = None


@pytree
class Estimate:
    """The estimate from one response or, with a leading axis, from many.

    Attributes:
        coef: As in `Params`.
        variances: As in `Params`. One on the boundary is exactly zero.
        covariances: As in `Params`; empty unless the model has correlated terms.
        loglik: The log-likelihood that the method maximises, or else the restricted one.
        converged: False where the other fields cannot be trusted.
        structure: As in `Params`; None unless the model has such parameters.
    """

    coef: Any
    variances: Any
    covariances: Any
    loglik: Any
    converged: Any
    structure: Any = None

    @property
    def params(self) -> Params:
        """The estimate as parameters, to simulate from or to evaluate a likelihood at."""
        return Params(self.coef, self.variances, self.covariances, self.structure)

    @staticmethod
    def of(design: Design, solution: Solution) -> "Estimate":
        """Put a solution in the user's terms."""
        variances, covariances, structure = design.parts(solution.components)
        own = structure if design.structure_names else None
        return Estimate(solution.coef, variances, covariances, solution.loglik, solution.converged, own)


def coefficients(design: Design, coef: Any) -> Array:
    """Check the user's coefficients."""
    return _vector("coef", coef, design.coef_names)


def values(design: Design, variances: Any, covariances: Any = None, structure: Any = None) -> Array:
    """Check the lengths of the user's variances, covariances and other parameters, and join them."""
    parts = [_vector("variances", variances, design.variance_names)]
    if covariances is None:
        covariances = [0.0] * len(design.covariance_names)
    parts.append(_vector("covariances", covariances, design.covariance_names))
    if structure is not None or design.structure_names:
        parts.append(_vector("structure", structure, design.structure_names))
    return jnp.concatenate(parts) if design.size > len(design.variance_names) else parts[0]


def components(design: Design, variances: Any, covariances: Any = None, structure: Any = None) -> Array:
    """Check the user's parameters, and return the components."""
    own = values(design, variances, covariances, structure)
    if not design.is_structured:
        return design.parameters.components(own) if design.covariance_names else own
    if not isinstance(own, jax.core.Tracer):
        admissible_components(design, np.asarray(own, float), 1e3 * float(jnp.finfo(own.dtype).eps))
    return design.parameters.components(own)


def admissible_components(design: Design, given: np.ndarray, rounding: float = 1e-10) -> np.ndarray:
    """Return the components of the user's parameters, or refuse those that no covariance matrix has."""
    named = dict(zip(design.structure_names, given[design.size - len(design.bounds) :], strict=True))
    for name, (low, high) in design.bounds.items():
        if not low - rounding <= named[name] <= high + rounding:
            raise InputError(f"'{name}' must lie between {low:g} and {high:g}. It is {named[name]:g}.")
    found = design.parameters.components(given)
    if not np.isfinite(found).all():
        raise InputError(
            "These parameters give no covariance matrix: a variance of the errors is zero or less, or "
            "covariances or correlations are too large to hold together. Give smaller ones."
        )
    require_semidefinite(design, found, rounding)
    return found


def require_semidefinite(design: Design, components: np.ndarray, rounding: float = 1e-10) -> None:
    """Refuse components in which a correlated term has no covariance matrix."""
    for term in design.terms:
        spectrum = np.linalg.eigvalsh(components[np.array(term.slots)]) if term.slots[0] else [0]
        if spectrum[0] < -rounding * spectrum[-1]:
            raise InputError(
                f"The variances and covariances of '{term.source.group}' imply a correlation beyond ±1. "
                "Give smaller covariances."
            )


def _vector(what: str, values: Any, names: tuple[str, ...]) -> Array:
    wanted = f"{what} must hold {len(names)} numbers, for {', '.join(names) or 'nothing'}"
    if values is None:
        raise InputError(f"{wanted}. Give them as {what}=.")
    if isinstance(values, dict):
        values = {spelt_among(name, names): value for name, value in values.items()}
        if set(values) != set(names):
            raise InputError(f"{wanted}. It names {', '.join(map(str, values)) or 'nothing'}.")
        values = [values[name] for name in names]
    try:
        vector = jnp.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{wanted}. It is {values!r}.") from None
    if vector.shape != (len(names),):
        raise InputError(f"{wanted}. Its shape is {vector.shape}.")
    return vector
