"""The covariance of a model without its fixed effects, for a mean that the user supplies."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from nestedjax.likelihood import criteria
from nestedjax.likelihood.draws import draw_errors, scaled_effects
from nestedjax.likelihood.problem import Problem, Response
from nestedjax.likelihood.reweighting import crossed
from nestedjax.structures.base import Ratios
from nestedjax.structures.effects import Effect

# The trapezoid rule of `inverse_root` errs by about exp(−π²/step). Its nodes reach eigenvalues of 10¹⁴.
_STEP, _NODES = 0.35, 72


def residual_loglik(problem: Problem, residuals: Array, components: Array) -> Array:
    """Return the log-density of N(0, V)."""
    sample = problem.sample(replace(problem, offset=None).reduce(residuals))
    return criteria.loglik(sample, jnp.zeros(problem.p, residuals.dtype), components)


def block_loglik(
    effects: tuple[Effect, ...], root_weights: Array, residuals: Array, components: Array
) -> Array:
    """Return the log-density of a few rows, given their whitened terms. A weight of zero pads."""
    ratios, residual = criteria.split(components)
    present = root_weights > 0
    structure = crossed(effects, jnp.zeros((0, residuals.size), residuals.dtype))
    log_det, gram = structure.evaluate(residuals * root_weights, ratios)
    log_weights = 2 * jnp.sum(jnp.log(jnp.where(present, root_weights, 1)))
    return (
        -(jnp.sum(present) * jnp.log(2 * jnp.pi * residual) + log_det - log_weights + gram.yy / residual) / 2
    )


def solve(problem: Problem, cells: Array, ratios: Ratios) -> Array:
    """Return H⁻¹v on the cell coordinates: half the gradient of vᵀH⁻¹v."""
    within, pilot = jnp.zeros(problem.within_x.shape[1], cells.dtype), jnp.zeros(problem.p, cells.dtype)

    def half_square(at: Array) -> Array:
        return problem.sample(Response(at, within, jnp.zeros((), at.dtype), pilot)).evaluate(ratios)[1].yy / 2

    return jax.grad(half_square)(cells)


def inverse_root(problem: Problem, cells: Array, ratios: Array) -> Array:
    """Return H^(−1/2) v, with the symmetric root, on the cell coordinates.

    H^(−1/2) = (2/π) ∫ (H + t²I)⁻¹ dt over t > 0, and H(γ) + t²I is (1 + t²) H(γ / (1 + t²)). So solves
    alone give the root, for every structure. With t = sinh u, the trapezoid rule converges geometrically.
    """
    return root_of_solves(lambda scale: solve(problem, cells, ratios * scale), cells)


def root_of_solves(solved: Callable[[Array], Array], at_zero: Array) -> Array:
    """Sum the rule of `inverse_root`, given the solve with the random terms scaled, and without them."""

    def add(node: Array, total: Array) -> Array:
        sech = 1 / jnp.cosh(_STEP * node)
        weight = jnp.where(node == 0, 1, 2) * _STEP / jnp.pi * sech
        return total + weight * (solved(sech**2) - at_zero)

    return jax.lax.fori_loop(0, _NODES, add, at_zero)


def draw_effects(problem: Problem, key: Array, residuals: Array, components: Array) -> list[Array]:
    """Draw each term's (d, levels) effects, given the residuals from the mean.

    A draw from the prior is corrected by the BLUP of what its own made-up data miss of the real ones.
    That has the conditional distribution, and takes one solve.
    """
    ratios, _ = criteria.split(components)
    error_key, *keys = jax.random.split(key, len(problem.effects) + 1)
    prior = [
        scaled_effects(effect, components, jax.random.normal(own, (len(effect.slots), effect.levels)))
        for effect, own in zip(problem.effects, keys, strict=True)
    ]
    missed = problem.compression.compress(problem.compression.whiten(residuals))[0]
    missed -= draw_errors(problem, error_key, components, jax.random.normal, missed.size)
    for effect, drawn in zip(problem.effects, prior, strict=True):
        missed -= effect.apply(drawn)
    solved = solve(problem, missed, ratios)
    return [
        drawn + effect.covary(ratios, effect.transpose(solved))
        for effect, drawn in zip(problem.effects, prior, strict=True)
    ]
