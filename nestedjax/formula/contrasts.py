"""Codings of a factor, by R's names and formulaic's. Each spans all differences between the levels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nestedjax.data.factors import as_labels, positions_among
from nestedjax.formula.bases import poly
from nestedjax.support.limits import MAX_CODED_LEVELS
from nestedjax.support.wording import counted, listing

Levels = Sequence[str]


class ContrastMatrix(NamedTuple):
    """The (k, k − 1) values that a factor's columns take at its levels, and the columns' names."""

    matrix: np.ndarray
    names: Sequence[str]


@dataclass(frozen=True)
class Coding:
    """A way to code a factor, before its levels are known."""

    make: Callable[..., ContrastMatrix]
    settings: tuple[Any, ...] = ()
    n_levels: float | None = None  # as in R's contr.sum(3)

    def of(self, levels: Levels) -> ContrastMatrix:
        """Return the contrasts of these levels."""
        if self.n_levels not in (None, len(levels)):
            raise ValueError(f"it is for {self.n_levels:g} levels, and the factor has {listing(levels)}")
        if len(levels) > MAX_CODED_LEVELS:
            raise ValueError(f"a factor of over {MAX_CODED_LEVELS:,} levels takes the default coding only")
        return self.make(levels, *self.settings)


def position_of(label: Any, levels: Levels) -> int:
    """Find one level by its label."""
    labels = as_labels(label)
    if len(labels) != 1 or (position := int(positions_among(labels, levels)[0])) < 0:
        raise ValueError(f"{listing(labels)} is not among the levels {listing(levels)}")
    return position


def _treatment(levels: Levels, base: Any, by_position: bool) -> ContrastMatrix:
    if by_position and base not in range(1, len(levels) + 1):
        raise ValueError(f"base must be a quoted label, or a position from 1 to {len(levels)}")
    at = int(base) - 1 if by_position else position_of(base, levels)
    others = [i for i in range(len(levels)) if i != at]
    return ContrastMatrix(np.eye(len(levels))[:, others], [f"T.{levels[i]}" for i in others])


def _last_as_base(levels: Levels) -> ContrastMatrix:
    return _treatment(levels, len(levels), by_position=True)


def _sum(levels: Levels) -> ContrastMatrix:
    matrix = np.vstack([np.eye(len(levels) - 1), -np.ones(len(levels) - 1)])
    return ContrastMatrix(matrix, [f"S.{level}" for level in levels[:-1]])


def _helmert(levels: Levels, reverse: bool, scale: bool) -> ContrastMatrix:
    """Each level against the mean of those before it; or, if not `reverse`, of those after it."""
    row, column = np.arange(len(levels))[:, None], np.arange(1, len(levels))
    matrix = np.where(row == column, column, -1.0 * (row < column)) / (column + 1 if scale else 1)
    named = levels[1:] if reverse else levels[:-1]
    return ContrastMatrix(matrix if reverse else matrix[::-1, ::-1], [f"H.{level}" for level in named])


def _differences(levels: Levels, backward: bool) -> ContrastMatrix:
    """Each level against the one before it; or, if not `backward`, the one after it."""
    row, column = np.arange(len(levels))[:, None], np.arange(1, len(levels))
    matrix = column / len(levels) - (row < column)
    named = levels[1:] if backward else levels[:-1]
    return ContrastMatrix(matrix if backward else -matrix, [f"D.{level}" for level in named])


def _polynomial(levels: Levels, scores: Any) -> ContrastMatrix:
    scores = np.arange(float(len(levels))) if scores is None else np.ravel(scores).astype(float)
    if len(scores) != len(levels):
        raise ValueError(f"it needs a score for each of the levels {listing(levels)}")
    names = [".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, len(levels)))]
    return ContrastMatrix(poly(scores, {}, len(levels) - 1), names[: len(levels) - 1])


def _own(levels: Levels, given: Any) -> ContrastMatrix:
    """The user's columns. As in R, orthonormal ones make up their number."""
    names = list(given) if isinstance(given, dict) else []
    matrix = np.column_stack(list(given.values()) if names else [given]).astype(float)
    if len(matrix) != len(levels):
        raise ValueError(f"the matrix has {counted(len(matrix), 'row')} for the levels {listing(levels)}")
    spanned = np.column_stack([np.ones(len(levels)), matrix])
    if not np.isfinite(matrix).all() or np.linalg.matrix_rank(spanned) < spanned.shape[1]:
        raise ValueError("a column of the matrix is constant, or a combination of the others and a constant")
    rest = np.linalg.qr(spanned, mode="complete")[0][:, spanned.shape[1] :]
    return ContrastMatrix(np.hstack([matrix, rest]), [*names, *map(str, range(len(names) + 1, len(levels)))])


def _treatment_of_r(n: Any = None, base: Any = 1.0) -> Coding:
    if isinstance(n, str):  # formulaic's contr.treatment("b")
        n, base = None, n
    return Coding(_treatment, (base, not isinstance(base, str)), n)


def _treatment_by_label(reference: Any = None) -> Coding:
    return _treatment_of_r() if reference is None else Coding(_treatment, (reference, False))


_MAKERS: dict[str, Any] = {
    "treatment": _treatment_of_r,
    "SAS": lambda n=None: Coding(_last_as_base, (), n),
    "sum": lambda n=None: Coding(_sum, (), n),
    "helmert": lambda n=None, reverse=True, scale=False: Coding(_helmert, (reverse, scale), n),
    "poly": lambda n=None, scores=None: Coding(_polynomial, (scores,), n),
    "diff": lambda n=None, backward=True: Coding(_differences, (backward,), n),
    "custom": lambda contrasts: Coding(_own, (contrasts,)),
}
CODINGS: dict[str, Callable[..., Coding]] = {
    **{f"contr.{name}": make for name, make in _MAKERS.items()},
    **{name.capitalize(): _MAKERS[name] for name in ("sum", "helmert", "diff")},
    "contr.sdif": _MAKERS["diff"],
    "Poly": lambda scores=None: Coding(_polynomial, (scores,)),
    "Treatment": _treatment_by_label,
}
# R's C() also takes these without "contr.".
CODING_NAMES = frozenset([*CODINGS, "treatment", "SAS", "sum", "helmert", "poly"])


def coding_of(given: Any) -> Coding:
    """Return the coding that a name, a call or a matrix stands for."""
    if isinstance(given, str):
        return (CODINGS | _MAKERS)[given]()
    return given if isinstance(given, Coding) else Coding(_own, (given,))
