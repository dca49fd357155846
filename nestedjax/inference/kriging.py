"""The error of a prediction under structured errors or terms, of λᵀβ + mᵀu + e with a new error e.

With c the covariance of the rows with it, the predictor (Goldberger 1962) has the weights a + Bh, where
a = H⁻¹c, B = H⁻¹X and h = (XᵀB)⁻¹(λ − Xᵀa). As in `prediction`, one pass serves a function on every island.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from nestedjax.inference.prediction import Islands, Probe
from nestedjax.likelihood.criteria import split
from nestedjax.likelihood.problem import Problem
from nestedjax.likelihood.residuals import solve
from nestedjax.structures.base import pool, spread
from nestedjax.structures.effects import random_covariance
from nestedjax.structures.errors import Errors


class Links(NamedTuple):
    """New errors, each beside a fitted row of its group.

    Attributes:
        scale: (links,) one over the root of the new row's weight; zero where there is no link.
        features: (links, f) those of the new row's variance.
        separations: For each correlation, (links,) of the two rows.
    """

    scale: Array
    features: Array
    separations: Sequence[Array]

    def covariances(self, errors: Errors, ratios: Array, rows: Array) -> Array:
        """Return the covariance of each with its fitted row's error, over the residual variance."""
        fitted = spread(errors.deviations(ratios), spread(errors.classes, rows))
        new = self.scale * errors.deviations(ratios, self.features)
        return new * fitted * errors.correlation(ratios, self.separations)


def errors_of(problem: Problem) -> Errors:
    """Return the errors of a structured problem."""
    structure: Any = problem.structure
    return structure.errors


def kriging_errors(
    problem: Problem, islands: Islands, probe: Probe, components: Array, directions: Array
) -> tuple[Array, Array, Array]:
    """Return what `error_expansion` would for the V that is linear in the components, less Var(e).

    Its second derivative is minus twice the variance of the predictor's own derivative, which is what
    Kackar and Harville (1984) add. So none of V's second derivatives enter.
    """
    errors, count, n = errors_of(problem), probe.fixed.shape[1], problem.x.shape[1]
    terms = list(zip(problem.effects, probe.random, islands.levels[: len(probe.random)], strict=True))
    ratios = split(components)[0]

    def by_island(values: Array) -> Array:
        return pool(values, islands.cells, count)

    def of_errors(at: Array, rows: Array) -> Array:
        return errors.covary(at, errors.extended(rows))[:n]

    def predictor(point: Array) -> tuple[Array, Array, Array, Array]:
        at, residual = split(point)
        linked = jnp.zeros(n) if probe.links is None else probe.links.covariances(errors, at, jnp.arange(n))
        a = solve(problem, sum((own.apply(own.covary(at, m)) for own, m, _ in terms), linked), at)
        b = jax.vmap(lambda column: solve(problem, column, at))(problem.x)
        gap = probe.fixed - by_island(problem.x * a[None])
        h = cho_solve((jnp.linalg.cholesky(b @ problem.x.T), True), gap)
        total = by_island(a * (of_errors(at, a) - 2 * linked)) + jnp.sum(gap * h, axis=0)
        for effect, m, codes in terms:
            d = m - effect.transpose(a)
            total += pool(jnp.sum(d * effect.covary(at, d), axis=0), codes, count)
        return residual * total, a, b, h

    def covary(rows: Array) -> Array:
        return of_errors(ratios, rows) + random_covariance(problem.effects, ratios, rows)

    def along(direction: Array) -> tuple[Array, Array, Array]:
        (variance, _, b, h), (slope, of_a, of_b, of_h) = jax.jvp(predictor, (components,), (direction,))
        moved = jax.vmap(covary)(of_b)
        size = by_island(of_a * covary(of_a)) + 2 * jnp.sum(h * by_island(moved * of_a[None]), axis=0)
        size += jnp.sum(h * (moved @ of_b.T @ h) - of_h * (b @ problem.x.T @ of_h), axis=0)
        return variance, slope, -2 * components[-1] * size

    if not len(directions):
        return predictor(components)[0], jnp.zeros((0, count)), jnp.zeros((0, count))
    return jax.vmap(along, out_axes=(None, 0, 0))(directions)


def independent_variances(
    problem: Problem,
    products: Sequence[Array],
    noise: Array,
    features: Array,
    components: Array,
    directions: Array,
) -> tuple[Array, Array]:
    """Return the variance of new levels and new errors, and its (directions, functions) derivatives.

    Args:
        problem: The design.
        products: For each term, the (d, d, functions) products of the weights of its new levels.
        noise: (functions,) one over the weight of each new error, or zero.
        features: (functions, f) those of its variance.
        components: Where to evaluate it.
        directions: (directions, components).
    """

    def variances(point: Array) -> Array:
        at, residual = split(point)
        total = noise * errors_of(problem).deviations(at, features) ** 2
        for effect, own in zip(problem.effects, products, strict=True):
            total += jnp.tensordot(effect.covary(at, jnp.eye(len(own))), own, 2)
        return residual * total

    slopes = jax.vmap(lambda direction: jax.jvp(variances, (components,), (direction,))[1])(directions)
    return variances(components), slopes
