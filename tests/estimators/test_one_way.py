"""The methods for a single random term: the cubic, the intraclass model, and intra-block estimation."""

import jax
import numpy as np
import oracle
import pytest
from estimators import textbook
from numpy.testing import assert_allclose
from scipy import optimize

import nestedjax as nj

GROUP, ROW = np.indices((5, 3)).reshape(2, -1)


def dense_model(a, x, y):
    patterns = [(a[:, None] == a[None]).astype(float), np.eye(a.size)]
    return oracle.Dense("", {"y": y}, np.column_stack([np.ones(a.size), x]), patterns, None, 2, {})


def test_cubic_is_the_global_maximum():
    rng = np.random.default_rng(0)
    between, within = rng.normal(size=5)[GROUP], rng.normal(size=15)
    x = between + 0.4 * within
    # Slopes that differ between and within groups give the likelihood two peaks.
    ys = rng.normal(size=(512, 15)) + 3 * rng.normal(size=(512, 1)) * between
    model = nj.Model("y ~ x + (1 | a)", {"a": GROUP, "x": x})
    cubic, climbed = model.estimate_many(ys, "ml_cubic"), model.estimate_many(ys, "ml")
    assert cubic.converged.all()
    assert 50 < np.sum(cubic.variances[:, 0] == 0) < 460
    assert_allclose(cubic.loglik, climbed.loglik, rtol=1e-10)
    assert_allclose(cubic.variances, climbed.variances, rtol=1e-6)
    inside = np.flatnonzero(cubic.variances[:, 0])[:20]
    scores = [dense_model(GROUP, x, ys[k]).score(cubic.variances[k], reml=False) for k in inside]
    assert_allclose(scores, 0, atol=1e-9)


@pytest.mark.parametrize("x", [ROW, GROUP**2, ROW + 1e-6 * GROUP], ids=["within", "between", "nearly within"])
def test_cubic_where_it_degenerates(x):
    rng = np.random.default_rng(1)
    data = {"a": GROUP, "x": x, "y": 2 * rng.normal(size=5)[GROUP] + rng.normal(size=15)}
    fit = nj.fit("y ~ x + (1 | a)", data, "ml_cubic")
    assert fit.converged and not fit.boundary
    assert_allclose(dense_model(GROUP, x, data["y"]).score(fit.params.variances, reml=False), 0, atol=1e-9)


def test_path_of_the_cubic_ends_at_the_fit():
    fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"), "ml_cubic")
    path = nj.iteration_path(fit)
    assert path.loglik[0] < path.loglik[-1] == pytest.approx(fit.loglik, rel=1e-12)
    assert "dialyzer" in str(path)


@pytest.mark.parametrize("method", ["ml_intraclass", "reml_intraclass"])
def test_intraclass_correlation_may_be_negative(method):
    rng = np.random.default_rng(2)
    a = np.repeat(np.arange(12), [4, 4, 4, 4, 4, 4, 3, 3, 2, 2, 2, 1])
    x, reml = rng.normal(size=a.size), method.startswith("reml")
    y = np.linalg.cholesky(np.eye(a.size) - 0.2 * (a[:, None] == a[None])) @ rng.normal(size=a.size)
    dense, fit = dense_model(a, x, y), nj.fit("y ~ x + (1 | a)", {"a": a, "x": x, "y": y}, method)
    assert fit.converged and not fit.warnings and -0.25 < fit.variances["a"] / fit.variances["residual"] < 0
    assert_allclose(dense.score(fit.params.variances, reml), 0, atol=1e-6)
    assert_allclose(list(fit.coef.values()), dense.gls(fit.params.variances), rtol=1e-8)
    loglik = dense.restricted_loglik if reml else dense.loglik
    for ratio in np.geomspace(1e-4, 100, 50) - 0.25:
        residual = y @ dense.projection([ratio, 1]) @ y / (a.size - 2 * reml)
        assert loglik([ratio * residual, residual]) <= fit.loglik


def test_intraclass_at_its_limit():
    rng = np.random.default_rng(3)
    a = np.repeat(np.arange(5), [6, 3, 3, 2, 2])
    y = rng.normal(size=a.size)
    data = {"a": a, "x": rng.normal(size=a.size), "y": y - (np.bincount(a, y) / np.bincount(a))[a]}
    with pytest.warns(nj.NestedjaxWarning, match="lower limit"):
        fit = nj.fit("y ~ x + (1 | a)", data, "reml_intraclass")
    assert fit.converged
    assert fit.variances["a"] / fit.variances["residual"] == pytest.approx(-1 / 6, rel=1e-4)
    with pytest.raises(nj.InputError, match=r"without bound.*reml_intraclass"):
        nj.fit("y ~ x + (1 | a)", data, "ml_intraclass")


@pytest.mark.parametrize("method", ["ml_cubic", "iminque"])
def test_estimates_are_differentiable_in_the_response(method):
    rng = np.random.default_rng(4)
    model = nj.Model("y ~ x + (1 | a)", {"a": GROUP, "x": rng.normal(size=15)})
    y, direction = 2 * rng.normal(size=5)[GROUP] + rng.normal(size=15), rng.normal(size=15)
    variance = jax.jit(jax.value_and_grad(lambda y: model.estimate(y, method).variances[0]))
    difference = np.subtract(variance(y + 1e-5 * direction)[0], variance(y - 1e-5 * direction)[0]) / 2e-5
    assert_allclose(np.dot(variance(y)[1], direction), difference, rtol=1e-5)


def gls_weights(dense, icc):
    theta = [icc, 1 - icc]
    return dense.coef_covariance(theta) @ np.linalg.solve(dense.v(theta), dense.x).T


def test_combined_is_gls_at_the_ratio_of_two_sums():
    dense = oracle.example("one_way")
    fit, y = nj.fit(dense.formula, dense.data, "combined", g=1.5), dense.y
    whole = textbook.projector(dense.x, dense.patterns[0])
    blocks, errors = y @ (whole - textbook.projector(dense.x)) @ y, y @ y - y @ whole @ y
    weights = gls_weights(dense, blocks / (1.5 * errors + blocks))
    assert_allclose(list(fit.coef.values()), weights @ y, rtol=1e-8)
    assert_allclose(fit.coef_covariance, weights @ dense.v(fit.params.variances) @ weights.T, rtol=1e-8)


def test_maximin_has_the_best_worst_efficiency():
    dense = oracle.example("one_way")
    fit, iccs = nj.fit(dense.formula, dense.data, "maximin"), np.r_[np.linspace(0, 0.9, 10), 1 - 1e-7]
    least = np.array([dense.coef_covariance([icc, 1 - icc])[2, 2] for icc in iccs])

    def efficiency(assumed):
        weights = gls_weights(dense, assumed)[2]
        return least / [weights @ dense.v([icc, 1 - icc]) @ weights for icc in iccs]

    best = optimize.minimize_scalar(
        lambda icc: -efficiency(icc).min(), bounds=(0, 1), options={"xatol": 1e-9}
    )
    form = nj.intra_block(fit, "w")
    assert form.maximin_icc == pytest.approx(best.x, abs=1e-5)
    assert_allclose(form.efficiency(iccs[:-1], "maximin"), efficiency(form.maximin_icc)[:-1], rtol=1e-8)
    assert fit.coef["w"] == pytest.approx(gls_weights(dense, form.maximin_icc)[2] @ dense.y, rel=1e-8)


@pytest.mark.parametrize("kind", ["one_way", "known"])
def test_canonical_form_with_covariates(kind):
    dense = oracle.example(kind)
    form = nj.intra_block(nj.Model(dense.formula, dense.data, **dense.options), "x")
    off_x = np.eye(len(dense.x)) - textbook.projector(dense.x)
    values = np.linalg.eigvalsh(off_x @ dense.patterns[0] @ off_x)
    values, (low, high) = values[values > 1e-9], form.eigenvalue_bounds.T
    assert_allclose(np.repeat(form.eigenvalues, form.multiplicities), values, rtol=1e-8)
    assert np.all((low < values + 1e-9) & (values < high + 1e-9)) and low[-1] > 0
    assert form.variance(0.3, "gls") == pytest.approx(dense.coef_covariance([0.3, 0.7])[1, 1], rel=1e-8)
    iccs = np.linspace(0, 0.95, 6)
    assert np.all(form.variance(iccs, g=0.99 * form.dominance_bound) < form.variance(iccs, "unweighted"))
