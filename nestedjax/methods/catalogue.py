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


class Method(NamedTuple):
    """An estimator's description in one line, its options, and the likelihood that it maximises, if any."""

    summary: str
    options: tuple[str, ...] = ()
    likelihood: str | None = None


_ITERATION = ("prior", "max_iterations")

METHODS = {
    "reml": Method("Restricted maximum likelihood: the global maximum", ("optimizer",), "reml"),
    "ml": Method("Maximum likelihood: the global maximum", ("optimizer",), "ml"),
    "anova": Method("Mean squares of the strata, equated to their expectations", ("truncate",)),
    "henderson3": Method("Henderson's method III, or fitting of constants", ("truncate",)),
    "seely": Method("Seely's least squares, which is MINQUE(0)", ("invariant", "truncate")),
    "minque": Method("Minimum norm quadratic unbiased estimator at a prior", ("prior", "truncate")),
    "iminque": Method("MINQUE, iterated until it reproduces its prior", (*_ITERATION, "truncate")),
    "minque_nonnegative": Method("MINQUE's least squares over variances ≥ 0", ("prior",)),
    "minqe": Method("Minimum norm quadratic estimator: non-negative, biased", ("prior",)),
    "aue": Method("Almost unbiased estimator: non-negative, unbiased at the prior", ("prior",)),
    "chaubey": Method("The non-negative quadratic forms nearest to MINQUE's", ("prior",)),
    "one_step_ml": Method("One scoring step of ML from a prior", ("prior", "truncate")),
    "ml_cubic": Method("ML by the roots of a cubic, for equal groups and one covariate", (), "ml"),
    "ml_anderson": Method("ML by Anderson's iteration (Fisher scoring)", _ITERATION, "ml"),
    "reml_anderson": Method("REML by Anderson's iteration (Fisher scoring)", _ITERATION, "reml"),
    "ml_henderson": Method("ML by Henderson's iteration", _ITERATION, "ml"),
    "reml_henderson": Method("REML by Henderson's iteration", _ITERATION, "reml"),
    "ml_em": Method("ML by the EM algorithm", _ITERATION, "ml"),
    "reml_em": Method("REML by the EM algorithm", _ITERATION, "reml"),
    "ml_intraclass": Method("ML with an intraclass correlation that may be negative", (), "ml"),
    "reml_intraclass": Method("REML with an intraclass correlation that may be negative", (), "reml"),
    "ols": Method("Ordinary least squares, with its covariance under the model", ("variance_method",)),
    "within": Method("Coefficients from the variation within groups", ("variance_method",)),
    "between": Method("Coefficients from the group means", ("variance_method",)),
    "gls": Method("Generalised least squares at known variances or ratios", ("variances", "prior")),
    "combined": Method("Intra- and inter-block information, combined nonlinearly", ("g",)),
    "maximin": Method("The linear coefficients with the best worst-case efficiency", ("variance_method",)),
}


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
