"""New rows, coded with the levels and transforms of the fitted ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nestedjax.data.factors import CellLabels, Factor, cross, is_missing
from nestedjax.data.reading import load
from nestedjax.data.reading.arrays import with_array
from nestedjax.errors import InputError
from nestedjax.formula.frame import OFFSET, Frame, RandomTerm, TermPlan, total_offset, uses_of
from nestedjax.formula.transforms import Scope
from nestedjax.support.wording import quoted


@dataclass(frozen=True, eq=False)
class NewTerm:
    """A random term in new rows.

    Attributes:
        codes: Each row's position among the fitted levels; -1 for a new level or an absent column.
        labels: Each row's label, or None if a column of the grouping is absent.
        z: As in `RandomTerm`.
    """

    codes: np.ndarray
    labels: Factor | None
    z: np.ndarray | None


@dataclass(frozen=True, eq=False)
class NewRows:
    """New rows, coded as the fitted ones were. `terms` follows `Frame.terms`."""

    x: np.ndarray
    offset: np.ndarray | None
    terms: tuple[NewTerm, ...]


def encode(frame: Frame, new_data: Any, *, offset: Any = None) -> NewRows:
    """Code new rows with the fitted levels and transforms.

    Args:
        frame: The fitted rows.
        new_data: Anything that `build_frame` takes; a `Factor` may stand for a column. Columns that
            only group may be absent.
        offset: The new rows' offset, where the fitted one was given as an array.
    """
    recipe = frame.recipe
    table = load(new_data, recipe.read)
    if (OFFSET, "numbers") in recipe.kinds:
        if offset is None:
            raise InputError(
                "The offset was given as an array, so new rows have none. Put it in a column, and write "
                "offset(column) in the formula."
            )
        table = with_array(table, OFFSET, offset)
    groupings = [list(uses_of([plan.group], "labels")) for plan in recipe.terms]
    present = [all(table.has(name) for name, _ in needed) for needed in groupings]
    kinds = {use: "labels" for needed, has in zip(groupings, present, strict=True) if has for use in needed}
    columns = {use: table.convert(use[0], kind) for use, kind in (kinds | recipe.kinds).items()}
    for (name, _), values in columns.items():
        if (gaps := is_missing(values)).any():
            raise InputError(
                f"{quoted(name.strip('`'))} is missing in {table.place(int(gaps.argmax()))} of the new "
                "data. Fill it in, or remove the row."
            )
    scope = Scope(columns, table.n_rows, table.place, recipe.states)
    terms = tuple(
        _new_term(term, plan, scope, has)
        for term, plan, has in zip(frame.terms, recipe.terms, present, strict=True)
    )
    return NewRows(recipe.fixed.encode(scope), total_offset(recipe.offsets, scope), terms)


def _new_term(term: RandomTerm, plan: TermPlan, scope: Scope, has_grouping: bool) -> NewTerm:
    z = None if term.z is None else plan.effects.encode(scope)[:, plan.columns]
    if not has_grouping:
        return NewTerm(np.full(scope.n_rows, -1), None, z)
    fitted = (
        [part.levels for part in term.levels.parts] if isinstance(term.levels, CellLabels) else [term.levels]
    )
    parts = [scope.labels(node).spelt_as(levels) for node, levels in zip(plan.group, fitted, strict=True)]
    labels = cross(parts)
    return NewTerm(labels.codes_among(list(term.levels)), labels, z)
