"""ML and REML estimates: the global maximum over the cone, differentiable in the data."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.likelihood.cone import Chart
from nestedjax.likelihood.criteria import misfit, profiled_deviance, regress, solution_at
from nestedjax.likelihood.derivatives import Expansion, expand
from nestedjax.likelihood.implicit import solved
from nestedjax.likelihood.multistart import Lattice, maximise_structured
from nestedjax.likelihood.newton import Optimizer, Surface
from nestedjax.likelihood.problem import Sample, Solution
from nestedjax.likelihood.search import Grid, maximise
from nestedjax.likelihood.sparse import starting_grid, with_host_steps
from nestedjax.structures.base import pool
from nestedjax.structures.elementary import times

_INDICATORS = 2**12


def likelihood_surface(sample: Sample, reml: bool) -> Surface:
    """Return the profiled deviance of a sample, ready to climb."""
    problem = sample.problem

    def deviance(ratios: Sequence[Array]) -> Array:
        return profiled_deviance(sample, ratios, reml)

    def by_average_information(ratios: Array) -> Expansion:
        # Gilmour, Thompson and Cullis (1995): second derivatives of r² stand in for those of log det.
        # Holding the coefficients fixed changes them little, and leaves one column to differentiate.
        fit = regress(sample, ratios)
        rss, residuals = fit.rss, problem.structure.reduce(sample.cells - fit.step @ problem.x)
        _, slope, bend = expand(lambda at: problem.structure.evaluate(residuals, at)[1].yy, ratios)
        curvature = problem.df(reml) * (bend / (2 * rss) - jnp.outer(slope / rss, slope / rss))
        return Expansion(*jax.value_and_grad(lambda at: deviance(list(at)))(ratios), curvature)

    noise = jnp.finfo(sample.size.dtype).eps ** 0.7 * problem.n
    approximate = by_average_information if problem.grid.costly else None
    # In a batch of small fits, it pays to write out the many evaluations of a search, and Newton's passes.
    unroll = problem.unroll or (isinstance(problem.grid, Grid) and problem.grid.light)
    rank = partial(misfit, sample, reml=reml, unroll=unroll)
    surface = Surface(deviance, problem.cone, noise, unroll, rank, approximate, df=problem.df(reml))
    return with_host_steps(surface, sample, reml)


def _with_start(sample: Sample) -> Grid:
    """Start from MINQUE(0), with the residual variance of the cells. On balanced data it is the maximum."""
    problem, grid = sample.problem, sample.problem.grid
    if grid.moments is None:
        return starting_grid(sample)
    residuals = sample.cells - (problem.x @ sample.cells + sample.within.xy) @ problem.x
    forms = [jnp.zeros_like(sample.size)] * problem.cone.size
    for effect in problem.effects:
        assert effect.codes is not None
        sums = pool(effect.z * residuals[None], effect.codes, effect.levels, _INDICATORS)
        for i, j in itertools.combinations_with_replacement(range(len(sums)), 2):
            forms[effect.slots[i][j]] = (1 + (i != j)) * jnp.sum(sums[i] * sums[j])
    ratios = (
        times(grid.moments[:, 1:], jnp.stack(forms)) * (problem.error_df / sample.within.yy)
        + grid.moments[:, 0]
    )
    variances = np.arange(ratios.size) < len(problem.cone.floor)
    chart, z = problem.cone.chart(jnp.where(variances, jnp.maximum(ratios, 0), ratios))
    return replace(grid, start=jnp.stack(chart.ratios(list(z))))  # The chart drops negative eigenvalues.


def maximum_likelihood(sample: Sample, reml: bool, optimizer: Optimizer | None = None) -> Solution:
    """Return the ML or REML estimate. Derivatives come from the implicit function theorem."""
    frozen = jax.lax.stop_gradient(sample)
    structured = isinstance(frozen.problem.grid, Lattice)
    if not frozen.problem.cone.size:
        return solution_at(sample, jnp.zeros(0), reml, jnp.ones((), bool))
    if structured:
        maximum = maximise_structured(frozen, reml, optimizer)
    else:
        maximum = maximise(likelihood_surface(frozen, reml), _with_start(frozen), optimizer)
    chart, z = frozen.problem.cone.chart(maximum.ratios)

    def score(at: Array, data: tuple[Chart, Sample, Any]) -> Array:
        slope = jax.jacfwd(lambda point: profiled_deviance(data[1], data[0].ratios(list(point)), data[2]))(at)
        # A correlation that has no effect, as on its bound, gets a derivative of zero and not of 0/0.
        return slope + 1e-12 * (at - jax.lax.stop_gradient(at)) if structured else slope

    ratios = jnp.stack(chart.ratios(list(solved(score, z, chart.interior(z), (chart, sample, reml)))))
    return solution_at(sample, ratios, reml, maximum.converged)


def local_maximum(sample: Sample, ratios: Array, free: Array, reml: bool, converged: Array) -> Solution:
    """Complete ratios, found by another search, at which the likelihood is stationary in the `free` ones."""

    def score(at: Array, data: tuple[Sample, Any]) -> Array:
        return jax.jacfwd(profiled_deviance, argnums=1)(data[0], at, data[1])

    return solution_at(sample, solved(score, ratios, free, (sample, reml)), reml, converged)
