"""t and F statistics for contrasts of the coefficients (Fuller and Battese 1973; Ülgen 2005, ch. 4)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from nestedjax.distributions import f_sf, t_quantile
from nestedjax.inference.contrasts import effective_df
from nestedjax.inference.exact.sums import MeanSquare
from nestedjax.inference.outcome import Outcome
from nestedjax.likelihood.criteria import coef_covariance, solution_at
from nestedjax.likelihood.problem import Problem, Response
from nestedjax.likelihood.projection import coordinates
from nestedjax.structures.base import pytree, static


class Estimated(NamedTuple):
    """The estimates of q contrasts, their estimated covariance, and its degrees of freedom."""

    values: Array
    covariance: Array
    df: Array


@pytree
class KnownRatios:
    """Generalised least squares at known ratios, for (q, p) contrasts of the user's coefficients."""

    contrasts: Array
    ratios: Array

    def __call__(self, problem: Problem, response: Response) -> Estimated:
        sample = problem.sample(response)
        fit = solution_at(sample, self.ratios, True, jnp.array(True))
        covariance = self.contrasts @ coef_covariance(sample, fit.components) @ self.contrasts.T
        return Estimated(self.contrasts @ fit.coef, covariance, problem.df(True))


@pytree
class StrataRegression:
    """Ordinary least squares in strata, each with a variance of its own. In one stratum it is exact.

    Attributes:
        contrasts: (q, p) on the orthonormal X.
        weights: (q, m + r) give their estimates.
        loadings: (strata, q, q) their covariance, for a unit variance in each stratum.
        squares: The residual mean square of each.
    """

    contrasts: Array
    weights: Array
    loadings: Array
    squares: tuple[MeanSquare, ...]

    def __call__(self, problem: Problem, response: Response) -> Estimated:
        parts = self.loadings * jnp.stack([square(response) for square in self.squares])[:, None, None]
        df = effective_df(parts[:, 0, 0], jnp.stack([square.df for square in self.squares]))
        values = self.weights @ coordinates(response) + self.contrasts @ response.pilot
        return Estimated(values, jnp.sum(parts, axis=0), df)


@pytree
class CoefTest:
    """The two-sided t test of one contrast or, if `joint`, the F test of any number."""

    estimate: KnownRatios | StrataRegression
    null: Array
    joint: bool = static()

    def __call__(self, problem: Problem, response: Response, solution: Any = None) -> Outcome:
        values, covariance, df = self.estimate(problem, response)
        shift, count = values - self.null, len(values)
        if not self.joint:
            t = shift[0] / jnp.sqrt(covariance[0, 0])
            return Outcome(t, df, f_sf(t**2, 1.0, df))
        f = shift @ jnp.linalg.solve(covariance, shift) / count
        return Outcome(f, jnp.stack([jnp.full_like(df, count), df]), f_sf(f, count, df))


@pytree
class CoefInterval:
    """The t interval for one contrast.

    Attributes:
        estimate: Its estimate.
        tail: The probability beyond each limit.
        quantile: That of t, if its degrees of freedom do not depend on the response.
    """

    estimate: KnownRatios | StrataRegression
    tail: Array
    quantile: Array | None

    def __call__(self, problem: Problem, response: Response, solution: Any = None) -> tuple[Array, Array]:
        values, covariance, df = self.estimate(problem, response)
        quantile = -t_quantile(self.tail, df) if self.quantile is None else self.quantile
        margin = quantile * jnp.sqrt(covariance[0, 0])
        return values[0] - margin, values[0] + margin
