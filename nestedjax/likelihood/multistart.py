"""The global search where the covariance has correlations, ranges or powers.

A coarse lattice crosses the size of the random terms with each correlation. A climb starts from every peak
of it that might beat the best maximum so far, and from the peaks on lines through the first maximum.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.likelihood.cone import Cone
from nestedjax.likelihood.criteria import profiled_deviance
from nestedjax.likelihood.derivatives import Expansion, traced_once
from nestedjax.likelihood.newton import LocalMaximum, Optimizer, Surface, climb
from nestedjax.likelihood.problem import Sample
from nestedjax.likelihood.search import ENOUGH, peaks
from nestedjax.likelihood.sparse import with_host_steps
from nestedjax.structures.base import pool, pytree, static

_REGULAR_STEPS = 7
# A start is worth a climb if it lies within this deviance of the best start, or within what that one gained.
_NEAR = 4.0
# A coordinate that comes this near its limit is tried there.
_NEAR_LIMIT = 2.5
# The most deviance that a converged climb may leave to be gained, when rounding hides any less.
_COARSEST = 1e-4


@pytree
class Lattice:
    """Where to look for maxima. Ratios of variances stand as they would with errors of equal variance.

    Attributes:
        points: (points, ratios).
        lines: (lines, points on each) values of one ratio, ascending.
        moved: (lines, ratios) marks that ratio.
        kept: (lines, ratios) false for it, and for covariances that are set to zero with it.
        limits: (2, ratios) those of the correlations' coordinates; otherwise infinite.
        shares: (variances, classes) how each variance's column is spread over the errors' classes.
        powers: (variances,) 1, or ½ for a standard deviation.
        regression: (f, classes) takes the classes' log-variances to their parameters.
        shape: That of the lattice.
        joined: For each of its axes, whether a peak must also be one along it.
        climbs: The most.
        costly: Evaluate one point at a time.
        steps: As in `search.Grid`.
    """

    points: Any
    lines: Any
    moved: Any
    kept: Any
    limits: Any
    shares: Any
    powers: Any
    regression: Any
    shape: tuple[int, ...] = static()
    joined: tuple[bool, ...] = static()
    climbs: int = static()
    costly: bool = static()
    steps: Any = ENOUGH


def curved_surface(deviance: Callable[[Array], Array], cone: Cone, n: Array) -> Surface:
    """Return a deviance that may have many parameters, and be flat in some, ready to climb."""
    eps, deviance = jnp.finfo(n.dtype).eps, traced_once(deviance, jnp.zeros(cone.size, n.dtype))

    def expansion(ratios: Array) -> Expansion:
        def gradient(at: Array) -> tuple[Array, tuple[Array, Array]]:
            value, slope = jax.value_and_grad(deviance)(at)
            return slope, (value, slope)

        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(ratios)
        return Expansion(value, slope, (hessian + hessian.T) / 2)

    def negligible(steps: Array) -> Array:
        # A long climb is on its way to a bound at infinity, where the deviance loses digits at every step.
        least = eps**0.42 + 10 * eps * n
        return least + jnp.minimum(least * (2.0 ** jnp.maximum(steps - _REGULAR_STEPS, 0) - 1), _COARSEST / 4)

    return Surface(
        lambda at: deviance(jnp.asarray(at)), cone, eps**0.7 * n, False, None, expansion, negligible
    )


def maximise_structured(sample: Sample, reml: Any, optimizer: Optimizer | None = None) -> LocalMaximum:
    """Return the highest of the local maxima that are reached from the lattice."""
    problem = sample.problem
    lattice, cone = fitted_lattice(sample)
    surface = curved_surface(lambda at: profiled_deviance(sample, at, reml), cone, problem.n)
    surface = with_host_steps(surface, sample, reml)

    def tabulate(points: Any) -> Array:
        values = (
            jax.lax.map(surface.deviance, points) if lattice.costly else jax.vmap(surface.deviance)(points)
        )
        return jnp.where(jnp.isnan(values), jnp.inf, values)

    table = tabulate(lattice.points).reshape(lattice.shape)
    values, lowest = peaks(table, lattice.joined), jnp.min(table)
    if cone.floor.size and table.ndim > 1:  # Correlated errors can stand in for the random terms.
        values = values.at[0].set(peaks(table[0], lattice.joined[1:]))
    values, points = values.ravel(), lattice.points
    later = lattice.lines.size + 2 * len(lattice.lines)
    values = jnp.concatenate([values, jnp.full(later, jnp.inf)])
    points = jnp.concatenate([points, jnp.zeros((later, cone.size))])

    def along_lines(maximum: LocalMaximum, values: Array, points: Array) -> tuple[Array, Array]:
        lines, own = lattice.lines, jnp.sum(lattice.moved * maximum.ratios[None], axis=1, keepdims=True)
        rest = jnp.where(lattice.kept, maximum.ratios[None], 0)
        # Where most lags are even, a maximum has a twin of the other sign, with a dip at zero between them.
        twin = jnp.where(lines[:, :1] < 0, -own, own)
        tried = jnp.hstack([lines, twin, jnp.zeros_like(twin)])
        trials = (rest[:, None] + tried[:, :, None] * lattice.moved[:, None]).reshape(-1, cone.size)
        table, of_twin, at_zero = jnp.split(
            tabulate(trials).reshape(tried.shape), lines.shape[1] + np.arange(2), axis=1
        )
        of_twin = jnp.where((twin != own) & (of_twin < at_zero), of_twin, jnp.inf)
        ends = jnp.pad(lines, ((0, 0), (1, 1)), constant_values=((0, 0), (-jnp.inf, jnp.inf)))
        away = (own < ends[:, :-2]) | (own > ends[:, 2:])
        worth = (away & (table < maximum.deviance + _NEAR)) | (table < maximum.deviance - _COARSEST)
        found = jnp.where(worth, peaks(table, (False, True)), jnp.inf)
        found = jnp.hstack([found, of_twin, jnp.full_like(twin, jnp.inf)]).ravel()
        return values.at[-found.size :].set(found), points.at[-found.size :].set(trials)

    def visit(state: tuple[LocalMaximum, Array, Array, Array]) -> tuple[LocalMaximum, Array, Array, Array]:
        best, values, points, climbs = state
        index = jnp.argmin(values)
        maximum, values = (
            climb(surface, points[index], optimizer, lattice.steps),
            values.at[index].set(jnp.inf),
        )
        if lattice.lines.size:
            values, points = jax.lax.cond(
                climbs == 0, along_lines, lambda _, *own: own, maximum, values, points
            )
        # Between two climbs to one local maximum, prefer the one that finished.
        margin = _COARSEST * (maximum.converged.astype(values.dtype) - best.converged)
        higher = maximum.deviance < best.deviance + margin
        best = jax.tree.map(lambda new, old: jnp.where(higher, new, old), maximum, best)
        reach = jnp.where(best.converged, lowest + _NEAR + lowest - best.deviance, jnp.inf)
        return best, jnp.where(values < reach, values, jnp.inf), points, climbs + 1

    nowhere = LocalMaximum(
        jnp.full(cone.size, jnp.nan), jnp.full((), jnp.inf, table.dtype), jnp.zeros((), bool)
    )
    climbs = jnp.where(lattice.steps < ENOUGH, 1, lattice.climbs)
    best, left, *_ = jax.lax.while_loop(
        lambda state: (jnp.min(state[1]) < jnp.inf) & (state[3] < climbs),
        visit,
        (nowhere, values, points, jnp.zeros((), jnp.int32)),
    )
    cut_short = (lattice.steps < ENOUGH) & (jnp.min(left) < jnp.inf)
    return _on_limits(surface, best._replace(converged=best.converged & ~cut_short), lattice.limits)


def fitted_lattice(sample: Sample) -> tuple[Lattice, Cone]:
    """Return the lattice and the cone, scaled to the variances that the residuals suggest for the errors."""
    problem: Any = sample.problem
    lattice, cone, errors = problem.grid, problem.cone, problem.structure.errors
    count, classes = len(lattice.regression), errors.classes[: sample.cells.size]
    if not count:
        return lattice, cone
    squares, sizes = pool(
        jnp.stack([sample.cells**2, jnp.ones_like(sample.cells)]), classes, len(errors.features)
    )
    least = jnp.finfo(squares.dtype).eps * jnp.mean(sample.cells**2)
    own = lattice.regression @ jnp.log(squares / jnp.maximum(sizes, 1) + least)
    scale = (lattice.shares @ jnp.exp(-errors.features @ own)) ** -lattice.powers
    floor = cone.floor * scale
    for slots in cone.blocks:  # The columns of a block get rotated into each other.
        floor = floor.at[np.diag(slots)].set(jnp.min(floor[np.diag(slots)]))
    scale = jnp.pad(scale, (0, cone.size - scale.size), constant_values=1)
    points = (lattice.points * scale[None]).at[:, errors.first : errors.first + count].set(own[None])
    lines = lattice.lines * (lattice.moved @ scale)[:, None]
    return dataclasses.replace(lattice, points=points, lines=lines), dataclasses.replace(cone, floor=floor)


def _on_limits(surface: Surface, maximum: LocalMaximum, limits: Array) -> LocalMaximum:
    """Put a correlation on its bound if that is no worse. A climb only ever approaches it."""
    low, high, ratios = limits[0], limits[1], maximum.ratios
    near = jnp.minimum(_NEAR_LIMIT, (high - low) / 4)
    moved = jnp.where(ratios < low + near, low - 1, jnp.where(ratios > high - near, high + 1, ratios))
    moved = jnp.where(jnp.isfinite(moved), moved, ratios)
    assert surface.negligible is not None
    kept = surface.deviance(moved) <= maximum.deviance + surface.negligible(jnp.asarray(_REGULAR_STEPS + 3))  # type: ignore[arg-type]
    return maximum._replace(ratios=jnp.where(kept, moved, ratios))
