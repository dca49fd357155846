"""Tests of a ratio, and the intervals that inverting them gives."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nestedjax.distributions.roots import find_root
from nestedjax.inference.exact.pivots import Pivot, Statistic
from nestedjax.inference.exact.search import highest
from nestedjax.inference.exact.sums import Sum, with_ratio
from nestedjax.inference.outcome import Outcome
from nestedjax.likelihood.problem import Problem, Response
from nestedjax.structures.base import pytree


@pytree
class RatioTest:
    """The test that a ratio is no larger than its entry in `ratios`, whose other entries are known."""

    pivot: Pivot
    ratios: Array

    def __call__(self, problem: Problem, response: Response, solution: Any = None) -> Outcome:
        value = self.pivot.statistic(problem, response)(self.ratios)(self.ratios[self.pivot.slot])
        return Outcome(value, self.pivot.df, self.pivot.tail(value, list(self.ratios)))


@pytree
class RatioInterval:
    """The ratios that an equal-tailed test accepts.

    Attributes:
        pivot: The statistic.
        known: The other ratios.
        ends: (2,) what defines the lower and the upper limit, for `Pivot.excess`.
        least: The least admissible ratio: zero, or the negative one at which V becomes singular.
        scale: About the smallest ratio that the design can detect.
    """

    pivot: Pivot
    known: Array
    ends: Array
    least: Array
    scale: Array

    def __call__(self, problem: Problem, response: Response, solution: Any = None) -> tuple[Array, Array]:
        statistic = self.pivot.statistic(problem, response)
        low, high = jax.vmap(lambda end: self.limit(statistic, self.known, end))(self.ends)
        return low, high

    def limit(self, statistic: Statistic, known: Array, end: Array) -> Array:
        """Return one confidence limit, given the other ratios."""
        at = statistic(known)
        # At its least value V is singular, and rounding would decide the sign.
        least = self.least * (1 - jnp.finfo(end.dtype).eps ** 0.5)

        def excess(above: Array) -> Array:
            ratio = least + above
            return self.pivot.excess(at(ratio), with_ratio(known, self.pivot.slot, ratio), end)

        return least + find_root(excess, self.scale, increasing=False)


@pytree
class BonferroniInterval:
    """The hull of the intervals for an outer ratio, as the inner ratio runs over its own interval.

    Each of the two spends half of the error rate (Verdooren 1988, ch. 7).
    """

    outer: RatioInterval
    inner: RatioInterval

    def __call__(self, problem: Problem, response: Response, solution: Any = None) -> tuple[Array, Array]:
        statistic, scale = self.outer.pivot.statistic(problem, response), self.inner.scale
        low, high = (jnp.log1p(end / scale) for end in self.inner(problem, response))

        def furthest(end: Array, sign: Array) -> Array:
            def outward(z: Array) -> Array:
                known = self.outer.known.at[self.inner.pivot.slot].set(scale * jnp.expm1(z))
                return sign * self.outer.limit(statistic, known, end)

            return sign * highest(outward, low, high, points=9, rounds=5)

        first, last = jax.vmap(furthest)(self.outer.ends, jnp.array([-1.0, 1.0]))
        return first, last


@pytree
class CorrelationInterval:
    """An interval for the intraclass correlation γ/(γ + `rest`), from one for the ratio."""

    ratio: RatioInterval
    rest: Array

    def __call__(self, problem: Problem, response: Response, solution: Any = None) -> tuple[Array, Array]:
        ratios = jnp.stack(self.ratio(problem, response))
        low, high = ratios / jnp.maximum(ratios + self.rest, 0)
        return low, high


@pytree
class WilliamsInterval:
    """The interval of Williams (1962) for a variance, in a form that needs no balance.

    The numerator N(γ) of Wald's pivot is σₑ²χ², and γN(γ) rises with γ. So limits for γ and for that
    χ² bound γσₑ², and at a limit for γ, N is the error's sum of squares times a quantile of F.

    Attributes:
        ratio: Wald's interval.
        error: The denominator of its pivot.
        factors: (2,) for each limit, that multiple of the error's sum over the quantile of χ².
    """

    ratio: RatioInterval
    error: Sum
    factors: Array

    def __call__(self, problem: Problem, response: Response, solution: Any = None) -> tuple[Array, Array]:
        error = self.error(problem, response)(list(self.ratio.known))
        low, high = jnp.stack(self.ratio(problem, response)) * error * self.factors
        return low, high
