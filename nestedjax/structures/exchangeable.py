"""Compound symmetry in large groups, where R⁻¹ is a diagonal matrix less one of rank one for each group."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nestedjax.structures.base import Ratios, pool, pytree, spread
from nestedjax.structures.errors import Errors


@pytree
class ExchangeableErrors(Errors):
    """Errors with one correlation within groups. They have no cliques.

    Attributes:
        groups: (rows,) the group of each.
        sizes: (groups,).
    """

    groups: Array
    sizes: Array

    @property
    def are_blocks(self) -> bool:
        return False

    def precisions(self, ratios: Ratios) -> tuple[list[Array], Array]:
        deviations, within, between = self._spectrum(ratios)
        log_det = 2 * jnp.sum(jnp.log(deviations)) + jnp.sum(
            (self.sizes - 1) * jnp.log(within) + jnp.log(between)
        )
        return [1 / deviations, 1 / within, 1 / between], log_det

    def apply(self, stacks: Sequence[Array], rows: Array) -> Array:
        return stacks[0] * self._scaled(stacks[0] * rows, *stacks[1:])

    def colour(self, ratios: Ratios, rows: Array) -> Array:
        deviations, within, between = self._spectrum(ratios)
        return deviations * self._scaled(rows, jnp.sqrt(within), jnp.sqrt(between))

    def whiten(self, ratios: Ratios, rows: Array) -> Array:
        deviations, within, between = self._spectrum(ratios)
        return self._scaled(rows / deviations, within**-0.5, between**-0.5)

    def linear_log_det(self, point: Array, step: Array) -> Array:
        # The expected deviance is least at the point, and bends by just what linearising takes from log det.
        deviations, within, between = self._spectrum(point)
        (inverse, of_within, of_between), log_det = self.precisions(point + step)
        shares = inverse * deviations
        squares, sums = pool(jnp.stack([shares**2, shares]), self.groups, self.sizes.size)
        common = (between - within) / self.sizes
        means = (within * squares + common * sums**2) / self.sizes
        trace = jnp.sum(of_within * ((within + common) * squares - means) + of_between * means)
        value, slope = jax.jvp(lambda at: self.precisions(at)[1], (point,), (step,))
        return 2 * value + slope + self.size - log_det - trace

    def _spectrum(self, ratios: Ratios) -> tuple[Array, Array, Array]:
        """Return the rows' standard deviations, and the eigenvalues within and of each group."""
        rho: Any = self.correlation(ratios, [jnp.ones(())])
        return spread(self.deviations(ratios), self.classes), 1 - rho, 1 + (self.sizes - 1) * rho

    def _scaled(self, rows: Array, within: Array, between: Array) -> Array:
        """Multiply the deviations from the groups' means by one number, and each mean by another."""
        means = pool(rows, self.groups, self.sizes.size) / self.sizes
        return within * rows + spread((between - within) * means, self.groups)
