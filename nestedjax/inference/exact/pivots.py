"""Statistics for one ratio whose distribution is known once the ratios of the terms within it are given."""

from collections.abc import Callable
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from nestedjax.distributions import chi2_sum_sf, f_sf
from nestedjax.inference.exact.sums import Sum, with_ratio
from nestedjax.likelihood.problem import Problem, Response
from nestedjax.likelihood.projection import Projection, coordinates
from nestedjax.structures.base import pytree, static

# Takes the known ratios, and gives the statistic as a function of the term's own.
Statistic = Callable[[Array], Callable[[Array], Array]]


class Pivot(Protocol):
    """A statistic that falls as the ratio under test rises."""

    @property
    def df(self) -> Array:
        """The degrees of freedom of its numerator and denominator."""

    @property
    def slot(self) -> int:
        """The place of the ratio."""

    def statistic(self, problem: Problem, response: Response) -> Statistic:
        """Reduce a response, once for all ratios."""

    def tail(self, value: Array, ratios: list[Array]) -> Array:
        """Return the probability that the statistic exceeds a value, at the true ratios."""

    def excess(self, value: Array, ratios: list[Array], end: Array) -> Array:
        """Return a number that is positive while the ratio lies below the confidence limit for `end`."""


@pytree
class WaldPivot:
    """What a term adds to the residual sum of squares by being random and not fixed, over what is left.

    Its distribution is F (Wald 1940; with covariates and other terms, Seely and El-Bassiouni 1983). The `end`
    of a confidence limit is a quantile of that distribution.
    """

    random: Sum
    fixed: Sum
    df: Array
    slot: int = static()

    def statistic(self, problem: Problem, response: Response) -> Statistic:
        random, fixed = self.random(problem, response), self.fixed(problem, response)

        def given(known: Array) -> Callable[[Array], Array]:
            error = fixed(list(known))
            unit = self.df[1] / (self.df[0] * error)
            return lambda ratio: unit * jnp.maximum(random(with_ratio(known, self.slot, ratio)) - error, 0)

        return given

    def tail(self, value: Array, ratios: list[Array]) -> Array:
        return f_sf(value, self.df[0], self.df[1])

    def excess(self, value: Array, ratios: list[Array], end: Array) -> Array:
        return value - end


@pytree
class QuadraticPivot:
    """A ratio of two quadratic forms in the contrasts of an outer stage, A, and of those within it, B.

    `ratio` is MSA(γ)/MSB(γ) and `pooled` is MSA(γ)/MSD (Verdooren 1988, ch. 7). They are distributed as
    weighted sums of χ², and the `end` of a confidence limit is a tail probability. `gls` is
    `WaldPivot` again, here for its distribution at ratios other than those that it assumes.

    Attributes:
        contrasts: (a + b, m + r) orthonormal rows: A, then B.
        patterns: (terms, p + a + b, p + a + b) the covariance under each term of X's coordinates and those.
        error: The projection off everything.
        error_df: Its degrees of freedom.
        df: Those of the numerator and the denominator.
        slots: The random columns, the outer first.
        outer: The number a.
        form: Which statistic.
    """

    contrasts: Array
    patterns: Array
    error: Projection
    error_df: Array
    df: Array
    slots: tuple[int, ...] = static()
    outer: int = static()
    form: str = static()

    @property
    def slot(self) -> int:
        return self.slots[0]

    def statistic(self, problem: Problem, response: Response) -> Statistic:
        values, error = self.contrasts @ coordinates(response), self.error.rss(response)

        def at(known: Array, ratio: Array) -> Array:
            top, bottom, error_weight = self._forms(with_ratio(known, self.slot, ratio))
            return (values @ top @ values) / (values @ bottom @ values + error_weight * error)

        return lambda known: lambda ratio: at(known, ratio)

    def tail(self, value: Array, ratios: list[Array], truth: list[Array] | None = None) -> Array:
        top, bottom, error_weight = self._forms(ratios)
        count = len(self.contrasts)
        root = jnp.linalg.cholesky(self._covariance(ratios if truth is None else truth)[-count:, -count:])
        weights = jnp.linalg.eigvalsh(root.T @ (top - value * bottom) @ root)
        return chi2_sum_sf(
            0.0, jnp.append(weights, -value * error_weight), jnp.append(jnp.ones(count), self.error_df)
        )

    def excess(self, value: Array, ratios: list[Array], end: Array) -> Array:
        return end - self.tail(value, ratios)

    def _covariance(self, ratios: list[Array]) -> Array:
        own = jnp.stack([ratios[slot] for slot in self.slots])
        return jnp.eye(self.patterns.shape[1]) + jnp.tensordot(own, self.patterns, axes=1)

    def _forms(self, ratios: list[Array]) -> tuple[Array, Array, Any]:
        """Return the matrices of both mean squares, and the weight of the error's sum in the second."""
        count, a = len(self.contrasts), self.outer
        covariance, nothing = self._covariance(ratios), jnp.zeros((a, a))
        own = covariance[-count:, -count:]
        inner = block_diag(nothing, jnp.linalg.inv(own[a:, a:]))
        if self.form == "gls":
            return (jnp.linalg.inv(own) - inner) / self.df[0], inner / self.df[1], 1 / self.df[1]
        inverse = jnp.linalg.inv(covariance)[-count:, -count:]
        top = jnp.pad(inverse[:a, :a], (0, count - a)) / self.df[0]
        if self.form == "pooled":
            return top, inner / self.df[1], 1 / self.df[1]
        return top, block_diag(nothing, inverse[a:, a:]) / self.df[1], 0.0
