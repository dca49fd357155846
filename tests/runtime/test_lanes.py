"""The batch on the last axis gives what `vmap` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from nestedjax.runtime.lanes import map_lanes
from nestedjax.structures.elementary import sweep

SHARED = np.random.default_rng(0).normal(size=(7, 3))


def mixed(arrays):
    matrix, vector = arrays
    products = (
        SHARED @ matrix,
        vector @ SHARED,
        matrix @ matrix.T,
        jnp.einsum("ab,cb,c->ca", matrix, SHARED, vector),
    )
    moved = jnp.pad(matrix.T[1:], 1).reshape(-1)[::2], jnp.concatenate([vector, SHARED[0]]), jnp.sort(vector)
    reduced = matrix.sum(axis=1), vector.max(), jnp.any(matrix > 1, axis=0), vector[jnp.argmin(matrix[0])]
    count, halved = jax.lax.while_loop(
        lambda own: own[1].max() > 0.1, lambda own: (own[0] + 1, own[1] / 2), (0, jnp.abs(vector) ** 4)
    )
    chosen = jax.lax.cond(vector[0] > 0, lambda: SHARED[0], lambda: matrix[1] ** 3)
    swept = [sweep(xx, vector[:3], vector[3]) for xx in (SHARED.T @ SHARED, matrix @ matrix.T + jnp.eye(3))]
    return products, moved, reduced, count, halved, chosen, swept, jnp.ones(2)


@pytest.mark.parametrize("longest", [0, 16])
def test_lanes_give_what_vmap_gives(longest):
    rng = np.random.default_rng(1)
    batch = rng.normal(size=(3, 3, 7)), rng.normal(size=(7, 7))
    ours, theirs = jax.jit(lambda own: (map_lanes(mixed, own, longest), jax.vmap(mixed, -1, -1)(own)))(batch)
    assert len(set(theirs[3].tolist())) > 1
    for one, other in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        assert one.shape == other.shape and one.dtype == other.dtype
        assert_allclose(one, other, rtol=1e-12, atol=1e-13)
