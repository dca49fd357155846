"""Parameters and estimates as the user holds them, and their checked conversion to components."""

from typing import Any

import jax.numpy as jnp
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
    """

    coef: Any
    variances: Any
    covariances: Any = None


@pytree
class Estimate:
    """The estimate from one response or, with a leading axis, from many.

    Attributes:
        coef: As in `Params`.
        variances: As in `Params`. One on the boundary is exactly zero.
        covariances: As in `Params`; empty unless the model has correlated terms.
        loglik: The log-likelihood that the method maximises, or else the restricted one.
        converged: False where the other fields cannot be trusted.
    """

    coef: Any
    variances: Any
    covariances: Any
    loglik: Any
    converged: Any

    @property
    def params(self) -> Params:
        """The estimate as parameters, to simulate from or to evaluate a likelihood at."""
        return Params(self.coef, self.variances, self.covariances)

    @staticmethod
    def of(design: Design, solution: Solution) -> "Estimate":
        """Put a solution in the user's terms."""
        return Estimate(
            solution.coef, *design.split(solution.components), solution.loglik, solution.converged
        )


def coefficients(design: Design, coef: Any) -> Array:
    """Check the user's coefficients."""
    return _vector("coef", coef, design.coef_names)


def components(design: Design, variances: Any, covariances: Any = None) -> Array:
    """Check the user's variances and covariances, and return the components."""
    own = _vector("variances", variances, design.variance_names)
    if covariances is None:
        covariances = [0.0] * len(design.covariance_names)
    others = _vector("covariances", covariances, design.covariance_names)
    if not design.covariance_names:
        return own
    return design.from_user.astype(own.dtype) @ jnp.concatenate([own, others])


def _vector(what: str, values: Any, names: tuple[str, ...]) -> Array:
    wanted = f"{what} must hold {len(names)} numbers, for {', '.join(names) or 'nothing'}"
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
