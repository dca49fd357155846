"""Residuals and influence of a fit."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.design.replacements import rowwise_problem
from nestedjax.errors import NestedjaxWarning
from nestedjax.fitting import dependence
from nestedjax.fitting.decomposition import error_variances
from nestedjax.fitting.evaluation import remembered
from nestedjax.fitting.influence import Influence, cooks_distances, deletion_diagnostics
from nestedjax.inference import normalised
from nestedjax.inference.influence import leverage
from nestedjax.likelihood.criteria import split
from nestedjax.likelihood.problem import Problem
from nestedjax.likelihood.residuals import inverse_root, solve
from nestedjax.methods.watching import watched
from nestedjax.report.table import Table, Tabular
from nestedjax.runtime.compiling import quick_jit
from nestedjax.support.checks import flag, whole

if TYPE_CHECKING:
    import pandas as pd

    from nestedjax.fitting.result import Fit

_COLUMNS = ("fitted", "marginal", "conditional", "whitened", "leverage", "normalised")
_SHOWN = 5


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Tabular):
    """The residuals of a fit, with one entry for each row that it used.

    Attributes:
        rows: The positions of those rows in the data, from 0.
        fitted: Xβ̂ + Zû, plus any offset.
        marginal: y − Xβ̂, less any offset.
        conditional: y − `fitted`.
        whitened: V^(−1/2) times `marginal`: nearly independent and standard normal if the model holds.
            The root is the symmetric one of the weighted rows, which for balanced nested errors is the
            transformation of Fuller and Battese (1973). Structured errors are whitened first.
        normalised: `conditional`, freed of the errors' own variances and correlations, as in nlme.
        leverage: The derivative of a row's fitted value in its response, at the estimated variances.

    Examples:
        >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
        >>> diagnostics = fit.diagnostics()
        >>> len(diagnostics.to_frame())
        68
        >>> html = diagnostics.table().to_html()
    """

    rows: np.ndarray
    fitted: np.ndarray
    marginal: np.ndarray
    conditional: np.ndarray
    whitened: np.ndarray
    normalised: np.ndarray
    leverage: np.ndarray
    _fit: Fit

    def influence(self, group: str | None = None, *, exact: bool = False) -> Influence:
        """Return what changes when each row, or each level of a grouping, is deleted.

        Args:
            group: A grouping of the formula, such as `a` or `a:b`. None deletes single rows.
            exact: Refit without each, in one batch. Otherwise take one step from the estimate.

        Raises:
            InputError: If there is no such grouping, or the fit is not by ML or REML.

        Examples:
            >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> len(fit.diagnostics().influence("dialyzer").cooks)
            17
        """
        key = repr(("influence", group, flag("exact", exact)))
        found = remembered(self._fit, key, lambda: deletion_diagnostics(self._fit, group, exact))
        for note in found.warnings:
            warnings.warn(note, NestedjaxWarning, stacklevel=2)
        return found

    def cooks(self, group: str | None = None) -> np.ndarray:
        """Return the one-step Cook's distances of `influence` alone, which is several times quicker.

        One is NaN where the deletion leaves a coefficient that cannot be estimated.

        Args:
            group: As for `influence`.

        Examples:
            >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> len(fit.diagnostics().cooks())
            68
        """
        return cooks_distances(self._fit, group)

    def autocorrelation(self, lags: int = 10) -> pd.DataFrame:
        """Return the autocorrelation of the residuals within groups.

        Times and groups are those of the fit's `residual=`. Without one, rows count in their order within
        the innermost grouping. Uneven times, as in `exp(t | g)`, count in their order too.

        Args:
            lags: How many steps to go.

        Returns:
            A frame with the columns along, lag, pairs, standardised (conditional residuals over their
            errors' standard deviation) and whitened. If the model holds, the last is near zero.

        Examples:
            >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> fit.diagnostics().autocorrelation()["pairs"].tolist()
            [51, 34, 17]
        """
        import pandas as pd

        return pd.DataFrame(
            dependence.autocorrelation(self._fit._design, self._scaled(), whole("lags", lags, 1))
        )

    def variogram(self, bins: int = 15) -> pd.DataFrame:
        """Return half the mean squared difference of residuals within groups, by their distance.

        Places are as the times of `autocorrelation`. Of more than two million pairs, a sample is taken.

        Args:
            bins: The most classes of distance. If distances must be pooled, the farthest quarter is left out.

        Returns:
            A frame with the columns along, distance, pairs, standardised and whitened. If the model holds,
            the last is near one.

        Examples:
            >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> fit.diagnostics().variogram()["distance"].tolist()
            [1.0, 2.0, 3.0]
        """
        import pandas as pd

        return pd.DataFrame(dependence.variogram(self._fit._design, self._scaled(), whole("bins", bins, 2)))

    def _scaled(self) -> dict[str, np.ndarray]:
        deviations = np.sqrt(error_variances(self._fit._design, np.asarray(self._fit._solution.working)))
        return {"standardised": self.conditional / deviations, "whitened": self.whitened}

    def to_frame(self) -> pd.DataFrame:
        """Return the residuals and the leverage, indexed by `rows`."""
        import pandas as pd

        return pd.DataFrame({name: getattr(self, name) for name in _COLUMNS}, pd.Index(self.rows, name="row"))

    def table(self) -> Table:
        """Return the rows with the largest whitened residuals, as they print."""
        largest = np.argsort(-np.abs(self.whitened))[:_SHOWN]
        rows = [[int(self.rows[i]), *(getattr(self, name)[i] for name in _COLUMNS[:-1])] for i in largest]
        return Table(
            ["row", *_COLUMNS[:-1]], rows, f"The largest whitened residuals of {len(self.rows):,} rows"
        )


def diagnose(fit: Fit) -> Diagnostics:
    """Return the residuals and the leverage of each row."""
    design, frame = fit._design, fit._design.frame
    mean = frame.x[:, design.compressed.kept] @ fit._solution.coef
    marginal = fit._y - mean - (0 if frame.offset is None else frame.offset)
    problem, components = fit._problem, fit._solution.working
    program = partial(_of_structured if design.is_structured else _residuals, problem, design.pad(marginal))
    with jax.enable_x64(True):
        found = watched(problem, "Whitening the residuals", partial(program, components))
        if design.compressed.is_sparse:
            from nestedjax.fitting.prediction.sparse import sparse_leverage

            hat = sparse_leverage(design, components)
        elif design.is_structured:
            hat = np.asarray(_structured_leverage(problem, components))
        else:
            hat = np.asarray(_leverage(rowwise_problem(design), components))
    conditional, scaled, whitened = (own[: design.n] for own in found)
    return Diagnostics(frame.rows, fit._y - conditional, marginal, conditional, whitened, scaled, hat, fit)


@quick_jit
def _residuals(problem: Problem, marginal: Array, components: Array) -> tuple[Array, Array, Array]:
    compression, (ratios, residual) = problem.compression, split(components)
    rows = compression.whiten(marginal)
    cells, within, _ = compression.compress(rows)

    def with_cells(new: Array) -> Array:
        return rows + compression.expand(new - cells, jnp.zeros_like(within))

    left, rooted = with_cells(solve(problem, cells, ratios)), with_cells(inverse_root(problem, cells, ratios))
    return compression.colour(left), left / jnp.sqrt(residual), rooted / jnp.sqrt(residual)


@quick_jit
def _of_structured(problem: Problem, marginal: Array, components: Array) -> tuple[Array, ...]:
    structure, compression, (ratios, residual) = (
        cast(Any, problem.structure),
        problem.compression,
        split(components),
    )
    left, *scaled = normalised.decorrelate(structure, compression.whiten(marginal), ratios)
    return compression.colour(left), *(own / jnp.sqrt(residual) for own in scaled)


@quick_jit
def _structured_leverage(problem: Problem, components: Array) -> Array:
    return normalised.leverage(cast(Any, problem.structure), split(components)[0], problem.x.shape[1])


@quick_jit
def _leverage(problem: Problem, components: Array) -> Array:
    return leverage(replace(problem, unroll=False), split(components)[0])
