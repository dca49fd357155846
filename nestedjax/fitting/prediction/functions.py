"""Linear functions of the fixed and random effects, in the user's columns and levels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from nestedjax.data.factors import Factor, NumberLabels, positions_among
from nestedjax.design.design import Design
from nestedjax.design.terms import Term
from nestedjax.errors import InputError
from nestedjax.formula.new_rows import NewRows, NewTerm
from nestedjax.support.lazy import WideMatrix
from nestedjax.support.wording import listing, quoted, suggestion

# A function may miss the row space of X by this share of its length, as rounded weights do.
_ESTIMABLE = 1e-6


@dataclass(frozen=True)
class Functions:
    """Some functions λᵀβ + mᵀu + constant, one a row.

    Attributes:
        fixed: (functions, columns of X) each λ, aliased columns included.
        random: For each term and each of its columns, (functions, levels) the weights of the effects.
            Entries past `levels_of(term)` belong to new levels, which are independent of all others.
        constant: (functions,) what the offset adds.
    """

    fixed: np.ndarray
    random: list[list[sparse.csr_array]]
    constant: np.ndarray

    def __len__(self) -> int:
        return len(self.fixed)

    @property
    def has_random(self) -> np.ndarray:
        """Which of them weigh a random effect."""
        sizes = (abs(column).sum(axis=1) for term in self.random for column in term)
        return sum(sizes, np.zeros(len(self))) > 0

    def joined(self, other: "Functions") -> "Functions":
        """Return these, and then others on the same levels."""
        random = [
            [sparse.vstack(pair, format="csr") for pair in zip(*terms, strict=True)]
            for terms in zip(self.random, other.random, strict=True)
        ]
        return Functions(
            np.vstack([self.fixed, other.fixed]), random, np.append(self.constant, other.constant)
        )

    def combined(self, weights: sparse.csr_array) -> "Functions":
        """Return one linear combination of these for each row of `weights`."""
        random = [[weights @ column for column in term] for term in self.random]
        return Functions(weights @ self.fixed, random, weights @ self.constant)


def levels_of(term: Term) -> Sequence[str]:
    """Return the levels that have a BLUP: those of the data, then any others of a known covariance."""
    return term.known.levels if term.known else term.source.levels


def of_rows(design: Design, rows: NewRows, included: Sequence[bool], redraw: bool = False) -> Functions:
    """Return the mean of each row, given its levels of the included terms.

    The other terms are left out or, with `redraw`, take a new level.
    """
    count, random = len(rows.x), []
    for term, new, wanted in zip(design.terms, rows.terms, included, strict=True):
        size = len(levels_of(term))
        columns = np.ones((1, count)) if new.z is None else new.z.T
        codes = np.broadcast_to(_codes(term, new).T if wanted else size, columns.shape)
        shape = (count, max(size, codes.max(initial=0) + 1))
        random.append(
            [
                sparse.csr_array((column, np.array(own), np.arange(count + 1)), shape)
                if wanted or redraw
                else sparse.csr_array(shape)
                for column, own in zip(columns, codes, strict=True)
            ]
        )
    return Functions(rows.x, random, np.zeros(count) if rows.offset is None else rows.offset)


def labelled(new: NewTerm) -> tuple[Factor | None, np.ndarray]:
    """Return a term's labels and codes: for each row or, with partners, for each row and column."""
    return (new.labels, new.codes) if new.column_codes is None else (new.column_labels, new.column_codes)


def _codes(term: Term, new: NewTerm) -> np.ndarray:
    """Return each row's level, with new ones numbered after the known."""
    levels, (labels, codes) = levels_of(term), labelled(new)
    if labels is None or codes.min() >= 0:
        return np.where(codes < 0, len(levels), codes)
    if term.known is None:
        return np.where(codes < 0, len(levels) + np.maximum(labels.codes, 0), codes)
    codes = np.where(labels.codes < 0, len(levels), labels.codes_among(list(levels)))
    if codes.min() < 0:
        label = labels.levels[labels.codes.flat[codes.argmin()]]
        raise InputError(
            f"The covariance of '{term.source.group}' has no level {quoted(label)}. Add it to the matrix or "
            "the pedigree and fit again, or leave out the column to predict for an unrelated level."
        )
    return codes


def of_effects(design: Design) -> Functions:
    """Return each random effect alone, in the order of `fit.ranef`."""
    sizes = [[len(levels_of(term))] * term.width for term in design.terms]
    count, start, random = sum(map(sum, sizes)), 0, []
    for own in sizes:
        random.append(
            [sparse.eye_array(count, size, k=-start - j * size).tocsr() for j, size in enumerate(own)]
        )
        start += sum(own)
    return Functions(np.broadcast_to(0.0, (count, len(design.frame.coef_names))), random, np.zeros(count))


def of_weights(design: Design, coef: Any, ranef: Any) -> Functions:
    """Return the one function that has these weights, which are named as `fit.coef` and `fit.ranef` are."""
    names, terms = design.frame.coef_names, [name for term in design.terms for name in term.source.names]
    fixed = np.zeros((1, len(names)))
    for name, weight in _weights("coef", coef, "{'x': 1}").items():
        fixed[0, _position(name, names, "fixed effect")] = weight
    if not isinstance(ranef, Mapping):
        raise InputError("ranef must give each term's weights, as in {'a': {'level': 1}}.")
    for name in ranef:
        _position(name, terms, "random term")
    random = [
        [_level_weights(name, ranef.get(name, {}), levels_of(term)) for name in term.source.names]
        for term in design.terms
    ]
    if not fixed.any() and not any(column.nnz for term in random for column in term):
        raise InputError("The function has no weight other than zero. Give coef=, ranef= or both.")
    return Functions(fixed, random, np.zeros(1))


def _level_weights(name: str, given: Any, levels: Sequence[str]) -> sparse.csr_array:
    row = np.zeros((1, len(levels)))
    for label, weight in _weights(f"ranef['{name}']", given, "{'level': 1}").items():
        spelt = NumberLabels(np.array([label])) if isinstance(label, Real) else [str(label)]
        (position,) = positions_among(spelt, levels)
        if position < 0:
            raise InputError(f"'{name}' has no level {quoted(label)}. Its levels are {listing(levels)}.")
        row[0, position] += weight
    return sparse.csr_array(row)


def _weights(what: str, given: Any, example: str) -> dict[Any, float]:
    try:
        weights = {key: float(value) for key, value in given.items()}
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"{what} must give a number for each name, as in {example}.") from None
    if not np.isfinite(list(weights.values())).all():
        raise InputError(f"{what} has a weight that is not finite. Correct it.")
    return weights


def _position(name: Any, names: Sequence[str], what: str) -> int:
    if name not in names:
        raise InputError(
            f"The model has no {what} {quoted(name)}.{suggestion(str(name), names)} It has {listing(names)}."
        )
    return names.index(name)


def inestimable(design: Design, fixed: np.ndarray) -> np.ndarray:
    """Tell, for each row λ and each aliased column, whether λᵀβ depends on that column's coefficient."""
    if not design.aliased:
        return np.zeros((len(fixed), 0), bool)
    x, kept, basis = design.frame.x, design.compressed.kept, design.compressed.basis
    aliased = np.setdiff1d(np.arange(x.shape[1]), kept)
    if isinstance(x, WideMatrix):
        weights = 1.0 if design.frame.weights is None else design.frame.weights[:, None]
        in_kept = basis.T @ (x.sparse[:, kept].T @ (x.sparse[:, aliased] * weights))
    else:
        in_kept = design.whitening((x[:, kept] @ basis).T) @ design.whitening(x[:, aliased].T).T
    own = fixed[:, kept] @ basis
    allowed = _ESTIMABLE * np.outer(np.linalg.norm(own, axis=1), np.linalg.norm(in_kept, axis=0))
    return np.abs(fixed[:, aliased] - own @ in_kept) > allowed
