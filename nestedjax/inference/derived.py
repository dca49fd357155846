"""Wald's interval and the profile of any parameter of the covariance, or of a share or a correlation.

The profile holds the quantity by a stiff penalty, and so needs no coordinates in which it is one.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nestedjax.distributions.roots import find_root
from nestedjax.inference.backend import Numbers, backend_of
from nestedjax.inference.large_sample import Quantity
from nestedjax.inference.uncertainty import Curvature
from nestedjax.likelihood.criteria import eliminate, split
from nestedjax.likelihood.information import effective, expected_information, invert_information
from nestedjax.likelihood.multistart import Lattice, curved_surface, fitted_lattice
from nestedjax.likelihood.newton import climb
from nestedjax.likelihood.problem import Sample, Solution
from nestedjax.structures.base import Gram, pytree

# The penalty at one standard error. The profile errs by about its inverse squared.
_STIFFNESS = 300.0
# Near a bound the standard error can be far too large. A penalty above this share of the rise is stiffened.
_SLACK, _STIFFER, _ROUNDS = 0.01, 100.0, 5
# An end that lies this far from the estimate, in the logarithm of the quantity, is taken to be its bound.
_FARTHEST = 12.0


@pytree
class Derived(Quantity):
    """a·v / √((b·v + u)(c·v + u)), for the user's parameters v. It is NaN where the denominator is zero.

    With b = c = 0 and u = 1 that is a parameter; with b = c and u = 0 a ratio or a share; else a correlation.

    Attributes:
        other: c, beside a as `own` and b as `rest`.
        unit: u.
        bounds: (2,) its least and its greatest value.
        parameters: Gives v as `values(components)`, and its `jacobian`.
    """

    other: Numbers
    unit: Numbers
    bounds: Numbers
    parameters: Any

    def at(self, components: Any, floor: Any = 0) -> Any:
        xp, (own, first, second) = backend_of(components).xp, self._forms(self.parameters.values(components))
        return own / xp.sqrt(xp.where(first * second + floor > 0, first * second + floor, xp.nan))

    def gradient(self, components: Any) -> Any:
        own, first, second = self._forms(self.parameters.values(components))
        slope = (self.own - own * (self.rest / first + self.other / second) / 2) / (first * second) ** 0.5
        return slope @ self.parameters.jacobian(components)

    def _forms(self, values: Any) -> tuple[Any, Any, Any]:
        xp = backend_of(values).xp  # An infinite range must not spoil the other parameters.
        own, first, second = (
            xp.sum(xp.where(weights != 0, values, 0) * weights, axis=-1)
            for weights in (self.own, self.rest, self.other)
        )
        return own, first + self.unit, second + self.unit


@pytree
class DeltaInterval:
    """Wald's interval by the expected information, on an unbounded scale: log, logit or Fisher's (1921) z.

    An estimate on a bound has no such interval, and gives NaN.
    """

    quantity: Derived
    level: Numbers

    def __call__(self, curvature: Curvature) -> tuple[Any, Any]:
        backend, components, (low, high) = (
            backend_of(curvature.components),
            curvature.components,
            self.quantity.bounds,
        )
        xp, estimate, gradient = backend.xp, self.quantity.at(components), self.quantity.gradient(components)
        margin = -backend.t_quantile((1 - self.level) / 2, xp.inf) * xp.sqrt(
            gradient @ curvature.expected @ gradient
        )
        (unbounded, open_ended), signs = xp.isinf(self.quantity.bounds), xp.asarray([-1, 1])
        above, below = xp.where(unbounded, 1, estimate - low), xp.where(open_ended, 1, high - estimate)
        inside = (margin > 0) & (xp.minimum(above, below) > 1e-7 * ~open_ended)
        growth = xp.exp(
            signs * xp.where(inside & ~unbounded, margin, xp.nan) * (1 / above + ~open_ended / below)
        )
        ends = low + above * growth / (1 + ~open_ended * (growth - 1) * above / (above + below))
        first, last = xp.where(unbounded, estimate + signs * margin, ends)
        return first, last


@pytree
class Penalty:
    """A quantity or a contrast to hold fixed, where `profile.Constraint` cannot.

    Attributes:
        quantity: What to hold. Beside a contrast it is not read, but keeps the program the same.
        contrast: (p,) on the user's coefficients; zeros for a quantity.
        reml: Whether the likelihood is the restricted one.
    """

    quantity: Derived
    contrast: Numbers
    reml: Any

    def profile(self, sample: Sample, solution: Solution) -> "_Penalised":
        """Return one sample's profile."""
        return _Penalised(self, sample, solution)

    def sides(self, components: Array, null: Array) -> tuple[Array, Array]:
        """Tell whether the test of a value is one-sided, and whether the estimate is then within its null."""
        one_sided = jnp.asarray(self.quantity.of == "ratio") & ~jnp.any(self.contrast != 0)
        return one_sided, one_sided & (self.quantity.at(components) <= null)


class _Search(NamedTuple):
    """Where a search ended, whether it fell too far short of the value, and how often it has run."""

    point: Array
    converged: Array
    slack: Array
    rounds: Array


class _Penalised:
    """One sample's profile deviance. A point of its search is the ratios, then the residual's log-growth.

    The penalty is on asinh(value / spread), which is the logarithm for values far from zero.
    """

    def __init__(self, penalty: Penalty, sample: Sample, solution: Solution) -> None:
        problem, frozen = sample.problem, jax.lax.stop_gradient(sample)
        self.penalty, self.sample, self.is_contrast = penalty, sample, jnp.any(penalty.contrast != 0)
        ratios, self.residual = split(jax.lax.stop_gradient(solution.working))
        cone, lifted = problem.cone, ratios
        if isinstance(problem.grid, Lattice):
            lattice, cone = fitted_lattice(frozen)
            lifted = jnp.clip(ratios, lattice.limits[0] + 2, lattice.limits[1] - 4)
        lifted = lifted.at[: cone.floor.size].add(cone.scale(ratios) / 2)
        self.cone = dataclasses.replace(cone, unbounded=cone.unbounded + 1)
        self.starts = jnp.pad(jnp.stack([ratios, lifted]), ((0, 0), (0, 1)))
        inside = jnp.append(lifted, 1) * self.residual
        # A correlation at a variance of zero is any value, but the penalty must stay smooth.
        self.floor = 1e-12 * (1 - penalty.quantity.unit) * self.residual**2
        self.least, contrast, variance = self._parts(sample, self.starts[0])
        slope = penalty.quantity.gradient(inside) * self.residual
        information = expected_information(frozen, inside / self.residual, penalty.reml)
        spread = slope @ invert_information(information, effective(frozen, information)) @ slope
        self.spread = jax.lax.stop_gradient(jnp.sqrt(jnp.where(self.is_contrast, variance, spread)))
        estimate = penalty.quantity.at(jnp.append(ratios, 1) * self.residual, self.floor)
        self.estimate = jax.lax.stop_gradient(jnp.where(self.is_contrast, contrast, estimate))
        # The standard error on the penalty's scale.
        self.error = self.spread / jnp.hypot(self.spread, penalty.quantity.at(inside))

    def _parts(self, sample: Sample, point: Array) -> tuple[Array, Array, Array]:
        """Return the deviance, the contrast's estimate and its variance."""
        problem, penalty, residual = sample.problem, self.penalty, self.residual * jnp.exp(point[-1])
        row, (log_det, gram) = penalty.contrast @ problem.basis, sample.evaluate(point[:-1])
        log_det_x, rss, step = eliminate(gram, False)
        _, negative, _ = eliminate(Gram(gram.xx, row, jnp.zeros_like(rss)), False)
        deviance = log_det + penalty.reml * log_det_x + problem.df(penalty.reml) * point[-1] + rss / residual
        return deviance, row @ (sample.pilot + step), jnp.where(self.is_contrast, -negative * residual, 1)

    def _deviance(self, sample: Sample, value: Array, stiffness: Array, point: Array) -> tuple[Array, Array]:
        """Return the deviance, and the penalty for missing the value."""
        deviance, contrast, variance = self._parts(sample, point)
        components = jnp.append(point[:-1], 1) * self.residual * jnp.exp(point[-1])
        reached = jnp.where(self.is_contrast, value, self.penalty.quantity.at(components, self.floor))
        miss = jnp.arcsinh(reached / self.spread) - jnp.arcsinh(value / self.spread)
        held = jnp.where(self.is_contrast, contrast - value, 0) ** 2 / variance
        return deviance + held, stiffness * jnp.where(self.is_contrast, 0, miss / self.error) ** 2

    def rise(self, value: Array, enough: Any = 0) -> Array:
        """Return the profile deviance at a value, above its minimum.

        A search that fails gives an upper bound, which is returned if it is below `enough`; else NaN.
        """
        frozen, fixed = jax.lax.stop_gradient((self.sample, value))

        def search(state: _Search) -> _Search:
            stiffness = _STIFFNESS * _STIFFER**state.rounds
            parts = partial(self._deviance, frozen, fixed, stiffness)
            surface = curved_surface(lambda at: jnp.add(*parts(at)), self.cone, frozen.problem.n)
            found = jax.lax.map(partial(climb, surface), self.starts.at[0].set(state.point))
            best = jnp.argmin(jnp.nan_to_num(found.deviance, nan=jnp.inf) - 1e-3 * found.converged)
            deviance, penalty = parts(found.ratios[best])
            slack = penalty > _SLACK * (deviance - jax.lax.stop_gradient(self.least)) + 1e-4
            return _Search(found.ratios[best], found.converged[best], slack, state.rounds + 1)

        start = _Search(self.starts[0], jnp.array(False), jnp.array(True), jnp.zeros_like(fixed))
        last = jax.lax.while_loop(lambda state: state.slack & (state.rounds < _ROUNDS), search, start)
        stiffness, point = jax.lax.stop_gradient((_STIFFNESS * _STIFFER ** (last.rounds - 1), last.point))
        deviance, penalty = self._deviance(self.sample, value, stiffness, point)
        # The search stops short of the value. The rest of the way is exact where the profile is quadratic.
        rest = penalty + penalty**2 / jnp.maximum(deviance - self.least, 20 * penalty + 1e-12)
        rise = deviance - self.least + penalty + jax.lax.stop_gradient(rest)
        return jnp.where(last.converged | (rise < enough), rise, jnp.nan)

    def ends(self, threshold: Array) -> Array:
        """Return the values on either side at which the rise equals a threshold."""
        origin = jnp.clip(jnp.arcsinh(self.estimate / self.spread), -_FARTHEST, _FARTHEST)
        bounds = jnp.where(self.is_contrast, jnp.array([-jnp.inf, jnp.inf]), self.penalty.quantity.bounds)

        def end(arguments: tuple[Array, Array]) -> Array:
            bound, side = arguments
            room = jnp.minimum(jnp.abs(jnp.arcsinh(bound / self.spread) - origin), _FARTHEST)
            step = 1 / jnp.cosh(origin)

            def value(steps: Array) -> Array:
                own = self.spread * jnp.sinh(origin + side * jnp.minimum(steps * step, room))
                return jnp.where(
                    self.is_contrast, self.estimate + side * jnp.minimum(steps, 1e9) * self.spread, own
                )

            def excess(steps: Array) -> Array:
                rise = self.rise(value(steps), threshold)
                gap = jnp.sqrt(jnp.maximum(rise, jnp.finfo(rise.dtype).eps)) - jnp.sqrt(threshold)
                return gap - jax.lax.stop_gradient(jnp.where(jnp.abs(gap) < 1e-6, gap, 0))  # Near enough.

            steps = find_root(excess, jnp.full_like(origin, 2), increasing=True)
            return jnp.where(jnp.isinf(steps), bound, value(jnp.where(jnp.isinf(steps), 1, steps)))

        return jax.lax.map(end, (bounds.astype(origin.dtype), jnp.array([-1, 1], origin.dtype)))
