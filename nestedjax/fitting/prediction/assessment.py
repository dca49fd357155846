"""The values of predictable functions, with their errors and degrees of freedom."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nestedjax.errors import InputError, NestedjaxWarning
from nestedjax.fitting import evaluation
from nestedjax.fitting.estimates import level_effects
from nestedjax.fitting.prediction.error_variances import prediction_errors
from nestedjax.fitting.prediction.functions import Functions, inestimable
from nestedjax.fitting.prediction.new_errors import NewErrors
from nestedjax.inference.contrasts import satterthwaite_df, t_interval, t_statistics
from nestedjax.support import checks
from nestedjax.support.wording import listing

if TYPE_CHECKING:
    import pandas as pd

    from nestedjax.fitting.result import Fit

_METHODS = ("kenward-roger", "satterthwaite", "wald")


class Prediction(NamedTuple):
    """A predicted value with its interval, as `predict_function` returns it.

    Attributes:
        estimate: The best linear unbiased predictor.
        se: The root of its mean squared error.
        df: The degrees of freedom of the t interval; infinite for a normal one.
        low: The lower end of the interval.
        high: The upper end.
    """

    estimate: Any
    se: Any
    df: Any
    low: Any
    high: Any


def estimable(fit: Fit, functions: Functions, subject: Callable[[int], str], cure: str) -> np.ndarray:
    """Tell which functions have their λ in the row space of X. Warn of the others, or refuse if all are.

    Args:
        fit: The fit.
        functions: The functions.
        subject: Names a function, given its position.
        cure: A sentence that says what to do.
    """
    missed = inestimable(fit._design, functions.fixed)
    rows = np.flatnonzero(missed.any(axis=1))
    if rows.size:
        names = [fit._design.aliased[j] for j in np.flatnonzero(missed[rows[0]])]
        message = (
            f"{subject(rows[0])} is not estimable: it depends on {listing(names)}, which these data cannot "
            "tell from the other fixed effects."
        )
        if rows.size == len(functions):
            raise InputError(f"{message} {cure}")
        others = f"It and {rows.size - 1:,} more are" if rows.size > 1 else "It is"
        warnings.warn(f"{message} {others} left blank.", NestedjaxWarning, stacklevel=4)
    return np.count_nonzero(missed, axis=1) == 0


def values(fit: Fit, functions: Functions) -> np.ndarray:
    """Return the best linear unbiased predictor of each function."""
    found = functions.fixed[:, fit._design.compressed.kept] @ fit._solution.coef + functions.constant
    if functions.has_random.any():
        require_gls(fit)
        for columns, effects in zip(functions.random, level_effects(fit), strict=True):
            found += sum(column[:, : own.size] @ own for column, own in zip(columns, effects, strict=True))
    return found


def predicted(fit: Fit, functions: Functions, level: float, method: str, noise: Any = None) -> Prediction:
    """Return each function's value with its own t interval. `noise` is as for `prediction_errors`."""
    checks.probability("level", level)
    (se, df), estimate = errors(fit, functions, method, noise), values(fit, functions)
    return Prediction(estimate, se, df, *t_interval(estimate, se, df, level))


def errors(fit: Fit, functions: Functions, method: str, noise: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Return root mean squared errors, and Satterthwaite's degrees of freedom.

    Kackar and Harville's (1984) term is added twice: once for the error that the estimated variances
    cause, and once for the bias of the formula at them (Harville and Jeske 1992). For a function of
    the fixed effects alone, that is Kenward and Roger's (1997) method.
    """
    require_gls(fit)
    checks.choice("method", method, _METHODS)
    random = functions.has_random
    if not random.any() and noise is None:  # The curvature of the summary serves, with no new program.
        own = "satterthwaite" if fit.method == "gls" and method != "wald" else method
        rows = functions.fixed[:, fit._design.compressed.kept]
        return t_statistics(evaluation.uncertainty(fit, own), rows)[1:]
    at = _spread(fit, method)
    variance, slope, bend = prediction_errors(fit._design, functions, *at, 0.0 if noise is None else noise)
    if isinstance(noise, NewErrors):
        random = random | (noise.groups >= 0)
        noise.require_possible(variance, at[0][-1])
    corrected = variance - bend.sum(axis=1) if method == "kenward-roger" else variance
    # Near a variance of zero the plain error of a BLUP vanishes, and would take the df with it.
    df = satterthwaite_df(np.where(random, corrected, variance), slope.T, np.eye(slope.shape[1]))
    return _root(corrected), np.where(random, np.maximum(df, 1), df)


def plain_errors(fit: Fit, functions: Functions) -> np.ndarray:
    """Return the root of each prediction error variance, with the variances taken as known."""
    require_gls(fit)
    return _root(prediction_errors(fit._design, functions, *_spread(fit, "wald")).variance)


def _spread(fit: Fit, method: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the components, and in rows a root of the covariance of their estimates."""
    components = np.asarray(fit._solution.working)
    if method == "wald" or fit._options.get("variances") is not None:
        return components, np.zeros((0, components.size))
    if fit.method == "gls":  # The ratios are given, so only the scale is estimated, and t is exact.
        return components, components[None] * np.sqrt(2 / (fit.n_obs - len(fit.coef)))
    uncertainty = evaluation.uncertainty(fit, method)
    scale = np.sqrt(np.diag(uncertainty.spread))
    divisor = np.where(scale > 0, scale, 1)
    spectrum, vectors = np.linalg.eigh(uncertainty.spread / np.outer(divisor, divisor))
    return np.asarray(uncertainty.components), (vectors * _root(spectrum)).T * scale


def require_gls(fit: Fit) -> None:
    """Refuse a fit that has no best linear unbiased predictors."""
    if not fit._estimator.is_gls:
        raise InputError(
            f"Best linear unbiased prediction rests on generalised least squares, which '{fit.method}' "
            "is not. Fit with method 'reml', or with 'gls' for given variances."
        )
    if min(fit._design.split(fit._solution.working)[0]) < 0:
        raise InputError(
            "This fit has a negative variance, so it has no random effects to predict. Use method 'reml'."
        )


def _root(variances: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(variances, 0))  # A zero may round to below it.


def as_frame(labels: Mapping[str, Any], results: Mapping[str, Any], kept: Any = True) -> pd.DataFrame:
    """Join labels and results, which are blank where not `kept`. A label named as a result gets a `_`."""
    import pandas as pd

    named = {name + "_" * (name in results): np.asarray(column) for name, column in labels.items()}
    return pd.DataFrame(named | {name: np.where(kept, column, np.nan) for name, column in results.items()})
