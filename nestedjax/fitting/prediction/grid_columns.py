"""The columns of a reference grid: which have levels, which are nested in others, and the chosen values."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nestedjax.data.factors import Factor, cross, factor_of_numbers, is_missing, number_label
from nestedjax.data.reading import load
from nestedjax.design.design import Design
from nestedjax.errors import InputError
from nestedjax.formula.expansion import term_name
from nestedjax.formula.frame import Frame
from nestedjax.formula.matrix import MatrixPlan
from nestedjax.formula.syntax import Name, Node, label
from nestedjax.formula.transforms import gives_labels, uses
from nestedjax.support.wording import listing, quoted

Values = np.ndarray | Factor


def columns_in(nodes: Iterable[Node], kind: str = "variable") -> set[str]:
    """Return the columns that some variables of a formula read."""
    return {name for node in nodes for name, _ in uses(node, kind)}


def term_columns(frame: Frame) -> dict[str, set[str]]:
    """Return the columns of each fixed term."""
    return {term_name(term): columns_in(term) for term in frame.parsed.fixed}


def grid_columns(frame: Frame) -> list[str]:
    """Return the columns that the mean of a new row depends on: not the response or the weights."""
    used = {name for name, _ in frame.recipe.kinds}
    used |= columns_in((node for plan in frame.recipe.terms for node in plan.group), "labels")
    return [name for name in frame.variables if name in used]


def made_factors(frame: Frame) -> dict[str, tuple[str, Factor]]:
    """Return each fixed factor that the formula makes from one column, with that column."""
    sources = {node: columns_in([node]) for node in frame.fixed_plan.levels if not isinstance(node, Name)}
    return {
        label(node): (min(own), as_factor(frame.values[node]))
        for node, own in sources.items()
        if len(own) == 1 and label(node) not in frame.variables
    }


def behind_factors(plans: Iterable[MatrixPlan]) -> set[str]:
    """Return the columns that factors are made from. As in emmeans, a bare comparison is no factor."""
    return columns_in(node for plan in plans for node in plan.levels if gives_labels(node))


def as_factor(values: Values) -> Factor:
    """Label numbers by their values."""
    return values if isinstance(values, Factor) else factor_of_numbers(values)


def nested_in(frame: Frame) -> dict[str, list[str]]:
    """Return, for each nested fixed factor, the factors that it is nested in.

    One is nested in another if each of its levels occurs with one level of that. It is so too if the formula
    has it only within the other, as in a/b, and some of their combinations do not occur.
    """
    terms = list(term_columns(frame).values())
    factors: dict[str, Factor] = {}
    for node, levels in frame.fixed_plan.levels.items():
        read = {name: as_factor(frame.variables[name]) for name in columns_in([node])}
        if [len(own.levels) for own in read.values()] == [len(levels)]:
            factors |= read
    order = sorted(factors, key=lambda name: len(factors[name].levels))
    parents: dict[str, list[str]] = {}
    for name, own in factors.items():
        within = set.intersection(*(term for term in terms if name in term))
        outer = [o for o in order if o in within and any(o in term and name not in term for term in terms)]
        parts = [factors[other] for other in (*outer, name)]
        if outer and _cells(parts) < _cells(parts[:-1]) * len(own.levels):
            parents[name] = outer
    for k, name in enumerate(order):
        for other in order[:k]:
            determined = _cells([factors[other], factors[name]]) == len(factors[name].levels)
            related = other in with_parents(parents, [name]) or name in with_parents(parents, [other])
            if determined and not related:
                parents[name] = [*parents.get(name, []), other]
    return parents


def _cells(factors: list[Factor]) -> int:
    return len(cross(factors).levels)


def with_parents(parents: Mapping[str, list[str]], names: Iterable[str]) -> list[str]:
    """Put before each column those that it is nested in."""
    whole = ([*with_parents(parents, parents.get(name, ())), name] for name in names)
    return list(dict.fromkeys(name for own in whole for name in own))


def admitted(child: Factor, parents: list[Factor], wanted: list[np.ndarray]) -> np.ndarray:
    """Tell, for each wanted combination of the parents' levels, which levels of the child occur in it."""
    shape, seen = (
        [len(own.levels) for own in parents],
        np.min([own.codes for own in (child, *parents)], 0) >= 0,
    )
    cells = np.ravel_multi_index([own.codes[seen] for own in parents], shape)
    asked = np.ravel_multi_index(wanted, shape)[:, None] * len(child.levels) + np.arange(len(child.levels))
    return np.isin(asked, cells * len(child.levels) + child.codes[seen])


def chosen_values(design: Design, name: str, own: Values, given: Any) -> Values:
    """Check the values that `at=` gives a column."""
    table = load({name: given if np.ndim(given) else [given]})
    values = table.labels(name) if isinstance(own, Factor) else table.numbers(name)
    labels = written(values)
    if not labels or is_missing(values).any() or len(set(labels)) < len(labels):
        raise InputError(f"at must give {quoted(name)} one or more values, all different and none missing.")
    if not (isinstance(values, Factor) and isinstance(own, Factor)):
        return values
    # A known covariance may have levels that the data lack.
    known = [term.known.levels for term in design.terms if term.known and term.source.group == name]
    levels: Sequence[str] = known[0] if known and name not in design.frame.predictors else own.levels
    codes = values.codes_among(levels)
    if codes.min() < 0:
        absent = quoted(labels[codes.argmin()])
        raise InputError(f"{quoted(name)} has no level {absent}. Its levels are {listing(levels)}.")
    return Factor(codes, levels)


def written(values: Values) -> list[str]:
    """Return values as labels."""
    return [number_label(value) for value in np.asarray(values)]


def picked(values: Values, positions: np.ndarray) -> Values:
    """Return some values. A factor keeps all its levels."""
    return replace(values, codes=values.codes[positions]) if isinstance(values, Factor) else values[positions]
