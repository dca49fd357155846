"""The reference grid of estimated marginal means (Searle, Speed and Milliken 1980)."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nestedjax.data.factors import Factor
from nestedjax.design.design import Design
from nestedjax.errors import InputError
from nestedjax.fitting.prediction import grid_columns as columns
from nestedjax.fitting.prediction.functions import Functions, of_rows
from nestedjax.fitting.prediction.grid_columns import Values, admitted, picked
from nestedjax.formula.binding import OFFSET
from nestedjax.formula.new_rows import NewRows, encode
from nestedjax.support.memory import require_memory
from nestedjax.support.wording import listing, quoted, suggestion

FEWER = "Keep to fewer levels, with at=."
# The step of a slope, as a share of the covariate's range. Its square is about the slope's error.
_STEP = 1e-5


class _Cells(NamedTuple):
    """Points of the grid: their place on each varied axis, the mean that they count in, and their weight."""

    places: dict[str, np.ndarray]
    mean: np.ndarray
    weight: np.ndarray


class ReferenceGrid:
    """The values of a model's columns at which marginal means stand, as in emmeans.

    Factors that are not named are averaged with equal weights, and a nested one within its parents.
    Covariates stand at their means, but a number that a factor is made from takes each of its values. A
    random term counts if its grouping is named; the others stand at their mean of zero.
    """

    def __init__(self, design: Design, named: list[str], at: Mapping[str, Any] | None) -> None:
        if not isinstance(at := {} if at is None else at, Mapping):
            raise InputError("at must give values by column, as in at={'x': [0, 10]}.")
        frame, plans, made = design.frame, design.frame.recipe.terms, columns.made_factors(design.frame)
        self._design = design
        self._data = {name: frame.variables[name] for name in columns.grid_columns(frame)}
        for names in (named, list(at)):
            _require_columns([*self._data, *made], names)
        self._included = [columns.columns_in(plan.group, "labels") <= set(named) for plan in plans]
        effects = [plan.effects for plan, counts in zip(plans, self._included, strict=True) if counts]
        chosen = {name: made[name] for name in made if name in (*named, *at)}
        self._data |= {name: factor for name, (_, factor) in chosen.items()}
        self._discrete = columns.behind_factors([frame.fixed_plan, *effects])
        self._discrete |= {source for source, _ in chosen.values()}
        self._parents = columns.nested_in(frame)
        for name, (source, _) in chosen.items():
            if source in at:
                raise InputError(f"{quoted(name)} is made from {quoted(source)}. Name just one of the two.")
            self._parents[source] = [*self._parents.get(source, []), name]
        self._axes = {name: self._axis(name, name in named, at) for name in self._data}
        for child in self.with_parents(at)[::-1]:
            for parent in self._parents.get(child, ()):  # A level without a chosen child has no mean.
                wanted = [np.arange(len(self._axes[parent]))]
                used = admitted(self._on_axis(child), [self._on_axis(parent)], wanted).any(axis=1)
                if not used.any():
                    raise InputError(f"No chosen level of {quoted(child)} lies in one of {quoted(parent)}.")
                self._axes[parent] = picked(self._axes[parent], np.flatnonzero(used))
        places, _, weight = self._cells(named, _Cells({}, np.zeros(1, int), np.ones(1)))
        self._means = _Cells(places, np.arange(weight.size), np.ones(weight.size))

    def with_parents(self, names: Iterable[str]) -> list[str]:
        """Put before each column those that it is nested in."""
        return columns.with_parents(self._parents, names)

    def labels(self) -> dict[str, np.ndarray]:
        """Return the value of each named column, for each mean. The last column runs fastest."""
        return {name: np.asarray(picked(self._axes[name], at)) for name, at in self._means.places.items()}

    def means(self, moved: Mapping[str, np.ndarray] | None = None) -> Functions:
        """Return the marginal means, with the values of some covariates `moved`."""
        frame, axes = self._design.frame, self._axes | dict(moved or {})
        # A term is averaged over its own factors alone: the grid of all of them could be vast.
        x = np.empty((self._means.mean.size, len(frame.coef_names)))
        for name, own in columns.term_columns(frame).items():
            rows, average = self._coded(axes, own)
            x[:, list(frame.fixed_terms[name])] = average @ rows.x[:, list(frame.fixed_terms[name])]
        rows, average = self._coded(axes, columns.columns_in(frame.recipe.offsets, "numbers"))
        offset = None if rows.offset is None else average @ rows.offset
        terms = list(self._coded(axes, set())[0].terms)
        for k, term in enumerate(terms):
            if self._included[k] and term.z is not None:
                rows, average = self._coded(axes, columns.columns_in(frame.recipe.terms[k].effects.variables))
                terms[k] = replace(term, z=average @ rows.terms[k].z)
        return of_rows(self._design, NewRows(x, offset, tuple(terms)), self._included)

    def slopes(self, covariate: str) -> Functions:
        """Return the derivative of each mean in a covariate, by a central difference."""
        _require_columns(list(self._data), [covariate])
        data, axis = self._data[covariate], self._axes[covariate]
        if isinstance(data, Factor) or isinstance(axis, Factor) or covariate in self._discrete:
            raise InputError(
                f"{quoted(covariate)} enters the model as a factor, so it has no slope. Compare its levels."
            )
        reach = np.ptp(data) or 1.0
        step = _STEP * (min(reach, axis.min()) if min(data.min(), axis.min()) > 0 else reach)
        below, here, above = (self.means({covariate: axis + sign * step}) for sign in (-1, 0, 1))
        bend = np.abs(above.fixed - 2 * here.fixed + below.fixed).max(axis=0)
        if np.any(bend > _STEP / 100 * abs(self._design.frame.sparse_x).max(axis=0).toarray().ravel()):
            raise InputError(
                f"The mean has a jump or a corner at this value of {quoted(covariate)}, and so no slope. "
                "Choose another value, with at=."
            )
        each = sparse.eye_array(len(here), format="csr") / (2 * step)
        return above.joined(below).combined(sparse.hstack([each, -each], format="csr"))

    def _cells(self, varied: Iterable[str], cells: _Cells) -> _Cells:
        """Split each cell evenly among the values of more columns."""
        for name in self.with_parents(varied):
            if name in cells.places:
                continue
            shape, parents = (cells.mean.size, len(self._axes[name])), self._parents.get(name, [])
            floats = 2 * shape[0] * shape[1] * (1 if parents else len(self._design.frame.coef_names))
            require_memory(floats, f"The combinations of {listing([*cells.places, name])}", FEWER)
            allowed = np.ones(shape, bool)
            if parents:
                wanted = [cells.places[parent] for parent in parents]
                allowed = admitted(self._on_axis(name), list(map(self._on_axis, parents)), wanted)
                allowed[:, 0] |= ~allowed.any(axis=1)  # An empty cell stays, and is not estimable.
            cell, own = allowed.nonzero()
            places = {other: at[cell] for other, at in cells.places.items()} | {name: own}
            cells = _Cells(places, cells.mean[cell], (cells.weight / allowed.sum(axis=1))[cell])
        return cells

    def _coded(self, axes: dict[str, Values], varied: set[str]) -> tuple[NewRows, sparse.csr_array]:
        """Return the rows in which some more columns vary, and the matrix that averages them."""
        frame, cells = self._design.frame, self._cells([name for name in axes if name in varied], self._means)
        rows = np.arange(cells.mean.size)
        table = {name: picked(axis, cells.places.get(name, 0 * rows)) for name, axis in axes.items()}
        # The extra column gives the number of rows, in case the model reads no other.
        offset = np.full(rows.size, self._array_offset)
        coded = encode(frame, {**table, "`row`": rows}, offset=offset, random=self._included)
        if np.any(coded.incomplete):
            raise InputError(
                "The formula has no value at a point of the grid. Choose other values, with at=."
            )
        return coded, sparse.csr_array((cells.weight, (cells.mean, rows)))

    @cached_property
    def _array_offset(self) -> float:
        """The mean of an offset that was given as an array."""
        frame = self._design.frame
        if frame.offset is None or (OFFSET, "numbers") not in frame.recipe.kinds:
            return 0.0
        return float(np.mean(frame.offset - encode(frame, frame.variables, offset=0 * frame.offset).offset))

    def _axis(self, name: str, is_named: bool, at: Mapping[str, Any]) -> Values:
        """Return the values that a column takes in the grid."""
        values = self._data[name]
        if name in at:
            return columns.chosen_values(self._design, name, values, at[name])
        if isinstance(values, Factor):
            return replace(values, codes=np.arange(len(values.levels)))
        if name in self._discrete:
            return np.unique(values)
        if is_named:
            raise InputError(
                f"{quoted(name)} enters the model as a number, so it has no levels. Give the values to "
                f"use, as in at={{'{name}': [{values.min():g}, {values.max():g}]}}, or fit factor({name})."
            )
        return values.mean(keepdims=True)

    def _on_axis(self, name: str) -> Factor:
        """Return the place of each fitted row on a factor's axis, or -1."""
        labels = columns.written(self._axes[name])
        return Factor(columns.as_factor(self._data[name]).codes_among(labels), labels)


def names_in(given: Any) -> list[str]:
    """Return one name or several as a list."""
    return list(given) if isinstance(given, list | tuple) else [given]


def _require_columns(available: list[str], names: list[str]) -> None:
    for name in names:
        if name not in available:
            raise InputError(
                f"The right side of the formula has no column {quoted(name)}."
                f"{suggestion(str(name), available)} It has {listing(available)}."
            )
        if names.count(name) > 1:
            raise InputError(f"{quoted(name)} is named twice. Name it once.")
