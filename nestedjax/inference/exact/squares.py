"""Tests and intervals from mean squares."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from nestedjax.distributions import chi2_cdf, chi2_sf, f_sf
from nestedjax.inference.contrasts import effective_df
from nestedjax.inference.exact.sums import MeanSquare
from nestedjax.inference.outcome import Outcome
from nestedjax.likelihood.problem import Problem, Response
from nestedjax.structures.base import pytree


@pytree
class SquaresTest:
    """One mean square over a combination of others that has the same expectation under the hypothesis.

    With one other, independent and both multiples of χ², this is an exact F test. With several it is
    the quasi-F test of Satterthwaite (1946). Where their combination is not positive, those with
    negative weights join the numerator instead (Cochran 1951).

    Attributes:
        squares: The numerator, then the others.
        weights: Of the others.
    """

    squares: tuple[MeanSquare, ...]
    weights: Array

    def __call__(self, problem: Problem, response: Response, solution: Any = None) -> Outcome:
        values = jnp.stack([square(response) for square in self.squares])
        df = jnp.stack([square.df for square in self.squares])
        parts = jnp.concatenate([-values[:1], self.weights * values[1:]])
        on_top = (jnp.arange(len(parts)) == 0) | ((parts < 0) & (jnp.sum(parts[1:]) <= 0))
        top, bottom = jnp.where(on_top, -parts, 0), jnp.where(on_top, 0, parts)
        statistic = jnp.sum(top) / jnp.sum(bottom)
        df1 = jnp.where(jnp.any(on_top[1:]), effective_df(top, df), df[0])
        df2 = effective_df(bottom, df)
        return Outcome(statistic, jnp.stack([df1, df2]), f_sf(statistic, df1, df2))


@pytree
class ResidualTest:
    """The two-sided χ² test that the residual variance is `null`."""

    error: MeanSquare
    null: Array

    def __call__(self, problem: Problem, response: Response, solution: Any = None) -> Outcome:
        df = self.error.df
        statistic = df * self.error(response) / self.null
        return Outcome(statistic, df, 2 * jnp.minimum(chi2_cdf(statistic, df), chi2_sf(statistic, df)))


@pytree
class ResidualInterval:
    """The χ² interval for the residual variance: the mean square times two `factors`."""

    error: MeanSquare
    factors: Array

    def __call__(self, problem: Problem, response: Response, solution: Any = None) -> tuple[Array, Array]:
        low, high = self.error(response) * self.factors
        return low, high
