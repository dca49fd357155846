"""Projected Newton steps, and the loop that runs them or any optimiser of optax."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.likelihood.cone import Chart, Cone
from nestedjax.likelihood.derivatives import Expansion, Objective, expand, traced_once
from nestedjax.structures import unrolled
from nestedjax.structures.base import stored
from nestedjax.structures.elementary import times

Optimizer = Any  # A `GradientTransformation` of optax.

NEWTON_STEPS = 100
OTHER_STEPS = 5000
LONGEST_STEP = 1.6  # A factor of 9 in a variance. The chart has its pole at 2.
_UNROLLED = 4
_NEAR_THE_TOP, _HELD_STEPS = 0.01, 12


def step_tolerance(dtype: Any) -> float:
    """Return the Newton step below which to stop. It is still taken, which about squares the error."""
    return float(jnp.finfo(dtype).eps) ** 0.26


def free_coordinates(z: Array, gradient: Array, bounded: Array) -> Array:
    """Tell which coordinates may move: a zero stays put unless descent leads inward."""
    return ~bounded | (z > 0) | (gradient < 0)


def newton_direction(gradient: Array, hessian: Array, free: Array) -> tuple[Array, Array]:
    """Return a direction of descent in the free coordinates, and whether the curvature is that of a minimum.

    Curvature of the wrong sign is reversed, so that the direction leads away from a saddle.
    """
    size = gradient.shape[0]
    masked = jnp.where(free[:, None] & free[None], hessian, jnp.eye(size, dtype=hessian.dtype))
    right = jnp.where(free, -gradient, 0)
    least = jnp.finfo(hessian.dtype).eps ** 0.75

    def mend(pivot: Array) -> Array:
        return jnp.maximum(jnp.abs(pivot), least)

    if size > _UNROLLED:
        values, vectors = jnp.linalg.eigh(masked)
        return jnp.where(free, vectors @ (right @ vectors / mend(values)), 0), values[0] > -least
    lower, pivots = unrolled.factor(lambda i, j: masked[i, j], size, mend)
    reduced = unrolled.forward(lower, list(right))
    scaled = [value / mend(pivot) for value, pivot in zip(reduced, pivots, strict=True)]
    return jnp.stack(unrolled.backward(lower, scaled)), jnp.all(jnp.stack(pivots) > -least)


def newton_step(z: Array, direction: Array, bounded: Array) -> Array:
    """Shorten a direction so that it stops at the first bound which it meets, and so leads downhill."""
    meets = bounded & (z > 0) & (direction < 0)
    room = jnp.where(meets, z / jnp.where(meets, -direction, 1), jnp.inf)
    length = jnp.minimum(jnp.minimum(jnp.min(room), 1), LONGEST_STEP / jnp.max(jnp.abs(direction)))
    return jnp.where(room <= length, -z, length * direction)


class Surface(NamedTuple):
    """A deviance to minimise over the ratios.

    Attributes:
        deviance: Its value.
        cone: Its domain.
        noise: How far rounding can move a value.
        unroll: As for `expand`.
        rank: A multiple of exp(deviance / `df`), which is cheaper than the deviance; or None.
        approximate: Gives the value, the gradient and a cheaper stand-in for the Hessian; or None.
        negligible: For a deviance that may be flat, the gain that ends a climb after some steps; or None.
        df: See `rank`.
    """

    deviance: Objective
    cone: Cone
    noise: Array
    unroll: bool
    rank: Objective | None = None
    approximate: Callable[[Array], Expansion] | None = None
    negligible: Callable[[Array], Array] | None = None
    df: Any = 1

    def local(self, ratios: Array, near: Chart) -> tuple[Chart, Array, Expansion]:
        """Return a chart at a point, the point's coordinates, and the deviance to second order in them.

        Derivatives are taken along the axes of a chart that is `near`. On the terms' own axes, the curvature
        along a huge covariance of nearly rank one would be lost in the rounding of that across it.
        """
        if not self.cone.blocks and self.approximate is None:
            chart, z = self.cone.chart(ratios)
            return chart, z, expand(lambda at: self.deviance(chart.ratios(at)), z, self.unroll)
        if self.approximate or self.negligible:
            linear = self.approximate(ratios) if self.approximate else expand(self.deviance, ratios)
            chart, z = self.cone.chart(ratios, linear.gradient)
            return chart, z, _in_chart(stored(linear), chart.ratios, chart.bounded(z), z)
        moved = expand(
            lambda at: self.deviance(list(ratios + jnp.stack(near.turned(at)))), jnp.zeros_like(ratios)
        )
        twice = 1 + (np.arange(ratios.size) >= len(near.scale)).astype(
            ratios.dtype
        )  # A covariance stands twice.
        chart, z = self.cone.chart(ratios, twice * jnp.stack(near.turned(list(moved.gradient / twice))))
        return (
            chart,
            z,
            _in_chart(stored(moved), lambda at: near.turned(chart.ratios(at), True), chart.bounded(z), z),
        )


def _in_chart(
    linear: Expansion, mapping: Callable[[list[Array]], list[Array]], bounded: Array, z: Array
) -> Expansion:
    """Carry an expansion to a chart's coordinates, given the map from those to its own.

    Of the chart's own curvature, this keeps what remains at a maximum. The rest would make the Hessian
    indefinite near a singular covariance.
    """
    ratios = traced_once(lambda at: jnp.stack(mapping(list(at))), z)

    def along(direction: Any) -> tuple[Array, Array]:
        return jax.jvp(lambda at: jax.jvp(ratios, (at,), (direction,))[1], (z,), (direction,))

    slopes, bends = jax.vmap(along)(np.eye(z.size, dtype=z.dtype))
    bend = times(bends, linear.gradient)
    bend = jnp.where(bounded, bend, jnp.maximum(bend, 0))
    hessian = times(times(linear.hessian[None], slopes[:, None])[:, None], slopes[None])
    return Expansion(linear.value, times(slopes, linear.gradient), hessian + jnp.diag(bend))


class LocalMaximum(NamedTuple):
    """Where a climb ended. `converged` says that the Karush–Kuhn–Tucker conditions hold there."""

    ratios: Array
    deviance: Array
    converged: Array


class _Move(NamedTuple):
    """A step from a point, in a chart's coordinates."""

    chart: Chart
    z: Array
    step: Array

    def end(self) -> Array:
        z = self.z + self.step
        return jnp.stack(self.chart.ratios(list(jnp.where(self.chart.bounded(z) & (z < 0), 0, z))))


class _State(NamedTuple):
    maximum: LocalMaximum
    move: _Move
    memory: Any
    steps: Array
    held: Array | None


def climb(
    surface: Surface,
    start: Array,
    optimizer: Optimizer | None = None,
    most: Any = OTHER_STEPS,
    held: Array | None = None,
) -> LocalMaximum:
    """Go from a point to a local maximum of the likelihood, in at `most` so many steps.

    Whichever optimiser runs, the climb has converged when Newton's step in the free coordinates is
    negligible and the curvature is that of a maximum. That last step is taken. After a good start
    it only confirms the one before, but it is what makes the result good to eight digits.

    With `held`, Newton's method leaves the face of its start only from near the highest point of that face.
    From elsewhere, the way inward can lead past a maximum on the face.
    """
    limit = jnp.minimum(NEWTON_STEPS if optimizer is None else OTHER_STEPS, most)

    def advance(state: _State) -> _State:
        ratios = state.maximum.ratios
        chart, z, here = stored(surface.local(ratios, state.move.chart))
        bounded = chart.bounded(z)
        free = free_coordinates(z, here.gradient, bounded)
        slack, hessian = surface.noise, here.hessian
        if surface.cone.blocks and surface.negligible is None:
            # The lesser eigenvalues of a huge covariance are differences of its entries.
            slack *= 1 + jnp.finfo(z.dtype).eps ** 0.3 * jnp.max(
                ratios[: len(chart.scale)] / surface.cone.floor
            )
        if surface.negligible is not None:  # The ridge keeps rounding from making a saddle of a plateau.
            slack = surface.negligible(state.steps)
            hessian = hessian + slack / 10 * np.eye(z.size, dtype=z.dtype)
        if (holds := state.held) is not None:
            on_face = ~bounded | (z > 0)
            left = jnp.max(jnp.abs(newton_direction(here.gradient, hessian, on_face)[0]))
            holds &= (left > _NEAR_THE_TOP) & (state.steps < _HELD_STEPS) & ~jnp.all(on_face)
            free = jnp.where(holds, on_face, free)
        direction, is_minimum = newton_direction(here.gradient, hessian, free)
        # Without replication the residual variance can tend to zero: a bound at an infinite ratio.
        huge = jnp.any(ratios[: chart.scale.shape[0]] > surface.cone.floor * jnp.finfo(z.dtype).eps ** -0.5)
        at_infinity = huge & (jnp.abs(here.gradient) < surface.noise)
        converged = is_minimum & jnp.all((jnp.abs(direction) < step_tolerance(z.dtype)) | at_infinity)
        if surface.negligible is not None:
            converged = is_minimum & (-jnp.sum(here.gradient * direction) < slack)
        if optimizer is None:
            move, memory = _Move(chart, z, newton_step(z, direction, bounded)), None
            worse = ~(here.value <= state.maximum.deviance + slack)
        else:
            move, memory = _foreign_step(surface, optimizer, ratios, state.memory)
            worse = ~jnp.isfinite(here.value)
        # A step that overshot is halved in its chart: a straight line in the ratios can start uphill.
        move = jax.tree.map(partial(jnp.where, worse), state.move._replace(step=state.move.step / 2), move)
        converged &= ~worse if holds is None else ~(worse | holds)
        end = move.end()
        if optimizer is not None:
            end = jnp.where(converged, _Move(chart, z, direction).end(), end)
        maximum = LocalMaximum(end, jnp.where(worse, state.maximum.deviance, here.value), converged)
        return _State(maximum, move, memory, state.steps + 1, holds)

    def unfinished(state: _State) -> Array:
        hopeless = (state.steps > 0) & ~jnp.isfinite(state.maximum.deviance)
        return ~state.maximum.converged & ~hopeless & (state.steps < limit)

    maximum = LocalMaximum(start, jnp.full((), jnp.inf, start.dtype), jnp.zeros((), bool))
    chart_at = surface.cone.chart if optimizer is None else surface.cone.fixed_chart
    standing = _Move(*chart_at(start), jnp.zeros_like(start))
    first = _State(maximum, standing, optimizer and optimizer.init(start), jnp.zeros((), jnp.int32), held)
    return jax.lax.while_loop(unfinished, advance, first).maximum


def _foreign_step(surface: Surface, optimizer: Optimizer, ratios: Array, memory: Any) -> tuple[_Move, Any]:
    """Take a step of an optimiser that knows nothing of bounds."""
    import optax  # It is slow to import, and the user of an optimiser has done so.

    chart, z = surface.cone.fixed_chart(ratios)
    bounded = chart.bounded(z)

    def deviance(at: Array) -> Array:
        # Not `maximum`, whose derivative at a bound is a half.
        return surface.deviance(chart.ratios(list(jnp.where(bounded & (at < 0), 0, at))))

    value, gradient = jax.value_and_grad(deviance)(z)
    free = free_coordinates(z, gradient, bounded)
    gradient = jnp.where(free, gradient, 0)
    updates, memory = optax.with_extra_args_support(optimizer).update(
        gradient, memory, z, value=value, grad=gradient, value_fn=lambda at: deviance(jnp.where(free, at, z))
    )
    return _Move(chart, z, jnp.where(free, updates, 0)), memory
