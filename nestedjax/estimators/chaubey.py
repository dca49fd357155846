"""The non-negative quadratic forms nearest to MINQUE's (Chaubey 1983; Verdooren 1988, section 8.2)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nestedjax.estimators.quadratic import Quadratic, invert
from nestedjax.likelihood.problem import Problem, Response
from nestedjax.likelihood.projection import Projection, coordinates
from nestedjax.runtime.precision import in_full_precision
from nestedjax.structures.base import pytree


@pytree
class Chaubey(Quadratic):
    """MINQUE's matrices without their negative eigenvalues.

    Attributes:
        axes: (s, m + r) orthonormal contrasts that span what Z adds to X.
        error: The projection off X and Z. On what it leaves, each matrix is a multiple of the identity.
        matrices: (components, s, s) the forms on the axes; or (components, s), their diagonals, where the
            axes are eigenvectors of all.
        multiples: (components,) those multiples.
    """

    axes: Array
    error: Projection
    matrices: Array
    multiples: Array

    def forms(self, problem: Problem, response: Response) -> Array:
        contrasts = self.axes @ coordinates(response)
        if self.matrices.ndim == 2:
            on_axes = self.matrices @ contrasts**2
        else:
            on_axes = jnp.stack([(matrix @ contrasts) @ contrasts for matrix in self.matrices])
        return on_axes + self.multiples * self.error.rss(response)


def truncated_forms(patterns: Array, error_df: Array, prior: Array) -> tuple[Array, Array]:
    """Return the matrices and multiples of `Chaubey`, given each term's ZZᵀ on the axes, or its diagonal."""
    if patterns.ndim == 2:
        inverse = 1 / (1 + prior @ patterns)
        every = jnp.concatenate([patterns, jnp.ones_like(inverse)[None]])
        forms = every * inverse[None] ** 2
    else:
        identity = jnp.eye(patterns.shape[1], dtype=patterns.dtype)
        inverse = jnp.linalg.inv(identity + jnp.tensordot(prior, patterns, axes=1))[None]
        every = jnp.concatenate([patterns, identity[None]])
        forms = inverse @ every @ inverse
    products = forms.reshape(len(forms), -1) @ every.reshape(len(every), -1).T
    weights = invert(products.at[-1, -1].add(error_df))
    minque = jnp.tensordot(weights, forms, axes=1)
    kept = jnp.maximum(minque, 0) if patterns.ndim == 2 else jax.vmap(_positive_part)(minque)
    return kept, jnp.maximum(weights[:, -1], 0)


@jax.custom_jvp
def _positive_part(matrix: Array) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * jnp.maximum(values, 0)[None]) @ vectors.T


@_positive_part.defjvp
@in_full_precision
def _positive_part_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Groups of one size give equal eigenvalues, where eigenvectors have no derivative but this function has.
    values, vectors = jnp.linalg.eigh(primals[0])
    kept, sizes = jnp.maximum(values, 0), jnp.abs(values)
    slopes = (kept[:, None] + kept[None]) / jnp.maximum(
        sizes[:, None] + sizes[None], jnp.finfo(kept.dtype).tiny
    )
    change = vectors @ (slopes * (vectors.T @ tangents[0] @ vectors)) @ vectors.T
    return _positive_part(*primals), change
