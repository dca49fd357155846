"""The covariance and the correlation of two random effects of one term."""

from typing import Any

from nestedjax.inference.backend import Numbers, backend_of
from nestedjax.inference.large_sample import Quantity
from nestedjax.inference.uncertainty import Curvature
from nestedjax.structures.base import pytree

# A correlation this near to ±1 is there but for rounding.
PERFECT = 1 - 1e-7


@pytree
class Association(Quantity):
    """A `covariance` a·θ, or a `correlation` a·θ / √(b·θ c·θ), which is NaN at a variance of zero.

    Attributes:
        other: (K,) c.
    """

    other: Numbers

    def at(self, components: Any) -> Any:
        if self.of == "covariance":
            return components @ self.own
        xp, product = backend_of(components).xp, (components @ self.rest) * (components @ self.other)
        return xp.clip(components @ self.own / xp.sqrt(xp.where(product > 0, product, xp.nan)), -1, 1)

    def gradient(self, components: Any) -> Any:
        if self.of == "covariance":
            return self.own
        first, second = components @ self.rest, components @ self.other
        shrinkage = (self.rest / first + self.other / second) / 2
        return self.own / (first * second) ** 0.5 - self.at(components) * shrinkage


@pytree
class AssociationInterval:
    """Wald's interval by the expected information: for a correlation, on the z scale of Fisher (1921).

    A correlation of ±1 has none.
    """

    association: Association
    level: Numbers

    def __call__(self, curvature: Curvature) -> tuple[Any, Any]:
        backend, components = backend_of(curvature.components), curvature.components
        xp, estimate, gradient = (
            backend.xp,
            self.association.at(components),
            self.association.gradient(components),
        )
        margin = -backend.t_quantile((1 - self.level) / 2, xp.inf) * xp.sqrt(
            gradient @ curvature.expected @ gradient
        )
        if self.association.of == "covariance":
            return estimate - margin, estimate + margin
        estimate = xp.where(xp.abs(estimate) < PERFECT, estimate, xp.nan)
        z, margin = xp.arctanh(estimate), margin / (1 - estimate**2)
        return xp.tanh(z - margin), xp.tanh(z + margin)
