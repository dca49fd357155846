"""The rows that a user asks predictions for."""

from numbers import Real
from typing import Any

import numpy as np

from nestedjax.data.reading import Dataset, load
from nestedjax.design.design import Design
from nestedjax.errors import InputError
from nestedjax.formula.frame import OFFSET
from nestedjax.formula.new_rows import NewRows, NewTerm, encode
from nestedjax.support.wording import counted, listing, quoted, suggestion


def included_terms(design: Design, random: Any) -> list[bool]:
    """Tell which random terms count, given a flag or the names of groupings."""
    if isinstance(random, bool | np.bool_):
        return [bool(random)] * len(design.terms)
    names, groups = list(random) if isinstance(random, list | tuple) else [random], list(design.groups)
    for name in names:
        if name not in groups:
            raise InputError(
                f"The model has no grouping {quoted(name)}.{suggestion(str(name), groups)} "
                f"random= takes True, False, or some of {listing(groups)}."
            )
    return [term.source.group in names for term in design.terms]


def new_rows(
    design: Design, data: Any, offset: Any, included: list[bool]
) -> tuple[NewRows, Dataset | None, list[str]]:
    """Return coded rows, their table, and notes on new levels. Without data, these are the fitted rows."""
    frame = design.frame
    if data is None:
        if offset is not None:
            raise InputError("offset= is that of new rows. Pass new_data as well, or leave it out.")
        terms = tuple(NewTerm(term.codes, None, term.z) for term in frame.terms)
        return NewRows(frame.x, frame.offset, terms), None, []
    if offset is not None and (OFFSET, "numbers") not in frame.recipe.kinds:
        raise InputError(
            "offset= is for a fit whose offset was given as an array, and this one's was not. Leave it out: "
            "an offset that is a column is read from the new data."
        )
    table = load(data, frame.recipe.read)
    if not table.n_rows:
        raise InputError("The new data have no rows.")
    rows, notes = encode(frame, table, offset=offset), {}
    for term, new, wanted in zip(design.terms, rows.terms, included, strict=True):
        if wanted and term.known is None and new.labels is not None and new.codes.min() < 0:
            unseen = [new.labels.levels[code] for code in np.unique(new.labels.codes[new.codes < 0])]
            notes[term.source.group] = (
                f"The new data have {counted(len(unseen), 'level')} of '{term.source.group}' that the fit "
                f"has not seen ({listing(unseen, 3)}). The effect of a new level is predicted as zero."
            )
    return rows, table, list(notes.values())


def observation_variances(design: Design, table: Dataset | None, weights: Any) -> Any:
    """Return the error variance of a new observation in each row, over the residual variance."""
    frame = design.frame
    if weights is None:
        if "residual" in design.covariances or (frame.weights is not None and table is not None):
            raise InputError(
                "The fitted errors have unequal variances, so a prediction interval needs the precision of "
                "each new observation. Pass weights=: a column's name, a number or an array."
            )
        return 1.0 if frame.weights is None else 1 / frame.weights
    count = design.n if table is None else table.n_rows
    if not isinstance(weights, str):
        values = load({"weights": np.full(count, weights) if isinstance(weights, Real) else weights}).numbers(
            "weights"
        )
    elif table is None:
        raise InputError(
            "A column of weights needs new_data. For the fitted rows, pass a number or an array."
        )
    else:
        values = table.numbers(weights)
    if values.size != count:
        raise InputError(
            f"There are {counted(values.size, 'weight')} for {counted(count, 'row')}. Give one for each."
        )
    if not np.all(values > 0):
        raise InputError(
            f"The weight of row {np.argmin(values > 0) + 1} is not a positive number. Correct it."
        )
    return 1 / values
