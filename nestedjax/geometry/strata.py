"""The strata of an analysis of variance, with their expected sums of squares (Verdooren 1988, ch. 3 to 5).

Random terms enter one after another, and a stratum is what one adds. The classical analysis then fits X
within each stratum. Henderson's method III fits X first. A nested design needs no dense matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from nestedjax.design.arguments import per_design
from nestedjax.design.basis import ALIASING, Compressed
from nestedjax.design.design import Design
from nestedjax.design.terms import Term
from nestedjax.geometry import projections
from nestedjax.geometry.projections import Span


@dataclass(frozen=True)
class Stratum:
    """What a subspace adds to a smaller one.

    Attributes:
        name: The term that adds it.
        before: The smaller subspace.
        after: The larger; None for the whole space.
        fixed: (k, M) orthonormal rows for the part of X in the stratum, in the order of X's columns.
        columns: (k,) the column of X that brings each row.
        df: The degrees of freedom that those rows leave.
        expectations: (components,) the coefficients in the expectation of the sum of squares that they leave.
    """

    name: str
    before: Span
    after: Span | None
    fixed: np.ndarray
    columns: np.ndarray
    df: int
    expectations: np.ndarray

    def part(self, vectors: np.ndarray) -> np.ndarray:
        """Project (k, M) vectors on the stratum."""
        return _between(self.before, self.after, vectors)


@per_design
def strata(design: Design, fixed_first: bool) -> list[Stratum]:
    """Return a stratum for each random term, coarser groupings first, and then the residual's."""
    compressed, terms = design.compressed, entry_order(design.terms)
    entered = [[slot for term in terms[:k] for slot in _variances(term)] for k in range(len(terms) + 1)]
    x, result = projections.fixed_columns(compressed), []
    spans = [projections.span(compressed, columns, x=x if fixed_first else x[:0]) for columns in entered]
    left = [_left(design, span, columns) for span, columns in zip(spans, entered, strict=True)]
    names = [term.source.names[0] if term.width == 1 else term.source.group for term in terms]
    for k, name in enumerate([*names, "residual"]):
        after, whole = (spans[k + 1], left[k] - left[k + 1]) if k < len(terms) else (None, left[k])
        fixed, columns = _in_order(x[:0] if fixed_first else _between(spans[k], after, x))
        rest = whole - np.trace(covariance_patterns(compressed, fixed))
        rest[[slot for term in terms[:k] for row in term.slots for slot in row]] = 0
        rest[-1] = round(rest[-1])
        result.append(Stratum(name, spans[k], after, fixed, columns, int(rest[-1]), rest))
    return result


def covariance_patterns(design: Compressed, weights: np.ndarray) -> np.ndarray:
    """Return W Vₖ Wᵀ, (rows, rows, components), for linear functions W of the coordinates."""
    loadings = [block @ weights.T for block in projections.random_columns(design)]
    return np.stack(
        [*_by_ratio(design, lambda u, v: loadings[u].T @ loadings[v]), weights @ weights.T], axis=-1
    )


def _by_ratio(design: Compressed, pair: Callable[[int, int], Any]) -> list[Any]:
    """Sum a function of two random columns over the pairs whose covariance each ratio is."""
    sums: dict[int, Any] = {}
    for term in design.terms:
        slots = term.term.slots
        for i, j in product(range(len(slots)), repeat=2):
            sums[slots[i][j]] = sums.get(slots[i][j], 0) + pair(slots[i][i], slots[j][j])
    return [sums[slot] for slot in sorted(sums)]


def _left(design: Design, span: Span, columns: list[int]) -> np.ndarray:
    """Return tr(R Vₖ), for R the projection off a subspace that holds these random columns."""
    blocks = projections.random_columns(design.compressed)
    traces = _by_ratio(
        design.compressed, lambda u, v: 0 if u in columns else span.trace(blocks[u], blocks[v])
    )
    return np.array([*traces, design.n - span.rank], dtype=float)


def _between(before: Span, after: Span | None, vectors: np.ndarray) -> np.ndarray:
    return before.residual(vectors) - (0 if after is None else after.residual(vectors))


def _variances(term: Term) -> list[int]:
    return [row[i] for i, row in enumerate(term.slots)]


def entry_order(terms: tuple[Term, ...]) -> list[Term]:
    """Keep the formula's order, but let no term enter before one that it is nested in."""

    def waits(term: Term, other: Term) -> bool:
        return term.partition.count > other.partition.count and term.partition.refines(other.partition)

    pending, ordered = list(terms), []
    while pending:
        ready = next(k for k, term in enumerate(pending) if not any(waits(term, other) for other in pending))
        ordered.append(pending.pop(ready))
    return ordered


def _in_order(parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormalise parts of unit vectors one after another, and tell which of them added anything."""
    units, kept = np.empty_like(parts), list[int]()
    for j, part in enumerate(parts):
        for _ in range(2):  # A second pass removes the rounding error of the first.
            part = part - (units[: len(kept)] @ part) @ units[: len(kept)]
        if (length := np.linalg.norm(part)) > ALIASING:
            units[len(kept)] = part / length
            kept.append(j)
    return units[: len(kept)].copy(), np.array(kept, dtype=int)
