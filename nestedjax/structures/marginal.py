"""Small islands of few patterns, whose whole covariance R + Z G Zᵀ is inverted as the errors' would be."""

import jax.numpy as jnp
from jax import Array

from nestedjax.structures.base import Ratios, pytree
from nestedjax.structures.effects import Effect
from nestedjax.structures.errors import Errors


@pytree
class MarginalErrors(Errors):
    """Errors with the inner terms added to them. The islands are one set of cliques.

    Attributes:
        linked: (k, k, patterns) whether the errors of two rows belong to one group.
        terms: The inner terms. Only their covariances are read.
        loads: For each, (d · d, k, k, patterns): what each entry of its covariance adds.
    """

    linked: Array
    terms: tuple[Effect, ...]
    loads: tuple[Array, ...]

    def covariances(self, ratios: Ratios) -> list[Array]:
        stack = super().covariances(ratios)[0] * self.linked
        for term, loads in zip(self.terms, self.loads, strict=True):
            stack += jnp.tensordot(term.covary(ratios, jnp.eye(len(term.slots))).ravel(), loads, 1)
        return [stack]
