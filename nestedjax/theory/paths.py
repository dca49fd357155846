"""The points that an algorithm visited on its way to a fit."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.errors import InputError
from nestedjax.estimators.base import Truncated
from nestedjax.estimators.cubic import Cubic
from nestedjax.estimators.iterations import Iterate, Iteration, working_iterate
from nestedjax.fitting.result import Fit
from nestedjax.likelihood.criteria import marginal_loglik, solution_at
from nestedjax.likelihood.problem import Problem, Response, Solution
from nestedjax.methods.catalogue import METHODS
from nestedjax.report.table import Table, Tabular
from nestedjax.runtime.compiling import on_device, quick_jit


@dataclass(frozen=True, repr=False)
class IterationPath(Tabular):
    """An algorithm's start, and its point after each step. It prints as a table.

    Attributes:
        variances: For each name, an array with one entry for each point.
        covariances: Likewise.
        loglik: The log-likelihood that the method maximises, or else the restricted one, at each point.
    """

    variances: dict[str, np.ndarray]
    covariances: dict[str, np.ndarray]
    loglik: np.ndarray

    def table(self) -> Table:
        """Return the points; of a long path, the first and the last few."""
        columns = ["step", *self.variances, *(f"cov({name})" for name in self.covariances), "loglik"]
        values = np.column_stack([*self.variances.values(), *self.covariances.values(), self.loglik])
        rows: list[list[Any]] = [[step, *row] for step, row in enumerate(values.tolist())]
        shown = rows if len(rows) <= 20 else [*rows[:12], ["..."] + [None] * values.shape[1], *rows[-3:]]
        return Table(columns, shown, formats={"loglik": ".6f"})


def iteration_path(fit: Any) -> IterationPath:
    """Return the path of a fit by `iminque`, or by Anderson's, Henderson's or the EM iteration.

    For `ml_cubic` the points are its distinct candidates, with the best last.

    Args:
        fit: A result of `fit`, by one of those methods.

    Examples:
        >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"), "reml_em")
        >>> path = nj.iteration_path(fit)
        >>> round(float(path.loglik[-1]), 2)
        -343.93
        >>> path.table().columns
        ['step', 'dialyzer', 'residual', 'loglik']
    """
    estimator = fit._estimator if isinstance(fit, Fit) else None
    estimator = estimator.untruncated if isinstance(estimator, Truncated) else estimator
    if not isinstance(estimator, Iteration | Cubic):
        names = [name for name, method in METHODS.items() if "max_iterations" in method.options]
        raise InputError(f"A path needs a fit by one of these methods: {', '.join(names)}, ml_cubic.")
    design = fit._design
    with jax.enable_x64(True):
        arguments = on_device((fit._problem, estimator, fit._response))
        components, loglik = (_candidates if isinstance(estimator, Cubic) else _iterates)(*arguments)
    variances, covariances = design.split(components)
    return IterationPath(
        dict(zip(design.variance_names, variances.T, strict=True)),
        dict(zip(design.covariance_names, covariances.T, strict=True)),
        loglik,
    )


def _iterates(problem: Problem, iteration: Iteration, response: Response) -> tuple[np.ndarray, np.ndarray]:
    state, unfinished, points = _start(problem, iteration, response), True, []
    while unfinished:
        following, loglik, unfinished = _visit(problem, iteration, response, state)
        points.append(jax.device_get((state.components, loglik)))
        state = following
    components, logliks = map(np.array, zip(*points, strict=True))
    return components, logliks


@quick_jit
def _start(problem: Problem, iteration: Iteration, response: Response) -> Iterate:
    return iteration.start(problem.sample(response))


@quick_jit
def _visit(
    problem: Problem, iteration: Iteration, response: Response, state: Iterate
) -> tuple[Iterate, Array, Array]:
    sample = problem.sample(response)
    loglik = marginal_loglik(sample, working_iterate(sample, state.components), iteration.reml)
    return iteration.advance(sample, state), loglik, iteration.unfinished(state)


def _candidates(problem: Problem, cubic: Cubic, response: Response) -> tuple[np.ndarray, np.ndarray]:
    found = jax.device_get(_solutions(problem, cubic, response))
    components, loglik = found.components[found.converged], found.loglik[found.converged]
    order = np.argsort(loglik)
    distinct = order[np.diff(loglik[order], append=np.inf) > 1e-10]
    return components[distinct], loglik[distinct]


@quick_jit
def _solutions(problem: Problem, cubic: Cubic, response: Response) -> Solution:
    ratios, deviances = map(jnp.stack, zip(*cubic.candidates(problem, response), strict=True))
    sample = problem.sample(response)
    return jax.vmap(lambda ratio, real: solution_at(sample, ratio[None], False, real))(
        ratios, jnp.isfinite(deviances)
    )
