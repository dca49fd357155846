"""Residual sums of squares, with some random terms taken as fixed and the others at any ratios."""

import dataclasses
from collections.abc import Callable
from typing import Protocol

import jax.numpy as jnp
from jax import Array

from nestedjax.likelihood.criteria import eliminate
from nestedjax.likelihood.problem import Problem, Response
from nestedjax.likelihood.projection import Projection, coordinates
from nestedjax.structures.base import Gram, pytree, static

# Takes a ratio for every random column, of which those of the fixed ones are not read.
Rss = Callable[[list[Array]], Array]


def with_ratio(ratios: Array, slot: int, ratio: Array) -> list[Array]:
    """Return the ratios with one replaced."""
    return [ratio if k == slot else known for k, known in enumerate(ratios)]


class Sum(Protocol):
    """A generalised residual sum of squares. At the true ratios it is σₑ² times a χ² variable."""

    def __call__(self, problem: Problem, response: Response) -> Rss:
        """Reduce a response, once for all ratios."""


@pytree
class OrdinarySum:
    """With every random term fixed."""

    projection: Projection

    def __call__(self, problem: Problem, response: Response) -> Rss:
        rss = self.projection.rss(response)
        return lambda ratios: rss


@pytree
class StructuredSum:
    """From the likelihood's own structure, at a cost that is linear in the levels.

    A fixed term is one with an infinite ratio. Only nested intercepts reach that limit without
    cancellation, so other designs must have no fixed term.

    Attributes:
        directions: (k, p) the combinations of X that the fixed terms do not absorb.
        within: If given, the regression within cells, which then has coefficients of its own.
        fixed: The fixed columns.
    """

    directions: Array
    within: Projection | None
    fixed: tuple[int, ...] = static()

    def __call__(self, problem: Problem, response: Response) -> Rss:
        sample = problem.sample(response)
        if self.within is not None:
            apart = Gram(0 * sample.within.xx, 0 * sample.within.xy, self.within.rss(response))
            sample = dataclasses.replace(sample, within=apart)
        # As large as leaves its square, which derivatives hold, within range.
        infinite = jnp.asarray(float(jnp.finfo(response.cells.dtype).max) ** 0.4, response.cells.dtype)

        def rss(ratios: list[Array]) -> Array:
            _, gram = sample.evaluate([infinite if k in self.fixed else own for k, own in enumerate(ratios)])
            kept = Gram(self.directions @ gram.xx @ self.directions.T, self.directions @ gram.xy, gram.yy)
            return eliminate(kept, problem.unroll)[1]

        return rss


@pytree
class ContrastSum:
    """From contrasts that are free of X and of the fixed terms, for any design.

    Attributes:
        contrasts: (q, m + r) orthonormal rows that span what the random terms add.
        patterns: (terms, q, q) their covariance under each term; or (1, q), the diagonal under a single one.
        error: The projection off everything.
        slots: The random columns.
    """

    contrasts: Array
    patterns: Array
    error: Projection
    slots: tuple[int, ...] = static()

    def __call__(self, problem: Problem, response: Response) -> Rss:
        values, error = self.contrasts @ coordinates(response), self.error.rss(response)

        def rss(ratios: list[Array]) -> Array:
            excess = jnp.tensordot(jnp.stack([ratios[slot] for slot in self.slots]), self.patterns, axes=1)
            if excess.ndim == 1:
                return error + jnp.sum(values**2 / (1 + excess))
            return error + values @ jnp.linalg.solve(jnp.eye(len(values)) + excess, values)

        return rss


@pytree
class MeanSquare:
    """A line of an analysis of variance: what lies between two nested subspaces.

    Attributes:
        smaller: The projection off the smaller.
        larger: The projection off the larger; None if that is everything.
        df: The difference of their dimensions.
    """

    smaller: Projection
    larger: Projection | None
    df: Array

    def __call__(self, response: Response) -> Array:
        if self.larger is None:
            return self.smaller.rss(response) / self.df
        between = self.smaller.residual(response) - self.larger.residual(response)
        return between @ between / self.df
