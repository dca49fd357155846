"""Every method against its n × n formula, on unbalanced designs with covariates at two levels."""

import dataclasses

import jax
import numpy as np
import oracle
import pytest
from estimators import textbook
from numpy.testing import assert_allclose
from scipy import optimize

import nestedjax as nj

pytestmark = pytest.mark.filterwarnings("ignore::nestedjax.NestedjaxWarning")


def fit(dense, method, **options):
    return nj.fit(dense.formula, dense.data, method, **dense.options, **options)


def model(dense):
    return nj.Model(dense.formula, dense.data, **dense.options)


def theta(result):
    return np.array([*result.variances.values(), *result.covariances.values()])


def redrawn(top, seed=0):
    """Return the two-fold design with a new response, whose outer groups have this variance."""
    dense = oracle.example("two_fold")
    root = np.linalg.cholesky(dense.v(np.r_[top, dense.truth[1:]]))
    y = root @ np.random.default_rng(seed).normal(size=len(root))
    return dataclasses.replace(dense, data=dense.data | {"y": y})


@pytest.mark.parametrize(
    ("kind", "method", "options"),
    [
        ("two_fold", "anova", {}),
        ("two_fold", "henderson3", {}),
        ("two_fold", "seely", {}),
        ("two_fold", "seely", {"invariant": False}),
        ("two_fold", "minque", {"prior": [0.3, 2]}),
        ("two_fold", "minqe", {"prior": [0.3, 2]}),
        ("two_fold", "aue", {"prior": [0.3, 2]}),
        ("two_fold", "chaubey", {"prior": [0.3, 2]}),
        ("one_way", "chaubey", {"prior": 0.3}),
        ("one_way", "one_step_ml", {"prior": 0.3}),
        ("crossed", "anova", {}),
        ("known_and_plain", "henderson3", {}),
    ],
)
def test_quadratic_estimators(forms, kind, method, options):
    dense = oracle.example(kind)
    expected = textbook.quadratic(dense, method, **options)
    assert_allclose(forms(model(dense), method, **options), expected, rtol=1e-8)


@pytest.mark.parametrize(("kind", "method"), [("one_way", "henderson3"), ("slopes", "minque")])
def test_estimated_gls(kind, method):
    dense = oracle.example(kind)
    result, expected = fit(dense, method), textbook.quadratic(dense, method)
    assert result.converged
    assert_allclose(theta(result), expected, rtol=1e-8)
    assert_allclose(list(result.coef.values()), dense.gls(expected), rtol=1e-8)
    assert_allclose(result.coef_covariance, dense.coef_covariance(expected), rtol=1e-8)
    assert_allclose(result.loglik, dense.restricted_loglik(expected), rtol=1e-10)


@pytest.mark.parametrize(
    ("kind", "method", "options"),
    [
        ("weighted", "henderson3", {}),
        ("one_way", "seely", {"invariant": False}),
        ("uncorrelated_slopes", "chaubey", {"prior": [2, 0.5]}),
    ],
)
def test_exact_moments(kind, method, options):
    dense, coef = oracle.example(kind), np.array([3.0, 1.0, -1.0])
    truth = nj.Params(coef, *np.split(dense.truth, [dense.n_variances]))
    moments = nj.exact_moments(model(dense), truth, method, **options)
    mean, covariance = textbook.moments(dense, method, dense.truth, coef, **options)
    assert_allclose(moments.mean, mean, rtol=1e-8)
    assert_allclose(moments.covariance, covariance, rtol=1e-8)
    assert_allclose(moments.mse, np.diag(covariance) + (mean - dense.truth) ** 2, rtol=1e-8)


@pytest.mark.parametrize(("kind", "method"), [("one_way", "aue"), ("two_fold", "chaubey")])
def test_mse_is_differentiable_in_the_prior(kind, method):
    dense = oracle.example(kind)
    design = model(dense)

    def expected(prior):
        mean, covariance = textbook.moments(dense, method, dense.truth, np.zeros(3), prior=prior)
        return covariance[0, 0] + (mean[0] - dense.truth[0]) ** 2

    mse = jax.jit(
        jax.value_and_grad(lambda prior: nj.exact_moments(design, dense.truth, method, prior=prior).mse[0])
    )
    slope = (expected(0.4 + 1e-5) - expected(0.4 - 1e-5)) / 2e-5
    assert_allclose(mse(0.4), [expected(0.4), slope], rtol=1e-6)


def test_minque_at_the_truth_attains_the_invariant_bound():
    dense = oracle.example("one_way")
    design, truth = model(dense), dense.truth
    _, covariance = textbook.moments(dense, "minque", truth, np.zeros(3), prior=truth[0] / truth[1])
    assert_allclose(nj.asymptotic_covariance(design, truth), covariance, rtol=1e-8)
    assert_allclose(nj.cramer_rao_bound(design, truth, invariant=True), np.diag(covariance), rtol=1e-8)
    least = np.diag(np.linalg.inv(dense.expected_information(truth, reml=False)))
    assert_allclose(nj.cramer_rao_bound(design, truth), least, rtol=1e-8)


def test_non_negative_minque_is_non_negative_least_squares():
    zeros = 0
    for seed in range(6):
        dense = redrawn(0, seed)
        prior = textbook.at_prior(dense, [0.3, 2])
        py = dense.projection(prior) @ dense.y
        root = np.linalg.cholesky(2 * dense.expected_information(prior, reml=True))
        expected, _ = optimize.nnls(root.T, np.linalg.solve(root, np.array(dense.patterns) @ py @ py))
        result = fit(dense, "minque_nonnegative", prior=[0.3, 2])
        assert_allclose(theta(result), expected, rtol=1e-8)
        zeros += bool(result.boundary)
    assert 0 < zeros < 6


def first_step(dense, start, algorithm, reml):
    py, v = dense.projection(start) @ dense.y, np.array(dense.patterns)
    if algorithm == "anderson":
        return np.linalg.solve(2 * dense.expected_information(start, reml), v @ py @ py)
    counts = np.array([np.linalg.matrix_rank(pattern) for pattern in v])
    traces = v @ py @ py - 2 * dense.score(start, reml)
    squares, unexplained = start**2 * (v @ py @ py), counts - start * traces
    if algorithm == "em":
        return (squares + start * unexplained) / counts
    residual = start[-1] * dense.y @ py / (len(py) - reml * dense.x.shape[1])
    return np.r_[(squares / (counts - unexplained))[:-1], residual]


@pytest.mark.parametrize("method", ["ml_anderson", "reml_henderson", "ml_em"])
def test_iterations_take_the_textbook_step_and_reach_the_maximum(method):
    likelihood, algorithm = method.split("_")
    dense, reml = redrawn(9), likelihood == "reml"
    path = nj.iteration_path(fit(dense, method, prior=0.7))
    points = np.column_stack(list(path.variances.values()))
    assert_allclose(points[0, :-1] / points[0, -1], 0.7)
    assert_allclose(points[1], first_step(dense, points[0], algorithm, reml), rtol=1e-8)
    loglik = dense.restricted_loglik if reml else dense.loglik
    assert_allclose(path.loglik[[0, -1]], [loglik(points[0]), fit(dense, method).loglik], rtol=1e-10)
    assert algorithm != "em" or np.all(np.diff(path.loglik) > -1e-12)
    boundaries = 0
    for own in [dense, *(redrawn(0, seed) for seed in range(4))]:
        result = fit(own, method)
        estimate = theta(result)
        score = own.score(estimate, reml) * estimate[-1]
        assert result.converged
        assert np.all(np.where(estimate > 0, np.abs(score), score) < 1e-8)
        boundaries += bool(result.boundary)
    assert boundaries


def test_em_reaches_the_maximum_whatever_the_units_of_a_slope():
    dense = oracle.example("uncorrelated_slopes")
    result = nj.fit(dense.formula, dense.data | {"x": 1e-6 * dense.data["x"]}, "reml_em")
    assert result.converged
    assert_allclose(dense.score(theta(result) * [1, 1e-12, 1], reml=True), 0, atol=1e-7)


def test_iterated_minque_is_reml_inside_and_a_fixed_point_outside():
    dense = redrawn(9)
    result = fit(dense, "iminque")
    assert result.converged
    assert_allclose(theta(result), theta(fit(dense, "reml_henderson")), rtol=1e-8)
    assert_allclose(dense.score(theta(result), reml=True), 0, atol=1e-8)
    assert not fit(dense, "iminque", max_iterations=2).converged
    dense = min((redrawn(0, seed) for seed in range(4)), key=lambda own: textbook.quadratic(own, "minque")[0])
    estimate = theta(fit(dense, "iminque"))
    assert estimate[0] < 0
    prior = np.maximum(estimate[:-1], 0) / estimate[-1]
    assert_allclose(estimate, textbook.quadratic(dense, "minque", prior=prior), rtol=1e-8)


def test_iterated_minque_recovers_from_a_negative_residual_variance():
    dense = min(
        (redrawn(1e5, seed) for seed in range(8)), key=lambda own: textbook.quadratic(own, "minque")[-1]
    )
    assert textbook.quadratic(dense, "minque")[-1] < 0
    assert_allclose(theta(fit(dense, "iminque")), theta(fit(dense, "reml_henderson")), rtol=1e-8)


@pytest.mark.parametrize(
    ("kind", "method", "variance_method"),
    [
        ("one_way", "ols", "henderson3"),
        ("one_way", "within", "henderson3"),
        ("one_way", "between", "anova"),
    ],
)
def test_linear_estimators(kind, method, variance_method):
    dense = oracle.example(kind)
    result, weights, white = (
        fit(dense, method),
        textbook.linear_weights(dense, method),
        textbook.whitened(dense),
    )
    variances = textbook.quadratic(dense, variance_method)
    assert_allclose(theta(result), variances, rtol=1e-8)
    assert_allclose(list(result.coef.values()), weights @ white.y, rtol=1e-8)
    assert_allclose(
        result.coef_covariance, weights @ white.v(np.maximum(variances, 0)) @ weights.T, rtol=1e-8
    )


def test_gls_at_known_variances_or_ratios():
    dense = oracle.example("one_way")
    known = fit(dense, "gls", variances={"residual": 0.5, "a": 1.5})
    assert_allclose(list(known.coef.values()), dense.gls([1.5, 0.5]), rtol=1e-8)
    assert_allclose(known.coef_covariance, dense.coef_covariance([1.5, 0.5]), rtol=1e-8)
    residual = dense.y @ dense.projection([3, 1]) @ dense.y / (len(dense.y) - 3)
    assert_allclose(theta(fit(dense, "gls", prior=3)), [3 * residual, residual], rtol=1e-8)


@pytest.mark.parametrize("kind", ["one_way", "two_fold", "three_fold", "weighted"])
def test_fuller_battese_whitens_the_errors(kind):
    dense = oracle.example(kind)
    design, shift = model(dense), dense.data.get("shift", 0)
    matrix = np.column_stack(
        [nj.fuller_battese(design, dense.truth, y=unit + shift).y for unit in np.eye(len(dense.y))]
    )
    assert_allclose(
        matrix @ dense.v(dense.truth) @ matrix.T, dense.truth[-1] * np.eye(len(matrix)), atol=1e-12
    )
    y, x = nj.fuller_battese(design, dense.truth)
    assert_allclose(np.linalg.lstsq(x, y)[0], dense.gls(dense.truth), rtol=1e-10)


def test_fuller_battese_is_the_papers_two_fold_formula():
    subgroups, rows = np.array([2, 4, 3]), np.array([3, 2, 5])
    a, b = np.repeat(np.arange(3), subgroups * rows), np.repeat(np.arange(9), np.repeat(rows, subgroups))
    y = np.random.default_rng(0).normal(size=a.size)
    top, middle, residual = 1.3, 0.6, 0.8
    inner = np.sqrt(residual / (residual + rows * middle))
    outer = np.sqrt(residual / (residual + rows * middle + subgroups * rows * top))
    means = [(np.bincount(codes, y) / np.bincount(codes))[codes] for codes in (b, a)]
    result = nj.fuller_battese(
        nj.Model("y ~ 1 + (1 | a/b)", {"y": y, "a": a, "b": b}), [top, middle, residual]
    )
    assert_allclose(result.y, y - (1 - inner)[a] * means[0] - (inner - outer)[a] * means[1], rtol=1e-12)
