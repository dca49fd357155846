"""Residuals against dense formulas, and deletion diagnostics against fits to the rows that are left."""

from dataclasses import replace

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import nestedjax as nj

pytestmark = pytest.mark.filterwarnings("ignore::nestedjax.NestedjaxWarning")


def estimates(fit):
    return np.r_[fit.params.variances, fit.params.covariances]


def table(named):
    return np.column_stack(list(named.values()))


def without(dense, kept):
    patterns = [pattern[np.ix_(kept, kept)] for pattern in dense.patterns]
    return replace(
        dense, data={name: v[kept] for name, v in dense.data.items()}, x=dense.x[kept], patterns=patterns
    )


def small_design():
    """Row 0 is a group of its own, and the only one with f = 'rare'."""
    rng = np.random.default_rng(4)
    a = np.repeat(np.arange(7), [1, 2, 3, 5, 4, 2, 3])
    f = np.where(a == 0, "rare", "common")
    return {
        "a": a,
        "f": f,
        "x": rng.normal(size=a.size),
        "y": rng.normal(size=a.size) + rng.normal(size=7)[a],
    }


@pytest.mark.parametrize("kind", ["weighted", "known_errors"])
def test_residuals_and_leverage_are_the_dense_ones(kind):
    dense = oracle.example(kind)
    fit = nj.fit(dense.formula, dense.data, **dense.options)
    found, theta = fit.diagnostics(), estimates(fit)
    pattern = dense.patterns[dense.n_variances - 1]
    smoother = fit.variances["residual"] * pattern @ dense.projection(theta)
    marginal, scale = dense.y - dense.x @ dense.gls(theta), np.linalg.inv(np.linalg.cholesky(pattern))
    assert_allclose(found.marginal, marginal, atol=1e-9)
    assert_allclose(found.conditional, smoother @ dense.y, atol=1e-9)
    assert_allclose(found.fitted, dense.data["y"] - smoother @ dense.y, atol=1e-9)
    assert_allclose(found.leverage, 1 - np.diag(smoother), atol=1e-10)
    root = linalg.sqrtm(scale @ dense.v(theta) @ scale.T)
    assert_allclose(found.whitened, np.linalg.solve(root, scale @ marginal), atol=1e-9)


def test_whitening_is_fuller_and_battese_s_at_a_huge_ratio_and_without_x64():
    rng, a = np.random.default_rng(0), np.repeat(np.arange(6), 4)
    with jax.enable_x64(False):
        fit = nj.fit("y ~ 1 + (1 | a)", {"a": a, "y": rng.normal(size=24) + 1e4 * rng.normal(size=6)[a]})
        found = fit.diagnostics()
    between, within = fit.variances.values()
    means = found.marginal.reshape(6, 4).mean(axis=1)[a]
    transformed = found.marginal - (1 - np.sqrt(within / (within + 4 * between))) * means
    assert_allclose(found.whitened, transformed / np.sqrt(within), atol=1e-7)


@pytest.mark.parametrize("group", [None, "a"])
def test_exact_deletions_equal_refits(group):
    dense = oracle.example("weighted")
    fit = nj.fit(dense.formula, dense.data, **dense.options)
    found, theta = fit.diagnostics().influence(group, exact=True), estimates(fit)
    assert found.converged.all()
    for unit in (0, 3, 6):
        kept = (np.arange(fit.n_obs) if group is None else dense.data[group]) != unit
        rest = without(dense, kept)
        refit = nj.fit(dense.formula, rest.data, **dense.options)
        own, change = estimates(refit), fit.params.coef - refit.params.coef
        covariance = np.linalg.inv(rest.expected_information(own, reml=True))
        expected = [
            (table(found.coef), refit.params.coef),
            (table(found.variances), own),
            (found.cooks, change @ np.linalg.solve(fit.coef_covariance, change) / 3),
            (table(found.dfbetas), change / list(refit.se.values())),
            (table(found.dfthetas), (theta - own) / np.sqrt(np.diag(covariance))),
            (found.covratio, np.linalg.det(refit.coef_covariance) / np.linalg.det(fit.coef_covariance)),
            (
                found.variance_covratio,
                np.linalg.det(covariance @ dense.expected_information(theta, reml=True)),
            ),
        ]
        for ours, theirs in expected:
            assert_allclose(ours[unit], theirs, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(("method", "group"), [("reml", None), ("ml", None), ("reml", "a")])
def test_one_step_is_a_bounded_scoring_step_on_the_other_rows(method, group):
    dense, reml = oracle.example("weighted"), method == "reml"
    fit = nj.fit(dense.formula, dense.data, method, **dense.options)
    found, theta = fit.diagnostics().influence(group), estimates(fit)
    for unit in range(7):
        rest = without(dense, (np.arange(fit.n_obs) if group is None else dense.data[group]) != unit)
        root = np.linalg.cholesky(rest.expected_information(theta, reml))
        stepped, _ = optimize.nnls(root.T, root.T @ theta + np.linalg.solve(root, rest.score(theta, reml)))
        assert_allclose(table(found.variances)[unit], stepped, rtol=1e-6, atol=1e-8)
        assert_allclose(table(found.coef)[unit], rest.gls(theta), rtol=1e-9)
    assert_allclose(fit.diagnostics().cooks(group), found.cooks, rtol=1e-9)
    if group is None and reml:
        exact = fit.diagnostics().influence(exact=True).to_frame()
        assert found.to_frame().corrwith(exact).min() > 0.98


def test_a_deletion_that_loses_a_coefficient_keeps_the_rest():
    data = small_design()
    diagnostics = nj.fit("y ~ f + x + (1 | a)", data).diagnostics()
    refit = nj.fit("y ~ x + (1 | a)", {name: values[1:] for name, values in data.items()})
    for exact in (True, False):
        with pytest.warns(nj.NestedjaxWarning, match="Without row '0', a coefficient cannot be estimated"):
            found = diagnostics.influence(exact=exact)
        assert np.isnan([found.coef["f[T.rare]"][0], found.cooks[0], found.covratio[0]]).all()
        assert np.isfinite(found.to_frame().iloc[1:]).all(axis=None)
        assert_allclose(table(found.variances)[0], refit.params.variances, rtol=1e-6)
        assert_allclose(found.coef["x"][0], refit.coef["x"], rtol=1e-6)


def test_a_deletion_that_loses_a_variance_is_reported():
    data = {"a": [1, 1, 1, 2, 2, 2], "y": [1.0, 2.0, 4.0, 7.0, 9.0, 8.5]}
    with pytest.warns(nj.NestedjaxWarning, match="cannot be told apart"):
        found = nj.fit("y ~ 1 + (1 | a)", data).diagnostics().influence("a")
    assert not found.converged.any()
    assert found.to_frame().isna().all(axis=None)


def test_rows_keep_their_places_and_bad_requests_are_refused():
    data = {name: np.insert(values, 2, values[2]) for name, values in small_design().items()}
    data["y"][2] = np.nan
    diagnostics = nj.fit("y ~ f + x + (1 | a)", data).diagnostics()
    assert diagnostics.to_frame().index.tolist() == [0, 1, *range(3, 21)]
    assert "whitened" in repr(diagnostics)
    with pytest.raises(nj.InputError, match="Choose one of 'a'"):
        diagnostics.influence("f")
    with pytest.raises(nj.InputError, match="'reml' or 'ml'"):
        nj.fit("y ~ f + x + (1 | a)", data, "henderson3").diagnostics().influence()
