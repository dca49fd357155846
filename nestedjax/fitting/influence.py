"""Deletion diagnostics, by name."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.design.design import Design
from nestedjax.design.replacements import rowwise_floats, rowwise_problem
from nestedjax.errors import InputError
from nestedjax.estimators.likelihood import MaximumLikelihood
from nestedjax.inference import influence
from nestedjax.inference.influence import Deletion, FullFit, Spread
from nestedjax.likelihood.criteria import split
from nestedjax.likelihood.problem import Problem
from nestedjax.report.table import Table, Tabular
from nestedjax.runtime.chunks import map_chunks
from nestedjax.runtime.compiling import quick_jit
from nestedjax.support.wording import listing, quoted

if TYPE_CHECKING:
    import pandas as pd

    from nestedjax.fitting.result import Fit

_SHOWN = 5
_CHUNK_FLOATS = 2**17  # Numbers in the problems of one chunk. Derivatives and the grid multiply them.
_MOST_IN_CHUNK = 16
_OPERATIONS = 15  # For each number in a problem.


@dataclass(frozen=True, eq=False, repr=False)
class Influence(Tabular):
    """What changes when a unit, a row or a group, is deleted. Each array has one entry for each unit.

    Attributes:
        labels: The units: positions of rows in the data, from 0, or the levels of the grouping.
        coef: The coefficients without the unit, by name.
        variances: The variances without it.
        covariances: The covariances within correlated terms without it.
        cooks: Cook's distance: the change in the coefficients, in the metric of their covariance, over p.
        dfbetas: A coefficient less its value without the unit, over its standard error without the unit.
        dfthetas: The same for a variance, with the standard error from the expected information.
        covratio: The determinant of the coefficients' covariance without the unit, over that with it.
        variance_covratio: The same for the inverse information of the variances and covariances.
        converged: False where the fit without the unit failed. Its entries are then NaN.
        warnings: Why entries are NaN, as sentences.

    Examples:
        >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
        >>> influence = fit.diagnostics().influence("dialyzer")
        >>> len(influence.to_frame())
        17
        >>> html = influence.table().to_html()
    """

    labels: list[Any]
    coef: dict[str, np.ndarray]
    variances: dict[str, np.ndarray]
    covariances: dict[str, np.ndarray]
    cooks: np.ndarray
    dfbetas: dict[str, np.ndarray]
    dfthetas: dict[str, np.ndarray]
    covratio: np.ndarray
    variance_covratio: np.ndarray
    converged: np.ndarray
    warnings: list[str]
    _unit: str

    def to_frame(self) -> pd.DataFrame:
        """Return the diagnostics, indexed by unit."""
        import pandas as pd

        return pd.DataFrame(self._columns(), pd.Index(self.labels, name=self._unit))

    def _columns(self) -> dict[str, np.ndarray]:
        return {
            "cooks": self.cooks,
            **{f"dfbetas[{name}]": values for name, values in self.dfbetas.items()},
            **{f"dfthetas[{name}]": values for name, values in self.dfthetas.items()},
            "covratio": self.covratio,
            "variance_covratio": self.variance_covratio,
        }

    def table(self) -> Table:
        """Return the units with the largest Cook's distances, as they print."""
        columns = {name: values for name, values in self._columns().items() if not name.startswith("dfbetas")}
        largest = np.argsort(-np.nan_to_num(self.cooks, nan=np.inf))[:_SHOWN]
        rows = [[self.labels[i], *(values[i] for values in columns.values())] for i in largest]
        title = f"The largest Cook's distances of {len(self.labels):,} deletions"
        return Table([self._unit, *columns], rows, title, self.warnings)


def deletion_diagnostics(fit: Fit, group: str | None, exact: bool) -> Influence:
    """Delete each row or each level of `group`, in one step or by refitting."""
    design, reml, components = fit._design, _is_reml(fit), fit._solution.components
    codes, labels = _units(design, group)
    problem = replace(rowwise_problem(design), unroll=False)
    with jax.enable_x64(True):
        spread, information, elasticity = _precision(fit._problem, components, design.to_user, reml, exact)
        whole = FullFit(problem, fit._y, components, design.to_user, information, elasticity, reml)
        if _has_row_formulas(design, group) and not exact:
            deleted = _step_rows(whole, max(_CHUNK_FLOATS // (problem.p + len(components)) ** 2, 1))
        else:
            run = _delete.for_work(_OPERATIONS * rowwise_floats(design) * len(labels))
            deleted = _each_unit(design, codes, lambda kept: run(whole, kept, exact))
        return _described(fit, jax.device_get(spread), jax.device_get(deleted), labels, group)


def cooks_distances(fit: Fit, group: str | None) -> np.ndarray:
    """Return the one-step Cook's distances, which need no derivative in the variances."""
    _is_reml(fit)
    design = fit._design
    codes, _ = _units(design, group)
    arguments = replace(rowwise_problem(design), unroll=False), fit._y, fit._solution.components
    with jax.enable_x64(True):
        if _has_row_formulas(design, group):
            coef, estimable, _ = jax.device_get(_coef_rows(*arguments))
        else:
            coef, estimable = _each_unit(design, codes, lambda kept: _coef_units(*arguments, kept))
        return _cooks(fit, np.where(estimable, coef, np.nan))


def _is_reml(fit: Fit) -> bool:
    cure = "Look at the leverage and the whitened residuals, and fit again without the rows in doubt."
    fit._design.require_linear("A deletion diagnostic", cure)
    if not isinstance(fit._estimator, MaximumLikelihood):
        raise InputError(
            f"Deletion diagnostics rest on the ML or REML fit, and this one is by '{fit.method}'. Fit again "
            "with method 'reml' or 'ml'."
        )
    return bool(fit._estimator.reml)


def _has_row_formulas(design: Design, group: str | None) -> bool:
    return group is None and design.whitening.error_root is None


def _each_unit(design: Design, codes: np.ndarray, run: Callable[[np.ndarray], Any]) -> Any:
    """Run a batched function on the rows that each deletion keeps. All groupings share one shape."""
    size = int(np.clip(_CHUNK_FLOATS // rowwise_floats(design), 1, _MOST_IN_CHUNK))
    count = int(codes.max()) + 1
    return map_chunks(
        lambda start: run(codes != np.arange(start, start + size)[:, None] % count), count, size
    )


def _units(design: Design, group: str | None) -> tuple[np.ndarray, list[Any]]:
    if group is None:
        return np.arange(design.n), design.frame.rows.tolist()
    for term in design.frame.terms:
        if term.group == group:
            return np.asarray(term.codes), list(term.levels)
    raise InputError(
        f"{quoted(group)} is no grouping of the model. Choose one of {listing(list(design.groups))}, or "
        "leave it out to delete single rows."
    )


@partial(quick_jit, static_argnums=(3, 4))
def _precision(
    problem: Problem, components: Array, to_user: Array, reml: bool, exact: bool
) -> tuple[Spread, Array, Spread | None]:
    def log_spread(at: Array) -> tuple[Spread, tuple[Spread, Array]]:
        spread, information = influence.spread_at(problem.blank(), at, to_user, reml)
        return jax.tree.map(jnp.log, spread), (spread, information)

    if exact:
        return *log_spread(components)[1], None
    elasticity, values = jax.jacfwd(log_spread, has_aux=True)(components)
    return *values, elasticity


@partial(quick_jit, static_argnums=2)
def _delete(whole: FullFit, kept: Array, exact: bool) -> Deletion:
    return jax.vmap(influence.refit_without if exact else influence.step_without, (None, 0))(whole, kept)


_step_rows = quick_jit(influence.step_without_each_row, static_argnums=1)
_coef_rows = quick_jit(influence.coef_without_each_row)
_coef_units = quick_jit(jax.vmap(influence.coef_without, (None, None, None, 0)))


def _described(fit: Fit, whole: Spread, deleted: Deletion, labels: list[Any], group: str | None) -> Influence:
    design, count = fit._design, len(fit.variances)
    converged = np.asarray(deleted.converged & deleted.identified)
    complete = deleted.estimable.all(axis=1)
    coef = np.where(converged[:, None] & deleted.estimable, deleted.coef, np.nan)
    variances, covariances = design.split(np.where(converged[:, None], deleted.components, np.nan))
    change, spread = fit._solution.coef - coef, deleted.spread
    with np.errstate(all="ignore"):  # Failed deletions hold anything, and are masked.
        dfbetas = change / np.sqrt(spread.coef)
        dfthetas = (fit.params.variances - variances) / spread.components[:, :count]
        covratio = (spread.coef_volume / whole.coef_volume) ** len(fit.coef)
        variance_covratio = (spread.components_volume / whole.components_volume) ** (2 * len(design.to_user))
    unit = "row" if group is None else group
    failures = {
        "the variances cannot be told apart, so its diagnostics are NaN": ~deleted.identified,
        "the fit did not converge, so its diagnostics are NaN": deleted.identified & ~deleted.converged,
        "a coefficient cannot be estimated, so the diagnostics that need it are NaN": converged & ~complete,
    }
    return Influence(
        labels=labels,
        coef=_by_name(design.coef_names, coef),
        variances=_by_name(design.variance_names, variances),
        covariances=_by_name(design.covariance_names, covariances),
        cooks=np.where(converged, _cooks(fit, coef), np.nan),
        dfbetas=_by_name(design.coef_names, dfbetas),
        dfthetas=_by_name(design.variance_names, dfthetas),
        covratio=np.where(converged & complete, covratio, np.nan),
        variance_covratio=np.where(converged, variance_covratio, np.nan),
        converged=converged,
        warnings=[
            f"Without {unit} {listing([labels[i] for i in np.flatnonzero(failed)])}, {reason}."
            for reason, failed in failures.items()
            if failed.any()
        ],
        _unit=unit,
    )


def _cooks(fit: Fit, coef: np.ndarray) -> np.ndarray:
    """Measure changes on the orthonormal X, where the coefficients' information is well conditioned."""
    change = np.linalg.inv(fit._problem.basis) @ (fit._solution.coef - coef).T
    information = np.asarray(_coef_information(fit._problem, fit._solution.components))
    return np.sum(change * (information @ change), axis=0) / max(len(change), 1)


@quick_jit
def _coef_information(problem: Problem, components: Array) -> Array:
    ratios, residual = split(components)
    return problem.blank().evaluate(ratios)[1].xx / residual


def _by_name(names: Sequence[str], columns: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(names, columns.T, strict=True))
