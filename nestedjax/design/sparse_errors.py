"""Structured errors and terms on the sparse equations."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from nestedjax.design.basis import Compressed, Whitening
from nestedjax.design.error_layout import ErrorLayout
from nestedjax.design.partitions import Partition
from nestedjax.design.sparse import SparseCompressed, evaluation_cost, sparse_design
from nestedjax.design.terms import Term
from nestedjax.formula.frame import Frame
from nestedjax.runtime.callbacks import Handle
from nestedjax.runtime.padding import Padding
from nestedjax.structures.shapes import Shape
from nestedjax.structures.sparse.equations import Factorisations
from nestedjax.structures.sparse.shaped import ShapedSparse
from nestedjax.structures.sparse.terms import SparseTerm


def _triangle_slots(widths: Sequence[int]) -> list[np.ndarray]:
    """Number the lower triangles of some symmetric matrices, one after the other."""
    slots, start = [], 0
    for width in widths:
        lower = np.zeros((width, width), int)
        lower[np.tril_indices(width)] = np.arange(start, start := start + width * (width + 1) // 2)
        slots.append(np.maximum(lower, lower.T))
    return slots


def shaped_design(frame: Frame, terms: tuple[Term, ...], whiten: Whitening) -> SparseCompressed:
    """Return the design, with the terms' parameters numbered as `ShapedSparse` has them."""
    return sparse_design(frame, terms, whiten, _triangle_slots([term.width for term in terms]))


def shaped_structure(
    design: Compressed, shapes: tuple[Shape, ...], layout: ErrorLayout, positions: Partition
) -> tuple[ShapedSparse, float]:
    """Return the structure, and about what an evaluation costs."""
    assert isinstance(design, SparseCompressed)
    errors, classes, exact, n = None, None, Padding(False), positions.codes.size
    if positions.count > 1:
        slots = _triangle_slots([*(term.width for term in design.random), positions.count])[-1]
        places = layout.groups.codes * positions.count + positions.codes
        z = sparse.csr_array((np.ones(n), (places, np.arange(n))), (layout.groups.count * positions.count, n))
        errors, classes = (
            SparseTerm(z, slots, None, 0),
            exact(np.asarray(layout.errors.classes)[positions.member]),
        )
    separations = tuple(
        exact(correlation.separation(own[:, :, None], own[:, None]))
        for correlation, own in zip(
            layout.correlations, (own[:, positions.member] for own in layout.places.positions), strict=True
        )
    )
    equations = design.equations(errors)
    handle, x = Handle.of(Factorisations(equations)), design.padded_x(exact)
    return ShapedSparse(handle, x, None, layout.errors, shapes, classes, separations), evaluation_cost(
        equations
    )
