"""Solving one data set, and reading the estimates off the solution."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from nestedjax.design.design import Design
from nestedjax.errors import InputError
from nestedjax.estimators.base import Estimator
from nestedjax.estimators.likelihood import MaximumLikelihood
from nestedjax.fitting.evaluation import remembered
from nestedjax.formula.matrix import spelt_among
from nestedjax.inference.uncertainty import FromCurvature
from nestedjax.methods.catalogue import notes
from nestedjax.methods.procedures import local
from nestedjax.methods.programs import blups, fit_one
from nestedjax.methods.variance_names import between, error_names

if TYPE_CHECKING:
    from nestedjax.fitting.result import Fit

# Past this ratio of explained to residual variation, the residual variance is zero but for rounding.
_NO_RESIDUAL = 1e7
_PERFECT = 1 - 1e-5  # The search for a correlation of the errors stops a little short of ±1.


def solve(design: Design, estimator: Estimator, y: np.ndarray) -> tuple[Any, ...]:
    """Return the reduced response, the solution and the coefficients' covariance."""
    summarised = local(None, estimator, "satterthwaite")
    assert isinstance(summarised, FromCurvature)
    meter = summarised.meter if isinstance(estimator, MaximumLikelihood) else None
    with jax.enable_x64(True):
        response, (solution, covariance, exact) = fit_one(design, estimator, y, meter)
    require_variation(design, y, bool(exact))
    return response, solution, covariance


def singular(fit: Fit) -> list[str]:
    """Return the groupings whose covariance matrix has less than full rank."""
    spectra = [
        (term.source.group, np.linalg.eigvalsh(fit._solution.working[np.array(term.slots)]))
        for term in fit._design.terms
        if term.width > 1 and term.slots[0]
    ]
    groups = [group for group, values in spectra if values[0] <= 1e-13 * values[-1]]
    errors = [own for name, own in correlations(fit).items() if name.endswith("|residual")]
    return groups + ["residual"] * any(abs(own or 0) > _PERFECT for own in errors)


def boundary(design: Design, variances: Iterable[float], structure: Iterable[float]) -> list[str]:
    """Name the variances that are zero, and the parameters of structures that are at a bound."""
    zeros = [name for name, value in zip(design.variance_names, variances, strict=True) if value == 0]
    pairs = zip(design.bounds.items(), structure, strict=True)
    return zeros + [name for (name, ends), value in pairs if np.isclose(value, ends, 1e-12, 0).any()]


def correlations(fit: Fit) -> dict[str, float | None]:
    """Return the correlation of each covariance."""
    correlations: dict[str, float | None] = {}
    for name, covariance in fit.covariances.items():
        first, second = (fit.variances[own] for own in between(fit._design, name))
        correlations[name] = covariance / (first * second) ** 0.5 if min(first, second) > 0 else None
    return correlations


def ranef(fit: Fit) -> dict[str, dict[str, float]]:
    """Return the BLUP of each level, under the name of its variance."""
    blups = {}
    for term, effects in zip(fit._design.terms, level_effects(fit), strict=True):
        levels = list(term.known.levels if term.known else term.source.levels)
        blups.update({name: named(levels, row) for name, row in zip(term.source.names, effects, strict=True)})
    return blups


def level_effects(fit: Fit) -> list[np.ndarray]:
    """Return, for each term, the BLUPs of the user's columns, (d, levels)."""
    with jax.enable_x64(True):
        found = remembered(fit, "effects", lambda: blups(fit._design, fit._response, fit._solution))
    effects = []
    for term, padded in zip(fit._design.compressed.terms, found, strict=True):
        own = term.term.transform @ padded[:, : term.levels]
        effects.append(term.term.known.effects(own) if term.term.known else own)
    return effects


def cautions(fit: Fit) -> list[str]:
    """Return what the user should know before trusting the numbers, as sentences."""
    messages = [*fit._design.notes, *notes(fit._design, fit._estimator, fit._solution)]
    if not fit.converged:
        messages.append(
            f"The {fit.method} fit did not converge, so its estimates may be wrong. Simplify the random "
            "terms, or try the default method and optimiser."
        )
    messages += [
        f"The variance of '{name}' is estimated below zero, at {value:.4g}. The coefficients use a "
        "truncated value; method 'reml' keeps variances at zero or above."
        for name, value in fit.variances.items()
        if value < 0 and not np.array_equal(fit._solution.components, fit._solution.working)
    ]
    ratios = fit._solution.working[: fit._problem.cone.floor.size] / fit._solution.working[-1]
    if len(errors := [fit.variances[name] for name in error_names(fit._design)]) > 1:
        ratios = ratios * errors[0] / max(errors)  # Traits may be in very different units.
    if (
        fit._design.compressed.error_df == 0
        and np.max(ratios / fit._problem.cone.floor, initial=0) > _NO_RESIDUAL
    ):
        messages.append(
            "The residual variance is estimated at nearly zero: the random terms account for all the "
            "variation. Repeated records on a level would separate the two."
        )
    return messages


class _ByName(dict[str, float]):
    """Estimates that also answer to a boolean's other names, such as `lg[T.TRUE]` for `lg`."""

    def __missing__(self, name: str) -> float:
        if (own := spelt_among(name, self)) not in self:
            raise KeyError(name)
        return self[own]


def named(names: Any, values: Any) -> dict[str, float]:
    return _ByName(zip(names, values.tolist(), strict=True))


def require_variation(design: Design, y: np.ndarray, fitted_exactly: bool) -> None:
    name = design.frame.response
    if design.frame.offset is None and np.ptp(y) == 0:
        raise InputError(
            f"The response '{name}' is {y[0]:g} in every row, so it has no variance. Check that column."
        )
    if fitted_exactly:
        raise InputError(
            f"The model fits the response '{name}' exactly, so no residual variance is left to estimate. "
            "Check whether it is computed from the predictors, or repeats one value within each group."
        )
