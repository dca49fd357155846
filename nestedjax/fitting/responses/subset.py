"""The design of one response among many: the rows in which it is present."""

from dataclasses import replace

import numpy as np

from nestedjax.design.design import Design
from nestedjax.design.structured import design_for
from nestedjax.errors import InputError


def design_of(design: Design, index: int) -> Design:
    """Return the design of the response at this position. Its columns are those of the shared design."""
    frame = design.frame
    assert frame.y is not None
    name, y = frame.responses[index], frame.y[:, index]
    kept = np.flatnonzero(~np.isnan(y))
    if not kept.size:
        raise InputError(f"The response '{name}' is missing in every row. Fill it in, or leave it out.")
    own = replace(replace(frame, y=y).take(kept), response=name, responses=())
    checked = {term.source.group: term.known.given() for term in design.terms if term.known}
    return design_for(own, design.covariances | checked)
