"""Estimators by name."""

from typing import Any

from nestedjax.design.design import Design
from nestedjax.errors import InputError
from nestedjax.estimators.base import Estimator
from nestedjax.estimators.likelihood import MaximumLikelihood


def bind(design: Design, method: str, *, compact: bool = False, **options: Any) -> Estimator:
    """Return the estimator of this name, ready for `design.problem(compact=compact)`."""
    if method not in ("ml", "reml"):
        raise InputError(f"Unknown method '{method}'. Choose one of: reml, ml.")
    return MaximumLikelihood(method == "reml", **options)
