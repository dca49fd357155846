"""One fitted data set: what every method of a fit starts from."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array

from nestedjax.design.design import Design
from nestedjax.design.parameters import Params
from nestedjax.errors import InputError
from nestedjax.estimators.base import Estimator
from nestedjax.likelihood.criteria import is_fitted_exactly, predicted_effects, split
from nestedjax.likelihood.problem import Problem, Response, Solution
from nestedjax.methods.catalogue import bind, notes
from nestedjax.runtime.compiling import quick_jit

# Past this ratio of explained to residual variation, the residual variance is zero but for rounding.
_NO_RESIDUAL = 1e7


@quick_jit
def _solve(
    problem: Problem, estimator: Estimator, y: Array
) -> tuple[Response, Solution, Array, list[Array], Array]:
    response = problem.reduce(y)
    solution, sample = estimator(problem, response), problem.sample(response)
    return (
        response,
        solution,
        estimator.covariance(sample, solution),
        predicted_effects(problem, response, split(solution.working)[0]),
        is_fitted_exactly(sample, response, solution),
    )


class FitResult:
    """The estimates from one data set. `Fit` describes the attributes."""

    def __init__(self, design: Design, y: np.ndarray, method: str, options: Mapping[str, Any]) -> None:
        self._design, self._y, self._options = design, y, dict(options)
        self._problem = design.problem(single=True)
        with jax.enable_x64(True):
            self._estimator = bind(design, method, single=True, **options)
            # On a nested design of any size, optimised code saves less time than it takes to compile.
            solve = _solve.for_work(0) if design.compressed.is_nested else _solve
            solved = jax.device_get(solve(self._problem, self._estimator, design.pad(y)))
        self._response, self._solution, self.coef_covariance, self._effects, exact = solved
        require_variation(design, y, bool(exact))
        self.formula, self.method = design.frame.formula, method
        self.n_obs, self.n_dropped = design.n, design.frame.n_dropped
        self.groups, self.aliased = design.groups, list(design.aliased)
        variances, covariances = design.split(self._solution.components)
        self.coef = _named(design.coef_names, self._solution.coef)
        self.se = _named(design.coef_names, np.sqrt(np.diag(self.coef_covariance)))
        self.variances = _named(design.variance_names, variances)
        self.covariances = _named(design.covariance_names, covariances)
        self.loglik, self.converged = float(self._solution.loglik), bool(self._solution.converged)

    @property
    def params(self) -> Params:
        """The estimates as parameters, to simulate from."""
        return Params(
            *(np.array(list(part.values())) for part in (self.coef, self.variances, self.covariances))
        )

    @property
    def boundary(self) -> list[str]:
        """The names of the variances that are estimated at exactly zero."""
        return [name for name, value in self.variances.items() if value == 0]

    @property
    def singular(self) -> list[str]:
        """The groupings whose covariance matrix is estimated on its boundary, with less than full rank."""
        spectra = [
            (term.source.group, np.linalg.eigvalsh(self._solution.working[np.array(term.slots)]))
            for term in self._design.terms
            if term.width > 1
        ]
        return [group for group, values in spectra if values[0] <= 1e-13 * values[-1]]

    @property
    def correlations(self) -> dict[str, float | None]:
        """The correlations, named as `covariances` are. One of a zero variance is None."""
        variances, names = list(self.variances.values()), iter(self.covariances)
        correlations: dict[str, float | None] = {}
        for term in self._design.terms:
            for i, j in zip(*np.tril_indices(term.width, -1), strict=True):
                name, first, second = next(names), variances[term.slots[i][i]], variances[term.slots[j][j]]
                defined = min(first, second) > 0
                correlations[name] = self.covariances[name] / (first * second) ** 0.5 if defined else None
        return correlations

    @cached_property
    def ranef(self) -> dict[str, dict[str, float]]:
        """The BLUP of each level, under the name of its variance."""
        blups = {}
        for term, effects in zip(self._design.terms, self._level_effects, strict=True):
            levels = list(term.known.levels if term.known else term.source.levels)
            blups.update(
                {name: _named(levels, row) for name, row in zip(term.source.names, effects, strict=True)}
            )
        return blups

    @cached_property
    def _level_effects(self) -> list[np.ndarray]:
        """For each term, the BLUPs of the user's columns, (d, levels)."""
        effects = []
        for term, padded in zip(self._design.compressed.terms, self._effects, strict=True):
            own = term.term.transform @ padded[:, : term.levels]
            effects.append(own @ term.term.known.root.T if term.term.known else own)
        return effects

    @property
    def warnings(self) -> list[str]:
        """What the user should know before trusting the numbers, as sentences."""
        messages = [*self._design.notes, *notes(self._design, self._estimator, self._solution)]
        if not self.converged:
            messages.append(
                f"The {self.method} fit did not converge, so its estimates may be wrong. Simplify the random "
                "terms, or try the default method and optimiser."
            )
        messages += [
            f"The variance of '{name}' is estimated below zero, at {value:.4g}. The coefficients use a "
            "truncated value; method 'reml' keeps variances at zero or above."
            for name, value in self.variances.items()
            if value < 0 and not np.array_equal(self._solution.components, self._solution.working)
        ]
        ratios = self._solution.working[: len(self.variances) - 1] / self._solution.working[-1]
        if self._design.compressed.error_df == 0 and np.max(ratios / self._problem.cone.floor) > _NO_RESIDUAL:
            messages.append(
                "The residual variance is estimated at nearly zero: the random terms account for all the "
                "variation. Repeated records on a level would separate the two."
            )
        return messages


def _named(names: Any, values: Any) -> dict[str, float]:
    return dict(zip(names, values.tolist(), strict=True))


def require_variation(design: Design, y: np.ndarray, fitted_exactly: bool) -> None:
    name = design.frame.response
    if design.frame.offset is None and np.ptp(y) == 0:
        raise InputError(
            f"The response '{name}' is {y[0]:g} in every row, so it has no variance. Check that column."
        )
    if fitted_exactly:
        raise InputError(
            f"The model fits the response '{name}' exactly, so no residual variance is left to estimate. "
            "Check whether it is computed from the predictors, or repeats one value within each group."
        )
