"""Exact prediction error variances, as quadratic forms in the inverse of Henderson's equations.

Most functions, such as one effect or one fitted row, need only entries that the selected inverse holds.
Each of the others takes a solve.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from nestedjax.algebra.inverse import Inverse
from nestedjax.structures.sparse.equations import Point, Stopped, WideX

_FEW_FUNCTIONS = 16  # These are solved for sooner than an inverse is made.
_LONGEST = 256  # The most effects of a function whose pairs are looked up.
_AT_ONCE, _CHUNK_FLOATS = 2**16, 2**21


def error_variances(point: Point, fixed: Any, random: Sequence[sparse.csr_array]) -> np.ndarray:
    """Return the error variance of each function λᵀβ + mᵀu, over the residual variance.

    Args:
        point: The equations.
        fixed: (functions, p) λ, on the orthonormal X; or on a wide X's own columns, and sparse.
        random: m, for each of `Equations.all_terms` but the errors'.
    """
    own, parts = _Forms(point), (slice(at, at + _AT_ONCE) for at in range(0, fixed.shape[0], _AT_ONCE))
    return np.concatenate([own(fixed[part], [weights[part] for weights in random]) for part in parts])


def leverage(point: Point) -> np.ndarray:
    """Return the diagonal of W C⁻¹ Wᵀ R⁻¹, with W = [X Z]."""
    own, blocks = point.equations, point.equations.blocks
    rows = [own.x.columns.T.tocsr() if isinstance(own.x, WideX) else own.x_columns]
    rows += [term.by_rows.T for term in own.all_terms]
    if blocks is None or not blocks.is_errors:
        return error_variances(point, rows[0], rows[1:])
    # A product of two functions is a quarter of the square of their sum less that of their difference.
    precision = blocks.term.z.T @ point.block_weights @ blocks.term.z
    scaled = (sparse.diags_array(1 / precision.diagonal()) @ precision).tocsr()
    plus, minus = ([part + sign * (scaled @ part) for part in rows[:-1]] for sign in (1, -1))
    return (
        precision.diagonal()
        * (error_variances(point, plus[0], plus[1:]) - error_variances(point, minus[0], minus[1:]))
        / 4
    )


class _Forms:
    """Computes `error_variances` for some functions at a time, from one selected inverse."""

    def __init__(self, point: Point) -> None:
        self._point, self._equations = point, point.equations

    @cached_property
    def _inverse(self) -> Inverse:
        return self._point.factor.inverse()

    def __call__(
        self, fixed: np.ndarray | sparse.csr_array, random: Sequence[sparse.csr_array]
    ) -> np.ndarray:
        point, own = self._point, self._equations
        weights = sparse.hstack([*random[: len(own.terms)], *([fixed] if own.wide else [])], "csr")
        total = np.zeros(weights.shape[0])
        if len(random) > len(own.terms) and random[-1].nnz:
            # Given all the other effects, an absorbed one has the error variance −W, and moves with them.
            assert own.blocks is not None
            moved = random[-1] @ point.block_weights
            total -= (moved * random[-1]).sum(axis=1)
            weights = weights + moved @ (own.blocks.term.z @ own.z.T)
            if not isinstance(own.x, WideX):
                fixed = fixed + moved @ (own.blocks.term.z @ own.x.T)
        weights = (weights @ point.root).tocsr()
        if not own.wide:
            gap = (fixed - weights @ point.narrow[0]).T
            total += np.sum(gap * point.narrow_solve(gap), axis=0)
        return total + self._forms(weights)

    def _forms(self, weights: sparse.csr_array) -> np.ndarray:
        lengths = np.diff(weights.indptr)
        forms = np.where(lengths > 0, np.nan, 0)
        if np.count_nonzero(lengths) > _FEW_FUNCTIONS:
            for length in np.unique(lengths[(lengths > 0) & (lengths <= _LONGEST)]).tolist():
                for rows in self._chunks(np.flatnonzero(lengths == length), length**2):
                    forms[rows] = self._looked_up(weights, rows, length)
        for rows in self._chunks(np.flatnonzero(np.isnan(forms)), weights.shape[1]):
            right = weights[rows].T.toarray()
            forms[rows] = np.sum(right * self._point.factor.solve(right), axis=0)
        return forms

    def _looked_up(self, weights: sparse.csr_array, rows: np.ndarray, length: int) -> np.ndarray:
        left, right = np.tril_indices(length)
        one, other = weights.indptr[rows, None] + left, weights.indptr[rows, None] + right
        schedule = self._equations.pattern.schedule
        entries = self._inverse.at(
            schedule.locate(weights.indices[one].ravel(), weights.indices[other].ravel())
        )
        return (entries.reshape(one.shape) * weights.data[one] * weights.data[other]) @ (
            2.0 - (left == right)
        )

    def _chunks(self, rows: np.ndarray, floats: int) -> Iterator[np.ndarray]:
        step = max(_CHUNK_FLOATS // floats, 1)
        for start in range(0, rows.size, step):
            if self._equations.progress.stopped:
                raise Stopped
            yield rows[start : start + step]
