"""Exact maximum likelihood for one covariate and groups of one size (Ülgen 2005, section 2.2).

With a slope b, let Sa(b) and Se(b) be the sums of squares between and within groups of K rows. Where the
ratio is positive, the likelihood is stationary at the roots of a cubic in b. Where it is zero, b is the
slope of ordinary least squares.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nestedjax.estimators.base import Estimator
from nestedjax.likelihood.problem import Problem, Response, Solution
from nestedjax.likelihood.solver import local_maximum
from nestedjax.structures.base import Gram, pytree, stored


class Candidate(NamedTuple):
    """The best ratio for one slope, and −2ℓ up to a constant factor and shift; infinite if it is none."""

    ratio: Array
    deviance: Array


@pytree
class Cubic(Estimator):
    """The best of the candidates. X is an intercept and at most one more column.

    Attributes:
        size: K, the rows in each group.
    """

    size: Array

    def candidates(self, problem: Problem, response: Response) -> list[Candidate]:
        """Return ordinary least squares, and the cubic's outer roots: a middle one is a minimum."""
        between, within = _sums(problem, response)
        slopes = [between.xy + within.xy]  # X is orthonormal.
        if problem.p == 2:
            inner, outer = within.xy / within.xx, between.xy / between.xx
            gap = outer - inner
            spread_between = (between.yy / between.xx - outer**2) / gap**2
            spread_within = (within.yy / within.xx - inner**2) / gap**2
            slopes += [inner + gap * root for root in self._roots(spread_between, spread_within)]
        return stored([self._candidate(_at(between, slope), _at(within, slope)) for slope in stored(slopes)])

    def _candidate(self, between: Array, within: Array) -> Candidate:
        size = self.size
        inflation = jnp.maximum(between * (size - 1) / within, 1)  # 1 + Kρ
        deviance = jnp.log(inflation) + size * jnp.log(between / inflation + within)
        return Candidate((inflation - 1) / size, jnp.where(jnp.isnan(deviance), jnp.inf, deviance))

    def _roots(self, between: Array, within: Array) -> list[Array]:
        """Return the outer real roots, as shares of the way from the within slope to the between slope."""
        size = self.size
        a, b, c = (1 - 2 * size) / size, (within + (size - 1) * (1 + between)) / size, -within / size
        q, r = (a * a - 3 * b) / 9, (2 * a**3 - 9 * a * b + 27 * c) / 54
        three = r * r < q**3
        radius = jnp.sqrt(jnp.abs(q))
        cosine = jnp.cos(jnp.arccos(jnp.clip(r / (q * radius), -1, 1)) / 3)
        cardano = -jnp.copysign(jnp.cbrt(jnp.abs(r) + jnp.sqrt(jnp.abs(r * r - q**3))), r)
        cosine, cardano = stored((cosine, cardano))
        outer = (-2 * radius * cosine, radius * (cosine + jnp.sqrt(3 * (1 - cosine**2))))
        roots = [jnp.where(three, root, cardano + q / cardano) - a / 3 for root in outer]
        for _ in range(2):  # Newton's method restores the digits that the closed form cancels.
            roots = [t - (((t + a) * t + b) * t + c) / ((3 * t + 2 * a) * t + b) for t in roots]
        return roots

    def __call__(self, problem: Problem, response: Response) -> Solution:
        best, *others = self.candidates(*jax.lax.stop_gradient((problem, response)))
        for other in others:
            # Near its maximum the likelihood is flat to rounding error, and then a root is the more exact.
            rounding = 8 * jnp.finfo(best.deviance.dtype).eps * (self.size + jnp.abs(best.deviance))
            better = other.deviance < best.deviance + rounding
            best = Candidate(*(jnp.where(better, new, old) for new, old in zip(other, best, strict=True)))
        ratios = best.ratio[None]
        return local_maximum(problem.sample(response), ratios, ratios > 0, False, jnp.isfinite(best.deviance))


def _sums(problem: Problem, response: Response) -> tuple[Gram, Gram]:
    """Return the six sums of squares and products, about the means."""
    centred = response.cells - (problem.x[0] @ response.cells) * problem.x[0]
    x, within_x = problem.x[1:].sum(axis=0), problem.within_x[1:].sum(axis=0)
    within_yy = response.within @ response.within + response.error
    return (
        Gram(x @ x, x @ centred, centred @ centred),
        Gram(within_x @ within_x, within_x @ response.within, within_yy),
    )


def _at(sums: Gram, slope: Array) -> Array:
    return sums.yy - slope * (2 * sums.xy - slope * sums.xx)
