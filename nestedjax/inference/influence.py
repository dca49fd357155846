"""Leverage, and the estimates without a row or a group (Christensen, Pearson and Johnson 1992).

Problems are rowwise here. A *one-step* deletion fits the coefficients exactly at the variances of the
whole data, and takes one step of Fisher scoring in those, within their bounds. An *exact* one refits.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nestedjax.likelihood import criteria
from nestedjax.likelihood.derivatives import Expansion
from nestedjax.likelihood.information import expected_information
from nestedjax.likelihood.newton import Surface, climb
from nestedjax.likelihood.problem import Problem, Response, Sample
from nestedjax.likelihood.reweighting import is_estimable, negligible, row_weights, with_rows, without_rows
from nestedjax.likelihood.solver import maximum_likelihood
from nestedjax.structures.base import pytree, static

# A deletion that leaves less than this share of the information, in some direction, leaves none.
_NO_INFORMATION = 1e-9


class Spread(NamedTuple):
    """The precision of a fit. Each field is of degree one in the variances.

    Attributes:
        coef: The variance of each coefficient.
        coef_volume: The p-th root of the determinant of their covariance.
        components: The standard error of each of the user's variances and covariances.
        components_volume: The 2k-th root of the determinant of their covariance.
    """

    coef: Array
    coef_volume: Array
    components: Array
    components_volume: Array


class Deletion(NamedTuple):
    """The fit without some rows. `estimable` is about each coefficient, `identified` about the variances."""

    coef: Array
    components: Array
    spread: Spread
    estimable: Array
    identified: Array
    converged: Array


@pytree
class FullFit:
    """The fit to all rows.

    Attributes:
        problem: The rowwise problem.
        y: The response.
        components: The estimate.
        to_user: Takes components to the user's variances and covariances.
        information: The expected information at the estimate.
        elasticity: The gradient of the logarithm of the `Spread`; only for one-step deletions.
        reml: Whether the criterion is the restricted one.
    """

    problem: Problem
    y: Any
    components: Array
    to_user: Any
    information: Array
    elasticity: Spread | None
    reml: bool = static()


def spread_at(sample: Sample, components: Array, to_user: Array, reml: bool) -> tuple[Spread, Array]:
    """Return the precision of a fit, and the information that it rests on."""
    information = expected_information(sample, components, reml)
    return _spread(
        _orthonormal_covariance(sample, components), sample.problem.basis, information, to_user
    ), information


def leverage(problem: Problem, ratios: Array) -> Array:
    """Return the diagonal of the matrix that takes y to Xβ̂ + Zû."""
    return 1 - _precisions(problem, ratios)[1]


def coef_without(problem: Problem, y: Array, components: Array, kept: Array) -> tuple[Array, Array]:
    """Return the GLS coefficients of the rows that are kept, and which of them are estimable."""
    sample, estimable = _sample_without(problem, y, kept, reml=False)
    return _gls(sample, components), estimable


def coef_without_each_row(problem: Problem, y: Array, components: Array) -> tuple[Array, Array, Array]:
    """Return `coef_without` of every row, and the vector whose square each adds to (XᵀH⁻¹X)⁻¹.

    That vector is ∂β̂/∂yᵢ over the root of Pᵢᵢ, on the orthonormal X. The errors must be independent.
    """
    response, ratios, alone = problem.reduce(y), criteria.split(components)[0], _is_alone(problem)

    def step_at(cells: Array) -> tuple[Array, Array]:
        step = criteria.regress(problem.sample(response._replace(cells=cells)), ratios).step
        return step, step

    pulls, step = jax.jacrev(step_at, has_aux=True)(response.cells)
    _, precisions, errors = _row_terms(problem, response, ratios)
    coef = ((response.pilot + step)[None] - (pulls * (errors / precisions)[None]).T) @ problem.basis.T
    estimable = jax.vmap(is_estimable, (None, 0))(problem.basis, (problem.x * alone[None]).T[:, :, None])
    return coef, estimable, (pulls / jnp.sqrt(precisions)[None]).T


def refit_without(whole: FullFit, kept: Array) -> Deletion:
    """Maximise the likelihood of the rows that are kept, globally."""
    sample, estimable = _sample_without(whole.problem, whole.y, kept, whole.reml)
    solution = maximum_likelihood(sample, whole.reml)
    spread, information = spread_at(sample, solution.components, whole.to_user, whole.reml)
    identified = _is_identified(information, whole.information)
    return Deletion(solution.coef, solution.components, spread, estimable, identified, solution.converged)


def step_without(whole: FullFit, kept: Array) -> Deletion:
    """Delete any rows in one step."""
    sample, estimable = _sample_without(whole.problem, whole.y, kept, whole.reml)
    score = jax.jacfwd(criteria.marginal_loglik, argnums=1)(sample, whole.components, whole.reml)
    spread, information = spread_at(sample, whole.components, whole.to_user, whole.reml)
    return _step(whole, _gls(sample, whole.components), score, information, spread, estimable)


def step_without_each_row(whole: FullFit, chunk: int) -> Deletion:
    """Return `step_without` of every row, in time linear in their number. The errors must be independent.

    Without row i, log det V gains log (V⁻¹)ᵢᵢ, its restricted form gains log Pᵢᵢ, and yᵀPy loses
    (Py)ᵢ²/Pᵢᵢ. One backward pass gives each of these for all rows.
    """
    problem, at, reml = whole.problem, whole.components, whole.reml
    response = problem.reduce(whole.y)
    sample, alone = problem.sample(response), _is_alone(problem)

    def changes(components: Array) -> tuple[Array, Array]:
        ratios, residual = criteria.split(components)
        plain, restricted, errors = _row_terms(problem, response, ratios)
        determinant = jnp.where(alone & reml, 0, jnp.log((restricted if reml else plain) / residual))
        return determinant, (errors**2 / (restricted * residual) - determinant) / 2

    bends, scores = jax.jacfwd(jax.jacfwd(changes), has_aux=True)(at)
    score = jax.jacfwd(criteria.marginal_loglik, argnums=1)(sample, at, reml)
    covariance = _orthonormal_covariance(sample, at)

    def one(row: tuple[Array, ...]) -> Deletion:
        own_score, bend, coef, estimable, pull = row
        information = whole.information - bend / 2
        spread = _spread(
            covariance + at[-1] * jnp.outer(pull, pull), problem.basis, information, whole.to_user
        )
        return _step(whole, coef, score + own_score, information, spread, estimable)

    return _map_in_chunks(one, (scores, bends, *coef_without_each_row(problem, whole.y, at)), chunk)


def _map_in_chunks(function: Callable[[Any], Any], items: Any, chunk: int) -> Any:
    """Map over leading axes, `chunk` at a time. The last chunk is filled up, so one program serves all."""
    count = len(jax.tree.leaves(items)[0])
    chunks = -(-count // chunk)
    size = -(-count // chunks)
    places = jnp.minimum(jnp.arange(chunks * size), count - 1).reshape(chunks, size)
    results = jax.lax.map(lambda own: jax.vmap(function)(jax.tree.map(lambda a: a[own], items)), places)
    return jax.tree.map(lambda result: result.reshape(chunks * size, *result.shape[2:])[:count], results)


def _sample_without(problem: Problem, y: Array, kept: Array, reml: bool) -> tuple[Sample, Array]:
    rest, estimable = without_rows(problem, kept, reml)
    return rest.sample(rest.reduce(y)), estimable


def _gls(sample: Sample, components: Array) -> Array:
    return sample.problem.basis @ (
        sample.pilot + criteria.regress(sample, criteria.split(components)[0]).step
    )


def _is_alone(problem: Problem) -> Array:
    """Tell which rows have a coefficient to themselves, and so are fitted exactly."""
    return jnp.sum(problem.x**2, axis=0) > 1 - negligible(problem.x.dtype)


def _row_terms(problem: Problem, response: Response, ratios: Array) -> tuple[Array, Array, Array]:
    """Return (H⁻¹)ᵢᵢ, σₑ²Pᵢᵢ and σₑ²(Py)ᵢ. For a row that is fitted exactly, 0/0 becomes 0/1."""
    (plain, restricted), alone = _precisions(problem, ratios), _is_alone(problem)
    errors = criteria.weighted_residuals(problem, response, ratios)[0]
    return plain, jnp.where(alone, 1, restricted), jnp.where(alone, 0, errors)


def _precisions(problem: Problem, ratios: Array) -> Array:
    """Return the diagonals of H⁻¹ and of σₑ²P, for whitened rows: slopes of log dets in the log weights."""

    def log_dets(log_weights: Array) -> Array:
        fit = criteria.regress(with_rows(problem, weights=jnp.exp(log_weights)).blank(), ratios)
        return jnp.stack([fit.log_dets(False), fit.log_dets(True)])

    return 1 - jax.jacrev(log_dets)(jnp.log(row_weights(problem)))


def _orthonormal_covariance(sample: Sample, components: Array) -> Array:
    ratios, residual = criteria.split(components)
    return residual * jnp.linalg.inv(sample.evaluate(ratios)[1].xx)


def _spread(covariance: Array, basis: Array, information: Array, to_user: Array) -> Spread:
    log_volume = jnp.linalg.slogdet(covariance)[1] + 2 * jnp.sum(jnp.log(jnp.abs(jnp.diagonal(basis))))
    return Spread(
        jnp.sum(basis @ covariance * basis, axis=1),
        jnp.exp(log_volume / max(len(basis), 1)),
        jnp.sqrt(jnp.sum(to_user @ jnp.linalg.inv(information) * to_user, axis=1)),
        jnp.exp(-jnp.linalg.slogdet(information)[1] / (2 * len(information))),
    )


def _is_identified(information: Array, whole: Array) -> Array:
    """Tell whether no component has lost all its information, or become confounded with others."""
    own = jnp.diagonal(information)
    root = jnp.sqrt(own)
    distinct = jnp.linalg.eigvalsh(information / jnp.outer(root, root))[0] > _NO_INFORMATION
    return distinct & jnp.all(own > _NO_INFORMATION * jnp.diagonal(whole))


def _step(
    whole: FullFit, coef: Array, score: Array, information: Array, spread: Spread, estimable: Array
) -> Deletion:
    """Maximise the quadratic that the score and the information define, over admissible components."""
    ratios, residual = criteria.split(whole.components)
    identified = _is_identified(information, whole.information)
    # In units of the residual variance, which is unbounded here and so is eliminated first.
    slope, bend = score * residual, information * residual**2
    link = bend[-1, :-1] / bend[-1, -1]
    deviance = Expansion(
        jnp.where(identified, 0.0, jnp.nan),
        -2 * (slope[:-1] - link * slope[-1]),
        2 * (bend[:-1, :-1] - jnp.outer(link, bend[-1, :-1])),
    )

    def value(at: Sequence[Array]) -> Array:
        return deviance.at(jnp.stack(at) - ratios)

    maximum = climb(
        Surface(value, whole.problem.cone, negligible(ratios.dtype) * whole.problem.n, True), ratios
    )
    scale = 1 + slope[-1] / bend[-1, -1] - link @ (maximum.ratios - ratios)
    components = residual * jnp.append(maximum.ratios, scale)
    # By Euler's theorem this is the first-order change, and is exact if all variances change in proportion.
    moved = jax.tree.map(lambda size, rate: size * (rate @ components), spread, whole.elasticity)
    return Deletion(coef, components, moved, estimable, identified, maximum.converged & (scale > 0))
