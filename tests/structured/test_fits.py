"""What follows from a structured fit: its summary, intervals, diagnostics and comparisons."""

import json
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from structured_oracle import CASES, Dense, apart, by_level, kinship, same, table

import nestedjax as nj
from nestedjax.cli.app import main
from nestedjax.fitting.nesting import boundary_rank


@cache
def fitted(name):
    dense = Dense(CASES[name], table(subjects=28))
    fit = nj.fit(dense.case.formula, dense.data, **dense.options)
    return dense, fit, np.array([*fit.variances.values(), *fit.covariances.values(), *fit.structure.values()])


@pytest.mark.parametrize("name", ["ar1 with weights", "grid"])
def test_residuals_leverage_and_r_squared(name):
    dense, fit, theta = fitted(name)
    v, errors, p = dense.v(theta), dense.v(np.r_[0, theta[1:]]), dense.projection(theta)
    found = fit.diagnostics()
    assert_allclose(found.conditional, errors @ p @ dense.y, atol=1e-9)
    assert_allclose(found.leverage, 1 - np.diag(errors @ p), atol=1e-9)
    fixed = np.var(dense.x @ fit.params.coef, ddof=1)
    assert fit.r2["conditional"] == pytest.approx(1 - np.diag(errors).mean() / (fixed + np.diag(v).mean()))
    if name != "grid":  # Its missing plots leave the rows no triangular factor of their own.
        order = np.lexsort((dense.data.day, dense.data.g))
        back = np.linalg.inv(np.linalg.cholesky(errors[np.ix_(order, order)]))
        assert_allclose(found.normalised[order], back @ found.conditional[order], atol=1e-9)
        root = linalg.sqrtm(back @ v[np.ix_(order, order)] @ back.T)
        assert_allclose(found.whitened[order], np.linalg.solve(root, back @ found.marginal[order]), atol=1e-9)


def test_autocorrelation_and_variogram_pair_rows_within_groups():
    dense, fit, _ = fitted("grid")
    data, found = dense.data, fit.diagnostics()
    r, upper = found.whitened, np.triu(same(data.trial), 1) > 0
    lags = found.autocorrelation(2)
    assert list(zip(lags.along, lags.lag, strict=True)) == [("s", 1), ("s", 2), ("t", 1), ("t", 2)]
    for along, lag, pairs, _, value in lags.itertuples(index=False):
        paired = upper & (apart(data[along]) == lag) & (apart(data["s" if along == "t" else "t"]) == 0)
        assert (pairs, value) == (paired.sum(), pytest.approx(np.outer(r, r)[paired].mean() / np.mean(r**2)))
    distances, classes = np.hypot(apart(data.s), apart(data.t)), found.variogram(100)
    assert classes.pairs.sum() == upper.sum()
    for distance, value in zip(classes.distance, classes.whitened, strict=True):
        assert value == pytest.approx((apart(r) ** 2 / 2)[upper & np.isclose(distances, distance)].mean())


def test_the_summary_has_walds_intervals_on_unbounded_scales():
    dense, fit, theta = fitted("ar1 with weights")
    spread, reach = np.linalg.inv(dense.expected_information(theta)), stats.norm.ppf([0.025, 0.975])
    assert_allclose(fit.vcov("variances"), spread, rtol=1e-6)
    errors, shown = np.sqrt(np.diag(spread)), json.loads(json.dumps(fit.to_dict(), allow_nan=False))
    rho, variance = shown["structure"]["rho|residual"], shown["variances"]["arm[b]|residual"]
    expected = np.tanh(np.arctanh(theta[3]) + reach * errors[3] / (1 - theta[3] ** 2))
    assert_allclose([rho["low"], rho["high"]], expected, rtol=1e-6)
    assert_allclose(
        [variance["low"], variance["high"]], theta[2] * np.exp(reach * errors[2] / theta[2]), 1e-6
    )
    assert (variance["group"], variance["effect"], shown["icc"]) == (None, "arm[b]", {})
    assert "Errors: diag(arm) * ar1(day | g)" in str(fit) and "structure" in set(fit.to_frame().kind)


def test_a_correlation_at_its_bound_is_reported_as_a_zero_variance_is():
    data = table().sort_values(["s", "t"])
    data["y"] = (-1.0) ** data.t + data.x / 3  # All lags are even, so ρ cannot be negative.
    fit = nj.fit("y ~ 1", data, residual="ar1(age | g)")
    assert fit.boundary == ["rho|residual"] and "'rho|residual' is estimated at its bound, 0." in str(fit)
    low, high = fit.interval("rho|residual")
    assert low == 0 < high and fit.to_dict()["structure"]["rho|residual"]["high"] == high

    def deviance(rho):
        inverse, y = np.linalg.inv(same(data.g) * rho ** apart(data.age)), data.y.to_numpy()
        rss = y @ inverse @ y - (inverse @ y).sum() ** 2 / inverse.sum()
        return np.log(inverse.sum()) - np.linalg.slogdet(inverse)[1] + (y.size - 1) * np.log(rss)

    assert deviance(high) - deviance(0) == pytest.approx(stats.chi2.ppf(0.95, 1), rel=2e-3)
    assert fit.test("rho|residual", null=high).p == pytest.approx(0.05, rel=5e-3)
    with pytest.raises(nj.InputError, match="Use method 'profile'"):
        fit.interval("rho|residual", method="wald")


def test_heritabilities_and_the_genetic_correlation():
    trait, animal, _ = np.indices((2, 16, 2)).reshape(3, -1)
    related, first, second = by_level(animal, kinship(16)), trait == 0, trait == 1
    genetic = [
        related * np.outer(first, first),
        related * np.outer(second, second),
        related * (1 - same(trait)),
    ]
    slopes = np.array([*genetic[:2], np.diag(first), np.diag(second), genetic[2]])
    noise = np.random.default_rng(1).normal(size=trait.size)
    data = {"trait": np.array(["a", "b"])[trait], "animal": animal}
    data["y"] = np.linalg.cholesky(np.tensordot([4, 6, 1, 2, 2], slopes, 1)) @ noise
    options = {"residual": "diag(trait)", "covariances": {"animal": (list(range(16)), kinship(16))}}
    fit = nj.fit("y ~ 0 + trait + (0 + trait | animal)", data, "ml", **options)
    theta, shown = np.r_[fit.params.variances, fit.params.covariances], fit.to_dict()
    turned = np.linalg.solve(np.tensordot(theta, slopes, 1), slopes)
    spread, reach = (
        np.linalg.inv(np.einsum("iab,jba->ij", turned, turned) / 2),
        stats.norm.ppf([0.025, 0.975]),
    )
    logit = np.array([0, 1 / theta[1], 0, -1 / theta[3], 0])
    odds = theta[1] / theta[3] * np.exp(np.r_[0, reach] * np.sqrt(logit @ spread @ logit))
    assert_allclose(list(shown["heritability"]["trait[b]|animal"].values()), odds / (1 + odds), rtol=1e-5)
    genetic = shown["covariances"]["trait[a],trait[b]|animal"]
    assert genetic["correlation"] == pytest.approx(theta[4] / np.sqrt(theta[0] * theta[1]))
    assert genetic["correlation_low"] < genetic["correlation"] < genetic["correlation_high"]


@pytest.mark.parametrize(
    ("small", "large", "expected"),
    [
        (("", None), (" + (1 | g)", None), 1),
        (("", None), ("", "ar1(t | g)"), 0),
        (("", None), ("", "exp(t | g)"), 1),
        ((" + (1 | g)", None), ("", "us(visit | g)"), 0),
        (("", "ar1(t | g)"), ("", "us(visit | g)"), 0),
        (("", "power(I(day + 1))"), ("", "us(visit | g)"), 0),
        (("", "diag(arm)"), ("", "us(visit | g)"), None),
        (("", "ar1(t | g)"), (" + (1 | g)", "ar1(t | g)"), 1),
        (("", "cs(1 | g)"), (" + (1 | g)", "ar1(t | g)"), None),
        ((" + (1 | rater)", None), (" + (1 | g)", "ar1(t | g)"), None),
        ((" + cs(0 + third | g)", None), (" + (0 + third | g)", None), 0),
    ],
)
def test_nesting_of_structures(small, large, expected):
    designs = [nj.Model(f"~ x{terms}", table(), residual=errors)._design for terms, errors in (small, large)]
    assert boundary_rank(*designs) == expected


def test_compare_starts_from_ordinary_least_squares():
    dense, fit, _ = fitted("ar1 with weights")
    ordinary, root = nj.fit("y ~ x + arm", dense.data, weights="w"), dense.data.w.to_numpy() ** 0.5
    coef, (rss,), *_ = np.linalg.lstsq(dense.x * root[:, None], dense.y * root)
    assert_allclose([*ordinary.coef.values(), ordinary.variances["residual"]], [*coef, rss / (root.size - 3)])
    assert str(ordinary).startswith("Linear model fit by REML")
    assert nj.compare(fit, ordinary).rows[1][-3:-1] == [pytest.approx(2 * (fit.loglik - ordinary.loglik)), 3]


@pytest.mark.parametrize(
    ("call", "cure"),
    [
        (lambda fit: fit.interval("g", method="mls"), "profile, wald, bootstrap"),
        (lambda fit: fit.interval("x", method="cr2"), "kenward-roger"),
        (lambda fit: fit.test("g", method="exact"), "likelihood-ratio"),
        (lambda fit: fit.vcov("variances", method="robust"), "model, observed"),
        (lambda fit: fit.interval("g", of="icc"), "of='ratio'"),
        (lambda fit: fit.test("rho|residual", null=1), "compare"),
        (lambda fit: fit.anova(), "term_tests"),
        (lambda fit: fit.diagnostics().cooks(), "leverage"),
    ],
)
def test_methods_for_independent_errors_refuse_and_name_others(call, cure):
    with pytest.raises(nj.InputError, match=cure):
        call(fitted("ar1 with weights")[1])


def test_the_command_line_and_many_responses(tmp_path, capsys):
    data = table().assign(y=lambda data: np.sin(data.s + data.t / 2), twice=lambda data: 2 * data.y)
    data.to_csv(file := str(tmp_path / "data.csv"), index=False)
    fit = nj.fit("y ~ 1", data, residual="ar1(age | g)")
    assert main(["fit", file, "cbind(y, twice) ~ 1", "--residual", "ar1(age | g)", "--json"]) == 0
    twice = json.loads(capsys.readouterr().out)["responses"]["twice"]
    assert twice["structure"]["rho|residual"]["estimate"] == pytest.approx(fit.structure["rho|residual"])
    assert twice["variances"]["residual"]["estimate"] == pytest.approx(4 * fit.variances["residual"])
    assert twice["coef"]["Intercept"]["df"] == pytest.approx(fit.test("Intercept").df, rel=1e-5)
