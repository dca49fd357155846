"""Predictions from a fit: BLUPs, new rows and predictable functions."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from nestedjax.errors import NestedjaxWarning
from nestedjax.fitting.prediction import assessment
from nestedjax.fitting.prediction import functions as build
from nestedjax.fitting.prediction.assessment import Prediction, as_frame
from nestedjax.fitting.prediction.new_data import (
    included_terms,
    new_rows,
    observation_variances,
    warn_of_gaps,
)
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
    design, included = fit._design, included_terms(fit._design, random)
    if interval is not None:
        checks.choice("interval", interval, ("confidence", "prediction"))
    redraw = interval == "prediction"
    rows, table, notes = new_rows(design, new_data, offset, included, redraw)
    functions = build.of_rows(design, rows, included, redraw)
    noise = np.broadcast_to(observation_variances(design, table, weights) if redraw else 0.0, len(functions))
    kept = ~np.isnan(noise) if rows.incomplete is None else ~(np.isnan(noise) | rows.incomplete)
    warn_of_gaps(~kept, table)
    if table is not None:
        cure = "Leave it out, or fit a model without that effect."
        kept &= assessment.estimable(
            fit, functions, lambda row: f"The prediction for {table.place(row)}", cure
        )
    for note in notes:
        warnings.warn(note, NestedjaxWarning, stacklevel=3)
    if interval is None:
        return np.where(kept, assessment.values(fit, functions), np.nan)
    return as_frame(
        {}, assessment.predicted(fit, functions, level, method, np.nan_to_num(noise))._asdict(), kept
    )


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
    errors = iter(assessment.plain_errors(fit, build.of_effects(fit._design)).tolist())
    return {name: {level: next(errors) for level in blups} for name, blups in fit.ranef.items()}


def blups(fit: Fit) -> pd.DataFrame:
    """Return a frame of all random effects: term, level, estimate, se and reliability."""
    variances = iter(fit._design.split(fit._solution.working)[0])
    prior = np.concatenate(
        [
            next(variances) * (term.known.diagonal if term.known else np.ones(term.partition.count))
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
    return as_frame(dict(zip(("term", "level"), zip(*keys, strict=True), strict=True)), values)
