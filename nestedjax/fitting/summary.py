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
from nestedjax.methods.variance_names import between, error_names, has_icc, phenotypic_weights, place
from nestedjax.report.output import plain
from nestedjax.support import checks

if TYPE_CHECKING:
    from nestedjax.fitting.result import Fit

_PROFILED_COST = 1e6  # Arithmetic operations in one evaluation.


def described(fit: Fit, level: float, df: str) -> dict[str, Any]:
    """Return all that the summary shows, as plain data."""
    level, frame = checks.probability("level", level), fit._design.frame
    of_variances = procedures.default_interval(fit._design, Variance(error_names(fit._design)[0], "variance"))
    names = fit._design.variance_names[:-1] if has_icc(fit._design) else ()
    icc = {name: _share(fit, name, "icc", level) for name in names}
    return plain(
        {
            "format": "nestedjax-fit",
            "version": 1,
            "formula": fit.formula,
            "response": frame.response,
            "residual": frame.residual and frame.residual.text,
            "method": fit.method,
            "n_obs": fit.n_obs,
            "n_dropped": fit.n_dropped,
            "groups": fit.groups,
            "weighted": frame.weights is not None,
            "known_covariances": list(fit._design.covariances),
            "coef": _described_coef(fit, level, df),
            "variances": {
                name: {"estimate": value, **_ends(fit, name, "variance", level), **_place(fit, name)}
                for name, value in fit.variances.items()
            },
            "covariances": _described_covariances(fit, level),
            "structure": {
                name: {"estimate": value, **_ends(fit, name, "structure", level)}
                for name, value in fit.structure.items()
            },
            "icc": icc,
            "heritability": {
                name: icc.get(name) or _share(fit, name, "heritability", level, "wald")
                for name in _heritable(fit)
            },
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


def _share(fit: Fit, name: str, of: str, level: float, method: str | None = None) -> dict[str, float]:
    estimate = targets.quantity(fit._design, Variance(name, of)).at(fit._solution.working)
    return {"estimate": float(estimate), **_ends(fit, name, of, level, method)}


def _heritable(fit: Fit) -> list[str]:
    """Return the variances of terms with a known covariance that are a share of some trait's."""
    design = fit._design
    names = [name for term in design.terms if term.known for name in term.source.names]
    return [name for name in names if name in fit.variances and phenotypic_weights(design, name) is not None]


def _ends(fit: Fit, name: str, of: str, level: float, method: str | None = None) -> dict[str, float]:
    """Return an interval. One that cannot be had is NaN."""
    design = fit._design
    # Wald's interval has no place for a bound, and only a small model's profile is worth the wait.
    at_bound = design.is_structured and name in fit.boundary and of not in ("covariance", "correlation")
    if at_bound and fit.converged and design.cost < _PROFILED_COST:
        method = "profile"
    with np.errstate(all="ignore"):
        low, high = interval_ends(fit, name, of, method, level, {})
    return {"low": float(low), "high": float(high)}


def _place(fit: Fit, name: str) -> dict[str, str | None]:
    """Return a variance's grouping, and the effect that varies."""
    effect, group = place(fit._design, name)
    return {"group": None if group == "residual" else group, "effect": None if name == "residual" else effect}


def _described_covariances(fit: Fit, level: float) -> dict[str, dict[str, Any]]:
    return {
        name: {
            "estimate": fit.covariances[name],
            **_ends(fit, name, "covariance", level, "wald"),
            "correlation": correlation,
            **{
                f"correlation_{end}": at for end, at in _ends(fit, name, "correlation", level, "wald").items()
            },
            "between": between(fit._design, name),
        }
        for name, correlation in fit.correlations.items()
    }
