"""Predictions from a fit: BLUPs, new rows, predictable functions and marginal means."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nestedjax.errors import InputError, NestedjaxWarning
from nestedjax.fitting import evaluation
from nestedjax.fitting.estimates import level_effects
from nestedjax.fitting.prediction import functions as build
from nestedjax.fitting.prediction.error_variances import prediction_errors
from nestedjax.fitting.prediction.functions import Functions, require_estimable
from nestedjax.fitting.prediction.multiplicity import ADJUSTMENTS, two_sided
from nestedjax.fitting.prediction.new_data import included_terms, new_rows, observation_variances
from nestedjax.fitting.prediction.reference_grid import column_names, marginal_functions, pair_up
from nestedjax.inference.contrasts import satterthwaite_df
from nestedjax.support.checks import probability
from nestedjax.support.wording import listing, quoted, suggestion

if TYPE_CHECKING:
    import pandas as pd

    from nestedjax.fitting.result import Fit

_METHODS = ("kenward-roger", "satterthwaite", "wald")
_FEWER_CELLS = "Keep to levels that occur together, with at=, or fit a model without that effect."
_Names = str | Sequence[str]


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


def predict(
    fit: Fit,
    new_data: Any,
    random: bool | _Names,
    interval: str | None,
    level: float,
    method: str,
    weights: Any,
    offset: Any,
) -> Any:
    """Return the best linear unbiased predictor of each row (Verdooren 1988, ch. 9)."""
    design, included = fit._design, included_terms(fit._design, random)
    if interval is not None:
        _require_choice("interval", interval, ("confidence", "prediction"))
    rows, table, notes = new_rows(design, new_data, offset, included)
    functions = build.of_rows(design, rows, included, redraw=interval == "prediction")
    if table is not None:
        cure = "Leave it out, or fit a model without that effect."
        require_estimable(design, functions, lambda row: f"The prediction for {table.place(row)}", cure)
    for note in notes:
        warnings.warn(note, NestedjaxWarning, stacklevel=2)
    if interval is None:
        return _values(fit, functions)
    noise = observation_variances(design, table, weights) if interval == "prediction" else 0.0
    return _frame({}, _predicted(fit, functions, level, method, noise)._asdict())


def predict_function(
    fit: Fit,
    coef: Mapping[str, float] | None,
    ranef: Mapping[str, Mapping[Any, float]] | None,
    level: float,
    method: str,
) -> Prediction:
    """Predict a weighted sum of fixed and random effects, if it is estimable (Henderson 1975)."""
    function = build.of_weights(fit._design, {} if coef is None else coef, {} if ranef is None else ranef)
    cure = "Give each aliased effect the weight that it has in the same combination of the data's rows."
    require_estimable(fit._design, function, lambda _: "This function", cure)
    return Prediction(*(float(part[0]) for part in _predicted(fit, function, level, method)))


def ranef_se(fit: Fit) -> dict[str, dict[str, float]]:
    """The root of each BLUP's prediction error variance, at the estimated variances; keyed as `ranef`."""
    _require_gls(fit)
    components = fit._solution.working
    functions, directions = build.of_effects(fit._design), np.zeros((0, components.size))
    errors = iter(_root(prediction_errors(fit._design, functions, components, directions).variance).tolist())
    return {name: {level: next(errors) for level in blups} for name, blups in fit.ranef.items()}


def blups(fit: Fit) -> pd.DataFrame:
    """Return a frame of all random effects: term, level, estimate, se and reliability."""
    variances = iter(fit._design.split(fit._solution.working)[0])
    prior = np.concatenate(
        [
            next(variances) * (np.diag(term.known.matrix) if term.known else np.ones(term.partition.count))
            for term in fit._design.terms
            for _ in term.source.names
        ]
    )
    keys = [(name, level) for name, blups in fit.ranef.items() for level in blups]
    se = np.array([fit.ranef_se[name][level] for name, level in keys])
    unexplained = np.divide(se**2, prior, out=np.ones_like(se), where=prior > 0)
    values = {
        "estimate": [fit.ranef[name][level] for name, level in keys],
        "se": se,
        "reliability": np.maximum(1 - unexplained, 0),
    }
    return _frame(dict(zip(("term", "level"), zip(*keys, strict=True), strict=True)), values)


def marginal_means(
    fit: Fit, columns: _Names, at: Mapping[str, Any] | None, level: float, method: str
) -> pd.DataFrame:
    """Return estimated marginal means (Searle, Speed and Milliken 1980)."""
    named = column_names(fit._design, columns)
    labels, means = marginal_functions(fit._design, named, {} if at is None else at)
    require_estimable(fit._design, means, lambda row: f"The mean{_where(labels, row)}", _FEWER_CELLS)
    return _frame(labels, _predicted(fit, means, level, method)._asdict())


def pairwise(
    fit: Fit,
    columns: _Names,
    by: _Names,
    at: Mapping[str, Any] | None,
    adjust: str,
    level: float,
    method: str,
) -> pd.DataFrame:
    """Return all differences between marginal means, with simultaneous intervals and tests."""
    _require_choice("adjust", adjust, ADJUSTMENTS)
    design = fit._design
    compared, outer = column_names(design, columns), column_names(design, by)
    labels, means = marginal_functions(
        design, column_names(design, outer + compared), {} if at is None else at
    )
    pairs = pair_up(labels, outer, compared, len(design.frame.coef_names))
    differences = means.combined(pairs.weights)
    require_estimable(
        design, differences, lambda row: f"The difference{_where(pairs.labels, row)}", _FEWER_CELLS
    )
    estimate, se, df = _assessed(fit, differences, level, method)
    t = np.divide(estimate, se, out=np.zeros_like(se), where=se > 0)
    p, critical = two_sided(t, df, level, adjust, pairs.means)
    limits = Prediction(estimate, se, df, estimate - critical * se, estimate + critical * se)
    return _frame(pairs.labels, {**limits._asdict(), "t": t, "p": p})


def _values(fit: Fit, functions: Functions) -> np.ndarray:
    if _has_random(functions).any():
        _require_gls(fit)
    values = functions.fixed[:, fit._design.compressed.kept] @ fit._solution.coef + functions.constant
    for columns, effects in zip(functions.random, level_effects(fit), strict=True):
        values += sum(column[:, : own.size] @ own for column, own in zip(columns, effects, strict=True))
    return values


def _predicted(fit: Fit, functions: Functions, level: float, method: str, noise: Any = 0.0) -> Prediction:
    estimate, se, df = _assessed(fit, functions, level, method, noise)
    reach = se * two_sided(np.zeros_like(df), df, level, "none", 2)[1]
    return Prediction(estimate, se, df, estimate - reach, estimate + reach)


def _assessed(
    fit: Fit, functions: Functions, level: float, method: str, noise: Any = 0.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return predictions, their root mean squared errors, and Satterthwaite's degrees of freedom.

    Kackar and Harville's (1984) term is added twice: once for the error that the estimated variances
    cause, and once for the bias of the formula at them (Harville and Jeske 1992). For a function of
    the fixed effects alone, that is Kenward and Roger's (1997) method.
    """
    _require_gls(fit)
    _require_choice("method", method, _METHODS)
    probability("level", level)
    variance, slope, bend = prediction_errors(fit._design, functions, *_spread(fit, method), noise)
    corrected = variance - bend.sum(axis=1) if method == "kenward-roger" else variance
    # Near a variance of zero the plain error of a BLUP vanishes, and would take the df with it.
    random = _has_random(functions)
    df = satterthwaite_df(np.where(random, corrected, variance), slope.T, np.eye(slope.shape[1]))
    return _values(fit, functions), _root(corrected), np.where(random, np.maximum(df, 1), df)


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
    values, vectors = np.linalg.eigh(uncertainty.spread / np.outer(divisor, divisor))
    return np.asarray(uncertainty.components), (vectors * _root(values)).T * scale


def _require_gls(fit: Fit) -> None:
    if not fit._estimator.is_gls:
        raise InputError(
            f"Best linear unbiased prediction rests on generalised least squares, which '{fit.method}' "
            "is not. Fit with method 'reml', or with 'gls' for given variances."
        )
    if min(fit._design.split(fit._solution.working)[0]) < 0:
        raise InputError(
            "This fit has a negative variance, so it has no random effects to predict. Use method 'reml'."
        )


def _has_random(functions: Functions) -> np.ndarray:
    return np.sum([abs(column).sum(axis=1) for term in functions.random for column in term], axis=0) > 0


def _root(variances: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(variances, 0))  # A zero may round to below it.


def _require_choice(what: str, given: Any, choices: Sequence[str]) -> None:
    if not isinstance(given, str) or given not in choices:
        raise InputError(
            f"Unknown {what} {quoted(given)}.{suggestion(str(given), choices)} Use {listing(choices)}."
        )


def _where(labels: Mapping[str, Any], row: int) -> str:
    cells = ", ".join(f"{name} {quoted(np.asarray(values)[row])}" for name, values in labels.items())
    return f" for {cells}" if cells else ""


def _frame(labels: Mapping[str, Any], values: Mapping[str, Any]) -> pd.DataFrame:
    """Join labels and results. A label that bears the name of a result gets an underscore."""
    import pandas as pd

    named = {name + "_" * (name in values): np.asarray(column) for name, column in labels.items()}
    return pd.DataFrame({**named, **values})
