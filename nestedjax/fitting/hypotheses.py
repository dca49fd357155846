"""Tests and intervals of a fit."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from nestedjax.design.parameters import Estimate
from nestedjax.errors import InputError
from nestedjax.fitting import decomposition, evaluation
from nestedjax.geometry import clusters
from nestedjax.inference.profile import ProfileCurve
from nestedjax.inference.sandwich import robust_spread
from nestedjax.methods import procedures, targets
from nestedjax.methods.procedure_catalogue import COVARIANCES, serving_all
from nestedjax.methods.targets import Contrasts, Variance
from nestedjax.support import checks
from nestedjax.support.wording import quoted

if TYPE_CHECKING:
    from nestedjax.fitting.result import Fit


class Interval(NamedTuple):
    """A confidence interval, which unpacks as `low, high`.

    Attributes:
        low: The lower end.
        high: The upper end, which is infinite if the data set no bound.
    """

    low: float
    high: float


@dataclass(frozen=True)
class Test:
    """The result of a test.

    Attributes:
        statistic: t for one contrast, F for a term or a list of contrasts, χ² for a likelihood ratio; or
            an exact test's own.
        df: Its degrees of freedom; for F, the pair of the numerator's and the denominator's.
        p: The p-value.
        method: The method that was used.
    """

    statistic: float
    df: Any  # A number or a pair, by the test: a union would burden every caller.
    p: float
    method: str


@dataclass(frozen=True)
class Profile:
    """A profile likelihood.

    Attributes:
        name: What was profiled.
        of: `coef`, `variance`, `ratio`, `icc`, `covariance`, `correlation`, `structure` or `heritability`.
        method: The likelihood, `ml` or `reml`.
        estimate: The value at its maximum.
        values: Increasing values of the quantity.
        deviance: At each, twice the fall of the log-likelihood from its maximum.
    """

    name: Any
    of: str
    method: str
    estimate: float
    values: np.ndarray
    deviance: np.ndarray


def interval(
    fit: Fit, name: Any, of: str | None, method: str | None, level: float, options: dict[str, Any]
) -> Interval:
    """Return a confidence interval."""
    low, high = map(float, interval_ends(fit, name, of, method, level, options))
    if math.isnan(low) and of != "r2" and _is_delta(fit, name, of, method):
        if method is not None:
            raise InputError(
                f"The estimate of {quoted(name)}, or a variance that it rests on, is at its bound, where "
                "Wald's interval does not exist. Use method 'profile'."
            )
        low, high = map(float, interval_ends(fit, name, of, "profile", level, options))
    _require_numbers([low, high], f"interval for {quoted(name)}", method)
    return Interval(low, high)


def _is_delta(fit: Fit, name: Any, of: str | None, method: str | None) -> bool:
    """Tell whether an interval is Wald's on a scale that has no place for a bound."""
    design, target = fit._design, targets.single(fit._design, name, of)
    derived = target.kind != "coef" and (design.is_structured or target.kind != "variance")
    return derived and (method or procedures.default_interval(design, target)) == "wald"


def interval_ends(fit: Fit, name: Any, of: str | None, method: str | None, level: float, options: Any) -> Any:
    """Return the ends of an interval, which are NaN where it cannot be had."""
    if of == "r2":
        return decomposition.r_squared_interval(fit, name, method, level, options)
    return _run(fit, procedures.bind_interval, name, options, of=of, method=method, level=level)


def _run(fit: Fit, bind: Callable[..., Any], name: Any, options: dict[str, Any], **arguments: Any) -> Any:
    """Compute an interval or a test for this fit's design and estimator."""
    for option in options.keys() & {"single", "design", "estimator"}:
        raise InputError(
            f"The tests and intervals of a fit have no option '{option}'. Leave it out. For another "
            "estimator, fit again by that method."
        )
    with jax.enable_x64(True):
        procedure = bind(fit._design, name, single=True, estimator=fit._estimator, **arguments, **options)
    return evaluation.run(fit, procedure)


def test(fit: Fit, name: Any, of: str | None, method: str | None, null: Any, options: dict[str, Any]) -> Test:
    """Test a hypothesis."""
    design, target = fit._design, procedures.tested(fit._design, name, of)
    if method is None:
        with jax.enable_x64(True):
            method = procedures.default_test(design, target, null, True, options)
    outcome = _run(fit, procedures.bind_test, name, options, of=of, method=method, null=null)
    statistic, p, df = float(outcome.statistic), float(outcome.p), np.asarray(outcome.df, float).tolist()
    _require_numbers([statistic, p], f"test of {quoted(name)}", method)
    return Test(statistic, tuple(df) if isinstance(df, list) else df, p, str(method))


def profile(fit: Fit, name: Any, of: str | None, level: float, points: int, values: Any) -> Profile:
    """Return the profile likelihood of a quantity, across its profile interval or at given values."""
    target = targets.single(fit._design, name, of)
    of = "coef" if isinstance(target, Contrasts) else target.of
    if values is None:
        values = _profiled_range(fit, target, name, level, checks.whole("points", points, 2))
    values, reml = (
        targets.checked_values(fit._design, target, values),
        procedures.profiles_reml(fit._estimator, target),
    )
    best = evaluation.maximum(fit, reml)
    if isinstance(target, Contrasts):
        estimate = target.matrix[0] @ best._solution.coef
    else:
        estimate = targets.quantity(fit._design, target).at(best._solution.working)
    held = values / (1 - values) if procedures.holds_odds(fit._design, target) else values
    deviance = evaluation.run(best, ProfileCurve(targets.constraint(fit._design, target, reml), held))
    _require_numbers(deviance, f"profile of {quoted(name)}")
    return Profile(name, of, best.method, float(estimate), values, deviance)


def _profiled_range(
    fit: Fit, target: Contrasts | Variance, name: Any, level: float, points: int
) -> np.ndarray:
    of = "coef" if isinstance(target, Contrasts) else target.of
    low, high = fit.interval(name, of=of, method="profile", level=level)
    if of in ("coef", "covariance", "correlation", "structure") and math.isfinite(high - low):
        inset = 0 if of == "coef" else 1e-6 * (high - low)  # An end may be a bound.
        return np.linspace(low + inset, high - inset, points)
    if high == (1 if of in ("icc", "heritability") else math.inf) or (name == "residual" and low == 0):
        raise InputError(
            f"The profile of {quoted(name)} stays within level {level} all the way to its bound or to a "
            "residual variance of zero, so it has no end to draw to. Give a lower level, or values=."
        )
    # Even in the standard deviation, and clear of a zero at which covariances have no meaning.
    return np.linspace(max(low, 1e-9 * high) ** 0.5, high**0.5, points) ** 2


def bootstrap(fit: Fit, replicates: int, seed: int) -> Estimate:
    """Draw data sets from the fitted normal model, and refit each by the fit's own method."""
    count, seed = checks.whole("replicates", replicates, 1), checks.whole("seed", seed, 0)
    return Estimate.of(fit._design, jax.tree.map(np.copy, evaluation.replicates(fit, count, seed)))


def vcov(fit: Fit, of: str, method: str, options: dict[str, Any]) -> np.ndarray:
    """Return the covariance matrix of the estimates."""
    if not isinstance(of, str) or of not in COVARIANCES:
        raise InputError(f"of={of!r} is unknown. Choose 'coef' or 'variances'.")
    if method not in COVARIANCES[of]:
        choices = ", ".join(COVARIANCES[of])
        raise InputError(f"of='{of}' has no method {method!r}. Choose one of: {choices}.")
    checks.require_options(method, options, *COVARIANCES[of][method].options)
    design, cluster = fit._design, options.get("cluster")
    if COVARIANCES[of][method].linear:
        design.require_linear(f"Method '{method}'", serving_all(COVARIANCES[of]))
    if method == "robust":
        reml = not procedures.maximises(fit._estimator, False)
        clustering, best = clusters.cut(design, cluster, variances=True), evaluation.maximum(fit, reml)
        bread = evaluation.curvature(best, "likelihood").expected
        own = robust_spread(clustering, fit._y, best._solution, bread, reml)
    elif of == "variances":
        curvature = evaluation.curvature(fit, "likelihood")
        own = curvature.expected if method == "model" else curvature.observed
    elif method == "model":
        return fit.coef_covariance.copy()
    elif method == "cr2":
        procedures.require_gls(fit._estimator)
        own = evaluation.cluster_robust(fit, clusters.cut(design, cluster)).covariance
    else:
        own = evaluation.curvature(fit, method).adjusted
    to_user = design.compressed.basis
    if of == "variances":
        to_user = design.parameters.jacobian(fit._solution.working)
    _require_numbers(own, "covariance")
    return to_user @ own @ to_user.T


def _require_numbers(values: Any, what: str, method: str | None = None) -> None:
    if np.isnan(values).any():
        if method == "cr2":
            raise InputError(
                f"There is no robust {what}. The clusters are too few for so many contrasts, or one rests in "
                "part on a single cluster that the fixed effects fit exactly, as they do the only treated "
                "one. Use method 'kenward-roger'."
            )
        raise InputError(
            f"The {what} cannot be computed by this method: the data hold too little information about "
            "the variances, or a refit did not converge. Try another method, or simplify the random terms."
        )
