"""A random term as a linear map: its Z, and the covariance of its effects."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from nestedjax.structures.base import Ratios, pool, pytree, spread, static
from nestedjax.structures.operators import Operator

# Where each entry of a term's d × d covariance stands among the ratios.
Slots = tuple[tuple[int, ...], ...]


def block(slots: Slots, ratios: Ratios) -> Array:
    """Return a term's covariance over the residual variance: (d, d), then any axes of the ratios."""
    return jnp.array([[ratios[slot] for slot in row] for row in slots])


@pytree
class Effect:
    """One random term on the compressed rows, with d effects for each of its independent levels.

    Attributes:
        codes: (m,) the level of each row; None where `z` is dense.
        z: (d, m) the term's columns; or (d, levels, m), the whole of Zᵀ, where a known covariance has
            been absorbed so that the effects are independent. If that is large, an `Operator` stands for it.
        levels: The number of levels.
        slots: The place of the term's variances and covariances among the ratios.
    """

    codes: Array | None
    z: Any
    levels: int = static()
    slots: Slots = static()

    def apply(self, effects: Array) -> Array:
        """Return Z u, for effects of shape (d, levels)."""
        if self.codes is None:
            return (
                effects @ self.z if isinstance(self.z, Operator) else jnp.tensordot(effects, self.z, axes=2)
            )
        return jnp.sum(self.z * spread(effects, self.codes), axis=0)

    def transpose(self, rows: Array) -> Array:
        """Return Zᵀ v, of shape (d, levels)."""
        if self.codes is None:
            return self.z @ rows
        return pool(self.z * rows[None], self.codes, self.levels)

    def covary(self, ratios: Ratios, effects: Array) -> Array:
        """Return G u, with G the covariance of the effects over the residual variance."""
        covariance = block(self.slots, ratios).reshape(len(self.slots), len(self.slots), -1)
        return jnp.sum(covariance * effects[None], axis=1)


def random_covariance(effects: tuple[Effect, ...], ratios: Ratios, rows: Array) -> Array:
    """Return (H − I) v = Σ Z G Zᵀ v. It is linear in the ratios."""
    parts = (effect.apply(effect.covary(ratios, effect.transpose(rows))) for effect in effects)
    return sum(parts, jnp.zeros_like(rows))
