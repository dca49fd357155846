"""The global search: a climb from every peak of a grid.

These likelihoods can have several maxima, on the boundary too. The grid is even in the coordinates of
`cone`, and reaches past every eigenvalue of the design, beyond which a likelihood has one peak at most.
Where a whole grid would cost too much, lines through the first local maximum stand in for it.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.likelihood.cone import Cone
from nestedjax.likelihood.interpolation import polish
from nestedjax.likelihood.newton import OTHER_STEPS, LocalMaximum, Optimizer, Surface, climb
from nestedjax.structures.base import pytree, replaced_if, spread, static, stored
from nestedjax.structures.elementary import times

ENOUGH = OTHER_STEPS


@pytree
class Grid:
    """Where to look for maxima.

    Attributes:
        spacing: (variances,) between points, in the coordinate of each variance.
        start: (ratios,) the first point to climb from, where the grid is not whole.
        counts: The number of points for each variance, zero among them.
        order: The variances, each before those that enclose it.
        whole: Evaluate every combination of points.
        thorough: Also climb from the near-best peaks of each face, the interior included, taken alone.
            With few groups, a maximum at zero and one inside can lie within a step of each other.
        costly: Steer by the average information, since exact Hessians are dear.
        angles: The directions in which to try each pair of correlated effects at a correlation of ±1.
        light: For a batch of small fits: interpolate between points, and take the lines' points at once.
        near: How near to the best a face's peak must come, in deviance. A flat likelihood can gain less than
            the default between the points of its grid.
        moments: (ratios, 1 + ratios) takes sums of squares to a better start; or None. See `solver`.
        steps: With fewer than `ENOUGH`, give up after one climb of so many steps, as unconverged. A batch
            then does not wait for its slowest members, which can be gathered and fitted again.
    """

    spacing: Array
    start: Array
    counts: tuple[int, ...] = static()
    order: tuple[int, ...] = static()
    whole: bool = static()
    thorough: bool = static()
    costly: bool = static()
    angles: int = static(default=0)
    light: bool = static(default=False)
    near: Any = 0.5
    moments: Array | None = None
    steps: Any = ENOUGH


class _Candidates(NamedTuple):
    """Points to climb from. One that is no peak, or has been climbed, has the value +∞."""

    values: Array
    lowest: Array
    points: Array | None

    @staticmethod
    def of(values: Array, points: Array | None) -> "_Candidates":
        return _Candidates(values.ravel(), jnp.min(values), points)


def maximise(surface: Surface, grid: Grid, optimizer: Optimizer | None = None) -> LocalMaximum:
    """Return the highest of the local maxima that are reached from the peaks of the grid."""
    dtype = grid.start.dtype
    if grid.whole:
        table = stored(_tabulate(surface, grid, {}))
        candidates = _Candidates.of(stored(_grid_peaks(table, surface, grid)), None)
    else:
        unseen = jnp.full(len(_directions(surface.cone, grid)[0]) * grid.counts[0], jnp.inf, dtype)
        candidates = _Candidates.of(unseen.at[0].set(0), jnp.tile(grid.start, (unseen.size, 1)))

    def visit(state: tuple[LocalMaximum, _Candidates]) -> tuple[LocalMaximum, _Candidates]:
        best, (values, lowest, points) = state
        indices = jnp.arange(values.size, dtype=dtype)  # Floats, since argmin does not vectorise.
        index = jnp.max(jnp.where(values == lowest, indices, 0))
        start = _start(surface, grid, table, index) if points is None else points[index.astype(int)]
        maximum = climb(surface, start, optimizer, grid.steps, None if optimizer else _held(grid, best))
        rest = _Candidates.of(jnp.where(indices == index, jnp.inf, values), points)
        if not grid.whole:
            first = jnp.isinf(best.deviance) & jnp.isfinite(maximum.deviance)
            rest = replaced_if(first, lambda: _lines(surface, grid, maximum.ratios), rest)
        # Between two climbs to one local maximum, prefer the one that finished.
        margin = surface.noise * (maximum.converged.astype(dtype) - best.converged)
        higher = maximum.deviance < best.deviance + margin
        return jax.tree.map(lambda new, old: jnp.where(higher, new, old), maximum, best), rest

    nowhere = LocalMaximum(grid.start * jnp.nan, jnp.full((), jnp.inf, dtype), jnp.zeros((), bool))

    def unfinished(state: tuple[LocalMaximum, _Candidates]) -> Array:
        return (state[1].lowest < jnp.inf) & ((grid.steps >= ENOUGH) | jnp.isinf(state[0].deviance))

    best, left = jax.lax.while_loop(unfinished, visit, (nowhere, candidates))
    return best._replace(converged=best.converged & ~(left.lowest < jnp.inf))


def _held(grid: Grid, best: LocalMaximum) -> Array | None:
    """Tell whether a climb is to search the face of its start first; None if none ever is."""
    if grid.thorough and len(grid.counts) > 1:
        return jnp.asarray(grid.near > 0)
    return jnp.isfinite(best.deviance) if grid.angles else None


def _next_ratio(cone: Cone, variance: int, chosen: dict[int, Array], z: Array) -> dict[int, Array]:
    scale = cone.floor[variance] + sum(
        cone.coupling[variance, inner] * ratio for inner, ratio in chosen.items()
    )
    return {**chosen, variance: scale * (jnp.exp(z) - 1)}


def _tabulate(surface: Surface, grid: Grid, chosen: dict[int, Array]) -> Array:
    """Rank the points of the whole grid. Work on an inner term is shared by the outer ones."""
    if len(chosen) == len(grid.order):
        return (surface.rank or surface.deviance)([chosen[variance] for variance in range(len(chosen))])
    variance = grid.order[len(chosen)]
    axis = grid.spacing[variance] * jnp.arange(grid.counts[variance], dtype=grid.spacing.dtype)
    return jax.vmap(lambda z: _tabulate(surface, grid, _next_ratio(surface.cone, variance, chosen, z)))(axis)


def peaks(table: Array, along: tuple[bool, ...], by_face: bool = False) -> Array:
    """Keep the values with no lower one beside them, along these axes or diagonally. Others become +∞.

    With `by_face`, a point's neighbours are only those with the same indices at zero.
    """
    lowest = table
    for axis in np.flatnonzero(along).tolist():
        own, before = np.arange(table.shape[axis], dtype=np.int32), lowest
        for beside in (np.maximum(own - 1, 0), np.minimum(own + 1, own[-1])):
            beside = np.where(by_face & ((beside == 0) | (own == 0)), own, beside)
            other = spread(before, beside, axis)
            lowest = jnp.where((other < lowest) | jnp.isnan(lowest), other, lowest)
        lowest = stored(lowest)
    return jnp.where(table <= lowest, table, jnp.inf)


def _grid_peaks(table: Array, surface: Surface, grid: Grid) -> Array:
    """Keep the peaks and, in a thorough search, those of each face that come near the best."""
    everywhere = (True,) * table.ndim
    found = peaks(table, everywhere)
    if not grid.thorough:
        return found
    best = jnp.min(found)

    def within(gap: Array) -> Array:
        return table < (best + gap if surface.rank is None else best * jnp.exp(gap / surface.df))

    # At the far end of the grid, a face is still rising, to a height that only a climb can tell.
    rising = np.any(np.moveaxis(np.indices(table.shape), 0, -1) + 1 == table.shape, axis=-1) & (grid.near > 0)
    found = jnp.where(within(grid.near) | rising, peaks(table, everywhere, by_face=True), found)
    # A grid of three ratios is too coarse to tell which point of a plateau lies below the highest peak.
    return jnp.where(within(grid.near / 10), table, found) if table.ndim > 2 else found


def _start(surface: Surface, grid: Grid, table: Array, index: Array) -> Array:
    """Return the ratios at a peak of the grid or, for a batch, at the peak between points."""
    position = [index]
    for count in table.shape[:0:-1]:  # In floating point, since integer division does not vectorise.
        outer = jnp.floor((position[0] + 0.5) / count)
        position = [outer, position[0] - outer * count, *position[1:]]
    if grid.light and table.ndim <= 2:
        polished = polish(table, position)
        if grid.thorough:  # A face's peak must stay on its face.
            polished = [
                jnp.where(own > 0, jnp.maximum(new, 0.5), 0)
                for own, new in zip(position, polished, strict=True)
            ]
        position = polished
    chosen: dict[int, Array] = {}
    for variance, place in zip(grid.order, position, strict=True):
        chosen = _next_ratio(surface.cone, variance, chosen, grid.spacing[variance] * place)
    return jnp.stack([chosen[variance] for variance in range(len(chosen))])


def _directions(cone: Cone, grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return, for each line, the variance that gives its scale, the ratios that stay, and its direction.

    First comes a line for each variance. With `grid.angles`, a ray of full rank follows for each term with
    correlated effects, and then so many rays of rank one for each pair of those.
    """
    count = len(grid.counts)
    scales, directions = list(range(count)), list(np.eye(count, cone.size))
    keep = [direction == 0 for direction in directions]
    for slots in cone.blocks if grid.angles else ():  # Small groups can all be fitted nearly exactly.
        scales.append(slots[0][0])
        keep.append(~np.isin(np.arange(cone.size), slots))
        directions.append(np.isin(np.arange(cone.size), np.diag(slots)).astype(float))
    for slots in cone.blocks:
        for i, row in enumerate(slots):
            keep[row[i]][list(row)] = False  # Its covariances go too, which keeps the block admissible.
        pairs = itertools.combinations(range(len(slots)), 2)
        for (i, j), turn in itertools.product(pairs, range(grid.angles)):
            axis, direction = np.zeros(len(slots)), np.zeros(cone.size)
            axis[[i, j]] = np.cos(np.pi * turn / grid.angles), np.sin(np.pi * turn / grid.angles)
            direction[np.array(slots)] = np.outer(axis, axis)
            scales.append(slots[i][i])
            keep.append(~np.isin(np.arange(cone.size), slots))
            directions.append(direction)
    return np.array(scales), np.array(keep), np.array(directions)


def _lines(surface: Surface, grid: Grid, ratios: Array) -> _Candidates:
    """Vary one variance at a time, and return the peaks away from these ratios, and those of the rays."""
    cone, count, dtype = surface.cone, len(grid.counts), ratios.dtype
    owners, keep, directions = _directions(cone, grid)
    owned = np.eye(count, dtype=dtype)[owners]
    z = times(owned, grid.spacing)[:, None] * np.arange(grid.counts[0], dtype=dtype)[None]
    scale = cone.scale(ratios)
    moved = (times(owned, scale)[:, None] * (jnp.exp(z) - 1))[:, :, None] * directions.astype(dtype)[:, None]
    points = (jnp.where(keep, ratios[None], 0)[:, None] + moved).reshape(-1, cone.size)
    if grid.light:
        values = jax.vmap(lambda point: (surface.rank or surface.deviance)(list(point)))(points).reshape(
            z.shape
        )
    else:
        values = jax.lax.map(lambda point: surface.deviance(list(point)), points).reshape(z.shape)
    own = jnp.minimum(jnp.log1p(ratios[:count] / scale), z[:count, -1])
    away = jnp.abs(z[:count] - own[:, None]) >= grid.spacing[:, None]
    found = jnp.where(away, peaks(values[:count], (False, True)), jnp.inf)
    if len(values) > count:  # All rays start at one point, which must be one peak at most.
        inside, rays = jnp.split(values[count:], [len(cone.blocks)])
        # In place of the origin, each ray of full rank offers the nearest point of lower rank.
        inside, (chart, at) = peaks(inside, (False, True)), cone.chart(ratios)
        for k, slots in enumerate(cone.blocks):
            least = slots[-1][-1]
            points = points.at[(count + k) * grid.counts[0]].set(
                jnp.stack(chart.ratios(list(at.at[least].set(0))))
            )
            inside = inside.at[k, 0].set(jnp.where(at[least] > 0, jnp.min(values), jnp.inf))
        rays = rays.reshape(-1, grid.angles, grid.counts[0])
        repeated = (np.arange(grid.angles)[:, None] > 0) & (np.arange(grid.counts[0]) == 0)
        beyond = jnp.where(repeated[None], jnp.inf, peaks(rays, (False, True, True)))
        found = jnp.concatenate([found, inside, beyond.reshape(-1, grid.counts[0])])
    return _Candidates.of(found, points)
