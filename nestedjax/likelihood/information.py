"""The score and the information of the components, by differentiating two functions.

With P the REML projection and Vₖ = ∂V/∂σₖ², let g = log det V + log det XᵀV⁻¹X (for ML, log det V
alone) and q = yᵀPy. Then ∇g = tr(PVₖ), −∇²g = tr(PVₖPVₗ), −∇q = yᵀPVₖPy and ∇²q = 2 yᵀPVₖPVₗPy.
The second derivatives are those only if V is linear in the components, so any other V is linearised first.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from nestedjax.likelihood.criteria import marginal_loglik, regress, split
from nestedjax.likelihood.derivatives import Expansion, expand
from nestedjax.likelihood.problem import Sample
from nestedjax.structures import unrolled

# At a residual variance of one, a parameter with less information than this has no effect on V.
_IDLE = 1e-9
_TINY = 4  # In a batch, a matrix up to this order is inverted sooner entry by entry than by LAPACK.


def linearised(sample: Sample, ratios: Array) -> Sample:
    """Return the sample whose V is linear in the components, and touches this one's at these ratios."""
    structure: Any = sample.problem.structure
    if not hasattr(structure, "linearised"):
        return sample
    return replace(
        sample, problem=replace(sample.problem, structure=structure.linearised(sample.cells, ratios))
    )


def invert_information(matrix: Array, free: Array | None = None, unroll: bool = False) -> Array:
    """Invert a positive definite matrix, or its free rows and columns. Any other gives NaN."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    kept = True if free is None else free[:, None] & free[None]
    own = jnp.where(kept, matrix, identity)
    if unroll and 0 < len(matrix) <= _TINY:
        lower, pivots = unrolled.factor(lambda i, j: own[i, j], len(own))
        rows = zip(unrolled.forward(lower, list(identity)), pivots, strict=True)
        parts = (row[:, None] * row[None] / jnp.where(pivot > 0, pivot, jnp.nan) for row, pivot in rows)
        return jnp.where(kept, sum(parts), 0)
    half = solve_triangular(jnp.linalg.cholesky(own), identity, lower=True)
    return jnp.where(kept, half.T @ half, 0)


def effective(sample: Sample, information: Array) -> Array:
    """Tell which components move V, given their expected information at a residual variance of one.

    A correlation on its bound does not, nor does that of a term whose variance is zero.
    """
    cone, diagonal = sample.problem.cone, jnp.diagonal(information)
    unbounded = (jnp.arange(diagonal.size) >= cone.size - cone.unbounded) & (
        jnp.arange(diagonal.size) < cone.size
    )
    return (diagonal > jnp.where(unbounded, _IDLE, 0)) | (not cone.unbounded)


def determinant_part(sample: Sample, components: Array, reml: bool) -> Array:
    """Return g, up to a constant. It does not depend on the response."""
    ratios, residual = split(components)
    return regress(sample, ratios).log_dets(reml) + sample.problem.df(reml) * jnp.log(residual)


def quadratic_part(sample: Sample, components: Array) -> Array:
    """Return q = yᵀPy."""
    ratios, residual = split(components)
    return regress(sample, ratios).rss / residual


def expected_information(sample: Sample, components: Array, reml: bool) -> Array:
    """Return ½ tr(PVₖPVₗ), or for ML ½ tr(V⁻¹VₖV⁻¹Vₗ). `Problem.blank` will do for the sample."""
    problem, ratios = sample.problem, split(components)[0]
    sample = linearised(sample, ratios)
    # The dear part depends on the ratios alone, which leaves it one variable fewer to differentiate in.
    log_dets = expand(lambda at: regress(sample, at).log_dets(reml), ratios, problem.unroll)

    def to_second_order(at: Sequence[Array]) -> Array:
        own, residual = split(jnp.stack(at))
        return log_dets.at(own - ratios) + problem.df(reml) * jnp.log(residual)

    return -expand(to_second_order, components).hessian / 2


def average_information(sample: Sample, components: Array) -> Array:
    """Return ½ yᵀPVₖPVₗPy (Gilmour, Thompson and Cullis 1995)."""
    sample = linearised(sample, split(components)[0])
    return expand(lambda at: quadratic_part(sample, jnp.stack(at)), components).hessian / 4


def loglik_expansion(sample: Sample, components: Array, reml: bool) -> Expansion:
    """Return the log-likelihood, the score and minus the observed information, coefficients profiled."""
    return expand(lambda at: marginal_loglik(sample, jnp.stack(at), reml), components)
