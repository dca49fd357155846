"""The power of any design, and its chance of a negative estimate (Verdooren 1988, ch. 4, 6 and 7)."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from nestedjax.design.arguments import design_of, true_components
from nestedjax.design.design import Design
from nestedjax.distributions import chi2_sum_sf
from nestedjax.errors import InputError
from nestedjax.geometry import projections
from nestedjax.geometry.containment import geometry_of
from nestedjax.geometry.strata import entry_order
from nestedjax.inference.contrasts import effective_df, t_statistics
from nestedjax.inference.exact.invariant import Spectrum
from nestedjax.inference.exact.pivots import QuadraticPivot
from nestedjax.inference.uncertainty import Curvature, CurvatureMeter, Uncertainty
from nestedjax.likelihood.problem import Problem, Response, Solution
from nestedjax.methods import exact, procedures
from nestedjax.methods.exact import coefficients
from nestedjax.methods.exact import variances as tests
from nestedjax.methods.exact.stage import Stage, pooled
from nestedjax.methods.procedure_catalogue import EXACT_COEF, TESTS
from nestedjax.methods.targets import Contrasts, checked_null, null_variance
from nestedjax.planning.curve import PowerCurve, PowerFunction, f_critical, t_power, tabulate
from nestedjax.runtime.compiling import quick_jit
from nestedjax.runtime.padding import Padding
from nestedjax.support import checks
from nestedjax.support.wording import listing, quoted

_METHODS = {
    "ratio": ("exact", "between", "spjotvoll", "locally-best"),
    "effect": ("satterthwaite", *EXACT_COEF),
}

_chi2_sum_sf = quick_jit(chi2_sum_sf)


def power(
    model: Any,
    name: Any,
    values: Any = None,
    *,
    variances: Any = None,
    of: str | None = None,
    method: str | None = None,
    null: float = 0.0,
    alpha: float = 0.05,
    **options: Any,
) -> PowerCurve:
    """Return the power of a design's test of a random term or of a coefficient, without simulation.

    Args:
        model: A `Model`, which needs no response; or a fit.
        name: A random term, a coefficient, or a contrast such as `{"f[T.b]": 1, "f[T.c]": -1}`.
        values: The true ratios of the term to the residual variance, or the true effects. By default,
            a range that reaches a power of 0.95.
        variances: The true variances, where the power depends on them. By default, a fit's own.
        of: `coef` or `ratio`, where a name is both a coefficient's and a random term's.
        method: As for `Fit.test`. For a term, `exact` (the default), `between`, `spjotvoll` or
            `locally-best`. For a coefficient, `satterthwaite` (the default), or an exact method.
        null: The value under the hypothesis.
        alpha: The test's level.
        **options: The test's own. Ratios in `given=` count as true, unless a term's test has `variances`.

    Examples:
        >>> model = nj.Model("y ~ 1 + (1 | bull)", nj.example("bulls"))
        >>> curve = nj.power(model, "bull", [0.5, 1.0])
        >>> [round(float(power), 2) for power in curve.power]
        [0.64, 0.85]
        >>> table, plain, figure = curve.table(), curve.to_dict(), curve.plot()
    """
    design, alpha = design_of(model), checks.probability("alpha", alpha, 0.05)
    target = procedures.tested(design, name, of, null)
    if isinstance(target, Contrasts) and len(target.matrix) > 1:
        raise InputError(
            f"{quoted(name)} stands for {len(target.matrix)} contrasts, and the formulas take one. Name a "
            "coefficient, or simulate the power: simulate_power, or --simulate on the command line."
        )
    kind = "effect" if isinstance(target, Contrasts) else "ratio"
    method = _METHODS[kind][0] if method is None else method
    if method not in _METHODS[kind] or (kind == "ratio" and name == "residual"):
        raise InputError(
            f"There is no formula for the power of the test {quoted(method)} of {quoted(name)}. Simulate it "
            f"with simulate_power or monte_carlo, or choose a random term with one of "
            f"{listing(_METHODS['ratio'])}, or a "
            f"coefficient with one of {listing(_METHODS['effect'])}."
        )
    if method != "satterthwaite":
        cure = "Use method 'satterthwaite' for a coefficient, or simulate_power."
        design.require_linear(f"A formula for the power of the test '{method}'", cure)
    with jax.enable_x64(True):
        if isinstance(target, Contrasts):
            null, truth = float(checked_null(null, 1)[0]), true_components(model, variances)
            scale, df, is_exact = _standard_error(design, target, truth, method, options)
            points = tabulate(lambda at: t_power((at - null) / scale, df, alpha), values, null, scale, kind)
        else:
            exact.require_test_options(method, options)
            null, is_exact = null_variance(name, null), True
            stage = exact.stage_for(design, name, method, options.pop("given", None))
            function = _ratio_power(model, stage, variances, method, null, alpha, **options)
            points = tabulate(function, values, null, max(float(stage.scale), null), kind)
    return PowerCurve(str(name), kind, method, is_exact, alpha, null, *points)


def negative_probability(model: Any, variances: Any = None, *, below: float = 0.0) -> dict[str, float]:
    """Return the exact probability that each term's `henderson3` estimate is negative, for a normal response.

    Without covariates these are the estimates of the analysis of variance (Verdooren 1988, ch. 6).

    Args:
        model: A `Model`, or a fit.
        variances: The true variances, with the residual's last. By default, a fit's own.
        below: Count the estimates below this value, and not those below zero.

    Returns:
        The probability, under the name of each random variance.

    Examples:
        >>> model = nj.Model("y ~ 1 + (1 | bull)", nj.example("bulls"))
        >>> round(nj.negative_probability(model, [0.1, 1.0])["bull"], 2)
        0.33
    """
    design = design_of(model)
    design.require_linear("The analysis of variance", "Simulate the estimates with monte_carlo.")
    geometry, truth = geometry_of(design), _variances(model, variances)
    below = checks.number("below", below)
    order = tuple(row[i] for term in entry_order(design.terms) for i, row in enumerate(term.slots))
    found = {}
    for k, slot in enumerate(order):
        spans, expected = tests.anova_lines(Stage(geometry, slot, {}, order[:k], order[k + 1 :]))
        df = np.diff([*(span.rank for span in spans), geometry.n])
        weights = np.linalg.inv(expected)[0] / df
        patterns = geometry.patterns(geometry.contrasts(order[:k], order[k:]), order[k:])
        covariance = np.tensordot(truth[list(order[k:])] / truth[-1], patterns, axes=1)
        root = np.linalg.cholesky(np.eye(len(covariance)) + covariance)
        values, counts = pooled(np.linalg.eigvalsh(root.T * np.repeat(weights[:-1], df[:-1]) @ root), df[-1])
        with jax.enable_x64(True):
            found[slot] = _upper_tail(-below / truth[-1], -np.append(values[:-1], weights[-1]), counts)
    return {name: found[slot] for slot, name in enumerate(geometry.names)}


def _variances(model: Any, variances: Any) -> np.ndarray:
    return model._design.split(true_components(model, variances))[0]


def _upper_tail(x: float, weights: np.ndarray, counts: np.ndarray) -> float:
    pad = Padding(True)
    return float(_chi2_sum_sf(np.float64(x), pad(weights), pad(counts)))


def _solve(falling: Callable[[float], float], alpha: float, low: float, high: float) -> float:
    """Return the critical value at which a tail probability is alpha."""
    from scipy.optimize import brentq

    return brentq(lambda value: falling(value) - alpha, low, high, xtol=1e-14 * (high - low), rtol=1e-14)


def _ratio_power(
    model: Any,
    stage: Stage,
    variances: Any,
    method: str,
    null: float,
    alpha: float,
    form: str = "gls",
    alternative: float | None = None,
) -> PowerFunction:
    wald = method in ("exact", "between")
    if wald and form == "gls" and null == 0 and (stratum := tests.error_stratum(stage)):
        # The stratum is a model with two variances of its own.
        truth, loadings = _variances(model, variances), stratum.loadings(without=stage.slot)
        reduced, full, whole = stratum.regression(), stratum.regression(stage.slot), stratum.upper
        assert loadings is not None and whole is not None
        values = projections.eigenvalues(stage.geometry.compressed, stage.slot, reduced)
        values = values[: full.rank - reduced.rank] / (1 + loadings @ truth[:-1] / truth[-1])
        return _spectral_power(pooled(values, whole.rank - full.rank), None, null, alpha)
    truth = stage.ratios()
    if stage.known and variances is not None:
        given = _variances(model, variances)
        truth[list(stage.known)] = given[list(stage.known)] / given[-1]
    if form != "gls" or not np.allclose(truth, stage.ratios(), rtol=1e-12, atol=0):
        if not wald:
            raise InputError(
                f"For method '{method}', the ratios in given= must be those of the true variances."
            )
        return _quadratic_power(stage, form, truth, null, alpha)
    if wald:
        tests.require_known(stage, "test")
        tests.require_df(stage, "test")
    spectrum = tests.spectrum(stage)
    return _spectral_power(
        spectrum, None if wald else tests.gains(spectrum.values, null, alternative), null, alpha
    )


def _spectral_power(spectrum: Spectrum, gains: Any, null: float, alpha: float) -> PowerFunction:
    """Return the power of a test that rejects when the mean gain of the squared contrasts is large."""
    values, counts = spectrum
    if gains is None:  # Wald's test: one for the term's contrasts, and zero for the error's.
        odds = f_critical(counts[:-1].sum(), counts[-1], alpha) * counts[:-1].sum() / counts[-1]
        weights = np.where(values > 0, 1, -odds)
    else:
        weights = gains - _solve(lambda value: _upper_tail(0, gains - value, counts), alpha, 0, gains.max())

    def at(ratio: float) -> float:
        return _upper_tail(0, weights * (1 + ratio * values) / (1 + null * values), counts)

    return np.vectorize(at, otypes=[float])


@quick_jit
def _quadratic_tail(pivot: QuadraticPivot, value: Array, assumed: Array, truth: Array) -> Array:
    return pivot.tail(value, list(assumed), list(truth))


def _quadratic_power(stage: Stage, form: str, truth: np.ndarray, null: float, alpha: float) -> PowerFunction:
    """Return the power of an outer term's test, whose given ratios may be wrong."""
    pad = Padding(False)
    pivot = stage.quadratic_pivot(form, pad) if form == "gls" else tests.pivot(stage, form, pad, "test")
    tests.require_known(stage, "test")
    tests.require_df(stage, "test")
    assumed, own = stage.ratios(null), np.arange(len(truth)) == stage.slot

    def tail(log_value: float, ratios: np.ndarray) -> float:
        return float(_quadratic_tail(pivot, np.exp(log_value), assumed, ratios))

    guess = np.log(f_critical(pivot.df[0], pivot.df[1], alpha))
    critical = _solve(lambda log_value: tail(log_value, assumed), alpha, guess - 15, guess + 15)
    return np.vectorize(lambda ratio: tail(critical, np.where(own, ratio, truth)), otypes=[float])


@quick_jit
def _curvature(problem: Problem, blank: Response, truth: Solution) -> Curvature:
    return CurvatureMeter(np.True_, np.False_, np.zeros(2, bool))(problem, blank, truth)


def _standard_error(
    design: Design, target: Contrasts, components: np.ndarray, method: str, options: dict[str, Any]
) -> tuple[float, float, bool]:
    """Return the true standard error of a contrast, its degrees of freedom, and whether its t is exact."""
    checks.require_options(method, options, *TESTS["coef"][method].options)
    given = options.get("given")
    if method != "satterthwaite" and given is None:
        truth = design.split(components)[0]
        shares = coefficients.shares(geometry_of(design), target.matrix, method, options.get("term"))
        parts = np.array([np.sum(own.weights**2) * (truth[-1] + own.loadings @ truth[:-1]) for own in shares])
        df = effective_df(parts, np.array([own.df for own in shares]))
        return float(np.sqrt(parts.sum())), df, len(shares) == 1
    if given is not None:
        components = components[-1] * np.append(coefficients.all_ratios(geometry_of(design), given), 1)
    problem = design.problem(single=True)
    zeros: Any = [np.zeros(shape) for shape in (problem.x.shape[1], problem.within_x.shape[1], (), problem.p)]
    solution: Any = zeros[-1], components, components, zeros[2], np.True_
    curvature = jax.device_get(_curvature(problem, Response(*zeros), Solution(*solution)))
    _, se, df = t_statistics(Uncertainty.of(curvature, "satterthwaite"), target.matrix)
    return float(se[0]), float(df[0]) if given is None else design.n - problem.p, given is not None
