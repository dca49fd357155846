"""The batch on the last axis gives what `vmap` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from nestedjax.runtime.lane_kernels import logarithm
from nestedjax.runtime.lanes import map_lanes
from nestedjax.structures.elementary import sweep

SHARED, LONG = np.split(np.random.default_rng(0).normal(size=(37, 3)), [7])
CODES = np.array([3, 0, 0, 1, 3, 3, 1])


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
    long = jnp.outer(vector, jnp.arange(11.0)).ravel()
    sums = (
        long.sum(),
        long.min(),
        long @ long[::-1],
        long[:30] @ LONG,
        jnp.log(long**2 + 1),
        jnp.log1p(vector**2),
    )
    corner = jnp.argmax(vector[:4]), jnp.argmin(vector[4:]) - 1
    indexed = (
        vector[CODES],
        jax.ops.segment_sum(vector, CODES, 4),
        jax.lax.dynamic_slice(matrix, corner, (2, 2)),
    )
    return products, moved, reduced, count, halved, chosen, swept, sums, indexed, jnp.ones(2)


@pytest.mark.parametrize("tuned", [False, True])
def test_lanes_give_what_vmap_gives(tuned):
    rng = np.random.default_rng(1)
    batch = rng.normal(size=(3, 3, 7)), rng.normal(size=(7, 7))
    ours, theirs = jax.jit(lambda own: (map_lanes(mixed, own, tuned), jax.vmap(mixed, -1, -1)(own)))(batch)
    assert len(set(theirs[3].tolist())) > 1
    for one, other in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        assert one.shape == other.shape and one.dtype == other.dtype
        assert_allclose(one, other, rtol=1e-12, atol=1e-13)


def test_the_written_out_logarithm_is_exact_to_rounding():
    rng = np.random.default_rng(2)
    values = np.r_[10 ** rng.uniform(-307, 308, 5000), rng.uniform(0.5, 2, 5000), np.sqrt([0.5, 1, 2])]
    assert_allclose(logarithm(values, values - 1), np.log(values), rtol=4e-16)
    small = np.r_[10 ** rng.uniform(-300, 1, 5000), -(10 ** rng.uniform(-300, -1, 5000))]
    assert_allclose(logarithm(1 + small, small), np.log1p(small), rtol=5e-16)
    edges = np.array([0, -0.0, -1, np.inf, -np.inf, np.nan])
    assert_allclose(logarithm(edges, edges - 1), [-np.inf, -np.inf, np.nan, np.inf, np.nan, np.nan])
