"""A fit as text, tables and plain data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from nestedjax.errors import InputError
from nestedjax.fitting import coverage, decomposition, evaluation
from nestedjax.fitting.hypotheses import interval_ends
from nestedjax.inference.contrasts import t_interval, t_outcome, t_statistics
from nestedjax.methods import procedures, targets
from nestedjax.methods.catalogue import METHODS
from nestedjax.methods.targets import Variance
from nestedjax.report.output import plain
from nestedjax.support import checks

if TYPE_CHECKING:
    from nestedjax.fitting.result import Fit


def described(fit: Fit, level: float, df: str) -> dict[str, Any]:
    """Return all that the summary shows, as plain data."""
    level, frame = checks.probability("level", level), fit._design.frame
    of_variances = procedures.default_interval(fit._design, Variance("residual", "variance"))
    return plain(
        {
            "format": "nestedjax-fit",
            "version": 1,
            "formula": fit.formula,
            "response": frame.response,
            "method": fit.method,
            "n_obs": fit.n_obs,
            "n_dropped": fit.n_dropped,
            "groups": fit.groups,
            "weighted": frame.weights is not None,
            "known_covariances": list(fit._design.covariances),
            "coef": _described_coef(fit, level, df),
            "variances": {
                name: {"estimate": value, **_ends(fit, name, "variance", level), **place}
                for (name, value), place in zip(fit.variances.items(), _places(fit), strict=True)
            },
            "covariances": _described_covariances(fit, level),
            "icc": _described_icc(fit, level),
            "shares": decomposition.shares(fit),
            "r2": {name: {"estimate": value} for name, value in fit.r2.items()},
            "level": level,
            "inference": {"coef": df, "variances": of_variances, "covariances": "wald"},
            "likelihood": METHODS[fit.method].likelihood or "reml",
            "loglik": fit.loglik,
            "aic": fit.aic,
            "bic": fit.bic,
            "converged": fit.converged,
            "boundary": fit.boundary,
            "singular": fit.singular,
            "aliased": fit.aliased,
            "warnings": fit.warnings,
            "cautions": list(coverage.cautions(fit._design, df, of_variances)),
        }
    )


def _described_coef(fit: Fit, level: float, method: str) -> dict[str, dict[str, float]]:
    if method == "kenward-roger" and not procedures.maximises(fit._estimator, reml=True):
        raise InputError(
            f"Kenward and Roger's errors are those of the REML coefficients, and this fit is by "
            f"'{fit.method}'. Fit by 'reml', or choose the degrees of freedom 'satterthwaite'."
        )
    with np.errstate(invalid="ignore", divide="ignore"):
        estimate, se, df = t_statistics(evaluation.uncertainty(fit, method), np.eye(len(fit.coef)))
        (t, _, p), (low, high) = t_outcome(estimate, se, df), t_interval(estimate, se, df, level)
    columns = {"estimate": estimate, "se": se, "df": df, "t": t, "p": p, "low": low, "high": high}
    return {name: {key: float(own[k]) for key, own in columns.items()} for k, name in enumerate(fit.coef)}


def _described_icc(fit: Fit, level: float) -> dict[str, dict[str, float]]:
    design, components = fit._design, fit._solution.working
    return {
        name: {
            "estimate": float(targets.quantity(design, Variance(name, "icc")).at(components)),
            **_ends(fit, name, "icc", level),
        }
        for name in (design.variance_names[:-1] if targets.has_icc(design) else ())
    }


def _ends(fit: Fit, name: str, of: str, level: float, method: str | None = None) -> dict[str, float]:
    """Return an interval. One that cannot be had is NaN."""
    low, high = interval_ends(fit, name, of, method, level, {})
    return {"low": float(low), "high": float(high)}


def _places(fit: Fit) -> list[dict[str, str | None]]:
    """Return each variance's grouping, and the effect that varies."""
    places: list[dict[str, str | None]] = [
        {
            "group": term.group,
            "effect": "Intercept" if name == term.group else name[: -len(term.group) - 1],
        }
        for term in fit._design.frame.terms
        for name in term.names
    ]
    return [*places, {"group": None, "effect": None}]


def _described_covariances(fit: Fit, level: float) -> dict[str, dict[str, Any]]:
    return {
        name: {
            "estimate": fit.covariances[name],
            **_ends(fit, name, "covariance", level, "wald"),
            "correlation": correlation,
            **{
                f"correlation_{end}": at for end, at in _ends(fit, name, "correlation", level, "wald").items()
            },
            "between": targets.between(fit._design, name),
        }
        for name, correlation in fit.correlations.items()
    }
