"""The design of one response among many: the rows in which it is present."""

from dataclasses import replace

import numpy as np

from nestedjax.data.factors import CellLabels, Factor
from nestedjax.design.design import Design
from nestedjax.errors import InputError
from nestedjax.fitting.prediction.reference_grid import grid_columns
from nestedjax.formula.frame import RandomTerm


def design_of(design: Design, index: int) -> Design:
    """Return the design of the response at this position. Its columns are those of the shared design."""
    frame = design.frame
    assert frame.y is not None
    name, y = frame.responses[index], frame.y[:, index]
    kept = np.flatnonzero(~np.isnan(y))
    if not kept.size:
        raise InputError(f"The response '{name}' is missing in every row. Fill it in, or leave it out.")
    own = replace(
        frame,
        response=name,
        responses=(),
        y=y[kept],
        x=np.asfortranarray(frame.x[kept]),
        terms=tuple(_term_in(term, kept) for term in frame.terms),
        weights=None if frame.weights is None else frame.weights[kept],
        offset=None if frame.offset is None else frame.offset[kept],
        rows=frame.rows[kept],
        n_dropped=frame.n_dropped + y.size - kept.size,
        variables={column: frame.variables[column].take(kept) for column in grid_columns(design)},
    )
    checked = {
        term.source.group: (term.known.levels, term.known.matrix) for term in design.terms if term.known
    }
    return Design(own, design.covariances | checked)


def _term_in(term: RandomTerm, kept: np.ndarray) -> RandomTerm:
    present, codes = np.unique(term.codes[kept], return_inverse=True)
    levels = (
        CellLabels([Factor(part.codes[present], part.levels) for part in term.levels.parts])
        if isinstance(term.levels, CellLabels)
        else Factor(term.codes, term.levels).arrange(present).levels
    )
    return replace(term, codes=codes, levels=levels, z=None if term.z is None else term.z[kept])
