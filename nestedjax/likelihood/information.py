"""The score and the information of the components, by differentiating two functions.

With P the REML projection and Vₖ = ∂V/∂σₖ², let g = log det V + log det XᵀV⁻¹X (for ML, log det V
alone) and q = yᵀPy. Then ∇g = tr(PVₖ), −∇²g = tr(PVₖPVₗ), −∇q = yᵀPVₖPy and ∇²q = 2 yᵀPVₖPVₗPy.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from nestedjax.likelihood.criteria import marginal_loglik, regress, split
from nestedjax.likelihood.derivatives import Expansion, expand
from nestedjax.likelihood.problem import Sample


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
    # The dear part depends on the ratios alone, which leaves it one variable fewer to differentiate in.
    log_dets = expand(lambda at: regress(sample, at).log_dets(reml), ratios, problem.unroll)

    def to_second_order(at: Sequence[Array]) -> Array:
        own, residual = split(jnp.stack(at))
        return log_dets.at(own - ratios) + problem.df(reml) * jnp.log(residual)

    return -expand(to_second_order, components).hessian / 2


def average_information(sample: Sample, components: Array) -> Array:
    """Return ½ yᵀPVₖPVₗPy (Gilmour, Thompson and Cullis 1995)."""
    return expand(lambda at: quadratic_part(sample, jnp.stack(at)), components).hessian / 4


def loglik_expansion(sample: Sample, components: Array, reml: bool) -> Expansion:
    """Return the log-likelihood, the score and minus the observed information, coefficients profiled."""
    return expand(lambda at: marginal_loglik(sample, jnp.stack(at), reml), components)
