"""The exact mean and covariance of quadratic estimators, for a normal response.

If a component is zᵀAz, for coordinates z with mean μ and covariance Σ, its mean is tr(AΣ) + μᵀAμ, and its
covariance with zᵀBz is 2 tr(AΣBΣ) + 4 μᵀAΣBμ. Half the gradient of the estimator at v is Av. So the traces
come from the estimator itself, a few coordinates at a time, and no matrix is ever held.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from nestedjax.estimators.quadratic import Quadratic
from nestedjax.likelihood.problem import Problem, Response
from nestedjax.structures.effects import random_covariance

# The numbers in one batch of coordinate vectors.
_BATCH_FLOATS = 2**18


def quadratic_moments(
    problem: Problem, estimator: Quadratic, live: Array, components: Array, coef: Array | None
) -> tuple[Array, Array]:
    """Return the mean and the covariance of the estimated components.

    Args:
        problem: The design.
        estimator: The forms.
        live: (m + r,) one for a coordinate that varies, and zero for one that is identically zero.
        components: The true ones.
        coef: The user's true coefficients; None for an invariant estimator.
    """
    m, size, dtype = problem.x.shape[1], live.shape[0], components.dtype
    residual = components[-1]

    def forms(point: Array) -> Array:
        return estimator.forms(
            problem, Response(point[:m], point[m:-1], point[-1], jnp.zeros(problem.p, dtype))
        )

    def multiply(vector: Array) -> tuple[Array, Array]:
        """Return Av for each component, and the component's weight on pure error."""
        gradients = jax.jacrev(forms)(jnp.append(vector, 0))
        return gradients[:, :-1] / 2, gradients[:, -1]

    def covary(vector: Array) -> Array:
        return (
            (residual * live * vector).at[:m].add(random_covariance(problem.effects, components, vector[:m]))
        )

    width = max(1, min(size, _BATCH_FLOATS // size))

    @jax.checkpoint
    def diagonal_sums(first: Array) -> tuple[Array, Array, Array]:
        units = (first + jnp.arange(width)[:, None] == jnp.arange(size)[None]).astype(dtype)
        products, of_error = jax.vmap(multiply)(jnp.concatenate([units, jax.vmap(covary)(units)]))
        plain, covaried = products[:width], products[width:]
        paired = jnp.einsum("ika,ila->kl", jax.vmap(jax.vmap(covary))(plain), covaried)
        return jnp.einsum("ia,ika->k", units, covaried), paired, of_error[0]

    traces, paired, of_error = jax.lax.map(diagonal_sums, jnp.arange(0, size, width))
    error = of_error[0] * residual
    mean = traces.sum(axis=0) + problem.error_df * error
    covariance = 2 * paired.sum(axis=0) + 2 * problem.error_df * jnp.outer(error, error)
    if coef is not None:
        centre = solve_triangular(problem.basis, coef) @ jnp.concatenate(
            [problem.x, problem.within_x], axis=1
        )
        pulled, _ = multiply(centre)
        covariance += 4 * pulled @ jax.vmap(covary)(pulled).T  # μᵀAμ is zero, as unbiasedness requires.
    return mean, covariance
