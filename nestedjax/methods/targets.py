"""What a test or an interval is about: from the user's name for it to arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from nestedjax.design.design import Design
from nestedjax.errors import InputError
from nestedjax.formula.matrix import spelt_among
from nestedjax.inference.derived import Derived, Penalty
from nestedjax.inference.large_sample import Quantity
from nestedjax.inference.profile import CONTRAST, ODDS, RESIDUAL, VARIANCE, Constraint
from nestedjax.methods.procedure_catalogue import DERIVED_KINDS
from nestedjax.methods.term_contrasts import term_contrasts
from nestedjax.methods.variance_names import between, error_beside, error_names, has_icc, phenotypic_weights
from nestedjax.support import checks
from nestedjax.support.wording import listing, quoted, suggestion

KINDS = ("coef", "variance", "ratio", "icc", *DERIVED_KINDS)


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
    """A parameter of the covariance or, as `of` says, a ratio, a share or a correlation made of it."""

    name: str
    of: str

    @property
    def kind(self) -> str:
        """Its place in the catalogue."""
        return self.of if self.of in DERIVED_KINDS else "variance"


def resolve(design: Design, name: Any, of: str | None) -> Contrasts | Variance:
    """Find what a name, a contrast or a list of them stands for."""
    name = spelt_among(name, [*design.frame.coef_names, *design.parameter_names])
    if of is not None and of not in KINDS:
        raise InputError(f"of={of!r} is unknown. Choose one of: {', '.join(KINDS)}.")
    if of in ("covariance", "correlation", "structure"):
        return _other_parameter(design, name, str(of))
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
    if of is None and name in design.parameter_names:
        return Variance(name, "structure" if name in design.bounds else "covariance")
    known = [*design.coef_names, *(dict.fromkeys(design.parameter_names) if of is None else ())]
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
    if name in error_names(design) and of != "variance":
        raise InputError(f"The residual has no {of} of its own. Name a random term, or leave out of=.")
    if of == "icc" and not has_icc(design):
        raise InputError(
            "With random slopes or unequal errors, the intraclass correlation depends on the row. Use "
            "of='ratio' or of='variance'; or for one of several traits, of='heritability'."
        )
    if of == "heritability" and phenotypic_weights(design, name) is None:
        raise InputError(
            f"{quoted(name)} has no heritability. That needs every term, and the errors, to have one "
            "variance or one for each trait, as in (0 + trait | animal)."
        )
    return Variance(name, "icc" if of == "heritability" and has_icc(design) else of)


def _other_parameter(design: Design, name: Any, of: str) -> Variance:
    names = design.structure_names if of == "structure" else design.covariance_names
    if not isinstance(name, str) or name not in names:
        example = "residual='ar1(t | g)'" if of == "structure" else "(x | g)"
        cure = (
            f"Choose one of {listing(names)}."
            if names
            else f"Only a model with a part such as {example} has one."
        )
        raise InputError(f"The model has no {of} {quoted(name)}.{suggestion(str(name), names)} {cure}")
    return Variance(name, of)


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
    if design.is_structured or target.kind != "variance":
        return _derived(design, target)
    variances = design.to_user[: len(design.variance_names)]
    own = variances[design.variance_names.index(target.name)]
    return Quantity(own, variances.sum(axis=0) - own if target.of == "icc" else variances[-1], target.of)


def bounds(design: Design, target: Variance) -> tuple[float, float]:
    """Return the least and the greatest value of a target."""
    others = {"covariance": (-np.inf, np.inf), "correlation": (-1, 1), "icc": (0, 1), "heritability": (0, 1)}
    return design.bounds[target.name] if target.of == "structure" else others.get(target.of, (0, np.inf))


def _derived(design: Design, target: Variance) -> Derived:
    name, of, axes = target.name, target.of, np.eye(design.size)
    variances = dict(zip(design.variance_names, axes, strict=False))
    # A slope's variance and its covariance with the intercept have one name.
    own = axes[design.parameter_names.index(name, len(variances) * (of in ("covariance", "correlation")))]
    first: Any = 0 * own
    if of == "ratio":
        first = variances[error_beside(design, name)]
    elif of in ("icc", "heritability"):
        first = phenotypic_weights(design, name)
    first, second = [variances[own] for own in between(design, name)] if of == "correlation" else [first] * 2
    unit = np.asarray(0.0 if first.any() else 1.0)
    return Derived(own, first, of, second, unit, np.array(bounds(design, target), float), design.parameters)


def constraint(design: Design, target: Contrasts | Variance, reml: bool) -> Constraint | Penalty:
    """Say how to hold a target fixed in the likelihood."""
    if isinstance(target, Variance) and (design.is_structured or target.kind != "variance"):
        return Penalty(_derived(design, target), np.zeros(len(design.coef_names)), np.bool_(reml))
    if isinstance(target, Contrasts) and design.is_structured:
        unread = _derived(design, Variance(error_names(design)[0], "variance"))
        return Penalty(unread, target.matrix[0], np.bool_(reml))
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


def checked_values(design: Design, target: Contrasts | Variance, values: Any) -> np.ndarray:
    """Check values at which to profile or to test a quantity, and sort them."""
    points = np.sort(checks.numbers("values", values))
    if isinstance(target, Variance):
        low, high = bounds(design, target)
        if not (low < points[0] and points[-1] < high):
            limits = f"above {low or 'zero'}{f' and below {high:g}' * (high < np.inf)}"
            raise InputError(
                f"The {target.of} of {quoted(target.name)} is profiled at values {limits}. For a bound, give "
                "a value next to it; or fit the simpler model, and use compare()."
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
    if name.rpartition("|")[2] == "residual" and value <= 0:
        raise InputError("The residual variance cannot be zero or less. Give null= a positive variance.")
    if value < 0:
        raise InputError(f"null is a ratio of variances, and cannot be negative. It is {value:g}.")
    return float(value)
