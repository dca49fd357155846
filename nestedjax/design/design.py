"""A formula's data, analysed once: names, checks, and the `Problem` that the JAX layers work on."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from nestedjax.design.basis import Compressed, Whitening, compress
from nestedjax.design.choose import Choice, choose_structure
from nestedjax.design.crossing import effect_of
from nestedjax.design.few_levels import can_pad
from nestedjax.design.gathers import plan_gathers
from nestedjax.design.identifiability import require_groups, require_identifiable
from nestedjax.design.parameter_maps import LinearParameters, Parameters
from nestedjax.design.search_grid import MOST_POINTS, plan
from nestedjax.design.sparsity import analyse
from nestedjax.design.terms import build_terms, component_map, component_names
from nestedjax.errors import InputError
from nestedjax.formula.frame import Frame
from nestedjax.likelihood.problem import Problem, Unpadded
from nestedjax.runtime.padding import Padding, aligned_zeros
from nestedjax.structures.compression import Compression, Gather

# The weight of the cells in a response's pilot fit. Within cells, no random effect disturbs it.
_PILOT_WEIGHT = 1e-3
# Up to this many coordinates, a single fit gains less from a special structure than it takes to compile one.
_SMALL = 1024
LINEAR_MODEL = "a model with a random term, independent errors and no ar1, cs or rr term"


class Design:
    """Everything about a model but its response.

    Attributes:
        frame: The data as arrays.
        terms: The random terms.
        compressed: The design in the coordinates of `problem()`, unpadded, as NumPy arrays.
        coef_names: The fixed effects that are not aliased.
        aliased: Those that are.
        variance_names: In the formula's order, with `residual` last.
        covariance_names: The covariances within correlated terms.
        bounds: The bounds of the other parameters, by name. Only a structured design has any.
        parameters: The map from components (see `likelihood.problem`) to all three, in that order.
        to_user: That map as a matrix, where it is linear.
        from_user: Its inverse.
    """

    is_structured = False

    def __init__(
        self, frame: Frame, covariances: Mapping[str, Any] | None = None, refitted: bool = False
    ) -> None:
        require_groups(frame)
        self.covariances = dict(covariances or {})
        of_terms = {name: given for name, given in self.covariances.items() if name != "residual"}
        self.frame, self.n = frame, len(frame.x)
        self.terms = build_terms(frame, of_terms, refitted)
        root_weights = None if frame.weights is None else np.sqrt(frame.weights)
        self.whitening = Whitening(root_weights, _error_root(self.covariances.get("residual"), frame))
        self._problems: dict[tuple[bool, bool], tuple[Problem, float]] = {}
        self._padding, self._thorough = Padding(False), False
        self.bounds: dict[str, tuple[float, float]] = {}
        self._analyse()
        self.coef_names = tuple(frame.coef_names[j] for j in self.compressed.kept)
        self.aliased = tuple(np.delete(np.array(frame.coef_names, object), self.compressed.kept))

    def _analyse(self) -> None:
        """Compress the rows, name the parameters, and refuse those that cannot be estimated."""
        self.compressed = analyse(self.frame, self.terms, self.whitening)
        self.variance_names, self.covariance_names = component_names(self.terms)
        self._effective_groups = require_identifiable(
            self.compressed, self.n, [*self.variance_names[:-1], *self.covariance_names]
        )
        self.to_user = component_map(self.terms)
        self.from_user = np.linalg.inv(self.to_user)
        self.parameters: Parameters = LinearParameters(self.to_user, self.from_user)

    @property
    def structure_names(self) -> tuple[str, ...]:
        """The parameters that are neither variances nor covariances."""
        return tuple(self.bounds)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The variances, the covariances and the others."""
        return (*self.variance_names, *self.covariance_names, *self.bounds)

    @property
    def size(self) -> int:
        """The number of components."""
        return len(self.parameter_names)

    def refusal(self, what: str, cure: str) -> InputError:
        """Return the error that refuses something to a structured design."""
        return InputError(f"{what} needs {LINEAR_MODEL}. {cure}")

    def require_linear(self, what: str, cure: str) -> None:
        """Refuse something to a structured design."""
        if self.is_structured:
            raise self.refusal(what, cure)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was dropped or assumed on the way from the data, as sentences."""
        if not self.aliased:
            return self.frame.notes
        dropped = (
            f"Dropped from the fixed effects, as combinations of earlier columns: {', '.join(self.aliased)}."
        )
        return (*self.frame.notes, dropped)

    @property
    def groups(self) -> dict[str, int]:
        """The number of levels of each grouping."""
        return {term.source.group: term.partition.count for term in self.terms}

    @property
    def cost(self) -> float:
        """About how many arithmetic operations an evaluation of the likelihood takes."""
        return self._built(False, False)[1]

    @property
    def footprint(self) -> float:
        """About how many numbers a fit keeps in flight. From three ratios on, a Hessian is taken whole."""
        ratios = len(self.to_user) - 1
        return self.cost + 200 * ratios**2 * (ratios > 2)

    @cached_property
    def gathers(self) -> tuple[Gather, ...]:
        """The quickest way to the cell coordinates of many responses, for `Problem.reduce_many`."""
        cells = self.compressed.cells
        return () if cells is None else plan_gathers(cells.codes, self.compressed.cell_basis, cells.count)

    def problem(self, *, single: bool = False, rowwise: bool = False) -> Problem:
        """Return the design for the JAX layers. Its arrays are NumPy's: pass it to a jitted function.

        Args:
            single: For one data set: quick to compile, and padded so that designs of like size share a
                program. Pass responses through `pad`.
            rowwise: Compress no rows and pool no levels. This is slower, but X and the weights enter
                row by row, and a ratio may be an array with one entry for each level.
        """
        return self._built(single, rowwise)[0]

    def padded(self, padding: Padding, thorough: bool = False) -> "Design":
        """Return this design with a padded `problem()`, and so with padded estimators and procedures.

        With `thorough`, the search is that of a design with few groups.
        """
        view = copy.copy(self)
        padding = padding if can_pad(self.compressed) else Padding(False)
        view._problems, view._padding, view._thorough = {}, padding, thorough
        return view

    def padding(self, single: bool) -> Padding:
        """Return the padding of a problem's axes. Where work is cubic in many levels, there is none."""
        return Padding(self.compressed.is_sparse or can_pad(self.compressed)) if single else self._padding

    def choice(self, compressed: Compressed, single: bool, rowwise: bool = False) -> Choice:
        """Return the structure of `problem`, for these columns of X."""
        general = single and compressed.is_nested and compressed.flat_x.shape[1] <= _SMALL
        return choose_structure(compressed, self.padding(single), rowwise, general)

    def pad(self, y: np.ndarray) -> np.ndarray:
        """Pad a response for the problem of a single data set."""
        return self.padding(True)(y)

    def parts(self, components: Any) -> tuple[Any, Any, Any]:
        """Return the user's variances, covariances and other parameters, along the last axis."""
        user = (
            self.parameters.values(components) if self.covariance_names or self.is_structured else components
        )
        first, second = len(self.variance_names), self.size - len(self.bounds)
        return user[..., :first], user[..., first:second], user[..., second:]

    def split(self, components: Any) -> tuple[Any, Any]:
        """Return the user's variances and covariances."""
        return self.parts(components)[:2]

    def _built(self, single: bool, rowwise: bool) -> tuple[Problem, float]:
        if (single, rowwise) not in self._problems:
            compressed = self.compressed
            if rowwise:
                compressed = compress(self.frame, self.terms, self.whitening, True)
            self._problems[single, rowwise] = self._assemble(compressed, single, rowwise)
        return self._problems[single, rowwise]

    def _assemble(self, design: Compressed, single: bool, rowwise: bool) -> tuple[Problem, float]:
        pad = self.padding(single)
        choice = self.choice(design, single, rowwise)
        cone, grid = plan(design.outline, choice.cost, single, self._effective_groups)
        if pad.points and grid.whole:  # The spacing stays, so that a climb starts where it would without.
            most = min(Padding(True, pad.points).size(max(grid.counts)), MOST_POINTS[len(grid.counts) - 1])
            counts = (max(most, *grid.counts),) * len(grid.counts)
            grid = replace(grid, counts=counts, thorough=grid.thorough or self._thorough)
        effects = tuple(effect_of(term, pad) for term in design.terms)
        return self._problem(design, single, choice.structure, effects, cone, grid), choice.cost

    def _problem(
        self, design: Compressed, single: bool, structure: Any, effects: Any, cone: Any, grid: Any
    ) -> Problem:
        pad, exact = self.padding(single), Padding(False)
        x, pilot_map = design.padded_x(pad), None
        if not design.is_sparse:
            pilot_map = _pilot_map(x, design.within_x)
        root_weights, error_root = self.whitening.root_weights, self.whitening.error_root
        offset = self.frame.offset
        if single and self.n <= pad.small[-1]:  # Then a model with these shares the programs of one without.
            root_weights = np.ones(self.n) if root_weights is None else root_weights
            offset = np.zeros(self.n) if offset is None else offset
        compression = Compression(
            root_weights=None if root_weights is None else pad(root_weights),
            error_root=None if error_root is None else exact(error_root),
            codes=None if design.cells is None else pad(design.cells.codes),
            cell_basis=pad(design.cell_basis),
            within_basis=design.padded_within_basis(pad),
            cells=pad.size(design.x.shape[-1]),
        )
        scalars: Any = np.array([self.n, design.error_df, self.whitening.log_det()])
        return Problem(
            compression=compression,
            structure=structure,
            effects=effects,
            x=x,
            within_x=exact(design.within_x),
            basis=exact(design.basis),
            pilot_map=pilot_map,
            constant=exact(linalg.solve_triangular(design.basis, self._coefficients_of_ones())),
            offset=None if offset is None else pad(offset),
            n=scalars[0],
            error_df=scalars[1],
            log_det_error=scalars[2],
            cone=cone,
            grid=grid,
            padded=pad.enabled,
            unroll=not single,
            unpadded=_unpadded(design) if pad.enabled and not single else None,
        )

    def _coefficients_of_ones(self) -> np.ndarray:
        """Return coefficients that give a column of ones exactly, or zeros if no term's do."""
        kept = self.compressed.kept
        if self.frame.has_intercept:
            return (kept == 0).astype(float)
        for columns in self.frame.fixed_terms.values():
            used = np.isin(kept, columns)
            first_row = self.frame.x[0, kept[used]].sum()
            if first_row == 1 and np.all(self.frame.x[:, kept[used]].sum(axis=1) == 1):
                return used.astype(float)
        return np.zeros(kept.size)


def _pilot_map(x: np.ndarray, within_x: np.ndarray) -> Any:
    """Return the map from a response's coordinates to a fit in which the cells weigh little."""
    (p, m), within = x.shape, within_x @ within_x.T
    inverse = np.linalg.inv(_PILOT_WEIGHT * (x @ x.T) + within)
    found = aligned_zeros((p, m + within_x.shape[1]), np.float64)
    np.matmul(_PILOT_WEIGHT * inverse, x, out=found[:, :m])
    found[:, m:] = inverse @ within_x
    return found


def _unpadded(design: Compressed) -> Unpadded:
    depth, cells = design.x.shape[1:]
    levels = tuple(np.int32(term.levels) for term in design.terms)
    return Unpadded(np.int32(cells), levels, depth, tuple(bool(own == depth * cells) for own in levels))


def _error_root(given: Any, frame: Frame) -> np.ndarray | None:
    """Return the Cholesky factor of a known error covariance, over the rows that were kept."""
    if given is None:
        return None
    from nestedjax.data.relationship import matrix_of_rows

    matrix = matrix_of_rows(given, frame.n + frame.n_dropped)[np.ix_(frame.rows, frame.rows)]
    if not np.all(np.isfinite(matrix)) or np.abs(matrix - matrix.T).max() > 1e-8 * np.abs(matrix).max():
        raise InputError("The covariance of 'residual' is not symmetric, or not finite. Check its entries.")
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError(
            "The covariance of 'residual' is not positive definite. Check its entries, or model its "
            "singular part as a random term."
        ) from None
