"""New rows, coded with the levels and transforms of the fitted ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nestedjax.data.factors import CellLabels, Factor, cross, is_missing, joined
from nestedjax.data.reading import load
from nestedjax.data.reading.arrays import with_array
from nestedjax.data.reading.dataset import Dataset
from nestedjax.errors import InputError
from nestedjax.formula.binding import OFFSET
from nestedjax.formula.complete_cases import evaluated
from nestedjax.formula.expansion import Term
from nestedjax.formula.frame import Frame, total_offset
from nestedjax.formula.random_terms import RandomTerm, TermPlan, by_column, known_partners
from nestedjax.formula.residual import Residual, ResidualPlan
from nestedjax.formula.syntax import Node
from nestedjax.formula.transforms import Scope, Values, uses_of


@dataclass(frozen=True, eq=False)
class NewTerm:
    """A random term in new rows.

    Attributes:
        codes: Each row's position among the fitted levels; -1 for a new level, a blank or an absent column.
        labels: Each row's label, or None if the term is not wanted or a column of its grouping is absent.
        z: As in `RandomTerm`; zeros if the term is not wanted.
        column_codes: As in `RandomTerm`, with -1 as in `codes`.
        column_labels: The labels of `column_codes`, whose codes have the same shape.
    """

    codes: np.ndarray
    labels: Factor | None
    z: np.ndarray | None
    column_codes: np.ndarray | None = None
    column_labels: Factor | None = None


@dataclass(frozen=True, eq=False)
class NewRows:
    """New rows, coded as the fitted ones were.

    Attributes:
        x: The fixed effects.
        offset: The sum of the offsets, if there are any.
        terms: Those of `Frame.terms`.
        incomplete: Which rows lack a value that is needed. Their numbers are 0, and their codes -1.
        residual: The structure of the errors, if it was asked for. Its groups are -1 if they are absent.
    """

    x: np.ndarray
    offset: np.ndarray | None
    terms: tuple[NewTerm, ...]
    incomplete: np.ndarray | None = None
    residual: Residual | None = None


def encode(
    frame: Frame,
    new_data: Any,
    *,
    offset: Any = None,
    random: Sequence[bool] | None = None,
    residual: bool = False,
    values: Mapping[Node, Values] | None = None,
) -> NewRows:
    """Code new rows with the fitted levels and transforms. Only the columns that are needed are read.

    Args:
        frame: The fitted rows.
        new_data: Anything that `build_frame` takes; a `Factor` may stand for a column. Columns that
            only group may be absent.
        offset: The new rows' offset, where the fitted one was given as an array.
        random: Which random terms are wanted. By default all are.
        residual: Whether the columns of `residual=` are wanted.
        values: The rows of some variables, such as `factor(x > 5)`, in place of what the columns give.
    """
    recipe, table = frame.recipe, load(new_data, frame.recipe.read)
    if (OFFSET, "numbers") in recipe.kinds:
        if offset is None:
            raise InputError(
                "The offset was given as an array, so new rows have none. Put it in a column, and write "
                "offset(column) in the formula."
            )
        table = with_array(table, OFFSET, offset)
    wanted = [True] * len(frame.terms) if random is None else random
    plans = [plan for plan, is_wanted in zip(recipe.terms, wanted, strict=True) if is_wanted]
    errors = recipe.residual if residual else None
    scope, rows = _complete_scope(frame, table, plans, errors, dict(values or {}))

    def spread(own: Any, blank: float = 0) -> Any:
        """Put back the incomplete rows."""
        if own is None or len(rows) == table.n_rows:
            return own
        if isinstance(own, Factor):
            return replace(own, codes=spread(own.codes, -1))
        whole = np.full((table.n_rows, *own.shape[1:]), blank, dtype=own.dtype)
        whole[rows] = own
        return whole

    terms = []
    for term, plan, is_wanted in zip(frame.terms, recipe.terms, wanted, strict=True):
        new = _new_term(term, plan, scope, is_wanted, is_wanted and _has(table, plan.group))
        codes, by_columns = spread(new.codes, -1), (spread(new.column_codes, -1), spread(new.column_labels))
        terms.append(NewTerm(codes, spread(new.labels), spread(new.z), *by_columns))
    structure = None
    if errors and frame.residual:
        parts = [
            replace(part, columns=tuple(map(spread, part.columns)), coordinates=spread(part.coordinates))
            for part in errors.encode(frame.residual, scope)
        ]
        if (groups := frame.residual.groups) is not None:
            groups = _new_groups(groups, errors.group if _has(table, errors.group) else (), scope)
        structure = frame.residual.with_parts(parts, spread(groups), table.place)
    x, offsets = recipe.fixed.encode(scope), total_offset(recipe.offsets, scope)
    return NewRows(
        spread(x), spread(offsets), tuple(terms), spread(np.zeros(len(rows), bool), True), structure
    )


def _has(table: Dataset, group: Term) -> bool:
    return all(table.has(name) for name, _ in uses_of([group], "labels"))


def _complete_scope(
    frame: Frame,
    table: Dataset,
    plans: list[TermPlan],
    errors: ResidualPlan | None,
    known: dict[Node, Values],
) -> tuple[Scope, np.ndarray]:
    """Return the rows that have all that is needed, and their positions."""
    recipe = frame.recipe
    effects = [node for own in (recipe.fixed, *(plan.effects for plan in plans)) for node in own.variables]
    effects = [node for node in effects if node not in known]
    groups = [*(plan.group for plan in plans), *([errors.group] if errors else [])]
    groups = [group for group in groups if _has(table, group)]
    needed = [
        *uses_of([effects], "variable"),
        *uses_of([recipe.offsets], "numbers"),
        *uses_of(groups, "labels"),
        *(errors.part_uses() if errors else ()),
    ]
    partners = [member for plan in plans for member in plan.partners if _has(table, member)]
    columns = {
        use: table.convert(use[0], "labels" if isinstance(recipe.columns[use], Factor) else "numbers")
        for use in dict.fromkeys([*needed, *uses_of(partners, "labels")])
    }
    scope, rows = Scope(columns, table.n_rows, table.place, recipe.states, known), np.arange(table.n_rows)

    def without(gaps: list[np.ndarray]) -> tuple[Scope, np.ndarray]:
        kept = np.flatnonzero(~np.any([np.zeros(len(rows), bool), *gaps], axis=0))
        return (scope, rows) if len(kept) == len(rows) else (scope.take(kept), rows[kept])

    scope, rows = without([is_missing(columns[use]) for use in needed])
    made = [*effects, *recipe.offsets, *sum(groups, ()), *(errors.variables if errors else ())]
    scope, undefined = evaluated(scope, made)
    return without(list(undefined.values()))


def _labels(group: Term, fitted: Sequence[str], scope: Scope) -> Factor:
    """Return the rows' labels, spelt as the fitted ones."""
    spellings = [part.levels for part in fitted.parts] if isinstance(fitted, CellLabels) else [fitted]
    return cross([scope.labels(node).spelt_as(levels) for node, levels in zip(group, spellings, strict=True)])


def _new_term(term: RandomTerm, plan: TermPlan, scope: Scope, is_wanted: bool, has_grouping: bool) -> NewTerm:
    z, absent = None, np.full(scope.n_rows, -1)
    if term.z is not None:
        z = (
            plan.effects.encode(scope)[:, plan.columns]
            if is_wanted
            else np.zeros((scope.n_rows, len(term.names)))
        )
    if not has_grouping and not (plan.partners and is_wanted):
        return NewTerm(
            absent, None, z, np.full((scope.n_rows, len(term.names)), -1) if plan.partners else None
        )
    labels = _labels(plan.group, term.levels, scope) if has_grouping else None
    codes = absent if labels is None else labels.codes_among(list(term.levels))
    if z is None or not plan.partners:
        return NewTerm(codes, labels, z)
    members = [labels or Factor(absent, [])]
    for member in plan.partners:
        is_read = all(use in scope.columns for use in uses_of([member], "labels"))
        members.append(
            known_partners(_labels(member, term.levels, scope), term.levels)
            if is_read
            else Factor(absent, [])
        )
    shared = joined(members)
    own, z = by_column(shared.codes.reshape(len(members), scope.n_rows).T, z)
    column_labels = Factor(own, shared.levels)
    return NewTerm(codes, labels, z, column_labels.codes_among(term.levels), column_labels)


def _new_groups(fitted: Factor, group: Term, scope: Scope) -> Factor:
    if not group:
        return Factor(np.full(scope.n_rows, -1), fitted.levels)
    labels = _labels(group, fitted.levels, scope)
    levels = list(dict.fromkeys([*fitted.levels, *labels.levels]))
    return Factor(labels.codes_among(levels), levels)
