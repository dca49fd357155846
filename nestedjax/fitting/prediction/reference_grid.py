"""The reference grid of estimated marginal means (Searle, Speed and Milliken 1980)."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nestedjax.data.factors import Factor, number_label
from nestedjax.data.reading import load
from nestedjax.design.design import Design
from nestedjax.errors import InputError
from nestedjax.fitting.prediction.functions import Functions, of_rows
from nestedjax.formula.expansion import Term, term_name
from nestedjax.formula.new_rows import NewRows, NewTerm, encode
from nestedjax.formula.transforms import uses
from nestedjax.support.memory import require_memory
from nestedjax.support.wording import listing, quoted, suggestion

Values = np.ndarray | Factor

_FEWER = "Keep to fewer levels, with at=."


class Comparisons(NamedTuple):
    """Differences between means: their labels, their weights on the means, and the means in a family."""

    labels: dict[str, np.ndarray]
    weights: sparse.csr_array
    means: int


def column_names(design: Design, given: Any) -> list[str]:
    """Return one name or several as a list, having checked that the model reads those columns."""
    names = list(given) if isinstance(given, list | tuple | Mapping) else [given]
    available = grid_columns(design)
    for name in names:
        if name not in available:
            raise InputError(
                f"The right side of the formula has no column {quoted(name)}."
                f"{suggestion(str(name), available)} It has {listing(available)}."
            )
        if names.count(name) > 1:
            raise InputError(f"{quoted(name)} is named twice. Name it once.")
    return names


def marginal_functions(design: Design, named: list[str], at: Any) -> tuple[dict[str, Values], Functions]:
    """Return the combinations of the named columns, and the marginal mean of each.

    Other factors are averaged with equal weights, and covariates stand at their means. A random term
    counts if its grouping is named; the others stand at their mean of zero.
    """
    frame, parsed = design.frame, design.frame.parsed
    axes = _axes(design, named, at)
    groups = {term_name(bar.group): _columns([bar.group], "labels") for bar in parsed.bars}
    included = [groups[term.group] <= set(named) for term in frame.terms]
    slopes = _columns([term for bar in parsed.bars for term in bar.effects], "variable")
    idle = set().union(*groups.values()) - {*named, *frame.predictors, *slopes}
    axes = {name: axis for name, axis in axes.items() if name not in idle}
    count = math.prod(len(axes[name]) for name in named)

    def coded(columns: set[str]) -> NewRows:
        varied = [*named, *(name for name in axes if name in columns and name not in named)]
        size = math.prod(len(axes[name]) for name in varied)
        require_memory(
            2 * size * len(frame.coef_names), f"The {size:,} combinations of {listing(varied)}", _FEWER
        )
        offset = None if frame.offset is None else np.full(size, frame.offset.mean())
        # The extra column gives the number of rows, in case the model reads no other.
        return encode(frame, {**_crossed(axes, varied), "`row`": np.arange(size)}, offset=offset)

    def average(values: np.ndarray) -> np.ndarray:
        return values.reshape(count, len(values) // count, -1).mean(axis=1)

    # A term is averaged over its own factors alone: the grid of all of them could be vast.
    x = np.empty((count, len(frame.coef_names)))
    for term in parsed.fixed:
        own = list(frame.fixed_terms[term_name(term)])
        x[:, own] = average(coded(_columns([term], "variable")).x[:, own])
    plain, sloped = coded(set()), coded(slopes)
    terms = tuple(
        NewTerm(term.codes, term.labels, None if other.z is None else average(other.z))
        for term, other in zip(plain.terms, sloped.terms, strict=True)
    )
    labels = _crossed({name: axes[name] for name in named}, named)
    return labels, of_rows(design, NewRows(x, plain.offset, terms), included)


def pair_up(labels: dict[str, Values], by: list[str], compared: list[str], width: int) -> Comparisons:
    """Pair the means that share their levels of `by`, which run slowest. `width` is that of X."""
    cells = list(zip(*(_written(labels[name]) for name in compared), strict=True))
    means = len(set(cells))
    if means < 2:
        raise InputError("There is nothing to compare. Name a column with two or more levels.")
    count = len(cells) * (means - 1) // 2
    require_memory(
        count * (2 * width + 40), f"The {count:,} differences between levels of {listing(compared)}", _FEWER
    )
    starts = np.arange(0, len(cells), means)[:, None]
    first, second = ((starts + within).ravel() for within in np.triu_indices(means, 1))
    each, names = sparse.eye_array(len(cells), format="csr"), np.array([":".join(cell) for cell in cells])
    outer = {name + "_" * (name in ("first", "second")): np.asarray(labels[name])[first] for name in by}
    return Comparisons(
        {**outer, "first": names[first], "second": names[second]}, each[first] - each[second], means
    )


def _written(values: Values) -> list[str]:
    return [number_label(value) for value in np.asarray(values)]


def grid_columns(design: Design) -> list[str]:
    """Return the columns that new rows are read for: not the response or the weights."""
    groups = [bar.group for bar in design.frame.parsed.bars]
    used = _columns(groups, "labels") | {name for name, _ in design.frame.recipe.kinds}
    return [name for name in design.frame.variables if name in used]


def _columns(terms: Sequence[Term], kind: str) -> set[str]:
    return {name for term in terms for node in term for name, _ in uses(node, kind)}


def _axes(design: Design, named: list[str], at: Any) -> dict[str, Values]:
    """Return the values that each column takes in the grid."""
    if not isinstance(at, Mapping):
        raise InputError("at must give values by column, as in at={'x': [0, 10]}.")
    column_names(design, at)
    axes: dict[str, Values] = {}
    for name in grid_columns(design):
        values = design.frame.variables[name]
        if name in at:
            axes[name] = _chosen(design, name, at[name])
        elif isinstance(values, Factor):
            axes[name] = Factor(np.arange(len(values.levels)), values.levels)
        elif name in named:
            raise InputError(
                f"{quoted(name)} enters the model as a number, so it has no levels. Give the values to "
                f"use, as in at={{'{name}': [{values.min():g}, {values.max():g}]}}, or fit factor({name})."
            )
        else:
            axes[name] = values.mean(keepdims=True)
    return axes


def _chosen(design: Design, name: str, given: Any) -> Values:
    table, own = load({name: given if np.ndim(given) else [given]}), design.frame.variables[name]
    values = table.labels(name) if isinstance(own, Factor) else table.numbers(name)
    written, gaps = _written(values), values.codes < 0 if isinstance(values, Factor) else np.isnan(values)
    if not written or gaps.any() or len(set(written)) < len(written):
        raise InputError(f"at must give {quoted(name)} one or more values, all different and none missing.")
    if not isinstance(values, Factor):
        return values
    levels = _levels(design, name)
    codes = values.codes_among(levels)
    if codes.min() < 0:
        label = quoted(written[codes.argmin()])
        raise InputError(f"{quoted(name)} has no level {label}. Its levels are {listing(levels)}.")
    return Factor(codes, levels)


def _levels(design: Design, name: str) -> Sequence[str]:
    """Return a factor's levels, with those that only its known covariance has."""
    factor = design.frame.variables[name]
    assert isinstance(factor, Factor)
    known = [term.known.levels for term in design.terms if term.known and term.source.group == name]
    return known[0] if known and name not in design.frame.predictors else factor.levels


def _crossed(axes: dict[str, Values], varied: list[str]) -> dict[str, Values]:
    """Return all combinations of the varied columns, the last running fastest. Others take one value."""
    shape = [len(axes[name]) for name in varied]
    positions = dict(zip(varied, np.indices(shape).reshape(len(shape), math.prod(shape)), strict=True))
    first = np.zeros(math.prod(shape), int)
    return {name: _take(axis, positions.get(name, first)) for name, axis in axes.items()}


def _take(axis: Values, positions: np.ndarray) -> Values:
    return Factor(axis.codes[positions], axis.levels) if isinstance(axis, Factor) else axis[positions]
