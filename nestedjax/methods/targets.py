"""What a test or an interval is about: from the user's name for it to arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from nestedjax.design.design import Design
from nestedjax.errors import InputError
from nestedjax.formula.matrix import spelt_among
from nestedjax.inference.association import Association
from nestedjax.inference.large_sample import Quantity
from nestedjax.inference.profile import CONTRAST, ODDS, RESIDUAL, VARIANCE, Constraint
from nestedjax.methods.term_contrasts import term_contrasts
from nestedjax.support import checks
from nestedjax.support.wording import listing, quoted, suggestion

ASSOCIATIONS = ("covariance", "correlation")
KINDS = ("coef", "variance", "ratio", "icc", *ASSOCIATIONS)


@dataclass(frozen=True)
class Contrasts:
    """Linear functions of the coefficients.

    Attributes:
        matrix: (q, p) on the coefficients that are not aliased, with independent rows.
        joint: Whether they are tested together, by F.
    """

    matrix: np.ndarray
    joint: bool
    kind = "coef"


@dataclass(frozen=True)
class Variance:
    """A variance, its ratio or its intraclass correlation; or a covariance, or its correlation."""

    name: str
    of: str

    @property
    def kind(self) -> str:
        """Its place in the catalogue."""
        return self.of if self.of in ASSOCIATIONS else "variance"


def resolve(design: Design, name: Any, of: str | None) -> Contrasts | Variance:
    """Find what a name, a contrast or a list of them stands for."""
    name = spelt_among(name, [*design.frame.coef_names, *design.variance_names, *design.covariance_names])
    if of is not None and of not in KINDS:
        raise InputError(f"of={of!r} is unknown. Choose one of: {', '.join(KINDS)}.")
    if of in ASSOCIATIONS:
        return _association(design, name, str(of))
    if of not in (None, "coef"):
        return _variance(design, name, str(of))
    if not isinstance(name, str):
        return _contrasts(design, name)
    is_fixed = name in design.frame.coef_names or name in design.frame.fixed_terms
    if of is None and name in design.variance_names:
        if is_fixed:
            raise InputError(
                f"{quoted(name)} names both a fixed effect and a variance. Add of='coef' or of='variance'."
            )
        return Variance(name, "variance")
    if name in design.frame.coef_names:
        return _contrasts(design, {name: 1})
    if is_fixed:
        return Contrasts(term_contrasts(design, name, 3), joint=True)
    if of is None and name in design.covariance_names:
        return Variance(name, "covariance")
    known = [*design.coef_names, *(design.variance_names if of is None else ())]
    raise InputError(
        f"The model has no {'coefficient' if of else 'parameter'} {quoted(name)}."
        f"{suggestion(name, [*known, *design.frame.fixed_terms])} It has {listing(known)}."
    )


def single(design: Design, name: Any, of: str | None) -> Contrasts | Variance:
    """Find what a name or a contrast stands for, which must be one number."""
    target = resolve(design, name, of)
    if isinstance(target, Contrasts) and len(target.matrix) > 1:
        raise InputError(
            f"{quoted(name)} stands for {len(target.matrix)} contrasts, and this takes one. Name a "
            f"coefficient: {listing(design.coef_names)}."
        )
    return target


def _variance(design: Design, name: Any, of: str) -> Variance:
    if not isinstance(name, str) or name not in design.variance_names:
        raise InputError(
            f"of='{of}' needs the name of a variance, and {quoted(name)} is none. Choose one of "
            f"{listing(design.variance_names)}."
        )
    if name == "residual" and of != "variance":
        raise InputError(f"The residual has no {of} of its own. Name a random term, or leave out of=.")
    if of == "icc" and not has_icc(design):
        raise InputError(
            "With random slopes, the intraclass correlation depends on the covariates. Use of='ratio' or "
            "of='variance'."
        )
    return Variance(name, of)


def _association(design: Design, name: Any, of: str) -> Variance:
    names = design.covariance_names
    if not isinstance(name, str) or name not in names:
        cure = f"Choose one of {listing(names)}." if names else "Only a term such as (x | g) has one."
        raise InputError(f"The model has no {of} {quoted(name)}.{suggestion(str(name), names)} {cure}")
    return Variance(name, of)


def between(design: Design, name: str) -> tuple[str, str]:
    """Return the names of the two variances that a covariance lies between."""
    terms = [term.names for term in design.frame.terms]
    pairs = [(names[j], own) for names in terms for i, own in enumerate(names) for j in range(i)]
    return pairs[design.covariance_names.index(name)]


def has_icc(design: Design) -> bool:
    """Tell whether the variances add up to that of an observation."""
    return all(term.z is None for term in design.terms)


def _contrasts(design: Design, given: Any) -> Contrasts:
    listed = list(given) if isinstance(given, list | tuple) or np.ndim(given) > 0 else [given]
    joint = not isinstance(given, Mapping) and not all(isinstance(item, Real) for item in listed)
    if not listed:
        raise InputError("The list of contrasts is empty. Give one at least, such as {'x': 1}.")
    rows = listed if joint or isinstance(given, Mapping) else [listed]
    matrix = np.array([_row(design, row) for row in rows])
    own = matrix @ design.compressed.basis
    lengths = np.linalg.norm(own, axis=1, keepdims=True)
    if not lengths.all() or np.linalg.matrix_rank(own / lengths, tol=1e-12) < len(own):
        raise InputError("A contrast is zero, or a combination of the others. Leave it out.")
    return Contrasts(matrix, joint)


def _row(design: Design, given: Any) -> np.ndarray:
    names = design.coef_names
    weights = {given: 1} if isinstance(given, str) else given
    if isinstance(weights, Mapping):
        weights = {spelt_among(name, names): weight for name, weight in weights.items()}
        for name in weights:
            if name in design.aliased:
                raise InputError(
                    f"{quoted(name)} was dropped as a combination of earlier columns, so it has no estimate. "
                    f"Use {listing(names)}."
                )
            if name not in names:
                raise InputError(
                    f"The model has no coefficient {quoted(name)}.{suggestion(str(name), names)} "
                    f"It has {listing(names)}."
                )
        weights = [weights.get(name, 0) for name in names]
    try:
        row = np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        row = np.empty(0)
    if row.shape != (len(names),) or not np.all(np.isfinite(row)):
        raise InputError(
            f"{quoted(given)} is no contrast. Give a dict of finite weights by coefficient, such as "
            f"{{'x': 1, 'z': -1}}, or one weight for each of {listing(names)}."
        )
    return row


def quantity(design: Design, target: Variance) -> Quantity:
    """Write a target in the components."""
    variances = design.to_user[: len(design.variance_names)]
    if target.of in ASSOCIATIONS:
        first, second = (
            variances[design.variance_names.index(name)] for name in between(design, target.name)
        )
        own = design.to_user[len(variances) + design.covariance_names.index(target.name)]
        return Association(own, first, target.of, second)
    own = variances[design.variance_names.index(target.name)]
    return Quantity(own, variances.sum(axis=0) - own if target.of == "icc" else variances[-1], target.of)


def constraint(design: Design, target: Contrasts | Variance, reml: bool) -> Constraint:
    """Say how to hold a target fixed in the likelihood."""
    size, flag = len(design.to_user), np.bool_(reml)
    freed = np.zeros(size - 1, bool)
    if isinstance(target, Contrasts):
        return Constraint(np.int32(CONTRAST), target.matrix[0], np.zeros(size), np.eye(size)[-1], freed, flag)
    forms, none = quantity(design, target), np.zeros(len(design.coef_names))
    if target.name == "residual":
        return Constraint(np.int32(RESIDUAL), none, forms.own, forms.rest, freed, flag)
    term = next(term for term in design.terms if target.name in term.source.names)
    freed[term.slots[0][0]] = True
    kind = np.int32(VARIANCE if target.of == "variance" else ODDS)
    if term.width == 1:
        return Constraint(kind, none, forms.own, forms.rest, freed, flag)
    row = term.transform[term.source.names.index(target.name)]
    axes = np.column_stack([row / (row @ row), np.linalg.svd(row[None])[2][1:].T])
    return Constraint(kind, none, forms.own, forms.rest, freed, flag, axes, term.slots)


def checked_values(values: Any, name: Any, of: str) -> np.ndarray:
    """Check values at which to profile a quantity, and sort them."""
    points = np.sort(checks.numbers("values", values))
    if of != "coef" and not (points[0] > 0 and (of != "icc" or points[-1] < 1)):
        raise InputError(
            f"The {of} of {quoted(name)} is profiled at values above zero{' and below 1' * (of == 'icc')}. "
            "For zero, give a tiny value."
        )
    return points


def checked_null(null: Any, count: int) -> np.ndarray:
    """Check the values of `count` quantities under the null hypothesis."""
    try:
        values = np.broadcast_to(np.asarray(null, dtype=float), count).copy()
    except (TypeError, ValueError):
        values = np.full(count, np.nan)
    if not np.all(np.isfinite(values)):
        several = f", or one for each of the {count} contrasts" if count > 1 else ""
        raise InputError(f"null must be a finite number{several}. It is {null!r}.")
    return values


def null_variance(name: str, null: Any) -> float:
    """Check the residual variance, or a random term's ratio, under the null hypothesis."""
    (value,) = checked_null(null, 1)
    if name == "residual" and value <= 0:
        raise InputError("The residual variance cannot be zero or less. Give null= a positive variance.")
    if value < 0:
        raise InputError(f"null is a ratio of variances, and cannot be negative. It is {value:g}.")
    return float(value)
