"""Estimators by name. Importing this module loads no JAX, so the command line can list and check names."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

from nestedjax.errors import InputError
from nestedjax.support.wording import quoted, suggestion

if TYPE_CHECKING:
    from nestedjax.design.design import Design
    from nestedjax.estimators.base import Estimator
    from nestedjax.likelihood.problem import Solution


# The designs that a method serves. A *linear* one has a covariance that is linear in its parameters.
ALL, LINEAR, INDEPENDENT = "all", "linear", "independent"
ONE_VARIANCE, ONE_INTERCEPT = "one random variance", "one random intercept"


class Method(NamedTuple):
    """What an estimator can do.

    Attributes:
        summary: Its description, in one line.
        designs: Those that it serves. One that serves all needs nothing prepared from the design, and so
            also takes other covariates and weights, and deleted rows.
        options: The keyword arguments that it takes.
        likelihood: The one that it maximises, if any.
    """

    summary: str
    designs: str
    options: tuple[str, ...] = ()
    likelihood: str | None = None


_PRIOR, _TRUNCATE, _VARIANCES = ("prior",), ("truncate",), ("variance_method",)
_ITERATION = ("prior", "max_iterations")

METHODS = {
    "reml": Method("Restricted maximum likelihood: the global maximum", ALL, ("optimizer",), "reml"),
    "ml": Method("Maximum likelihood: the global maximum", ALL, ("optimizer",), "ml"),
    "anova": Method("Mean squares of the strata, equated to their expectations", INDEPENDENT, _TRUNCATE),
    "henderson3": Method("Henderson's method III, or fitting of constants", INDEPENDENT, _TRUNCATE),
    "seely": Method("Seely's least squares, which is MINQUE(0)", LINEAR, ("invariant", "truncate")),
    "minque": Method("Minimum norm quadratic unbiased estimator at a prior", LINEAR, _PRIOR + _TRUNCATE),
    "iminque": Method("MINQUE, iterated until it reproduces its prior", LINEAR, _ITERATION + _TRUNCATE),
    "minque_nonnegative": Method("MINQUE's least squares over variances ≥ 0", INDEPENDENT, _PRIOR),
    "minqe": Method("Minimum norm quadratic estimator: non-negative, biased", INDEPENDENT, _PRIOR),
    "aue": Method("Almost unbiased estimator: non-negative, unbiased at the prior", INDEPENDENT, _PRIOR),
    "chaubey": Method("The non-negative quadratic forms nearest to MINQUE's", INDEPENDENT, _PRIOR),
    "one_step_ml": Method("One scoring step of ML from a prior", LINEAR, _PRIOR + _TRUNCATE),
    "ml_cubic": Method(
        "ML by the roots of a cubic, for equal groups and one covariate", ONE_INTERCEPT, (), "ml"
    ),
    "ml_anderson": Method("ML by Anderson's iteration (Fisher scoring)", INDEPENDENT, _ITERATION, "ml"),
    "reml_anderson": Method("REML by Anderson's iteration (Fisher scoring)", INDEPENDENT, _ITERATION, "reml"),
    "ml_henderson": Method("ML by Henderson's iteration", INDEPENDENT, _ITERATION, "ml"),
    "reml_henderson": Method("REML by Henderson's iteration", INDEPENDENT, _ITERATION, "reml"),
    "ml_em": Method("ML by the EM algorithm", INDEPENDENT, _ITERATION, "ml"),
    "reml_em": Method("REML by the EM algorithm", INDEPENDENT, _ITERATION, "reml"),
    "ml_intraclass": Method(
        "ML with an intraclass correlation that may be negative", ONE_INTERCEPT, (), "ml"
    ),
    "reml_intraclass": Method(
        "REML with an intraclass correlation that may be negative", ONE_INTERCEPT, (), "reml"
    ),
    "ols": Method("Ordinary least squares, with its covariance under the model", LINEAR, _VARIANCES),
    "within": Method("Coefficients from the variation within groups", LINEAR, _VARIANCES),
    "between": Method("Coefficients from the group means", LINEAR, _VARIANCES),
    "gls": Method("Generalised least squares at known variances or ratios", LINEAR, ("variances", "prior")),
    "combined": Method("Intra- and inter-block information, combined nonlinearly", ONE_VARIANCE, ("g",)),
    "maximin": Method(
        "The linear coefficients with the best worst-case efficiency", ONE_VARIANCE, _VARIANCES
    ),
}


def is_general(method: str) -> bool:
    """Tell whether a method serves any design, and so any rows and weights put in a design's place."""
    return METHODS[method].designs == ALL


def require_method(method: Any, options: Iterable[str] = ()) -> None:
    """Refuse a name that is no method, and an option that the method does not take."""
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(
            f"Unknown method {quoted(method)}.{suggestion(str(method), METHODS)} "
            f"The methods are: {', '.join(METHODS)}."
        )
    own = METHODS[method].options
    for option in options:
        if option in own:
            continue
        takers = [name for name, other in METHODS.items() if option in other.options]
        hint = f" It is an option of: {', '.join(takers)}." if takers else suggestion(option, own)
        takes = f"Its options are: {', '.join(own)}." if own else "It takes no options."
        raise InputError(f"Method '{method}' has no option {quoted(option)}.{hint} {takes}")


def bind(design: Design, method: str, *, single: bool = False, **options: Any) -> Estimator:
    """Return the estimator of this name, ready for `design.problem(single=single)`.

    An option of None takes its default.
    """
    from nestedjax.methods.estimators import build

    given = {name: value for name, value in options.items() if value is not None}
    require_method(method, given)
    return build(design, method, single, given)


def notes(design: Design, estimator: Estimator, solution: Solution) -> list[str]:
    """Return what the user should know about this estimator's solution, as sentences."""
    from nestedjax.estimators.intraclass import Intraclass, least_eigenvalue

    working = solution.working
    if not isinstance(estimator, Intraclass):
        return []
    if 1 + estimator.largest * working[0] / working[-1] > 2 * least_eigenvalue(working.dtype):
        return []
    return [
        f"The correlation within '{design.variance_names[0]}' is estimated at its lower limit, where the "
        "mean of the largest group has no variance, so the standard errors may be far too small. Method "
        "'reml' keeps the correlation at zero or above."
    ]
