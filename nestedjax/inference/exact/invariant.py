"""Tests of a ratio that weigh each contrast by its information, and so need the term's eigenvalues."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nestedjax.distributions import chi2_sum_sf
from nestedjax.inference.exact.search import highest
from nestedjax.inference.exact.sums import Sum, with_ratio
from nestedjax.inference.outcome import Outcome
from nestedjax.likelihood.problem import Problem, Response
from nestedjax.structures.base import pytree, static

# The restricted likelihood is searched up to e to this power times the ratio's null standard error.
REACH = 24.0


class Spectrum(NamedTuple):
    """The contrasts that are free of all else, by their variance σₑ²(1 + γλ).

    Attributes:
        values: The distinct λ, with zero for the error.
        counts: How many contrasts have each. Padding has none.
    """

    values: Any
    counts: Any


@pytree
class InvariantTest:
    """The most powerful invariant test of a ratio against an alternative (Spjøtvoll 1967).

    The statistic is the share of r² that is lost between the null ratio and the alternative. With
    no alternative it is the rate of that loss, which gives the locally most powerful test.

    Attributes:
        rss: The residual sum of squares r².
        ratios: The ratios under the hypothesis.
        alternative: The term's ratio under the alternative, or None.
        gains: What the statistic would be if all of r² lay in one contrast, for each distinct λ.
        counts: How many contrasts have each.
        df: Those of the term and of the error.
        slot: The place of the ratio.
    """

    rss: Sum
    ratios: Array
    alternative: Array | None
    gains: Array
    counts: Array
    df: Array
    slot: int = static()

    def __call__(self, problem: Problem, response: Response, solution: Any = None) -> Outcome:
        rss, null = self.rss(problem, response), self.ratios[self.slot]

        def at(ratio: Array) -> Array:
            return rss(with_ratio(self.ratios, self.slot, ratio))

        if self.alternative is None:
            value, slope = jax.jvp(at, (null,), (jnp.ones_like(null),))
            statistic = -slope / value
        else:
            statistic = 1 - at(self.alternative) / at(null)
        return Outcome(statistic, self.df, chi2_sum_sf(0.0, self.gains - statistic, self.counts))


@pytree
class RestrictedLikelihoodTest:
    """The restricted likelihood-ratio test of a zero variance (Crainiceanu and Ruppert 2004).

    Attributes:
        rss: The residual sum of squares r².
        known: The other ratios.
        spectrum: The term's eigenvalues.
        scale: The standard error of the ratio under the hypothesis.
        draws: Sorted draws from the distribution of the statistic.
        df: Those of the term and of the error.
        slot: The place of the ratio.
    """

    rss: Sum
    known: Array
    spectrum: Spectrum
    scale: Array
    draws: Array
    df: Array
    slot: int = static()

    def __call__(self, problem: Problem, response: Response, solution: Any = None) -> Outcome:
        rss, zero = self.rss(problem, response), jnp.zeros_like(self.scale)
        null = rss(with_ratio(self.known, self.slot, zero))

        def gain(root: Array) -> Array:
            ratio = self.scale * jnp.expm1(REACH * root**2)
            fitted = jnp.sum(self.df) * jnp.log(null / rss(with_ratio(self.known, self.slot, ratio)))
            return fitted - self.spectrum.counts @ jnp.log1p(ratio * self.spectrum.values)

        best = highest(gain, zero, zero + 1, points=33, rounds=4)
        # A maximum at zero must count as exactly zero, where the distribution has an atom.
        statistic = jnp.where(best <= 64 * jnp.finfo(best.dtype).eps * jnp.sum(self.df), 0, best)
        larger = len(self.draws) - jnp.searchsorted(self.draws, statistic)
        p = jnp.where(jnp.isnan(statistic), jnp.nan, (1.0 + larger) / (1 + len(self.draws)))
        return Outcome(statistic, self.df, p)
