"""The deviance of the sparse structure, for a search: one call to the host for each step."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.likelihood.derivatives import Expansion, differentiate_twice
from nestedjax.likelihood.newton import Surface
from nestedjax.likelihood.problem import Flag, Sample
from nestedjax.likelihood.search import Grid

_LEAST_START = 0.02  # Of the usual start.


def with_host_steps(surface: Surface, sample: Sample, reml: Flag) -> Surface:
    """Return the same surface, with X eliminated on the host if the structure is the sparse one.

    Its curvature is then the average information (Gilmour, Thompson and Cullis 1995).
    """
    structure: Any = sample.problem.structure
    if not hasattr(structure, "expand"):
        return surface
    df = sample.problem.df(reml)

    def deviance(ratios: Sequence[Array]) -> Array:
        log_dets, rss = structure.profile(sample.cells, ratios, reml)
        return log_dets + df * jnp.log(rss / sample.size)

    def expansion(ratios: Array) -> Expansion:
        own = structure.expand(sample.cells, ratios, reml)
        slope = own.rss_slope / own.rss
        value, gradient = own.log_dets + df * jnp.log(own.rss / sample.size), own.log_dets_slope + df * slope
        curvature = df * (own.rss_bend / (2 * own.rss) - jnp.outer(slope, slope))
        if not hasattr(structure, "linearised"):
            return Expansion(value, gradient, curvature)
        # Of the curvature of the parameters in the ratios, keep what can remain at a maximum on a bound.
        _, slopes, bends = differentiate_twice(structure.parameters, ratios)
        values, vectors = jnp.linalg.eigh(bends @ gradient)
        bend = (vectors * jnp.maximum(values, 0)[None]) @ vectors.T
        return Expansion(value, slopes @ gradient, slopes @ curvature @ slopes.T + bend)

    return surface._replace(deviance=deviance, rank=None, approximate=expansion)


def starting_grid(sample: Sample) -> Grid:
    """Return the problem's grid. The sparse structure starts from a moment estimate, to save steps."""
    structure: Any = sample.problem.structure
    grid, cone = sample.problem.grid, sample.problem.cone
    if not hasattr(structure, "moment_estimate"):
        return grid
    components = structure.moment_estimate(sample.cells)
    ratios, count = components[1:] / components[0], cone.floor.size
    start = grid.start.at[:count].set(jnp.maximum(ratios[:count], _LEAST_START * grid.start[:count]))
    for slots in map(np.array, cone.blocks):
        own = jnp.where(np.eye(len(slots), dtype=bool), start[slots], ratios[slots])
        start = jnp.where(jnp.linalg.eigvalsh(own)[0] > 0, start.at[slots].set(own), start)
    return replace(grid, start=jnp.where((components[0] > 0) & jnp.isfinite(start).all(), start, grid.start))
