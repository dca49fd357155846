"""Fitting one response, or several on one design."""

import os
import warnings
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

from nestedjax.data.options import ReadOptions
from nestedjax.design.design import Design
from nestedjax.errors import NestedjaxWarning
from nestedjax.fitting.anova import AnovaMethods
from nestedjax.fitting.diagnostics import DiagnosticMethods
from nestedjax.fitting.display import DisplayMethods
from nestedjax.fitting.hypotheses import InferenceMethods
from nestedjax.fitting.prediction.predict import PredictionMethods
from nestedjax.fitting.responses.result import Fits
from nestedjax.fitting.summary import SummaryMethods
from nestedjax.formula.frame import build_frame
from nestedjax.model.model import Model

__all__ = ["Fit", "Fits", "fit"]


class Fit(
    DisplayMethods, SummaryMethods, DiagnosticMethods, PredictionMethods, InferenceMethods, AnovaMethods
):
    """A mixed model fitted to one data set, as `fit` returns it.

    Attributes:
        formula: The model.
        method: The estimator.
        n_obs: The number of rows that were used.
        n_dropped: The number that were dropped for a missing value.
        groups: The number of levels of each grouping.
        aliased: The fixed effects that were dropped, as combinations of earlier ones.
        coef: The fixed effects, by name.
        se: Their standard errors.
        coef_covariance: Their covariance matrix, in the order of `coef`.
        variances: The variances, by name, with `residual` last.
        covariances: The covariances within correlated terms. `x|a` is that of slope x with a's intercept.
        loglik: The log-likelihood that the method maximises, or else the restricted one.
        converged: Whether the method reached its solution; for ML and REML, whether the KKT conditions hold.
    """

    @cached_property
    def model(self) -> Model:
        """The fit's design, to simulate on or to refit."""
        return Model._of(self._design)


def fit(
    formula: str,
    data: Any,
    method: str = "reml",
    *,
    weights: Any = None,
    offset: Any = None,
    covariances: Mapping[str, Any] | None = None,
    read: ReadOptions | None = None,
    **options: Any,
) -> Any:
    """Fit a linear mixed model, in float64.

    Args:
        formula: An lme4 formula, such as `y ~ x + (1 | a/b)`. For many responses, write `cbind(y1, y2) ~`.
        data: A path, a data frame, or a dict of columns.
        method: The estimator: `reml`, `ml`, `henderson3`, `minque` and others.
        weights: A column of precision weights: a row's error variance is σₑ² over its weight.
        offset: A column that enters the mean with a coefficient of one.
        covariances: For a random term, the known covariance of its levels; for `residual`, that of the rows.
        read: How to read a file.
        **options: The method's own, such as `prior=`, or for ML and REML an optax `optimizer=`.

    Returns:
        A `Fit` or, for `cbind`, their `Fits`.

    Raises:
        InputError: If the data, the formula or an option cannot be used.
    """
    frame = build_frame(formula, data, weights=weights, offset=offset, read=read)
    design = Design(frame, covariances)
    inputs = [data, *design.covariances.values()]
    paths = tuple(given for given in inputs if isinstance(given, str | os.PathLike))
    single = partial(_fit_one, method=method, options=options, paths=paths)
    result = Fits(design, method, options, single) if frame.responses else single(design)
    for note in result.warnings:
        warnings.warn(note, NestedjaxWarning, stacklevel=2)
    return result


def _fit_one(design: Design, method: str, options: Mapping[str, Any], paths: tuple[Any, ...]) -> Fit:
    assert design.frame.y is not None
    result = Fit(design, design.frame.y, method, options)
    result._inputs = paths
    return result
