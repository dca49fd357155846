"""The shortcuts that designs with many rows take, on both sides of each guard."""

from unittest import mock

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nestedjax as nj
from nestedjax.design import nested_start, thin_qr
from nestedjax.design.design import Design
from nestedjax.design.row_pass import row_pass
from nestedjax.formula.frame import build_frame
from nestedjax.likelihood.problem import Response

N = 50_000
NESTED = "(1 | a) + (1 | b) + (1 | c)"


def nested(ratios=(1.0, 0.5, 0.25)):
    rng = np.random.default_rng(0)
    c = rng.integers(N // 6, size=N)
    groups = {"a": c // 40, "b": c // 5, "c": c}
    x, z, y = rng.normal(size=(3, N))
    effects = [
        ratio**0.5 * rng.normal(size=N)[own] for ratio, own in zip(ratios, groups.values(), strict=True)
    ]
    return groups | {"x": x, "z": z, "w": rng.normal(size=N)[c], "y": x + y + sum(effects)}


@pytest.mark.parametrize(
    ("own", "scale", "reflected"),
    [(1, 1, False), (0.1, 1e9, False), (0.01, 1e-9, False), (1e-3, 1, True), (0, 1, True), (1, 1e-170, True)],
)
def test_thin_qr_is_accurate_by_either_route(own, scale, reflected):
    x, z, w = np.random.default_rng(0).normal(size=(3, N))
    columns = np.column_stack([x, 0 * x, x + own * z, scale * w])
    with mock.patch.object(thin_qr.linalg, "qr", wraps=thin_qr.linalg.qr) as reflections:
        found = thin_qr.thin_qr(columns.copy())
    q = found.q_transposed()
    assert reflections.called == reflected
    assert_allclose(q @ q.T, np.eye(len(q)), atol=1e-14)
    sizes = np.array([1, 1, 1, scale])
    assert_allclose(q.T @ found.r / sizes, columns / sizes, rtol=0, atol=1e-12)
    assert not np.tril(found.r, -1).any()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("own", "aliased"), [(1, ()), (0.03, ()), (2e-7, ()), (5e-8, ("z",))])
def test_the_coordinates_give_back_a_long_x(own, aliased, weighted):
    data = nested()
    data |= {"z": 1e3 + data["x"] + own * data["z"], "x": data["x"] - 1e4}
    root = np.random.default_rng(1).uniform(0.5, 2, N) if weighted else np.ones(N)
    design = Design(build_frame("y ~ x + z + w + (1 | c)", data, weights=root**2 if weighted else None))
    assert design.aliased == aliased
    found, compression = design.compressed, design.problem().compression
    rows = (
        found.flat_x[:, found.cells.codes] * compression.cell_basis
        + found.within_x @ compression.within_basis
    )
    assert_allclose(rows @ rows.T, np.eye(len(rows)), atol=1e-14 / (1 if aliased else own))
    x = (design.frame.x - design.frame.x[0] * [0, 1, 1, 1])[:, found.kept].T * root
    assert_allclose(x @ rows.T @ rows, x, rtol=0, atol=1e-9)
    assert found.error_df == N - len(set(data["c"])) - 2 + len(aliased)
    padded = design.problem(single=True).compression.within_basis
    assert_array_equal(padded[:, :N], compression.within_basis)
    assert padded.shape[1] > N
    assert not padded[:, N:].any()


@pytest.mark.parametrize("limits", [(1e3, 1e3), (1, 1e3), (1, 1)], ids=["one pass", "two", "reflections"])
def test_each_route_agrees_with_the_dense_formulas(limits):
    dense = oracle.example("weighted")
    with mock.patch.multiple(thin_qr, TALL=1, ONE_PASS=limits[0], TWO_PASSES=limits[1]):
        fit = nj.fit(dense.formula, dense.data, **dense.options)
    theta = np.array(list(fit.variances.values()))
    assert_allclose(fit.loglik, dense.restricted_loglik(theta), rtol=1e-12)
    assert_allclose(list(fit.coef.values()), dense.gls(theta), rtol=1e-10)
    assert_allclose(dense.score(theta, reml=True) * theta, 0, atol=1e-6)


def start_of(data, terms=NESTED):
    design = Design(build_frame(f"y ~ x + w + {terms}", data))
    problem = design.problem(single=True)
    response = Response(*(part[0] for part in row_pass(problem)(design.frame.y[None])))
    return nested_start.nested_start(design.compressed, response, problem.grid.start), problem.grid.start


@pytest.mark.parametrize("ratios", [(1.0, 0.5, 0.25), (1e4, 1.0, 3.0), (50.0, 100.0, 1.0)])
def test_the_start_is_near_the_true_ratios(ratios):
    assert_allclose(start_of(nested(ratios))[0], ratios, rtol=0.25)


def test_the_start_is_positive_and_is_left_alone_elsewhere():
    start, usual = start_of(nested((0, 0, 0)))
    assert np.all((start > 0) & (start < usual / 10))
    assert_array_equal(*start_of(nested(), "(x | b)"))
    assert_array_equal(*start_of(nested() | {"y": np.ones(N)}))


def test_the_start_changes_no_estimate():
    data = nested((2.0, 0.0, 0.5))
    fit = nj.fit(f"y ~ x + w + {NESTED}", data)
    assert not fit._problem.grid.whole
    with mock.patch.object(nested_start, "LEAST_CELLS", N):
        plain = nj.fit(f"y ~ x + w + {NESTED}", data)
    assert fit.converged
    assert fit.variances == pytest.approx(plain.variances, rel=1e-6)
