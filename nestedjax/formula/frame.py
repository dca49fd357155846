"""A formula and data to the arrays of a model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from nestedjax.data.factors import Factor
from nestedjax.data.options import ReadOptions
from nestedjax.data.placeholders import doubts
from nestedjax.data.reading import load
from nestedjax.data.reading.dataset import Places
from nestedjax.errors import InputError
from nestedjax.formula.bases import State
from nestedjax.formula.binding import OFFSET, WEIGHTS, bind, side_column
from nestedjax.formula.complete_cases import complete_rows, reused_label_notes, summary_notes
from nestedjax.formula.expansion import Bar, Formula, Term, parse_formula
from nestedjax.formula.matrix import MatrixPlan, build_matrix
from nestedjax.formula.random_terms import RandomTerm, TermPlan, random_terms, term_notes
from nestedjax.formula.residual import Residual, ResidualPlan, order_notes, parse_residual
from nestedjax.formula.responses import find_responses
from nestedjax.formula.syntax import Node, label
from nestedjax.formula.transforms import Scope, Use, Values, take_rows, uses_of
from nestedjax.support.lazy import WideMatrix
from nestedjax.support.limits import MAX_COLUMNS
from nestedjax.support.wording import quoted


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that `new_rows.encode` replays."""

    fixed: MatrixPlan
    terms: tuple[TermPlan, ...]
    offsets: tuple[Node, ...]
    kinds: dict[Use, str]  # what each use outside the groupings was converted to
    states: dict[Node, State]
    read: ReadOptions | None
    residual: ResidualPlan | None
    columns: Mapping[Use, Values]  # the fitted rows of each use, but for the responses


@dataclass(frozen=True, eq=False)
class Frame:
    """The arrays of a model, for the rows that are complete.

    Attributes:
        formula: The formula as given.
        response: The response's name, or None for a design without one.
        responses: The names of the columns of `y` when the formula has cbind(); otherwise empty.
        y: Shape (n,); or (n, m) with cbind(), with NaN where a response is missing; or None.
        x: The (n, p) fixed effects in column-major order, aliased columns included.
        coef_names: The names of the columns of `x`.
        fixed_terms: The columns of each fixed term.
        terms: The random terms, in the formula's order after expansion.
        weights: Positive precision weights, or None.
        offset: The sum of all offsets, or None. It is not subtracted from `y`.
        rows: The positions of the kept rows in the data.
        n_dropped: How many rows were dropped for a missing value.
        notes: Warnings, as sentences.
        variables: The kept rows of each column in use, as numbers or as a `Factor`.
        predictors: The columns that the fixed terms read.
        recipe: How to code new rows alike.
        parsed: The formula's terms, with `.` written out.
        values: The rows of each variable of the fixed terms.
        residual: The structure of the errors, or None if they are independent.
        places: Names the kept rows in messages.
        context: Sentences that may explain a refusal, each with words that the refusal must have.
        index: The index of all the data's rows, if they were a pandas frame.
    """

    formula: str
    response: str | None
    responses: tuple[str, ...]
    y: np.ndarray | None
    x: np.ndarray
    coef_names: tuple[str, ...]
    fixed_terms: dict[str, tuple[int, ...]]
    terms: tuple[RandomTerm, ...]
    weights: np.ndarray | None
    offset: np.ndarray | None
    rows: np.ndarray
    n_dropped: int
    notes: tuple[str, ...]
    variables: dict[str, np.ndarray | Factor]
    predictors: tuple[str, ...]
    recipe: Recipe = field(repr=False)
    parsed: Formula = field(repr=False)
    values: dict[Node, Values] = field(repr=False)
    residual: Residual | None
    places: Places = field(repr=False)
    context: dict[str, str] = field(default_factory=dict)
    index: Any = field(default=None, repr=False)

    @property
    def n(self) -> int:
        """The number of rows in use."""
        return len(self.rows)

    @property
    def fixed_plan(self) -> MatrixPlan:
        """What each column of `x` multiplies, and the levels of its factors."""
        return self.recipe.fixed

    @cached_property
    def has_intercept(self) -> bool:
        """Whether the first column of `x` is an intercept. A column of the data may merely bear that name."""
        return self.fixed_terms.get("Intercept") == (0,) and bool(np.all(self.x[:, 0] == 1))

    @cached_property
    def sparse_x(self) -> Any:
        """`x` as a SciPy `csc_array`."""
        from scipy import sparse

        return self.x.sparse if isinstance(self.x, WideMatrix) else sparse.csc_array(self.x)

    def place(self, row: int) -> str:
        """Name a kept row as the user counts it."""
        return self.places(row)

    def take(self, rows: np.ndarray) -> Frame:
        """Keep some of the rows. The columns of `x` stay, and groupings lose the levels that have no row."""

        def of(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else values[rows]

        columns = {use: take_rows(values, rows) for use, values in self.recipe.columns.items()}
        return replace(
            self,
            y=of(self.y),
            x=x if isinstance(x := self.x[rows], WideMatrix) else np.asfortranarray(x),  # type: ignore[arg-type]
            terms=tuple(term.take(rows) for term in self.terms),
            weights=of(self.weights),
            offset=of(self.offset),
            rows=self.rows[rows],
            n_dropped=max(self.n_dropped + self.n - len(rows), 0),
            variables={name: take_rows(values, rows) for name, values in self.variables.items()},
            recipe=replace(self.recipe, columns=columns),
            values={
                node: replace(own, codes=own.codes[rows]) if isinstance(own, Factor) else own[rows]
                for node, own in self.values.items()
            },
            residual=self.residual and self.residual.take(rows),
            places=self.places.take(rows),
        )

    def with_terms(self, fixed: tuple[Term, ...], bars: tuple[Bar, ...]) -> Frame:
        """Return a model of the same rows, with fewer terms or effects than `parsed` has."""
        scope = Scope(self.recipe.columns, self.n, self.places, self.recipe.states)
        x, plan, values = build_matrix(fixed, scope, MAX_COLUMNS)
        terms, plans = random_terms(bars, scope)
        return replace(
            self,
            x=x,
            coef_names=plan.names,
            fixed_terms=plan.terms,
            terms=terms,
            predictors=_predictors(fixed),
            recipe=replace(self.recipe, fixed=plan, terms=plans),
            parsed=replace(self.parsed, fixed=fixed, bars=bars),
            values=values,
        )

    def rebuilt(self, rows: np.ndarray, changed: Mapping[str, Values]) -> Frame:
        """Return a design with no response, whose coefficients mean what these do.

        Args:
            rows: The fitted rows that it is made of. They may repeat.
            changed: Other values for some columns of `variables`, one for each of `rows`.
        """
        frame, table = replace(self, y=None).take(rows), load(changed)
        recipe, columns, places = frame.recipe, dict(frame.recipe.columns), Places()
        for (name, kind), old in frame.recipe.columns.items():
            if name in changed:
                columns[name, kind] = (
                    table.labels(name).take(slice(None)).sorted(natural=True)
                    if isinstance(old, Factor)
                    else table.numbers(name)
                )
        scope = Scope(columns, len(rows), places, recipe.states)
        return replace(
            frame,
            response=None,
            responses=(),
            x=recipe.fixed.encode(scope),
            terms=tuple(plan.code(term, scope) for term, plan in zip(self.terms, recipe.terms, strict=True)),
            offset=total_offset(recipe.offsets, scope),
            rows=np.arange(len(rows)),
            n_dropped=0,
            notes=(),
            variables=_variables(columns, list(recipe.kinds)),
            recipe=replace(recipe, columns=columns),
            values=recipe.fixed.evaluate(scope),
            residual=recipe.residual.build(scope, places) if recipe.residual else None,
            places=places,
            context={},
            index=None,
        )


@contextmanager
def explained(context: Mapping[str, str]) -> Iterator[None]:
    """Add to a refusal what may have caused it, such as the rows that were dropped."""
    try:
        yield
    except InputError as error:
        message = str(error)
        notes = (note for note, words in context.items() if words in message and note not in message)
        error.args = (" ".join([message, *notes]),)
        raise


def build_frame(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    offset: Any = None,
    residual: str | None = None,
    read: ReadOptions | None = None,
    need_response: bool = True,
    extra: Sequence[str] = (),
) -> Frame:
    """Turn a formula and data into arrays, dropping the rows that lack a value in use.

    Args:
        formula: An lme4 formula.
        data: A path, "-" for standard input, a data frame, a dict of columns or a `Dataset`.
        weights: Precision weights, as a column's name or an array.
        offset: A known part of the mean, as a column's name or an array.
        residual: The structure of the errors, such as "ar1(time | subject)".
        read: How to read a file.
        need_response: If false, a response that the data lack is no error, and `y` is None.
        extra: Further columns to keep in `variables`, as labels. A row that lacks one is dropped.
    """
    parse_formula(formula)  # A slip in the text should not wait for a large file.
    errors = None if residual is None else parse_residual(residual)
    source = load(data, read)
    table, weight_nodes = side_column(source, weights, WEIGHTS)
    table, offset_nodes = side_column(table, offset, OFFSET)
    parsed = bind(formula, source, [weight_nodes, offset_nodes, errors.group if errors else ()])
    offsets = parsed.offsets + offset_nodes
    effects = [*parsed.fixed, *(term for bar in parsed.bars for term in bar.effects)]
    groups = [*(bar.group for bar in parsed.bars), *([errors.group] if errors else [])]
    effect_uses = list(uses_of(effects, "variable"))
    replayed = [*effect_uses, *uses_of([offsets], "numbers")]
    needed = [
        *replayed,
        *uses_of(groups, "labels"),
        *(errors.part_uses() if errors else ()),
        *uses_of([weight_nodes], "numbers"),
        *((name, "labels") for name in extra),
    ]
    partners = list(uses_of([member for bar in parsed.bars for member in bar.partners], "labels"))
    responses = find_responses(parsed, table, needed + partners, need_response)
    read_too = list(uses_of([responses.nodes], "numbers"))
    made = [
        *effects,
        *groups,
        offsets,
        errors.variables if errors else (),
        () if parsed.many else responses.nodes,
    ]
    scope, rows, dropped = complete_rows(
        table,
        needed if parsed.many else read_too + needed,
        read_too + partners,
        dict.fromkeys(node for term in made for node in term),
    )
    places = table.place.take(rows)
    context = dict.fromkeys(dropped, "")
    with explained(context):
        x, fixed, values = build_matrix(parsed.fixed, scope, MAX_COLUMNS)
        terms, plans = random_terms(parsed.bars, scope)
        structure = errors.build(scope, places) if errors else None
    y = responses.values(scope, rows) if responses.names else None
    notes = [
        *table.notes,
        *parsed.notes,
        *(note for name, kind in scope.columns for note in table.column(name).notes(kind, name)),
        *dropped,
        *(
            note
            for use, own in scope.columns.items()
            if use not in partners
            for note in doubts(use[0].strip("`"), own)
        ),
        *(summary_notes(scope) if responses.nodes else ()),
        *reused_label_notes(parsed.bars, scope),
        *term_notes(terms, plans, scope),
        *(order_notes(structure) if structure else ()),
    ]
    columns = {use: scope.columns[use] for use in needed + partners}
    kinds = {use: "labels" if isinstance(columns[use], Factor) else "numbers" for use in replayed}
    if not dropped[1:] and any(len(term.levels) == len(rows) for term in terms):
        context[source.reshape_hint(sure=False)] = "cannot be told from"
    return Frame(
        formula=formula,
        response=None if y is None else _response_name(parsed),
        responses=responses.names if parsed.many else (),
        y=y if y is None else y.T if parsed.many else y[0],
        x=x,
        coef_names=fixed.names,
        fixed_terms=fixed.terms,
        terms=terms,
        weights=_positive_weights(weight_nodes[0], scope) if weight_nodes else None,
        offset=total_offset(offsets, scope),
        rows=rows,
        n_dropped=table.n_rows - len(rows),
        notes=tuple(dict.fromkeys(notes)),
        variables=_variables(columns if parsed.many else scope.columns, effect_uses),
        predictors=_predictors(parsed.fixed),
        recipe=Recipe(fixed, plans, offsets, kinds, scope.states, read, errors, columns),
        parsed=parsed,
        values=values,
        residual=structure,
        places=places,
        context=context,
        index=source.index,
    )


def _predictors(fixed: Sequence[Term]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for name, _ in uses_of(fixed, "variable")))


def _response_name(parsed: Formula) -> str:
    return f"cbind({', '.join(map(str, parsed.responses))})" if parsed.many else label(parsed.responses[0])


def total_offset(offsets: Term, scope: Scope) -> np.ndarray | None:
    """Add up the offsets, if there are any."""
    return np.sum([scope.numbers(node) for node in offsets], axis=0) if offsets else None


def _positive_weights(node: Node, scope: Scope) -> np.ndarray:
    weights = scope.numbers(node)
    if weights.min() <= 0:
        row = int((weights <= 0).argmax())
        raise InputError(
            f"{quoted(label(node).strip('`'))} has a {'negative' if weights[row] else 'zero'} weight "
            f"({weights[row]:g}) in {scope.place(row)}. "
            "Weights must be positive: correct it, or remove the row."
        )
    return weights.copy()


def _variables(columns: Mapping[Use, Values], effect_uses: list[Use]) -> dict[str, Values]:
    """Keep one form of each column: the one that the effects read, and numbers before labels."""
    in_effects = set(effect_uses)
    ranked = sorted(columns, key=lambda use: (use in in_effects, use[1] != "labels"))
    return {name: columns[name, kind] for name, kind in ranked if name not in (WEIGHTS, OFFSET)}
