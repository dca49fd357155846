"""The error variance of the best linear unbiased predictor of λᵀβ + mᵀu (Verdooren 1988, ch. 9).

With a = H⁻¹ZGm and d = m − Zᵀa, it is σₑ² times aᵀa + dᵀGd + (λ − Xᵀa)ᵀ(XᵀH⁻¹X)⁻¹(λ − Xᵀa). These are
squares, so nothing cancels at large ratios, and G need not have an inverse.

H is block diagonal over *islands*, the sets of cells that no random effect links. One pass over the
cells therefore serves one function on every island.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from nestedjax.likelihood.criteria import split
from nestedjax.likelihood.derivatives import twice_along
from nestedjax.likelihood.problem import Problem
from nestedjax.structures.base import pool


class Islands(NamedTuple):
    """The island of each cell coordinate, and for each term that of each level."""

    cells: Array
    levels: tuple[Array, ...]


class Probe(NamedTuple):
    """One function for each island.

    Attributes:
        fixed: (p, islands) each one's λ, on the orthonormal X.
        random: For each term, (d, levels), the sum of their m.
        links: Under structured errors, the `kriging.Links` of each cell to its island's new error; or None.
    """

    fixed: Array
    random: tuple[Array, ...]
    links: Any = None


def error_variances(problem: Problem, islands: Islands, probe: Probe, components: Array) -> Array:
    """Return the prediction error variance of each island's function, at known components."""
    ratios, residual = split(components)
    count, structure = probe.fixed.shape[1], problem.structure
    terms = list(zip(problem.effects, probe.random, islands.levels, strict=True))
    covariance = sum(effect.apply(effect.covary(ratios, m)) for effect, m, _ in terms)
    a = jax.grad(lambda cells: structure.evaluate(structure.reduce(cells), ratios)[1].yy / 2)(covariance)
    total = pool(a * a, islands.cells, count)
    for effect, m, codes in terms:
        d = m - effect.transpose(a)
        total += pool(jnp.sum(d * effect.covary(ratios, d), axis=0), codes, count)
    if problem.p:
        root = jnp.linalg.cholesky(problem.blank().evaluate(ratios)[1].xx)
        gap = probe.fixed - pool(problem.x * a[None], islands.cells, count)
        total += jnp.sum(solve_triangular(root, gap, lower=True) ** 2, axis=0)
    return residual * total


def error_expansion(
    problem: Problem, islands: Islands, probe: Probe, components: Array, directions: Array
) -> tuple[Array, Array, Array]:
    """Return the error variances, and their first and second derivatives along each row of `directions`.

    Where the directions are a root of the covariance of the estimated components, minus half the sum of
    the second derivatives is what their estimation adds to the error (Kackar and Harville 1984).
    """
    along = partial(twice_along, partial(error_variances, problem, islands, probe), components)
    return jax.vmap(along, out_axes=(None, 0, 0))(directions, directions)
