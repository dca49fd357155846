"""Predictions from a fit: BLUPs, new rows and predictable functions."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from nestedjax.design.parameter_maps import StructuredParameters
from nestedjax.design.structured import StructuredDesign
from nestedjax.errors import InputError, NestedjaxWarning
from nestedjax.fitting.prediction import assessment
from nestedjax.fitting.prediction import functions as build
from nestedjax.fitting.prediction.assessment import Prediction, as_frame
from nestedjax.fitting.prediction.new_data import (
    included_terms,
    new_rows,
    observation_variances,
    warn_of_gaps,
)
from nestedjax.fitting.prediction.new_errors import NewErrors
from nestedjax.support import checks

if TYPE_CHECKING:
    import pandas as pd

    from nestedjax.fitting.result import Fit


def predict(
    fit: Fit,
    new_data: Any,
    random: bool | str | Sequence[str],
    interval: str | None,
    level: float,
    method: str,
    weights: Any,
    offset: Any,
) -> Any:
    """Return the best linear unbiased predictor of each row (Verdooren 1988, ch. 9)."""
    design, (included, linked) = fit._design, included_terms(fit._design, random)
    if interval is not None:
        checks.choice("interval", interval, ("confidence", "prediction"))
    # A row's mean has no error, and a fitted value leaves the row's own out.
    redraw, linked = interval == "prediction", linked and interval != "confidence" and new_data is not None
    rows, table, notes = new_rows(design, new_data, offset, included, redraw, linked)
    functions = build.of_rows(design, rows, included, redraw)
    weighs = redraw or (linked and rows.residual is not None)
    noise: Any = np.broadcast_to(
        observation_variances(design, table, weights) if weighs else 0.0, len(functions)
    )
    kept = ~np.isnan(noise) if rows.incomplete is None else ~(np.isnan(noise) | rows.incomplete)
    warn_of_gaps(~kept, table)
    noise = np.where(kept, noise, 0)
    if table is not None:
        cure = "Leave it out, or fit a model without that effect."
        kept &= assessment.estimable(
            fit, functions, lambda row: f"The prediction for {table.place(row)}", cure
        )
    if isinstance(design, StructuredDesign):
        noise = NewErrors.of(design, rows.residual, noise, linked)
        errors, more = noise.predicted(fit)
        functions, notes = replace(functions, constant=functions.constant + errors), notes + more
    for note in notes:
        warnings.warn(note, NestedjaxWarning, stacklevel=3)
    if interval is None:
        return np.where(kept, assessment.values(fit, functions), np.nan)
    found = assessment.predicted(fit, functions, level, method, noise if redraw else None)
    return as_frame({}, found._asdict(), kept)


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
    assessment.estimable(fit, function, lambda _: "This function", cure)
    return Prediction(*(float(part[0]) for part in assessment.predicted(fit, function, level, method)))


def ranef_se(fit: Fit) -> dict[str, dict[str, float]]:
    """The root of each BLUP's prediction error variance, at the estimated variances; keyed as `ranef`."""
    if not fit._design.terms:
        return {}
    errors = iter(assessment.plain_errors(fit, build.of_effects(fit._design)).tolist())
    return {name: {level: next(errors) for level in blups} for name, blups in fit.ranef.items()}


def blups(fit: Fit) -> pd.DataFrame:
    """Return a frame of all random effects: term, level, estimate, se and reliability."""
    design, components = fit._design, fit._solution.working
    if not design.terms:
        raise InputError(
            "The model has no random term, and so no effects to predict. Use predict() for rows."
        )
    variances = iter(design.split(components)[0])
    if isinstance(design.parameters, StructuredParameters):
        blocks = zip(design.terms, design.parameters.covariances(components), strict=True)
        variances = iter(
            np.concatenate([np.diag(term.transform @ own @ term.transform.T) for term, own in blocks])
        )
    prior = np.concatenate(
        [
            next(variances) * (term.known.diagonal if term.known else np.ones(term.partition.count))
            for term in design.terms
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
    return as_frame(dict(zip(("term", "level"), zip(*keys, strict=True), strict=True)), values)
