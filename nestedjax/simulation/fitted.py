"""The model that a method fits, where it is not the true one, and the true values of its parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nestedjax.data.factors import Factor
from nestedjax.design.design import Design
from nestedjax.design.structured import design_for
from nestedjax.errors import InputError
from nestedjax.formula.frame import Frame, build_frame
from nestedjax.model.model import Model
from nestedjax.simulation.custom import Key
from nestedjax.simulation.requests import chosen_residual
from nestedjax.support.wording import quoted

# The share of a column's length, or of a sum's terms, that is taken for rounding error.
_ROUNDING = 1e-9


def fitted_model(model: Model, fitted: Any, residual: str | None = None) -> Model:
    """Return the model that a method fits to the true model's responses."""
    if fitted is None and residual is None:
        return model
    if isinstance(fitted, str | None):
        errors = chosen_residual(residual, residual_of(model._design))
        fitted = _on_the_same_rows(model._design, fitted or model._design.frame.formula, errors)
    elif residual is not None:
        raise InputError("A fitted Model has errors of its own. Give it residual=, and leave that out here.")
    elif callable(fitted):
        fitted = fitted(model)
    if not isinstance(fitted, Model):
        raise InputError(f"The fitted model is a formula or a Model. It is a {type(fitted).__name__}.")
    if fitted.n_obs != model.n_obs:
        raise InputError(
            f"The fitted model has {fitted.n_obs:,} rows and the true one {model.n_obs:,}. Build both on the "
            "same rows, with no missing values."
        )
    return fitted


def residual_of(design: Design) -> str | None:
    """Return what `residual=` was given."""
    return None if design.frame.residual is None else design.frame.residual.text


class Translation:
    """Takes the true model's parameters to those of a fitted one, which may name or code them otherwise."""

    def __init__(self, true: Model, fitted: Model) -> None:
        self._true_names, self._names = true.coef_names, fitted.coef_names
        self._coef_map = _coefficient_map(true, fitted)
        self._true_errors, self._errors = (_error_variances(model) for model in (true, fitted))
        self._groups = _renamed_groups(true._design, fitted._design)

    def __call__(self, truth: Mapping[Key, float]) -> dict[Key, float]:
        """Return the true values under the fitted model's names.

        One that is absent is zero, but for a variance of the errors, which is the mean of the true ones.
        """
        given = np.array([*(truth["coef", name] for name in self._true_names), 1.0])
        coef = self._coef_map @ given
        coef[np.abs(coef) <= _ROUNDING * (np.abs(self._coef_map) @ np.abs(given))] = 0
        values = {("coef", name): value for name, value in zip(self._names, coef.tolist(), strict=True)}
        for (kind, name), value in truth.items():
            if kind != "coef":
                effect, bar, group = name.rpartition("|")
                values[kind, effect + bar + self._groups.get(group, group)] = value
        typical = float(np.mean([truth["variance", name] for name in self._true_errors]))
        return {("variance", name): typical for name in self._errors} | values


def _error_variances(model: Model) -> list[str]:
    return [name for name in model.variance_names if name.rpartition("|")[2] == "residual"]


def _coefficient_map(true: Model, fitted: Model) -> np.ndarray:
    """Write each true column, then the offset that the fitted model lacks, in the fitted columns.

    A column keeps its name's place. One that the fitted columns do not span is left out of the model.
    """
    own, other = (model._design.frame.offset for model in (true, fitted))
    lacking = np.zeros(true.n_obs) + (0 if own is None else own) - (0 if other is None else other)
    columns, lengths = np.column_stack([true.x, lacking]), np.linalg.norm(fitted.x, axis=0)
    named = np.array(fitted.coef_names, object)[:, None] == np.array([*true.coef_names, None])
    unit, least = fitted.x / lengths, _ROUNDING * np.linalg.norm(columns, axis=0)
    parts = np.linalg.lstsq(unit, columns)[0]
    spanned = np.linalg.norm(columns - unit @ parts, axis=0) <= least
    return np.where(named.any(axis=0), named, parts * (spanned & (np.abs(parts) > least)) / lengths[:, None])


def _renamed_groups(true: Design, fitted: Design) -> dict[str, str]:
    """Find the groupings that split the rows alike under two names, as `a:b` and a nested `b` do."""
    return {
        term.source.group: other.source.group
        for term in true.terms
        for other in fitted.terms
        if term.source.group not in fitted.groups
        and other.source.group not in true.groups
        and term.partition.count == other.partition.count
        and term.partition.refines(other.partition)
    }


def _on_the_same_rows(design: Design, formula: str, residual: str | None) -> Model:
    true = design.frame
    try:
        frame = build_frame(
            formula,
            true.variables,
            weights=true.weights,
            offset=_given_offset(true),
            residual=residual,
            need_response=False,
        )
    except InputError as error:
        raise InputError(
            f"{error} A fitted formula sees only the columns of the true one; for others, pass a Model."
        ) from None
    for name, kind in frame.recipe.kinds:
        if kind == "variable" and (name, kind) not in true.recipe.kinds and _may_be_numbers(frame, name):
            raise InputError(
                f"The true formula reads {quoted(name)} as labels, so the fitted one must say what it is. "
                f"Write as.numeric({name}) for a covariate, or factor({name})."
            )
    groups = {"residual", *(term.group for term in frame.terms)}
    return Model._of(
        design_for(frame, {name: known for name, known in design.covariances.items() if name in groups})
    )


def _given_offset(true: Frame) -> np.ndarray | None:
    """Return what `offset=` gave. It belongs to the design, as the weights do; offset() to the formula."""
    written = len(true.parsed.offsets)
    if not written:
        return true.offset
    if written == len(true.recipe.offsets):
        return None
    assert true.offset is not None
    return true.offset - build_frame(true.formula, true.variables, need_response=False).offset


def _may_be_numbers(frame: Frame, name: str) -> bool:
    column = frame.variables[name]
    if not isinstance(column, Factor):
        return False
    try:
        np.array([level.replace(",", ".") for level in column.levels], float)
    except ValueError:
        return False
    return True
