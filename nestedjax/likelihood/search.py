"""The global search: a climb from every peak of a grid.

These likelihoods can have several maxima, on the boundary too. The grid is even in the coordinates of
`cone`, and reaches past every eigenvalue of the design, beyond which a likelihood has one peak at most.
Where a whole grid would cost too much, lines through the first summit stand in for it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from nestedjax.likelihood.cone import Cone
from nestedjax.likelihood.newton import Summit, Surface, climb
from nestedjax.structures.base import pytree, static


@pytree
class Grid:
    """Where to look for maxima.

    Attributes:
        spacing: (variances,) between points, in the coordinate of each variance.
        start: (ratios,) the first point to climb from, where the grid is not whole.
        counts: The number of points for each variance, zero among them.
        order: The variances, each before those that enclose it.
        whole: Evaluate every combination of points.
        costly: Steer by the average information, since exact Hessians are dear.
    """

    spacing: Array
    start: Array
    counts: tuple[int, ...] = static()
    order: tuple[int, ...] = static()
    whole: bool = static()
    costly: bool = static()


class _Candidates(NamedTuple):
    """Points to climb from. One that is no peak, or has been climbed, has the value +∞."""

    values: Array
    points: Array | None


def maximise(surface: Surface, grid: Grid, optimizer: optax.GradientTransformation | None = None) -> Summit:
    """Return the highest of the summits that are reached from the peaks of the grid."""
    if grid.whole:
        table = _tabulate(surface, grid, {})
        candidates = _Candidates(jnp.where(_peaks(table, range(table.ndim)), table, jnp.inf).ravel(), None)
    else:
        count = sum(grid.counts)
        values = jnp.full(count, jnp.inf, grid.start.dtype).at[0].set(0)
        candidates = _Candidates(values, jnp.tile(grid.start, (count, 1)))

    def visit(state: tuple[Summit, _Candidates]) -> tuple[Summit, _Candidates]:
        best, (values, points) = state
        index = jnp.argmin(values)
        start = _refined(surface.cone, grid, table, index) if points is None else points[index]
        summit = climb(surface, start, optimizer)
        rest = _Candidates(jnp.where(jnp.arange(values.size) == index, jnp.inf, values), points)
        if not grid.whole:
            first = jnp.isinf(best.deviance) & jnp.isfinite(summit.deviance)
            rest = jax.lax.cond(first, lambda: _lines(surface, grid, summit.ratios), lambda: rest)
        # Between two climbs to one summit, prefer the one that finished.
        margin = surface.noise * (summit.converged.astype(start.dtype) - best.converged)
        higher = summit.deviance < best.deviance + margin
        return jax.tree.map(lambda new, old: jnp.where(higher, new, old), summit, best), rest

    nowhere = Summit(
        jnp.full_like(grid.start, jnp.nan), jnp.full((), jnp.inf, grid.start.dtype), jnp.zeros((), bool)
    )
    return jax.lax.while_loop(lambda state: jnp.min(state[1].values) < jnp.inf, visit, (nowhere, candidates))[
        0
    ]


def _next_ratio(cone: Cone, variance: int, chosen: dict[int, Array], z: Array) -> dict[int, Array]:
    scale = cone.floor[variance] + sum(
        cone.coupling[variance, inner] * ratio for inner, ratio in chosen.items()
    )
    return {**chosen, variance: scale * jnp.expm1(z)}


def _tabulate(surface: Surface, grid: Grid, chosen: dict[int, Array]) -> Array:
    """Return the deviance on the whole grid. Work on an inner term is shared by the outer ones."""
    if len(chosen) == len(grid.order):
        return surface.deviance([chosen[variance] for variance in range(len(chosen))])
    variance = grid.order[len(chosen)]
    axis = grid.spacing[variance] * jnp.arange(grid.counts[variance], dtype=grid.spacing.dtype)
    return jax.vmap(lambda z: _tabulate(surface, grid, _next_ratio(surface.cone, variance, chosen, z)))(axis)


def _peaks(deviance: Array, axes: range) -> Array:
    """Tell which points have no lower deviance beside them, diagonals included."""
    lowest = deviance
    for axis in axes:
        widths = [(1, 1) if other == axis else (0, 0) for other in range(deviance.ndim)]
        padded, size = jnp.pad(lowest, widths, constant_values=jnp.inf), deviance.shape[axis]
        before, after = (jax.lax.slice_in_dim(padded, start, start + size, axis=axis) for start in (0, 2))
        lowest = jnp.fmin(lowest, jnp.fmin(before, after))
    return deviance <= lowest


def _refined(cone: Cone, grid: Grid, table: Array, index: Array) -> Array:
    """Return the ratios near a peak of the grid where parabolas through its neighbours have theirs."""
    flat, chosen = table.ravel(), dict[int, Array]()
    for axis, variance in enumerate(grid.order):
        stride, count = int(np.prod(table.shape[axis + 1 :])), table.shape[axis]
        position = index // stride % count
        inside = (position > 0) & (position < count - 1)
        before, here, after = (flat[index + step * stride * inside] for step in (-1, 0, 1))
        bend = before + after - 2 * here
        shift = jnp.where(bend > 0, (before - after) / (2 * bend), 0)
        chosen = _next_ratio(cone, variance, chosen, grid.spacing[variance] * (position + shift))
    return jnp.stack([chosen[variance] for variance in range(len(chosen))])


def _lines(surface: Surface, grid: Grid, ratios: Array) -> _Candidates:
    """Vary one variance at a time, and return the peaks that lie away from these ratios."""
    cone, count = surface.cone, len(grid.counts)
    keep = np.ones((count, cone.size), bool)
    keep[np.arange(count), np.arange(count)] = False
    for slots in cone.blocks:
        for i, row in enumerate(slots):
            keep[row[i], list(row)] = False  # Its covariances go too, which keeps the block admissible.
    scale = cone.scale(ratios)
    z = grid.spacing[:, None] * jnp.arange(grid.counts[0], dtype=ratios.dtype)[None]
    moved = (scale[:, None] * jnp.expm1(z))[:, :, None] * np.eye(count, cone.size, dtype=ratios.dtype)[
        :, None
    ]
    points = (jnp.where(keep, ratios[None], 0)[:, None] + moved).reshape(-1, cone.size)
    values = jax.lax.map(lambda point: surface.deviance(list(point)), points).reshape(z.shape)
    own = jnp.minimum(jnp.log1p(ratios[:count] / scale), z[:, -1])
    away = jnp.abs(z - own[:, None]) >= grid.spacing[:, None]
    return _Candidates(jnp.where(_peaks(values, range(1, 2)) & away, values, jnp.inf).ravel(), points)
