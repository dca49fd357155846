"""A `residual=` on the data's rows: its checks, its parameters' names, and its arrays for the JAX layers."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from nestedjax.design.cliques import Linked, RowPositions, distinct_columns, link
from nestedjax.design.correlations import Positions, correlation_of
from nestedjax.design.parameter_maps import ErrorParameters
from nestedjax.design.partitions import Partition
from nestedjax.errors import InputError
from nestedjax.formula.residual import Part, Residual
from nestedjax.runtime.padding import Padding
from nestedjax.structures.errors import Errors
from nestedjax.structures.exchangeable import ExchangeableErrors
from nestedjax.support.wording import quoted

_MOST_VARIANCES = 100
# Past this many rows in a group, compound symmetry is cheaper in closed form than as a matrix.
_LARGE_GROUP = 12
# Beside a random term, the information on unequal variances is rounding error if their correlation is nearly
# perfect. So its limits move in by this much, to within 1e-4 of its bounds.
_MARGIN = np.array([2, -2])


class ErrorLayout:
    """The errors of a model. Without a `residual`, they are independent and of equal variance.

    Attributes:
        groups: The sets of rows whose errors are independent of each other's.
        correlations: The factors of the correlation.
        places: Where the rows stand in them.
        errors: R, whose parameters follow `first` other ratios.
        like: For each row of `errors`, missing plots included, a row of the data in its group.
        parameters: Their map to the user's scale.
        variance_names: One for each level of `diag` or `us`; otherwise `residual`.
        covariance_names: Those of `us`.
        bounds: Those of the other parameters, by name.
    """

    def __init__(self, residual: Residual | None, n: int, first: int) -> None:
        self.residual, exact = residual, Padding(False)
        factors = list(residual.correlations) if residual else []
        self.groups = Partition(np.arange(n), n)
        if residual and factors:
            codes = np.zeros(n, np.intp) if residual.groups is None else np.asarray(residual.groups.codes)
            self.groups = Partition(codes, int(codes.max()) + 1)
        positions = [self._positions(part, len(factors)) for part in factors]
        if residual and factors:
            _require_different(residual)
            _require_distinct(residual, self.groups, [own.values for own in positions])
        self.correlations = tuple(
            correlation_of(part.kind, own) for part, own in zip(factors, positions, strict=True)
        )
        self._scaling = [part for part in factors if part.kind == "us"]
        self._scaling += [residual.variance] if residual and residual.variance else []
        if first and self._scaling:
            self.correlations = tuple(
                replace(own, limits=own.limits + _MARGIN) if part.kind in ("us", "cs") else own
                for part, own in zip(factors, self.correlations, strict=True)
            )
        self._logs = self._checked_scaling()
        keys = [_coordinates(part)[0] for part in self._scaling]
        classes = distinct_columns(keys) if keys else Partition(np.zeros(n, np.intp), 1)
        features = self.features(residual, classes.member)
        if np.linalg.matrix_rank(np.column_stack([np.ones(classes.count), features])) <= features.shape[1]:
            assert residual is not None
            raise InputError(
                f"The variance part of {quoted(residual.text)} repeats variances that us(...) already has. "
                "Leave it out."
            )
        sizes = np.bincount(self.groups.codes)
        self.places = RowPositions(self.correlations, [own.values for own in positions], classes.codes)
        exchangeable = [part.kind for part in factors] == ["cs"] and sizes.max() > _LARGE_GROUP
        linked = Linked((), (), np.arange(n)) if exchangeable else link(self.places, self.groups)
        self.like = linked.like
        common = (self.correlations, exact(features), exact(classes.codes[self.like]), *linked[:2], first)
        self.errors = Errors(*common)
        if exchangeable:
            self.errors = ExchangeableErrors(*common, exact(self.groups.codes), exact(sizes + 0.0))
        self._name(factors)

    def features(self, residual: Residual | None, rows: np.ndarray) -> np.ndarray:
        """Return the (rows, f) features of `Errors.deviations`, for some fitted rows or some new ones."""
        parts, columns = (
            {part.text: part for part in (residual.parts if residual else ())},
            [np.zeros((rows.size, 0))],
        )
        for fitted in self._scaling:
            part = parts[fitted.text]
            if part.kind == "power":
                centre, spread = self._logs
                columns.append((np.log(np.abs(_coordinates(part).T[rows])) - centre) / spread)
            else:
                columns.append(_codes(part)[rows, None] == np.arange(1, len(_levels(fitted))))
        return np.hstack(columns)

    def separations(self, new: Residual, rows: np.ndarray, fitted_rows: np.ndarray) -> list[np.ndarray]:
        """Return what `Errors.correlation` needs of new rows, each paired with a fitted row of its group.

        Under `cs`, a new row is never the same as a fitted one.
        """
        assert self.residual is not None
        return [
            np.ones(rows.size)
            if _coordinates(fitted) is None or (fitted.kind == "cs" and len(self.correlations) == 1)
            else correlation.separation(_coordinates(part)[:, rows], _coordinates(fitted)[:, fitted_rows])
            for correlation, part, fitted in zip(
                self.correlations, new.correlations, self.residual.correlations, strict=True
            )
        ]

    def _positions(self, part: Part, factors: int) -> Positions:
        values, groups = _coordinates(part), self.groups
        if part.kind == "cs" and factors == 1:
            values = groups.ranks()[None] + 0.0
        elif values is None:
            raise InputError(
                f"{quoted(part.text)} needs a column before the bar, as in {part.kind}(time | subject)."
            )
        elif part.kind == "cs":
            values = distinct_columns([values]).codes[None] + 0.0
        levels = _levels(part) if part.kind == "us" else ()
        return Positions(part.text, values, groups.codes, levels, max(1e-6, 1e-8 ** (1 / factors)))

    def _checked_scaling(self) -> tuple[float, float]:
        """Check the parts that give variances, and return the mean and the spread of a power's log |x|."""
        for part in self._scaling:
            if part.kind == "diag" and not 2 <= len(_levels(part)) <= _MOST_VARIANCES:
                raise InputError(
                    f"{quoted(part.text)} needs a factor of 2 to {_MOST_VARIANCES} levels, and this has "
                    f"{len(_levels(part)):,}. For a variance that grows with a number, use power(...)."
                )
            if part.kind == "power":
                assert self.residual is not None
                sizes = np.abs(_coordinates(part)[0])
                if not sizes.all():
                    raise InputError(
                        f"{quoted(part.text)} would give no variance to "
                        f"{self.residual.place(int(np.argmin(sizes)))}, where {part.names[0]} is 0. Shift "
                        "that column, or use diag(...)."
                    )
                if np.ptp(sizes) == 0:
                    raise InputError(
                        f"{quoted(part.text)} has no power to estimate, since {part.names[0]} has one "
                        "size in every row. Leave it out."
                    )
                return float(np.log(sizes).mean()), float(np.log(sizes).std())
        return 0.0, 1.0

    def _name(self, factors: list[Part]) -> None:
        shown = next((part for part in self._scaling if part.kind != "power"), None)
        levels = [] if shown is None else [f"{shown.names[0]}[{level}]" for level in _levels(shown)]
        covarying = next((k for k, part in enumerate(factors) if part is shown), None)
        self.variance_names = tuple(f"{level}|residual" for level in levels) or ("residual",)
        pairs = zip(*np.tril_indices(0 if covarying is None else len(levels), -1), strict=True)
        self.covariance_names = tuple(f"{levels[j]},{levels[i]}|residual" for i, j in pairs)
        self.bounds: dict[str, tuple[float, float]] = {}
        units, origins, (centre, spread) = [], [], self._logs
        for part in self._scaling:
            if part.kind == "power":  # The variance is σ²|x|^2δ.
                self.bounds["power|residual"] = (-np.inf, np.inf)
                units.append(1 / (2 * spread))
                origins.append(-centre / spread)
            elif part is not shown:
                for level in _levels(part)[1:]:
                    self.bounds[f"ratio[{part.names[0]}={level}]|residual"] = (0.0, np.inf)
                    units.append(0.0)
                    origins.append(0.0)
        for k, (part, correlation) in enumerate(zip(factors, self.correlations, strict=True)):
            for name in correlation.names() if k != covarying else ():
                own = f"{name}[{'+'.join(part.names)}]" if len(factors) > 1 else name
                self.bounds[f"{own}|residual"] = correlation.bounds()
        self.parameters = ErrorParameters(
            self.correlations, np.array(units), np.array(origins), len(self.variance_names), covarying
        )


def _codes(part: Part) -> np.ndarray:
    return np.asarray(part.columns[0].codes)  # type: ignore[union-attr]


def _levels(part: Part) -> tuple[str, ...]:
    return tuple(part.columns[0].levels)  # type: ignore[union-attr]


def _coordinates(part: Part) -> Any:
    """Return the (dimensions, rows) positions of a part's rows, or None if it names no column."""
    if not part.columns:
        return None
    return _codes(part)[None] + 0.0 if part.coordinates is None else part.coordinates.T


def _require_different(residual: Residual) -> None:
    for first, second in combinations(residual.correlations, 2):
        if first.names == second.names:
            raise InputError(
                f"{quoted(residual.text)} has two correlations along {' + '.join(first.names)}. Keep one: "
                "the factors of a product have their own columns, as in ar1(row):ar1(col)."
            )


def _require_distinct(residual: Residual, groups: Partition, positions: list[np.ndarray]) -> None:
    keys = np.vstack([*positions, groups.codes])
    order = np.lexsort(keys)
    repeats = np.flatnonzero(np.all(keys[:, order[1:]] == keys[:, order[:-1]], axis=0))
    if not repeats.size:
        return
    first, second = order[repeats[0] : repeats[0] + 2]
    names = " and ".join(name for part in residual.correlations for name in part.names)
    if residual.groups is None:
        where, cure = "", "Name the independent groups after a bar, as in ar1(time | subject)"
    else:
        where = f" within {residual.group} {quoted(residual.groups.levels[groups.codes[first]])}"
        cure = "Group more finely, as in (... | subject:period)"
    others = f", and {repeats.size - 1:,} more rows repeat another's" if repeats.size > 1 else ""
    raise InputError(
        f"{quoted(residual.text)} needs each row at its own {names}, but {residual.place(first)} and "
        f"{residual.place(second)} have the same{where}{others}. {cure}, or average or drop the repeats."
    )
