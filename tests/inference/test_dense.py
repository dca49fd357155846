"""Each approximation against its textbook formula in n × n matrices."""

from functools import cache

import jax
import numpy as np
import pytest
from oracle import example
from scipy import linalg, optimize, stats

import nestedjax as nj


@cache
def fitted(kind):
    dense = example(kind, seed=1)
    fit = nj.fit(dense.formula, dense.data, **dense.options)
    assert not fit.boundary and not fit.singular
    return dense, fit, np.array([*fit.variances.values(), *fit.covariances.values()])


KINDS = ["weighted", "slopes"]


@pytest.mark.parametrize("kind", KINDS)
def test_satterthwaite(kind):
    dense, fit, theta = fitted(kind)
    contrast, phi, inverse = (
        np.array([0.5, 1, -2]),
        dense.coef_covariance(theta),
        np.linalg.inv(dense.v(theta)),
    )
    reach = inverse @ dense.x @ phi @ contrast
    gradient, variance = np.array([reach @ v @ reach for v in dense.patterns]), contrast @ phi @ contrast
    spread = np.linalg.inv(dense.observed_information(theta, True))
    df, estimate = 2 * variance**2 / (gradient @ spread @ gradient), contrast @ dense.gls(theta)
    expected = stats.t.interval(0.9, df, estimate, variance**0.5)
    assert fit.interval(contrast, level=0.9) == pytest.approx(expected, rel=1e-6)
    assert fit.interval(contrast, method="wald") == pytest.approx(
        stats.norm.interval(0.95, estimate, variance**0.5)
    )
    test = fit.test({"Intercept": 0.5, "x": 1, "w": -2}, null=1)
    assert test.p == pytest.approx(2 * stats.t.sf(abs(estimate - 1) / variance**0.5, df), rel=1e-6)
    np.testing.assert_allclose(fit.vcov("variances", method="observed"), spread, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_kenward_roger(kind):
    dense, fit, theta = fitted(kind)
    inverse, phi = np.linalg.inv(dense.v(theta)), dense.coef_covariance(theta)
    spread, left = np.linalg.inv(dense.expected_information(theta, True)), dense.x.T @ inverse
    ps = [-left @ v @ left.T for v in dense.patterns]
    inner = sum(
        spread[i, j] * (left @ vi @ inverse @ vj @ left.T - ps[i] @ phi @ ps[j])
        for i, vi in enumerate(dense.patterns)
        for j, vj in enumerate(dense.patterns)
    )
    np.testing.assert_allclose(fit.vcov(method="kenward-roger"), phi + 2 * phi @ inner @ phi, rtol=1e-7)
    np.testing.assert_allclose(fit.vcov("variances"), spread, rtol=1e-7)
    # For one contrast, the general F approximation must reduce to the t test.
    single, joint = (fit.test(name, method="kenward-roger") for name in ("w", ["w"]))
    assert (joint.statistic, joint.df[1], joint.p) == pytest.approx(
        (single.statistic**2, single.df, single.p)
    )


def dense_rise(dense, theta, index, value, per=lambda theta: 1):
    """Minimise the restricted deviance over standard deviations and a correlation, with one variance held."""
    count = dense.n_variances

    def deviance(point):
        trial = np.insert(point**2, index, 0)
        trial[index] = value * per(trial)
        if len(theta) > count:
            trial[-1] = np.sin(point[-1]) * np.sqrt(trial[0] * trial[1])
        return -2 * dense.restricted_loglik(trial)

    start = np.delete(np.r_[np.sqrt(theta[:count]), np.zeros(len(theta) - count)], index)
    return optimize.minimize(deviance, start).fun + 2 * dense.restricted_loglik(theta)


@pytest.mark.parametrize(
    ("kind", "index", "of"),
    [("weighted", 1, of) for of in ("variance", "ratio", "icc")]
    + [("slopes", 0, "variance"), ("slopes", 1, "ratio")],
)
def test_restricted_profile(kind, index, of):
    dense, fit, theta = fitted(kind)
    per = {"variance": lambda _: 1, "ratio": lambda trial: trial[dense.n_variances - 1], "icc": np.sum}[of]
    for end in fit.interval(list(fit.variances)[index], of=of, method="profile", level=0.8):
        rise = dense_rise(dense, theta, index, end / (1 - end) if of == "icc" else end, per)
        assert rise == pytest.approx(stats.chi2.ppf(0.8, 1), abs=1e-5) or (
            end == 0 and rise < stats.chi2.ppf(0.8, 1)
        )


def test_profile_curve_and_likelihood_ratio():
    dense, fit, theta = fitted("weighted")
    curve = fit.profile("a:b", points=3)
    np.testing.assert_allclose(
        curve.deviance, [dense_rise(dense, theta, 1, v) for v in curve.values], atol=1e-5
    )
    chosen = fit.profile("a:b", values=[2.0, 0.1, 0.5])
    np.testing.assert_allclose(
        chosen.deviance, [dense_rise(dense, theta, 1, v) for v in (0.1, 0.5, 2)], atol=1e-5
    )
    test, rise = fit.test("a", method="likelihood-ratio"), dense_rise(dense, theta, 0, 0)
    assert (test.statistic, test.p) == pytest.approx((rise, stats.chi2.sf(rise, 1) / 2), rel=1e-5)


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-9
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T


@pytest.mark.parametrize("kind", KINDS)
def test_sandwiches_over_clusters(kind):
    dense, fit, theta = fitted(kind)
    root = np.sqrt(dense.data.get("precision", np.ones(len(dense.y))))
    x, residuals = dense.x * root[:, None], (dense.y - dense.x @ dense.gls(theta)) * root
    v, phi, projection = (
        dense.v(theta) * np.outer(root, root),
        dense.coef_covariance(theta),
        dense.projection(theta),
    )
    py, of_coef, of_variances = projection @ dense.y, [], []
    for label in np.unique(dense.data["a"]):
        own = dense.data["a"] == label
        block = v[np.ix_(own, own)]
        upper = linalg.cholesky(block)
        adjustment = upper.T @ power(upper @ (block - x[own] @ phi @ x[own].T) @ upper.T, -0.5) @ upper
        of_coef.append(phi @ x[own].T @ np.linalg.solve(block, adjustment @ residuals[own]))
        excess = (np.outer(py, py) - projection)[np.ix_(own, own)]
        of_variances.append([np.vdot(excess, pattern[np.ix_(own, own)]) / 2 for pattern in dense.patterns])
    np.testing.assert_allclose(
        fit.vcov(method="cr2", cluster=dense.data["a"]), np.transpose(of_coef) @ of_coef, rtol=1e-7
    )
    bread, count = np.linalg.inv(dense.expected_information(theta, True)), len(of_coef)
    expected = bread @ np.transpose(of_variances) @ of_variances @ bread * count / (count - 1)
    np.testing.assert_allclose(
        fit.vcov("variances", method="robust", cluster=dense.data["a"]), expected, rtol=1e-5
    )


def test_sandwiches_in_a_study_equal_those_of_its_replicates_fits():
    dense, fit, _ = fitted("weighted")
    intervals = [{"parameter": "x", "method": "cr2"}, {"parameter": "a:b", "method": "robust"}]
    study = nj.monte_carlo(fit.model, fit.params, ["ml"], intervals=intervals, replicates=3)
    ys = np.array([study.response(index) for index in range(3)])
    fits = [nj.fit(dense.formula, dense.data | {"y": y}, "ml", **dense.options) for y in ys]
    for row, asked in zip(study.to_dict()["intervals"], intervals, strict=True):
        widths = [np.ptp(own.interval(asked["parameter"], method=asked["method"])) for own in fits]
        np.testing.assert_allclose(row["width"], np.mean(widths), rtol=1e-6)
    joint = jax.vmap(lambda y: fit.model.test(y, ["x", "w"], method="cr2", estimator="ml"))(ys)
    np.testing.assert_allclose(joint.p, [own.test(["x", "w"], method="cr2").p for own in fits], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Labels of")
@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("kind", ["one_way", "weighted", "crossed_slopes", "known_and_plain", "known_errors"])
def test_sandwich_at_other_variances(kind, method):
    dense = example(kind)
    at = dense.truth * np.linspace(1.3, 0.8, dense.truth.size)
    p = dense.projection(at) if method == "reml" else np.linalg.inv(dense.v(at))
    plain, true = [p @ v for v in dense.patterns], p @ dense.v(dense.truth)
    mean = np.array([np.trace(a @ true) - np.trace(a) for a in plain]) / 2
    h = np.array([[np.trace(a @ b) / 2 - np.trace(a @ b @ true) for a in plain] for b in plain])
    m = np.outer(mean, mean) + np.array([[np.trace(a @ true @ b @ true) / 2 for a in plain] for b in plain])
    model = nj.Model(dense.formula, dense.data, **dense.options)
    expected = np.linalg.solve(h, np.linalg.solve(h, m).T)
    at, truth = (nj.Params(None, *np.split(theta, [dense.n_variances])) for theta in (at, dense.truth))
    np.testing.assert_allclose(model.sandwich(at, truth, method), expected, rtol=1e-7)
