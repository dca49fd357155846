"""The rows that a user asks predictions for."""

import warnings
from numbers import Real
from typing import Any

import numpy as np

from nestedjax.data.reading import Dataset, load
from nestedjax.data.reading.arrays import aligned
from nestedjax.design.design import Design
from nestedjax.errors import InputError, NestedjaxWarning
from nestedjax.fitting.prediction.functions import labelled
from nestedjax.formula.binding import OFFSET
from nestedjax.formula.frame import Frame
from nestedjax.formula.new_rows import NewRows, NewTerm, encode
from nestedjax.formula.transforms import uses_of
from nestedjax.support.wording import counted, listing, quoted, suggestion


def included_terms(design: Design, random: Any) -> tuple[list[bool], bool]:
    """Tell which random terms count, and whether correlated errors do, given a flag or their names."""
    correlated = bool(design.frame.residual and design.frame.residual.correlations)
    if isinstance(random, bool | np.bool_):
        return [bool(random)] * len(design.terms), correlated and bool(random)
    names = list(random) if isinstance(random, list | tuple) else [random]
    groups = [*dict.fromkeys(term.source.group for term in design.terms), *["residual"] * correlated]
    for name in names:
        if name not in groups:
            raise InputError(
                f"The model has no grouping {quoted(name)}.{suggestion(str(name), groups)} "
                f"random= takes True, False, or some of {listing(groups) or 'its groupings'}."
            )
    return [term.source.group in names for term in design.terms], "residual" in names


def new_rows(
    design: Design, data: Any, offset: Any, included: list[bool], redraw: bool, linked: bool
) -> tuple[NewRows, Dataset | None, list[str]]:
    """Return coded rows, their table, and notes on them. Without data, these are the fitted rows.

    With `redraw`, a term that is not included still adds its variance, and so needs its slopes. If
    they are `linked`, the rows' errors are correlated with the fitted ones.
    """
    frame = design.frame
    if data is None:
        if offset is not None:
            raise InputError("offset= is that of new rows. Pass new_data as well, or leave it out.")
        terms = tuple(NewTerm(term.codes, None, term.z, term.column_codes) for term in frame.terms)
        return NewRows(frame.x, frame.offset, terms, residual=frame.residual), None, []
    if offset is not None and (OFFSET, "numbers") not in frame.recipe.kinds:
        raise InputError(
            "offset= is for a fit whose offset was given as an array, and this one's was not. Leave it out: "
            "an offset that is a column is read from the new data."
        )
    table = load(data, frame.recipe.read)
    if not table.n_rows:
        raise InputError("The new data have no rows.")
    needed = [own or (redraw and term.z is not None) for term, own in zip(frame.terms, included, strict=True)]
    residual = _needs_errors(frame, table, redraw, linked)
    rows, notes = encode(frame, table, offset=offset, random=needed, residual=residual), {}
    for term, new, wanted in zip(design.terms, rows.terms, included, strict=True):
        labels, codes = labelled(new)
        if wanted and term.known is None and labels is not None:
            unseen = labels.take((codes < 0) & (labels.codes >= 0)).levels
            if len(unseen):
                notes[term.source.group] = (
                    f"The new data have {counted(len(unseen), 'level')} of '{term.source.group}' that the "
                    f"fit has not seen ({listing(unseen, 3)}). The effect of a new level is predicted as "
                    "zero."
                )
    return rows, table, list(notes.values())


def _needs_errors(frame: Frame, table: Dataset, redraw: bool, linked: bool) -> bool:
    """Tell whether to read the columns of `residual=`. Rows without their group or place are far from all."""
    plan, residual = frame.recipe.residual, frame.residual
    if plan is None or residual is None:
        return False
    telling = uses_of([plan.group], "labels") if plan.group else plan.part_uses()
    unequal = residual.variance is not None or any(part.kind == "us" for part in residual.correlations)
    return (redraw and unequal) or (linked and all(table.has(name) for name, _ in telling))


def warn_of_gaps(gaps: np.ndarray, table: Dataset | None) -> None:
    """Say which rows lack a value, and so get no prediction."""
    if gaps.any():
        row = int(gaps.argmax())
        warnings.warn(
            f"No prediction is given for {counted(int(gaps.sum()), 'row')} without a value that it needs, "
            f"first in {f'row {row + 1}' if table is None else table.place(row)}.",
            NestedjaxWarning,
            stacklevel=4,
        )


def observation_variances(design: Design, table: Dataset | None, weights: Any) -> Any:
    """Return the error variance of a new observation in each row, over the residual variance, or NaN."""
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
        fitted = None if frame.index is None else frame.index[frame.rows]
        index = fitted if table is None else table.index
        given = np.full(count, weights) if isinstance(weights, Real) else aligned("weights", weights, index)
        values = load({"weights": given}).numbers("weights")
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
    if np.any(values <= 0):
        raise InputError(
            f"The weight of row {np.argmax(values <= 0) + 1} is not a positive number. Correct it."
        )
    return 1 / values
