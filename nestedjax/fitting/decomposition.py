"""How the variance of a row divides: among the groupings, and as R² (Nakagawa and Schielzeth 2013)."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from nestedjax.design.design import Design
from nestedjax.design.structured import StructuredDesign
from nestedjax.errors import InputError
from nestedjax.fitting import evaluation
from nestedjax.inference.bootstrap import LEAST_CONVERGED
from nestedjax.methods.procedure_catalogue import look_up
from nestedjax.methods.procedures import bootstrap_options
from nestedjax.support import checks
from nestedjax.support.wording import quoted

if TYPE_CHECKING:
    from nestedjax.fitting.result import Fit

KINDS = ("marginal", "conditional")


def shares(fit: Fit) -> dict[str, float]:
    """Split the variance of a row about the fixed effects among the groupings and the residual."""
    parts = _parts(fit._design, fit._solution.working)
    total = sum(parts.values())
    return {name: float(part / total) for name, part in parts.items()} if total > 0 else {}


def r_squared(design: Design, coef: Any, components: Any) -> dict[str, Any]:
    """Return both kinds of R², of one estimate or along a leading axis."""
    x = design.frame.x[:, design.compressed.kept]
    fixed = np.reshape([np.var(x @ own, ddof=1) for own in np.atleast_2d(coef)], coef.shape[:-1])
    parts = _parts(design, components)
    total = fixed + sum(parts.values())
    return dict(zip(KINDS, (fixed / total, 1 - parts["residual"] / total), strict=True))


def r_squared_interval(fit: Fit, name: Any, method: str | None, level: float, options: Any) -> np.ndarray:
    """Return the percentile interval of a parametric bootstrap; NaN if too few refits converged."""
    if not isinstance(name, str) or name not in KINDS:
        raise InputError(f"of='r2' takes the name 'marginal' or 'conditional'. It is {quoted(name)}.")
    look_up("interval", "r2", method or "bootstrap", options)
    tail, draws = (
        (1 - checks.probability("level", level)) / 2,
        evaluation.replicates(fit, *bootstrap_options(options)),
    )
    if np.mean(draws.converged) < LEAST_CONVERGED:
        return np.full(2, np.nan)
    values = r_squared(fit._design, draws.coef, draws.working)[name]
    return np.quantile(values[draws.converged], [tail, 1 - tail])


def _parts(design: Design, components: np.ndarray) -> dict[str, Any]:
    """Return the variance that each grouping and the residual give a row, on average (Johnson 2014)."""
    parts: dict[str, Any] = {term.source.group: 0.0 for term in design.terms}
    for term, block in zip(design.terms, _blocks(design, components), strict=True):
        parts[term.source.group] += np.maximum(np.tensordot(block, term.mean_products), 0)
    rows = components.reshape(-1, design.size)
    errors = np.reshape([np.mean(error_variances(design, own)) for own in rows], components.shape[:-1])
    return parts | {"residual": np.maximum(errors, 0)}


def error_variances(design: Design, components: np.ndarray) -> Any:
    """Return the variance of each row's error, or the one that all share."""
    root, weights = design.whitening.error_root, design.frame.weights
    variances = components[-1] * (1 if root is None else np.sum(root**2, axis=1))
    if isinstance(design, StructuredDesign):
        errors = design.layout.errors
        logs = errors.features @ components[errors.first :][: errors.features.shape[1]] / components[-1]
        variances = variances * np.exp(logs)[errors.classes[: design.n]]
    return variances / (1 if weights is None else weights)


def _blocks(design: Design, components: np.ndarray) -> list[np.ndarray]:
    """Return the covariance of a level's effects for each term, after any leading axis."""
    if all(term.slots[0] for term in design.terms):
        return [components[..., np.array(term.slots)] for term in design.terms]
    parameters: Any = design.parameters
    if components.ndim == 1:
        return parameters.covariances(components)
    return [np.array(own) for own in zip(*map(parameters.covariances, components), strict=True)]
