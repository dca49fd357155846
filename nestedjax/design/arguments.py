"""Models, priors and true variances as arguments, checked. Priors and variances may be traced."""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np

from nestedjax.design.design import Design
from nestedjax.design.parameters import Params, admissible_components
from nestedjax.errors import InputError
from nestedjax.support.wording import listing, quoted

_T = TypeVar("_T")


def per_design(function: Callable[..., _T]) -> Callable[..., _T]:
    """Remember a function of a design and of hashable arguments, for as long as the design lives."""
    results: WeakKeyDictionary[Design, dict[Any, _T]] = WeakKeyDictionary()

    @wraps(function)
    def remembered(design: Design, *arguments: Any) -> _T:
        known = results.setdefault(design, {})
        if arguments not in known:
            known[arguments] = function(design, *arguments)
        return known[arguments]

    return remembered


def design_of(model: Any) -> Design:
    """Return the design of a model or a fit."""
    design = getattr(model, "_design", None)
    if not isinstance(design, Design):
        raise InputError(f"The first argument must be an nj.Model or a fit. It is a {type(model).__name__}.")
    return design


def prior_ratios(design: Design, prior: Any) -> Any:
    """Return the ratios for one number, or one for each variance but the residual's. Covariances are zero."""
    names = design.variance_names[:-1]
    wanted = (
        f"prior must be one ratio to the residual variance, or one for each of: {', '.join(names)}. "
        "Ratios are finite, and zero or more."
    )
    own = _numbers(prior, names, wanted, broadcast=True)
    to_ratios = design.from_user[:-1, : len(names)]
    return to_ratios @ own if isinstance(own, np.ndarray) else to_ratios.astype(own.dtype) @ own


def known_components(design: Design, variances: Any, what: str = "variances") -> Any:
    """Return the components for variances, or for `Params`, which can hold covariances too."""
    given = variances if isinstance(variances, Params) else Params(None, variances)
    variances, covariances = given.variances, given.covariances
    names, others = design.variance_names, design.covariance_names
    wanted = (
        f"{what} must hold one finite number for each of: {', '.join(names)}. The last is positive, "
        "and none is negative."
    )
    own = _numbers(variances, names, wanted)
    if isinstance(own, np.ndarray) and own[-1] == 0:
        raise InputError(f"{wanted} The last is 0.")
    rest = np.zeros(len(others))
    if covariances is not None and others:
        rest = _numbers(
            covariances, others, f"covariances must hold numbers for: {', '.join(others)}.", least=-np.inf
        )
    parts = [own, rest]
    if design.structure_names:
        wanted = (
            f"{what} must be Params, whose structure holds numbers for: {', '.join(design.structure_names)}."
        )
        parts.append(_numbers(given.structure, design.structure_names, wanted, least=-np.inf))
    if not all(isinstance(part, np.ndarray) for part in parts):
        return design.parameters.components(jnp.concatenate(parts))
    return admissible_components(design, np.concatenate(parts))


def true_components(model: Any, variances: Any) -> np.ndarray:
    """Return the components for given variances or, without any, a fit's own."""
    if variances is not None:
        return np.asarray(known_components(model._design, variances))
    if not hasattr(model, "_solution"):
        raise InputError(
            "The answer depends on the true variances, and a Model has no variances of its own. Give them, "
            f"one for each of {listing(model._design.variance_names)}, or pass a fit."
        )
    return model._solution.working


def _numbers(
    values: Any, names: tuple[str, ...], wanted: str, broadcast: bool = False, least: float = 0
) -> Any:
    """Return one number for each name: a NumPy array, unless they are traced and so cannot be checked."""
    if isinstance(values, Mapping):
        if set(values) != set(names):
            raise InputError(f"{wanted} It names {', '.join(map(quoted, values)) or 'nothing'}.")
        values = [values[name] for name in names]
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
    module: Any = jnp if traced else np
    try:
        vector = module.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{wanted} It is {quoted(values)}.") from None
    if broadcast and vector.shape in ((), (1,)):
        vector = module.broadcast_to(vector, (len(names),))
    if vector.shape != (len(names),):
        raise InputError(f"{wanted} Its shape is {vector.shape}.")
    if not traced and not np.all(np.isfinite(vector) & (vector >= least)):
        raise InputError(f"{wanted} It is {vector.tolist()}.")
    return vector
