"""What estimators of the variances do in repeated normal samples, without simulation."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.design.arguments import design_of, known_components
from nestedjax.design.parameter_maps import Parameters
from nestedjax.design.parameters import Params, coefficients
from nestedjax.errors import InputError
from nestedjax.estimators.moments import quadratic_moments
from nestedjax.estimators.quadratic import Quadratic, invert
from nestedjax.likelihood.draws import live_coordinates
from nestedjax.likelihood.information import expected_information
from nestedjax.likelihood.problem import Problem
from nestedjax.methods.catalogue import METHODS, bind, require_method
from nestedjax.runtime.compiling import quick_jit
from nestedjax.structures.base import pytree
from nestedjax.support import checks


@pytree
class Moments:
    """The exact moments of an estimator, in the order of `variance_names` and then `covariance_names`.

    Attributes:
        mean: The expectation of each estimate.
        bias: The mean, less the truth.
        variance: The variance of each estimate.
        mse: The mean squared error.
        covariance: The covariance matrix of the estimates.
    """

    mean: Array
    bias: Array
    variance: Array
    mse: Array
    covariance: Array


def exact_moments(model: Any, truth: Any, method: str, **options: Any) -> Moments:
    """Return the exact bias, variance and mean squared error of a quadratic estimator of the variances.

    The response is taken as normal, and the estimates as not truncated (Ülgen 2005, ch. 3). The function is
    pure, and differentiable in the truth and in `prior`. Its time grows with the square of the levels.

    Args:
        model: A `Model`, or a fit.
        truth: The true variances, with the residual's last; or `Params`.
        method: `anova`, `henderson3`, `seely`, `minque`, `minqe`, `aue`, `chaubey` or `one_step_ml`.
        **options: The method's own, as for `fit`: `prior=`, or `invariant=` for `seely`.

    Examples:
        >>> model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
        >>> moments = nj.exact_moments(model, [1800.0, 875.0], "henderson3")
        >>> [round(float(mse) ** 0.5, -1) for mse in moments.mse]
        [720.0, 180.0]
    """
    design = design_of(model)
    design.require_linear("An exact formula for moments", "Use asymptotic_covariance, or monte_carlo.")
    estimator = bind(design, method, **options)
    if not isinstance(estimator, Quadratic):
        what = "With truncate=True, method" if options.get("truncate") else "Method"
        raise InputError(
            f"{what} '{method}' gives no quadratic form of the response, so its moments have no exact "
            "formula. Simulate them with monte_carlo, use asymptotic_covariance for ML and REML, or choose "
            "one of: anova, henderson3, seely, minque, minqe, aue, chaubey, one_step_ml."
        )
    coef = None
    if not estimator.is_invariant:
        if not isinstance(truth, Params):
            raise InputError(
                "This estimator's variance depends on the coefficients. Pass the truth as Params."
            )
        coef = coefficients(design, truth.coef)
    return _moments(design.problem(), estimator, known_components(design, truth), coef, design.to_user)


def asymptotic_covariance(model: Any, truth: Any, method: str = "reml") -> Array:
    """Return the large-sample covariance matrix of the ML or REML variances, covariances and `structure`.

    It is the inverse of the expected information (Searle 1970). It fails where a true value is on its bound.

    Args:
        model: A `Model`, or a fit.
        truth: The true variances, with the residual's last; or `Params`.
        method: `reml` or `ml`.

    Examples:
        >>> model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
        >>> round(float(nj.asymptotic_covariance(model, [1800.0, 875.0])[0, 0]) ** 0.5, -1)
        720.0
    """
    design = design_of(model)
    require_method(method)
    likelihood = METHODS[method].likelihood
    if likelihood is None:
        raise InputError(
            f"Method '{method}' maximises no likelihood. Choose 'reml' or 'ml', or use exact_moments."
        )
    components = known_components(design, truth)
    return _inverse_information(design.problem(), components, design.parameters, reml=likelihood == "reml")


def cramer_rao_bound(model: Any, truth: Any, *, invariant: bool = False) -> Array:
    """Return the least variance that an unbiased estimator of each variance, then covariance, can have.

    Args:
        model: A `Model`, or a fit.
        truth: The true variances, with the residual's last; or `Params`.
        invariant: Give the higher bound for estimators that adding Xβ to the response leaves unchanged.
            MINQUE attains it when its prior is true.

    Examples:
        >>> model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
        >>> round(float(nj.cramer_rao_bound(model, [1800.0, 875.0], invariant=True)[0]) ** 0.5, -1)
        720.0
    """
    likelihood = "reml" if checks.flag("invariant", invariant) else "ml"
    return jnp.diagonal(asymptotic_covariance(model, truth, likelihood))


@quick_jit
def _moments(
    problem: Problem, estimator: Quadratic, components: Array, coef: Array | None, to_user: np.ndarray
) -> Moments:
    live = jnp.concatenate([live_coordinates(problem), jnp.ones(problem.within_x.shape[1], bool)])
    mean, covariance = quadratic_moments(problem, estimator, live, components, coef)
    bias, covariance = to_user @ (mean - components), to_user @ covariance @ to_user.T
    variance = jnp.diagonal(covariance)
    return Moments(to_user @ mean, bias, variance, variance + bias**2, (covariance + covariance.T) / 2)


@partial(quick_jit, static_argnames="reml")
def _inverse_information(problem: Problem, components: Array, parameters: Parameters, reml: bool) -> Array:
    to_user = parameters.jacobian(components)
    return to_user @ invert(expected_information(problem.blank(), components, reml)) @ to_user.T
