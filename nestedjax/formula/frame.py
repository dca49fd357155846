"""A formula and data to the arrays of a model."""

import fnmatch
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nestedjax.data.factors import Factor, cross
from nestedjax.data.options import ReadOptions
from nestedjax.data.reading import load
from nestedjax.data.reading.arrays import with_array
from nestedjax.data.reading.dataset import Dataset
from nestedjax.errors import InputError
from nestedjax.formula.complete_cases import complete_rows, label_notes, reused_label_notes
from nestedjax.formula.expansion import Bar, Formula, Term, parse_formula, term_name
from nestedjax.formula.matrix import MatrixPlan, build_matrix
from nestedjax.formula.syntax import Name, Node, Pattern, label
from nestedjax.formula.transforms import Scope, State, Use, uses
from nestedjax.support.limits import MAX_COLUMNS, MAX_SLOPES
from nestedjax.support.wording import listing, quoted

# Arrays given as weights= or offset= join the table under names that no formula can spell.
WEIGHTS, OFFSET = "`weights`", "`offset`"


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """One covariance block. `(x || g)` gives two with one group; `(x | a/b)` gives a, then a:b.

    Attributes:
        group: The grouping's name, such as "a" or "a:b".
        codes: Each row's position among the levels. Every level occurs.
        levels: The labels in natural order, such as "1:2" for a:b. They may be written lazily.
        z: The (n, d) columns that the effects multiply, or None for a plain intercept.
        names: The names of the d variances, such as ("a", "x|a").
    """

    group: str
    codes: np.ndarray
    levels: Sequence[str]
    z: np.ndarray | None
    names: tuple[str, ...]


@dataclass(frozen=True)
class TermPlan:
    """How a random term is coded: its grouping, and its columns among those of its bar."""

    group: Term
    effects: MatrixPlan
    columns: slice


@dataclass(frozen=True)
class Recipe:
    """All that `new_rows.encode` replays."""

    fixed: MatrixPlan
    terms: tuple[TermPlan, ...]
    offsets: tuple[Node, ...]
    kinds: dict[Use, str]  # what each use outside the groupings was converted to
    states: dict[Node, State]
    read: ReadOptions | None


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

    @property
    def fixed_plan(self) -> MatrixPlan:
        """What each column of `x` multiplies, and the levels of its factors."""
        return self.recipe.fixed


def build_frame(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    offset: Any = None,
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
        read: How to read a file.
        need_response: If false, a response that the data lack is no error, and `y` is None.
        extra: Further columns to keep in `variables`, as labels. A row that lacks one is dropped.
    """
    parsed = parse_formula(formula)
    effects = [*parsed.fixed, *(term for bar in parsed.bars for term in bar.effects)]
    effect_uses = list(uses_of(effects, "variable"))
    group_uses = list(uses_of([bar.group for bar in parsed.bars], "labels"))
    table = load(data, read)
    table, weight_nodes = _side_column(table, weights, WEIGHTS)
    table, offset_nodes = _side_column(table, offset, OFFSET)
    offsets = parsed.offsets + offset_nodes
    replayed = [*effect_uses, *uses_of([offsets], "numbers")]
    needed = [
        *replayed,
        *group_uses,
        *uses_of([weight_nodes], "numbers"),
        *((name, "labels") for name in extra),
    ]
    responses = _responses(parsed, table, needed, need_response)
    response_uses = list(uses_of([responses], "numbers"))
    if not (parsed.many and responses):
        needed, response_uses = response_uses + needed, []
    scope, rows, notes = complete_rows(table, needed, response_uses)

    x, fixed = build_matrix(parsed.fixed, scope, MAX_COLUMNS)
    terms, plans = _random_terms(parsed.bars, scope)
    notes += label_notes(scope) + reused_label_notes(parsed.bars, scope)
    kinds = {use: "labels" if isinstance(scope.columns[use], Factor) else "numbers" for use in replayed}
    return Frame(
        formula=formula,
        response=_response_name(parsed) if responses else None,
        responses=tuple(map(label, responses)) if parsed.many else (),
        y=_response_values(responses, parsed.many, scope),
        x=x,
        coef_names=fixed.names,
        fixed_terms=fixed.terms,
        terms=terms,
        weights=_positive_weights(weight_nodes[0], scope) if weight_nodes else None,
        offset=total_offset(offsets, scope),
        rows=rows,
        n_dropped=table.n_rows - len(rows),
        notes=tuple(dict.fromkeys(notes)),
        variables=_variables(scope, effect_uses),
        predictors=tuple(dict.fromkeys(name for name, _ in uses_of(parsed.fixed, "variable"))),
        recipe=Recipe(fixed, plans, offsets, kinds, scope.states, read),
    )


def uses_of(terms: Iterable[Term], kind: str) -> Iterable[Use]:
    """Yield the columns that some terms read, each with the form that it is wanted in."""
    nodes = dict.fromkeys(node for term in terms for node in term)
    return (use for node in nodes for use in uses(node, kind))


def _side_column(table: Dataset, given: Any, array_name: str) -> tuple[Dataset, Term]:
    if given is None:
        return table, ()
    if isinstance(given, str):
        return table, (Name(given),)
    return with_array(table, array_name, given), (Name(array_name),)


def _responses(parsed: Formula, table: Dataset, needed: list[Use], required: bool) -> Term:
    """Expand patterns, and return nothing for a design without a response."""
    taken = {table.resolve(name) for name, _ in needed}
    responses: list[Node] = []
    for node in parsed.responses:
        if isinstance(node, Pattern):
            free = [name for name in table.names if name and name not in taken]
            matches = [name for name in free if fnmatch.fnmatchcase(name.casefold(), node.pattern.casefold())]
            if not matches and required:
                raise InputError(f"No response matches '{node}'. The other columns are {listing(free)}.")
            responses += map(Name, matches)
        elif not any(uses(node, "numbers")):
            raise InputError(f"The response of the formula must be a column, not {node}.")
        else:
            responses.append(node)
    if not required and not any(table.has(name) for name, _ in uses_of([tuple(responses)], "numbers")):
        return ()
    variables = {node for term in parsed.fixed + tuple(bar.group for bar in parsed.bars) for node in term}
    for node in variables.intersection(responses):
        raise InputError(
            f"The response '{label(node)}' is on both sides of the formula. Remove it on the right."
        )
    return tuple(dict.fromkeys(responses))


def _response_name(parsed: Formula) -> str:
    return f"cbind({', '.join(map(str, parsed.responses))})" if parsed.many else label(parsed.responses[0])


def _response_values(responses: Term, many: bool, scope: Scope) -> np.ndarray | None:
    if not responses:
        return None
    # A copy, so that a later change to the user's data does not reach the model.
    values = np.stack([scope.numbers(node) for node in responses])
    return values.T if many else values[0]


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


def _variables(scope: Scope, effect_uses: list[Use]) -> dict[str, np.ndarray | Factor]:
    """Keep one form of each column: the one that the effects read, and numbers before labels."""
    in_effects = set(effect_uses)
    ranked = sorted(scope.columns, key=lambda use: (use in in_effects, use[1] != "labels"))
    return {name: scope.columns[name, kind] for name, kind in ranked if name not in (WEIGHTS, OFFSET)}


def _random_terms(bars: Sequence[Bar], scope: Scope) -> tuple[tuple[RandomTerm, ...], tuple[TermPlan, ...]]:
    terms, plans = [], []
    seen: set[tuple[frozenset[Node], str]] = set()
    for bar in bars:
        group, factor = term_name(bar.group), cross([scope.labels(node) for node in bar.group])
        z, effects = build_matrix(bar.effects, scope, MAX_SLOPES)
        names = tuple(
            f"{name}|{group}" if product else group
            for name, product in zip(effects.names, effects.products, strict=True)
        )
        for effect, name in zip(effects.names, names, strict=True):
            if name == "residual":
                raise InputError(
                    "A grouping cannot be named 'residual', the error's name. Rename that column."
                )
            if (frozenset(bar.group), effect) in seen:
                raise InputError(
                    f"The formula has the random term '{name}' twice. Remove one; (x | g) already holds "
                    "(1 | g), a slope alone is (0 + x | g), and a/b stands for both a and a:b."
                )
            seen.add((frozenset(bar.group), effect))
        blocks = [slice(None)] if bar.correlated else [slice(i, i + 1) for i in range(len(names))]
        for block in blocks:
            is_intercept = effects.products[block] == ((),)
            columns = None if is_intercept else z[:, block]
            terms.append(RandomTerm(group, factor.codes, factor.levels, columns, names[block]))
            plans.append(TermPlan(bar.group, effects, block))
    return tuple(terms), tuple(plans)
