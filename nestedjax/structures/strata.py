"""Designs whose terms commute, so that H = Σₛ (1 + λₛ·γ) Eₛ (Fuller and Battese 1973, Lemma 1).

These are the balanced nested, crossed and split-plot designs, and every design with one random
variance. An evaluation costs nothing in the number of rows.
"""

import jax.numpy as jnp
from jax import Array

from nestedjax.structures.base import (
    Gram,
    Ratios,
    contract,
    pool,
    pool_products,
    pool_squares,
    pytree,
    spread,
    static,
)
from nestedjax.structures.elementary import inverse


@pytree
class Sweep:
    """A stratum that is what remains of the means of a partition, once coarser ones are removed.

    Attributes:
        codes: (m,) the part of each row.
        unit: (m,) the constant vector of each part, scaled to unit length.
        x: (p, parts) the coordinates of X in the stratum.
    """

    codes: Array
    unit: Array
    x: Array


@pytree
class Strata:
    """The eigenspaces of H: one for each sweep, then one for each class of the remaining rows.

    Attributes:
        loadings: (terms, strata) the λₛ.
        ranks: (strata,) the rank of each Eₛ.
        xx: (p, p, strata) XᵀEₛX.
        sweeps: The partitions to remove, coarsest first.
        rotation: (m, m) eigenvectors, in rows, of a term with a known covariance; or None.
        x: (p, m) what remains of X after the sweeps and the rotation.
        classes: (m,) the class of each remaining row.
        n_classes: Their number.
    """

    loadings: Array
    ranks: Array
    xx: Array
    sweeps: tuple[Sweep, ...]
    rotation: Array | None
    x: Array
    classes: Array
    n_classes: int = static()

    def reduce(self, y: Array) -> tuple[Array, Array]:
        """Return XᵀEₛy and yᵀEₛy for every stratum."""
        xy, yy = [], []
        for sweep in self.sweeps:
            part = pool(sweep.unit * y, sweep.codes, sweep.x.shape[1])
            y = y - sweep.unit * spread(part, sweep.codes)
            xy.append((sweep.x @ part)[:, None])
            yy.append((part @ part)[None])
        if self.rotation is not None:
            y = self.rotation @ y
        xy.append(pool_products(self.x, y, self.classes, self.n_classes))
        yy.append(pool_squares(y, self.classes, self.n_classes))
        return jnp.concatenate(xy, axis=-1), jnp.concatenate(yy)

    def evaluate(self, statistics: tuple[Array, Array], ratios: Ratios) -> tuple[Array, Gram]:
        """Return log det H and Q."""
        excess = jnp.asarray(sum(self.loadings[k] * ratios[k] for k in range(self.loadings.shape[0])))
        log_det = contract(jnp.log1p(excess), self.ranks)
        return log_det, Gram(self.xx, *statistics).weighted_sum(inverse(1 + excess))
