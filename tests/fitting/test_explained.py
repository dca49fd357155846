"""R², intervals for correlations, and the summary's word on its own coverage."""

from functools import cache

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import nestedjax as nj
from nestedjax.fitting.coverage import cautions


@cache
def fitted(kind):
    dense = oracle.example(kind)
    return dense, nj.fit(dense.formula, dense.data, **dense.options)


def dense_r2(dense, coef, theta):
    fixed = np.var(dense.x @ coef, ddof=1)
    total = fixed + np.mean(np.diag(dense.v(theta)))
    residual = theta[dense.n_variances - 1] * np.mean(np.diag(dense.patterns[dense.n_variances - 1]))
    return fixed / total, 1 - residual / total


@pytest.mark.parametrize("kind", ["weighted", "slopes", "known"])
def test_r_squared_is_the_dense_formula(kind):
    dense, fit = fitted(kind)
    expected = dense_r2(dense, fit.params.coef, np.r_[fit.params.variances, fit.params.covariances])
    assert_allclose([fit.r2["marginal"], fit.r2["conditional"]], expected)


def test_the_bootstrap_gives_percentiles_of_r_squared_and_of_a_correlation():
    dense, fit = fitted("slopes")
    draws, (name,) = fit.bootstrap(100, seed=2), fit.covariances
    thetas = np.hstack([draws.variances, draws.covariances])
    values = np.array([dense_r2(dense, coef, theta) for coef, theta in zip(draws.coef, thetas, strict=True)])
    options = {"method": "bootstrap", "level": 0.8, "replicates": 100, "seed": 2}
    assert_allclose(fit.interval("marginal", of="r2", **options), np.quantile(values[:, 0], [0.1, 0.9]))
    correlations = thetas[:, -1] / np.sqrt(thetas[:, 0] * thetas[:, 1])
    assert_allclose(fit.interval(name, of="correlation", **options), np.nanquantile(correlations, [0.1, 0.9]))
    assert fit.to_dict()["r2"]["marginal"]["estimate"] == fit.r2["marginal"]
    assert f"R-squared: {fit.r2['marginal']:.3f} marginal" in str(fit)


def test_walds_intervals_for_a_covariance_and_on_fishers_z():
    dense, fit = fitted("slopes")
    theta, (name,) = np.r_[fit.params.variances, fit.params.covariances], fit.covariances
    spread, reach = np.linalg.inv(dense.expected_information(theta, True)), stats.norm.ppf([0.025, 0.975])
    assert_allclose(
        fit.interval(name, of="covariance", method="wald"), theta[-1] + reach * spread[-1, -1] ** 0.5
    )

    def z(at):
        return np.arctanh(at[-1] / np.sqrt(at[0] * at[1]))

    slope = np.array([z(theta + 1e-20j * step).imag * 1e20 for step in np.eye(len(theta))])
    expected = np.tanh(z(theta) + reach * np.sqrt(slope @ spread @ slope))
    assert_allclose(fit.interval(name, of="correlation", method="wald"), expected)
    shown = fit.to_dict()["covariances"][name]
    assert_allclose([shown["correlation_low"], shown["correlation_high"]], expected)


@pytest.mark.parametrize(
    ("sizes", "named"),
    [
        ([5] * 4, []),
        ([3] * 6 + [11] * 2, []),
        ([3, 3, 3, 11], ["kenward-roger"]),
        ([1, 1, 1, 17], ["kenward-roger", "williams"]),
        ([1] * 24 + [17] * 8, ["williams"]),
        ([1] * 300 + [17] * 100, []),
    ],
)
def test_cautions_follow_the_map_of_coverage(sizes, named):
    design = nj.Model("y ~ 1 + (1 | a)", nj.layout(a=len(sizes), rows=sizes))._design
    text = " ".join(cautions(design, "satterthwaite", "mls"))
    assert [method for method in ("kenward-roger", "williams") if method in text] == named


def test_the_summary_names_methods_that_work_and_then_is_quiet():
    data = nj.layout(a=4, rows=[1, 2, 1, 17]) | {"y": np.random.default_rng(0).normal(size=21)}
    fit = nj.fit("y ~ 1 + (1 | a)", data)
    assert "very unequal in size, from 1 to 17 rows" in str(fit)
    assert "kenward-roger" not in fit.summary(df="kenward-roger").to_dict()["cautions"][0]
    assert fit.interval("a", method="williams").high > 0
