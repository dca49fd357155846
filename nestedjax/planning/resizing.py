"""A design at other sizes: with more or fewer groups, rows or times, and with rows that go missing."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from nestedjax.data.factors import Factor, cross, factor_of_numbers
from nestedjax.errors import InputError
from nestedjax.fitting.prediction.grid_columns import (
    Values,
    as_factor,
    behind_factors,
    columns_in,
    picked,
)
from nestedjax.formula.expansion import term_name
from nestedjax.formula.frame import Frame
from nestedjax.support.memory import require_memory
from nestedjax.support.wording import listing, quoted, suggestion

ROWS = "rows"
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Resized:
    """Copies of a pilot's rows, with new labels and times.

    Attributes:
        pilot: The frame that they come from.
        rows: The pilot's row behind each.
        changed: The columns that differ from the pilot's.
    """

    pilot: Frame
    rows: np.ndarray
    changed: dict[str, Values]

    @staticmethod
    def of(pilot: Frame, sizes: Mapping[str, int]) -> "Resized":
        """Give a pilot these sizes: of groupings in each parent, of `rows` in each cell, or of covariates."""
        resized = Resized(pilot, np.arange(pilot.n), {})
        for name, size in sizes.items():
            resized = resized._with_size(name, size)
        return resized

    def frame(self) -> Frame:
        """Return the arrays of the model on these rows."""
        return self.pilot.rebuilt(self.rows, self.changed)

    def size(self, name: str) -> tuple[int, int]:
        """Return a size as it is, and the least step that keeps the treatments in equal numbers."""
        units, parents = self._units(name)
        first = _first_rows(units)
        counts = np.bincount(_joint(parents[first], self._strata(units, first)))
        n_parents = int(parents.max()) + 1
        return round(first.size / n_parents), 1 if np.ptp(counts) else counts.size // n_parents

    def grouping(self, name: str) -> str | None:
        """Return the grouping that goes by this name, which may be that of its last column."""
        groupings = self._groupings()
        by_column = (group for group, own in groupings.items() if own[-1] == name)
        return name if name in groupings else next(by_column, None)

    def subjects(self) -> str:
        """Return the first grouping that holds no other."""
        groups = {name: self._codes(own) for name, own in self._groupings().items()}
        if not groups:
            raise InputError("The model has no groups that could drop out. Use missing= for single rows.")
        inner = [
            name
            for name, own in groups.items()
            if not any(other.max() > own.max() and _determines(other, own) for other in groups.values())
        ]
        return inner[0]

    def waves(self, group: str, time: str | None) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's group, and its place in time: by a column, or else by the order of the rows."""
        units = self._codes(self._groupings()[group])
        residual = self.pilot.residual
        if time is None and residual and residual.group == group and len(residual.correlations) == 1:
            (part,) = residual.correlations
            time = part.names[0] if len(part.names) == 1 and part.names[0] in self.pilot.variables else None
        if time is None:
            return units, _ranks(units)
        if time not in self.pilot.variables:
            raise InputError(
                f"The model has no column {quoted(time)} to tell the time by. It has "
                f"{listing(list(self.pilot.variables))}."
            )
        return units, np.unique(
            as_factor(self._column(time)).sorted(natural=True).codes, return_inverse=True
        )[1]

    def take(self, rows: np.ndarray) -> "Resized":
        """Keep some rows, or repeat them."""
        changed = {name: picked(values, rows) for name, values in self.changed.items()}
        return Resized(self.pilot, self.rows[rows], changed)

    def _with_size(self, name: str, size: int) -> "Resized":
        units, parents = self._units(name)
        first, group = _first_rows(units), self.grouping(name)
        floats = size * (parents.max() + 1) * units.size / first.size * (4 * len(self.pilot.coef_names) + 20)
        require_memory(floats, f"The rows for {size:,} of {quoted(name)}", "Ask for a smaller size.")
        strata = _joint(parents[first], self._strata(units, first))
        # Groups are drawn from all over the pilot, in case it is sorted. Rows and times keep their order.
        place = np.arange(first.size) if group is None else np.arange(first.size) * _GOLDEN % 1
        turn = (_ranks(strata, place) + 0.5) / np.bincount(strata)[strata]
        is_time = group is None and name != ROWS
        order, counts = np.lexsort((place if is_time else turn, parents[first])), np.bincount(parents[first])
        copies, within = np.divmod(np.arange(size), counts[:, None])
        chosen = order[(np.cumsum(counts) - counts)[:, None] + within].ravel()
        rows, owner = _members(units, chosen)
        resized, copy = self.take(rows), copies.ravel()[owner]
        changed: dict[str, Values]
        if is_time:
            times = np.unique(self._column(name))
            later = times[-1] + np.median(np.diff(times)) * (owner - times.size + 1)
            changed = {name: np.where(copy > 0, later, np.asarray(resized._column(name)))}
        else:
            new = [] if group is None else self._labelling(group, units)
            changed = {own: factor_of_numbers(_joint(copy, resized._codes([own]))) for own in new}
        return replace(resized, changed=resized.changed | changed)

    def _units(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each row, the unit that a size counts, and the parent that it is counted in."""
        groupings, none = self._groupings(), np.zeros(self.rows.size, int)
        if (group := self.grouping(name)) is not None:
            units, groups = self._codes(groupings[group]), map(self._codes, groupings.values())
            outer = [own for own in groups if own.max() < units.max() and _determines(units, own)]
            return units, _joint(none, *outer)
        if name == ROWS:
            return np.arange(self.rows.size), self._codes(sorted(set().union(*groupings.values())))
        if name not in (times := self._times()):
            known = [*groupings, ROWS, *times]
            raise InputError(
                f"The model has no size {quoted(name)}.{suggestion(str(name), known)} Choose a grouping, "
                f"'rows', or a covariate such as time: {listing(known)}."
            )
        return self._codes([name]), none

    def _strata(self, units: np.ndarray, first: np.ndarray) -> np.ndarray:
        """Return each unit's treatment: its levels of the fixed factors that are constant within units."""
        discrete = behind_factors([self.pilot.fixed_plan])
        codes = {name: self._codes([name]) for name in self.pilot.predictors}
        factors = [
            own[first]
            for name, own in codes.items()
            if (isinstance(self.pilot.variables[name], Factor) or name in discrete or own.max() == 1)
            and _determines(units, own)
        ]
        return _joint(0 * first, *factors)

    def _labelling(self, group: str, units: np.ndarray) -> list[str]:
        """Return the columns that need new labels in a copy of a group, so that all within it is new."""
        groupings, effects = self._groupings(), {name for name, _ in self.pilot.recipe.kinds}
        inner = [own for own in groupings.values() if _determines(self._codes(own), units)]
        outer = {name for own in groupings.values() if set(own) < set(groupings[group]) for name in own}
        new: list[str] = []
        for own in [groupings[group], *inner]:
            free = [name for name in own if name not in effects | outer]
            if not free:
                raise InputError(
                    f"The groups of {quoted(':'.join(own))} are told apart by a fixed effect or a slope, so "
                    "their number cannot change. Change that of another grouping, or of 'rows'."
                )
            new += [] if set(own) & set(new) else free[-1:]
        return new

    def _groupings(self) -> dict[str, list[str]]:
        """Return the columns of each grouping."""
        recipe = self.pilot.recipe
        groups = [*(plan.group for plan in recipe.terms), recipe.residual.group if recipe.residual else ()]
        read = {node: sorted(columns_in([node], "labels")) for group in groups for node in group}
        return {
            term_name(group): [name for node in group for name in read[node]] for group in groups if group
        }

    def _times(self) -> list[str]:
        """Return the covariates whose values can be cut short or continued."""
        plans = [self.pilot.fixed_plan, *(plan.effects for plan in self.pilot.recipe.terms)]
        names, errors = {name for name, _ in self.pilot.recipe.kinds}, self.pilot.recipe.residual
        names = names.union(name for name, _ in (errors.part_uses() if errors else ())) - behind_factors(
            plans
        )
        columns = self.pilot.variables.items()
        return [
            name for name, own in columns if name in names and isinstance(own, np.ndarray) and np.ptp(own)
        ]

    def _column(self, name: str) -> Values:
        return self.changed[name] if name in self.changed else picked(self.pilot.variables[name], self.rows)

    def _codes(self, names: Iterable[str]) -> np.ndarray:
        return _joint(0 * self.rows, *(as_factor(self._column(name)).codes for name in names))


def _joint(*codes: np.ndarray) -> np.ndarray:
    """Number the combinations of some codes that occur."""
    return cross([factor_of_numbers(own) for own in codes]).codes


def _determines(fine: np.ndarray, coarse: np.ndarray) -> bool:
    return np.array_equal(coarse[_first_rows(fine)][fine], coarse)


def _first_rows(codes: np.ndarray) -> np.ndarray:
    return np.unique(codes, return_index=True)[1]


def _ranks(codes: np.ndarray, by: np.ndarray | None = None) -> np.ndarray:
    """Return the place of each entry among those with its code."""
    order, counts = np.lexsort((np.arange(codes.size) if by is None else by, codes)), np.bincount(codes)
    return np.argsort(order) - (np.cumsum(counts) - counts)[codes]


def _members(codes: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of the chosen codes in turn, and for each the place of its code among the chosen."""
    counts = np.bincount(codes)
    owner = np.repeat(np.arange(chosen.size), counts[chosen])
    starts = (np.cumsum(counts) - counts)[chosen]
    return np.argsort(codes, kind="stable")[starts[owner] + _ranks(owner)], owner
