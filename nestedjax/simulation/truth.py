"""True parameters given in part, as a spec or the command line gives them."""

import warnings
from collections.abc import Mapping
from functools import lru_cache

from nestedjax.design.parameters import Params
from nestedjax.errors import InputError, NestedjaxWarning
from nestedjax.fitting.result import Fit
from nestedjax.model.model import Model
from nestedjax.support.wording import listing, quoted, suggestion

# For each field of `Params`, values by name.
Given = Mapping[str, Mapping[str, float]]


def parameter_names(model: Model) -> dict[str, list[str]]:
    """Return the names that each field of `Params` holds."""
    return {
        "coef": model.coef_names,
        "variances": model.variance_names,
        "covariances": model.covariance_names,
        "structure": model.structure_names,
    }


def require_known(where: str, name: str, known: list[str]) -> None:
    """Refuse a name that is none of the model's."""
    if name not in known:
        raise InputError(
            f"{where} names {quoted(name)}, which the model lacks.{suggestion(name, known)} It has "
            f"{listing(known) or 'none'}."
        )


def complete_truth(model: Model, given: Given) -> Params:
    """Fill in what is not given from the REML fit of the model's response.

    Without a response, coefficients and covariances are zero, and all else must be given.
    """
    names = parameter_names(model)
    missing = {part: [name for name in own if name not in given.get(part, {})] for part, own in names.items()}
    for part, what in (("variances", "variance"), ("structure", "value")):
        if model.y is None and missing[part]:
            raise InputError(
                f"The design has no response to estimate the true {what} of {listing(missing[part])} from. "
                "Give a value for each."
            )
    fit = _fit(model) if model.y is not None and any(missing.values()) else None
    values = {part: {**getattr(fit, part, {}), **given.get(part, {})} for part in names}
    lists = {part: [values[part].get(name, 0.0) for name in own] for part, own in names.items()}
    return Params(lists["coef"], lists["variances"], lists["covariances"], lists["structure"] or None)


@lru_cache(maxsize=1)
def _fit(model: Model) -> Fit:
    frame = model._design.frame
    if frame.y is None or frame.responses:
        raise InputError(
            "A study takes its truth from one response. Name one in the formula, without cbind()."
        )
    fit = Fit(model._design, frame.y, "reml", {})
    for note in fit.warnings[len(model._design.notes) :]:  # The model has given its own.
        warnings.warn(note, NestedjaxWarning, stacklevel=2)
    return fit
