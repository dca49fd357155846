"""The admissible ratios, and coordinates in which they are a box.

A variance γ ≥ 0 has the coordinate z = log(1 + γ/c) ≥ 0, where c is about the variance of a group's
mean without it. The likelihood is close to quadratic in z, and z = 0 is γ = 0 exactly. The covariance
of a correlated term is U L D Lᵀ Uᵀ, with U a fixed rotation, L unit lower triangular and free, and D
such variances.

Newton's method takes a new chart at every step, and so needs the logarithm only to second order. It
gets the Padé approximant, which is several times cheaper.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.structures import unrolled
from nestedjax.structures.base import pytree, reciprocal, static
from nestedjax.structures.effects import Slots, block
from nestedjax.structures.elementary import inverse


@pytree
class Chart:
    """Coordinates near a point of the cone. Those of variances come first, and are bounded by zero.

    A variance is scale · z / (pole − z), or with no pole scale · (exp z − 1).
    """

    scale: Array
    pole: Array | None
    rotations: tuple[Array, ...]
    blocks: tuple[Slots, ...] = static()

    def bounded(self, z: Array) -> Array:
        """Tell which coordinates may not be negative."""
        return jnp.arange(z.shape[0]) < self.scale.shape[0]

    def interior(self, z: Array) -> Array:
        """Tell which coordinates move the point within its face of the cone."""
        owner = np.arange(z.shape[0])
        for slots in self.blocks:
            for i, row in enumerate(slots):
                owner[list(row[:i])] = [slots[j][j] for j in range(i)]  # A column of L goes with its D.
        return (z[owner] > 0) | (owner >= self.scale.shape[0])

    def turned(self, entries: Sequence[Array], back: bool = False) -> list[Array]:
        """Take covariances from the axes of the rotations to the terms' own, or `back`."""
        turned = list(entries)
        for slots, rotation in zip(self.blocks, self.rotations, strict=True):
            axes = rotation.T if back else rotation
            _store(turned, slots, _product(_product(axes, block(slots, entries)), axes.T))
        return turned

    def ratios(self, z: Sequence[Array]) -> list[Array]:
        """Return the ratios at these coordinates."""
        count = self.scale.shape[0]
        grown = [
            jnp.expm1(z[k]) if self.pole is None else z[k] * inverse(self.pole[k] - z[k])
            for k in range(count)
        ]
        ratios = [self.scale[k] * grown[k] for k in range(count)] + list(z[count:])
        for slots, rotation in zip(self.blocks, self.rotations, strict=True):
            entries = block(slots, ratios)
            lower = jnp.tril(entries, -1) + jnp.eye(len(slots), dtype=entries.dtype)
            root = _product(rotation, lower)
            _store(ratios, slots, _product(root * jnp.diagonal(entries)[None], root.T))
        return ratios


@pytree
class Cone:
    """Variances ≥ 0, and positive semi-definite covariances.

    Attributes:
        floor: (variances,) c when all other variances are zero: one over the largest group's size.
        coupling: (variances, variances) what each variance adds to the c of a term that encloses it.
        blocks: The terms with covariances.
        unbounded: The number of further coordinates, which have no bounds.
    """

    floor: Array
    coupling: Array
    blocks: tuple[Slots, ...] = static()
    unbounded: int = static(default=0)

    @property
    def size(self) -> int:
        """The number of ratios."""
        covariances = sum(len(slots) * (len(slots) - 1) // 2 for slots in self.blocks)
        return self.floor.shape[0] + covariances + self.unbounded

    def scale(self, ratios: Array) -> Array:
        """Return c for every variance."""
        return self.floor + jnp.sum(self.coupling * ratios[None, : self.floor.shape[0]], axis=1)

    def chart(self, ratios: Array, gradient: Array | None = None) -> tuple[Chart, Array]:
        """Return a chart that is fitted to a point, and the point's coordinates.

        A block is rotated to its eigenvectors, largest first, where Newton's method is well behaved.
        Where eigenvalues are zero the `gradient` of the deviance orders them, steepest descent first:
        a point that is stationary in this chart is then stationary in the cone.
        """
        entries, rotations = list(ratios), []
        for slots in self.blocks:
            covariance = tilted = block(slots, ratios)
            eps = jnp.finfo(ratios.dtype).eps
            size = jnp.trace(covariance)
            if gradient is not None:
                slope = block(slots, gradient) * (1 + np.eye(len(slots), dtype=ratios.dtype))
                tilt = eps**0.7 * jnp.where(size > 0, size, 1) * reciprocal(jnp.max(jnp.abs(slope)))
                tilted = covariance - tilt * slope
            rotation = _eigenvectors(tilted)
            values = jnp.sum(rotation * _product(covariance, rotation), axis=0)
            _store(entries, slots, jnp.diag(jnp.where(values > 16 * eps * size, values, 0)))
            rotations.append(rotation)
        variances, others = jnp.split(jnp.stack(entries), [self.floor.shape[0]])
        scale = variances + 2 * self.scale(ratios)
        z = 2 * variances / scale
        return Chart(scale, z + 2, tuple(rotations), self.blocks), jnp.concatenate([z, others])

    def fixed_chart(self, ratios: Array) -> tuple[Chart, Array]:
        """Return one chart for all points, as optimisers with a memory need, and a point's coordinates."""
        entries = list(ratios)
        for slots in self.blocks:
            lower, pivots = unrolled.factor(
                lambda i, j, slots=slots: ratios[slots[i][j]],  # type: ignore[misc]
                len(slots),
                mend=lambda pivot: jnp.where(pivot > 0, pivot, jnp.inf),
            )
            for i, row in enumerate(lower):
                for j, value in enumerate([*row, jnp.maximum(pivots[i], 0)]):
                    entries[slots[i][j]] = value
        rotations = tuple(jnp.eye(len(slots), dtype=ratios.dtype) for slots in self.blocks)
        variances, others = jnp.split(jnp.stack(entries), [self.floor.shape[0]])
        z = jnp.concatenate([jnp.log1p(variances / self.floor), others])
        return Chart(self.floor, None, rotations, self.blocks), z


def _store(ratios: list[Array], slots: Slots, matrix: Array) -> None:
    for i, row in enumerate(slots):
        for j in range(i + 1):
            ratios[row[j]] = matrix[i, j]


def _product(left: Array, right: Array) -> Array:
    """Multiply tiny matrices in a way that fuses under `vmap`."""
    return jnp.asarray(sum(left[:, k, None] * right[None, k] for k in range(right.shape[0])))


def _eigenvectors(matrix: Array) -> Array:
    """Return the eigenvectors of a symmetric matrix in columns, that of the largest eigenvalue first."""
    if matrix.shape[0] > 2:
        return jnp.linalg.eigh(matrix)[1][:, ::-1]
    angle = jnp.arctan2(2 * matrix[1, 0], matrix[0, 0] - matrix[1, 1]) / 2
    return jnp.array([[jnp.cos(angle), -jnp.sin(angle)], [jnp.sin(angle), jnp.cos(angle)]])
