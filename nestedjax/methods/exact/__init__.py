"""The exact tests and intervals by name. `methods.procedures` checks the name, level, method and options."""

from typing import Any

import numpy as np
from scipy import special

from nestedjax.design.design import Design
from nestedjax.errors import InputError
from nestedjax.geometry.containment import geometry_of
from nestedjax.inference.exact.coefficients import CoefInterval, CoefTest
from nestedjax.inference.exact.squares import ResidualInterval, ResidualTest
from nestedjax.methods.exact import coefficients, variances
from nestedjax.methods.exact.stage import Stage
from nestedjax.methods.procedure_catalogue import look_up
from nestedjax.methods.targets import Contrasts, Variance, checked_null, null_variance
from nestedjax.support.checks import require_options
from nestedjax.support.wording import quoted


def bind_interval(
    design: Design, target: Contrasts | Variance, method: str, level: float, single: bool, options: dict
) -> Any:
    """Return the procedure that gives (low, high)."""
    geometry, pad = geometry_of(design), design.padding(single)
    if isinstance(target, Contrasts):
        estimate, df = coefficients.estimator(geometry, target.matrix, method, pad, **options)
        tail: Any = np.asarray((1 - level) / 2)
        return CoefInterval(estimate, tail, None if df is None else -special.stdtrit(df, tail))
    name, of = target.name, target.of
    if name == "residual":
        _require_plain(method, options)
        error = variances.error_square(geometry, pad)
        return ResidualInterval(
            error, error.df / special.chdtri(error.df, np.array([1 - level, 1 + level]) / 2)
        )
    _require_scale(name, of, method)
    stage = stage_for(design, name, method, options.pop("given", None))
    if method == "williams":
        return variances.williams_interval(stage, level, pad)
    if method == "bonferroni":
        return variances.bonferroni_interval(stage, level, pad, **options)
    interval = variances.ratio_interval(stage, level, pad, **options)
    return variances.correlation_interval(stage, interval) if of == "icc" else interval


def bind_test(
    design: Design, target: Contrasts | Variance, method: str, null: Any, single: bool, options: dict
) -> Any:
    """Return the procedure that gives (statistic, df, p)."""
    geometry, pad = geometry_of(design), design.padding(single)
    if isinstance(target, Contrasts):
        estimate, _ = coefficients.estimator(geometry, target.matrix, method, pad, **options)
        values: Any = checked_null(null, len(target.matrix))
        return CoefTest(estimate, values, target.joint)
    name = target.name
    if name == "residual":
        _require_plain(method, options)
        variance: Any = np.asarray(null_variance(name, null))
        return ResidualTest(variances.error_square(geometry, pad), variance)
    require_test_options(method, options)
    ratio, stage = null_variance(name, null), stage_for(design, name, method, options.pop("given", None))
    if method in ("spjotvoll", "locally-best"):
        return variances.invariant_test(stage, ratio, pad, **options)
    if method == "rlrt":
        return variances.likelihood_test(stage, ratio, pad, **options)
    if method == "satterthwaite":
        return variances.quasi_f_test(stage, ratio, pad)
    return variances.exact_test(stage, ratio, pad, **options)


def stage_for(design: Design, name: str, method: str, given: Any) -> Stage:
    """Place a variance for a method."""
    stage = Stage.of(geometry_of(design), name, given)
    if method != "between":
        return stage
    if stage.inner:
        raise InputError(
            f"Method 'between' is for the innermost term, and {quoted(name)} has another inside it. "
            "Choose method 'exact'."
        )
    return stage.separated()


def require_test_options(method: str, options: dict[str, Any]) -> None:
    """Check the names of the options of a test of a ratio."""
    look_up("test", "variance", method, options)
    if method == "spjotvoll" and options.get("alternative") is None:
        raise InputError(
            "Method 'spjotvoll' needs alternative=, the ratio against which it is to be most powerful. "
            "Against small ratios choose method 'locally-best', and against large ones 'exact'."
        )


def _require_plain(method: str, options: dict[str, Any]) -> None:
    if method != "exact":
        raise InputError(f"Method '{method}' is for a random term. For the residual, choose method 'exact'.")
    require_options(method, options)


def _require_scale(name: str, of: str, method: str) -> None:
    if method == "williams" and of != "variance":
        raise InputError(f"Williams's interval is for a variance. For of='{of}', choose method 'exact'.")
    if method == "bonferroni" and of != "ratio":
        raise InputError("The Bonferroni interval is for a ratio. Add of='ratio', or choose method 'mls'.")
    if method != "williams" and of == "variance":
        raise InputError(
            f"The variance of {quoted(name)} has no exact interval, unlike its ratio to the residual's. "
            "Add of='ratio' or of='icc'; or choose method 'williams', which is conservative, or 'mls'."
        )
