"""Orders, fill counts, factors and selected inverses, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from nestedjax.algebra import fill, planning
from nestedjax.algebra.cholesky import Pattern
from nestedjax.algebra.covariance import SparseCovariance
from nestedjax.algebra.ordering import graph_of, least_dense_block


def matrix_of(kind, rng):
    if kind == "grid":
        path = sparse.eye_array(15, k=1)
        links = sparse.kronsum(path, path)
    elif kind == "hubs":
        links = sparse.coo_array((np.ones(600), (np.arange(600) // 2, rng.integers(0, 12, 600))), (300, 300))
    else:  # Many islands, or one tangle.
        links = sparse.random_array((260, 260), density={"islands": 0.002, "tangle": 0.012}[kind], rng=rng)
    links = sparse.triu(links + links.T, 1).tocsr()
    links.data = rng.normal(size=links.nnz)
    links = links + links.T
    return (links + sparse.diags_array(abs(links).sum(axis=1) + 0.1)).tocsr()


@pytest.mark.parametrize("kind", ["grid", "hubs", "islands", "tangle"])
@pytest.mark.parametrize(("penalty", "last"), [(0.01, 0), (3, 7), (1e9, 7)])
def test_a_factor_and_its_selected_inverse(kind, penalty, last, monkeypatch):
    monkeypatch.setattr(fill, "_SPARSE_PENALTY", penalty)  # From no tail to no head.
    matrix = matrix_of(kind, rng := np.random.default_rng(0))
    entries, dense, size = sparse.tril(matrix, format="coo"), matrix.toarray(), matrix.shape[0]
    plan = planning.plan_factor(entries.row, entries.col, size, lambda *_: None, last)
    assert_array_equal(plan.order[size - last :], np.arange(size - last, size))
    filled = dense[np.ix_(plan.order, plan.order)] != 0
    for column in range(size):
        below = column + np.flatnonzero(filled[column:, column])
        filled[np.ix_(below, below)] = True
    assert_array_equal(plan.counts, np.tril(filled).sum(axis=0)[: plan.counts.size])
    pattern = Pattern(entries.row, entries.col, plan)
    factor, right = pattern.factor(entries.data), rng.normal(size=(size, 2))
    for without in {0, last}:
        kept = dense[: size - without, : size - without]
        inverse = np.pad(np.linalg.inv(kept), (0, without))
        assert_allclose(factor.log_det(without), np.linalg.slogdet(kept)[1], rtol=1e-12)
        assert_allclose(factor.solve(right, without), inverse @ right, atol=1e-12)
        assert_allclose(factor.inverse(without).at(pattern.places), inverse[entries.coords], atol=1e-12)
    with pytest.raises(np.linalg.LinAlgError):
        pattern.factor(np.where(entries.row == entries.col, 1e-3, entries.data))


def test_a_covariance_from_its_precision():
    matrix = matrix_of("grid", rng := np.random.default_rng(1))
    entries, order = matrix.tocoo(), rng.permutation(225)
    plan = planning.plan_factor(entries.row, entries.col, 225, lambda *_: None)
    assert 0 < plan.tail < 225
    covariance = SparseCovariance.of_precision(matrix, plan).rearranged(order)
    expected, root = np.linalg.inv(matrix.toarray())[np.ix_(order, order)], covariance.dense_root()
    for found in (covariance.dense(), root @ root.T, np.linalg.inv(covariance.precision.toarray())):
        assert_allclose(found, expected, atol=1e-12)
    assert_allclose(covariance.diagonal, np.diag(expected))
    assert_allclose(covariance.log_det, np.linalg.slogdet(expected)[1])


def test_the_quick_bound_tells_a_tangle_from_a_band():
    rng, rows = np.random.default_rng(0), np.arange(1500).repeat(8)
    tangle, band = rng.integers(0, 1500, rows.size), (rows + rng.integers(1, 30, rows.size)) % 1500
    tail = planning.plan_factor(rows, tangle, 1500, lambda *_: None).tail
    assert tail / 3 < least_dense_block(graph_of(rows, tangle, 1500)) <= tail
    assert least_dense_block(graph_of(rows, band, 1500)) < 30
