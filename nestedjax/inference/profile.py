"""Profile likelihoods of a contrast, a variance, a ratio or an intraclass correlation.

Holding a quantity fixed leaves a deviance on the same cone of ratios, which the shared solver minimises.
A contrast adds to the residual sum of squares. A random term's variance frees its ratio, which then
stands for the residual variance. The kinds are told apart by data, so that they share one program.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.distributions import chi2_sf
from nestedjax.distributions.roots import find_root
from nestedjax.inference.backend import Numbers
from nestedjax.inference.derived import Penalty
from nestedjax.inference.large_sample import Quantity
from nestedjax.inference.outcome import Outcome
from nestedjax.likelihood.cone import Cone
from nestedjax.likelihood.criteria import eliminate, split
from nestedjax.likelihood.newton import Surface
from nestedjax.likelihood.problem import Problem, Response, Sample, Solution
from nestedjax.likelihood.search import maximise
from nestedjax.structures.base import Gram, Ratios, pytree, static
from nestedjax.structures.effects import Slots

CONTRAST, RESIDUAL, VARIANCE, ODDS = range(4)
# An end that lies more than this many first steps away is taken to be the bound of the quantity.
_FARTHEST = 1e9
# The points on each line through an estimate, where other peaks are sought; and where that is costly.
_LINE_POINTS, _FEW_POINTS = 16, 3


@pytree
class Constraint:
    """A quantity to hold fixed.

    Attributes:
        kind: One of `CONTRAST`, `RESIDUAL`, `VARIANCE` and `ODDS`.
        contrast: (p,) on the user's coefficients; zeros for other kinds.
        own: (K,) a variance is own·θ, and odds are own·θ / rest·θ.
        rest: (K,).
        freed: (ratios,) marks the ratio that holding a random term's variance frees; or all false.
        reml: Whether the likelihood is the restricted one.
        axes: (d, d) where the variance is in a correlated term, a basis in which it is the first; or None.
        slots: That term's slots.
    """

    kind: Any
    contrast: Numbers
    own: Numbers
    rest: Numbers
    freed: Numbers
    reml: Any
    axes: Numbers | None = None
    slots: Slots = static(default=())

    def profile(self, sample: Sample, solution: Solution) -> "_Profile":
        """Return one sample's profile."""
        return _Profile(self, sample, solution)

    def sides(self, components: Array, null: Array) -> tuple[Array, Array]:
        """Tell whether the test of a value is one-sided, and whether the estimate is then within its null."""
        one_sided = self.kind == ODDS
        return one_sided, one_sided & (self.own @ components <= null * (self.rest @ components))


class _Profile:
    """One sample's profile deviance, about the maximum of its likelihood.

    A correlated term whose first ratio is held at r has the covariance u uᵀ + diag(0, S), where u is
    (√r, b). Then b is free, S is any covariance, and the two take the place of the term's other ratios.
    """

    def __init__(self, constraint: Constraint, sample: Sample, solution: Solution) -> None:
        cone = sample.problem.cone
        self.constraint, self.sample, self.cone = constraint, sample, cone
        self.ratios, self.residual = split(jax.lax.stop_gradient(solution.working))
        self.df = sample.problem.n - constraint.reml * sample.problem.p
        self.least, self.estimate, self.variance = self._unconstrained(self.ratios)
        self.scale = cone.scale(self.ratios)
        # These ratios are all above zero, as the freed one must be: the residual variance grows with it.
        self.lifted = self.ratios.at[: self.scale.size].add(self.scale)
        self.start = jnp.where(constraint.freed, self.lifted, self.ratios)
        if constraint.axes is not None:
            self._factor_term(constraint.axes, np.array(constraint.slots))

    def _factor_term(self, axes: Array, slots: np.ndarray) -> None:
        """Move the start and the cone to the coordinates (b, S)."""
        floor, inverse = self.scale[slots[0, 0]], jnp.linalg.inv(axes)
        term = inverse @ (self.ratios[slots] + 1e-3 * floor * np.eye(len(slots))) @ inverse.T
        self.unit = jnp.sqrt(jnp.trace(term[1:, 1:]) + floor)  # Of b, so that Newton's steps are of order 1.
        b = term[1:, 0] / jnp.sqrt(term[0, 0])
        self.start = self.start.at[slots[1:, 1:]].set(term[1:, 1:] - jnp.outer(b, b))
        self.start = self.start.at[slots[1:, 0]].set(b / self.unit)
        others = [block for block in self.cone.blocks if block != self.constraint.slots]
        own = [tuple(row[1:] for row in self.constraint.slots[1:])] if len(slots) > 2 else []
        self.cone = Cone(self.cone.floor, self.cone.coupling, (*others, *own), len(slots) - 1)

    def _holding(self, free: Array, ratio: Array) -> Array:
        """Return the ratios at a point of the search, given the held one."""
        constraint = self.constraint
        if constraint.axes is None:
            return jnp.where(constraint.freed, ratio, free)
        slots = np.array(constraint.slots)
        u = jnp.append(jnp.sqrt(ratio), free[slots[1:, 0]] * self.unit)
        term = constraint.axes @ (jnp.outer(u, u) + jnp.pad(free[slots[1:, 1:]], (1, 0))) @ constraint.axes.T
        lower = np.tril_indices(len(slots))
        return free.at[slots[lower]].set(term[lower])

    def _regress(self, sample: Sample, ratios: Ratios) -> tuple[Array, Array, Array, Array]:
        """Return the determinants, r², the contrast's estimate and its variance over the residual's."""
        problem, row = sample.problem, self.constraint.contrast @ sample.problem.basis
        log_det, gram = sample.evaluate(ratios)
        log_det_x, rss, step = eliminate(gram, problem.unroll)
        _, negative, _ = eliminate(Gram(gram.xx, row, jnp.zeros_like(rss)), problem.unroll)
        variance = jnp.where(self.constraint.kind == CONTRAST, -negative, 1)
        return (
            log_det + self.constraint.reml * log_det_x,
            rss / self.residual,
            row @ (sample.pilot + step),
            variance,
        )

    def _unconstrained(self, ratios: Array) -> tuple[Array, Array, Array]:
        """Return the least deviance at these ratios, the quantity there, and the variance of a contrast."""
        constraint = self.constraint
        log_dets, rss, contrast, variance = self._regress(self.sample, ratios)
        unit = jnp.append(ratios, 1)
        factor = jnp.where(
            constraint.kind == ODDS, 1 / (constraint.rest @ unit), self.residual * rss / self.df
        )
        value = jnp.where(constraint.kind == CONTRAST, contrast, constraint.own @ unit * factor)
        return log_dets + self.df * (jnp.log(rss / self.df) + 1), value, variance

    def _deviance(self, sample: Sample, value: Array, point: Ratios) -> Array:
        constraint, free = self.constraint, jnp.asarray(point)
        growth = jnp.sum(jnp.where(constraint.freed, free, 0) / jnp.where(constraint.freed, self.start, 1))
        residual = jnp.select(
            [constraint.kind == RESIDUAL, constraint.kind >= VARIANCE], [value / self.residual, growth], 1
        )
        factor = jnp.where(
            constraint.kind == ODDS, constraint.rest @ jnp.append(free, 1), 1 / (residual * self.residual)
        )
        log_dets, rss, contrast, variance = self._regress(sample, self._holding(free, value * factor))
        is_contrast = constraint.kind == CONTRAST
        rss += jnp.where(is_contrast, contrast - value, 0) ** 2 / (variance * self.residual)
        residual = jnp.where(is_contrast, rss / self.df, residual)
        return log_dets + self.df * jnp.log(residual) + rss / residual

    def rise(self, value: Array, enough: Any = 0) -> Array:
        """Return the profile deviance at a value, above its minimum.

        A search that fails gives an upper bound, which is returned if it is below `enough`; else NaN.
        """
        frozen, fixed = jax.lax.stop_gradient((self.sample, value))
        problem = frozen.problem

        def deviance(point: Sequence[Array]) -> Array:
            return self._deviance(frozen, fixed, point)

        noise = jnp.finfo(value.dtype).eps ** 0.7 * problem.n
        spacing, points = self._lines()
        counts = (points,) * spacing.size
        grid = dataclasses.replace(
            problem.grid, spacing=spacing, start=self.start, counts=counts, whole=False
        )
        maximum = maximise(Surface(deviance, self.cone, noise, unroll=False), jax.lax.stop_gradient(grid))
        # At a minimum, the derivatives in the data are those at fixed ratios.
        rise = self._deviance(self.sample, value, maximum.ratios) - self.least
        return jnp.where(maximum.converged | (rise < enough), rise, jnp.nan)

    def _lines(self) -> tuple[Array, int]:
        """Return the spacing and the number of points on lines that span the design's grid."""
        grid = self.sample.problem.grid
        points = _FEW_POINTS if grid.costly else _LINE_POINTS
        return grid.spacing * (jnp.array(grid.counts, self.scale.dtype) - 1) / (points - 1), points

    def anchors(self, threshold: Array) -> Array:
        """Return the least and the greatest value that are known to lie within a threshold.

        With several peaks, the values within it can form several intervals. Starting from the outermost
        peaks finds the ends of their hull.
        """
        cone, (spacing, points) = self.sample.problem.cone, self._lines()
        correlated = {slot for slots in cone.blocks for row in slots for slot in row}
        lines = [
            jax.vmap(self.ratios.at[k].set)(
                self.scale[k] * jnp.expm1(spacing[k] * jnp.arange(2 * points) / 2)
            )
            for k in range(spacing.size)
            if k not in correlated
        ]
        deviances, values, _ = jax.lax.map(self._unconstrained, jnp.concatenate([self.ratios[None], *lines]))
        values = jnp.where(deviances < self.least + threshold, values, self.estimate)
        return jax.lax.stop_gradient(jnp.stack([jnp.min(values), jnp.max(values)]))

    def ends(self, threshold: Array) -> Array:
        """Return the outermost values at which the rise equals a threshold."""
        constraint, unit = self.constraint, jnp.append(self.lifted, 1)
        is_contrast = constraint.kind == CONTRAST
        size = (
            constraint.own
            @ unit
            * jnp.where(constraint.kind == ODDS, 1 / (constraint.rest @ unit), self.residual)
        )
        step = jax.lax.stop_gradient(
            jnp.where(is_contrast, jnp.sqrt(self.variance * self.residual), size / 4)
        )

        def end(arguments: tuple[Array, Array]) -> Array:
            anchor, side = arguments
            shrinks = (side < 0) & ~is_contrast
            origin = jnp.where(shrinks, jnp.maximum(anchor, step / _FARTHEST), anchor)

            def value(steps: Array) -> Array:
                return jnp.where(shrinks, origin / (1 + steps / 4), origin + side * steps * step)

            def excess(steps: Array) -> Array:
                rise = self.rise(value(jnp.minimum(steps, _FARTHEST)), threshold)
                return jnp.sqrt(jnp.maximum(rise, jnp.finfo(rise.dtype).eps)) - jnp.sqrt(threshold)

            steps = find_root(excess, jnp.full_like(step, 2), increasing=True)
            bound = jnp.where(shrinks, 0, side * jnp.inf)
            return jnp.where(jnp.isinf(steps), bound, value(jnp.where(jnp.isinf(steps), 1, steps)))

        return jax.lax.map(end, (self.anchors(threshold), jnp.array([-1, 1], step.dtype)))


@pytree
class ProfileCurve:
    """The profile deviance at each of some values, above its minimum."""

    constraint: Constraint | Penalty
    values: Numbers

    def __call__(self, problem: Problem, response: Response, solution: Solution) -> Array:
        profile = self.constraint.profile(problem.sample(response), solution)
        return jnp.maximum(jax.lax.map(profile.rise, self.values), 0)


@pytree
class ProfileInterval:
    """The values that a likelihood-ratio test accepts (Venzon and Moolgavkar 1988), or their hull.

    Attributes:
        constraint: The quantity.
        threshold: The quantile of χ² on one degree of freedom.
        as_share: Whether to turn odds into an intraclass correlation.
    """

    constraint: Constraint | Penalty
    threshold: Numbers
    as_share: Any

    def __call__(self, problem: Problem, response: Response, solution: Solution) -> tuple[Array, Array]:
        ends = self.constraint.profile(problem.sample(response), solution).ends(self.threshold)
        shares = Quantity(ends, ends, "icc").from_odds(jnp.where(self.as_share, ends, 0))
        low, high = jnp.where(self.as_share, shares, ends)
        return jnp.minimum(low, high), high  # The lower search starts just above an estimate of zero.


@pytree
class LikelihoodRatioTest:
    """The two-sided test of a value by χ² on 1 df; for a ratio, the one-sided test against larger ones.

    Under that null, half of all estimates lie at or below it in the limit (Self and Liang 1987).
    """

    constraint: Constraint | Penalty
    null: Numbers

    def __call__(self, problem: Problem, response: Response, solution: Solution) -> Outcome:
        (statistic,) = ProfileCurve(self.constraint, self.null[None])(problem, response, solution)
        one_sided, within_null = self.constraint.sides(solution.working, self.null)
        p = chi2_sf(statistic, 1.0) * jnp.where(one_sided, 0.5, 1)
        return Outcome(jnp.where(within_null, 0, statistic), jnp.ones_like(p), jnp.where(within_null, 1, p))
