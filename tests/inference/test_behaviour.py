"""Closed forms in a balanced one-way design, the boundary, the pure forms, comparisons and refusals."""

import jax
import numpy as np
import pytest
from scipy import stats

import nestedjax as nj
from nestedjax.methods.term_contrasts import term_contrasts

GROUPS, SIZE = 6, 4
WITHIN_DF = GROUPS * (SIZE - 1)
FORMULA = "y ~ 1 + (1 | a)"


def one_way(spread):
    rng = np.random.default_rng(3)
    errors = rng.normal(size=(GROUPS, SIZE))
    y = errors - errors.mean(axis=1, keepdims=True) + spread * rng.normal(size=(GROUPS, 1))
    return {"y": y.ravel(), "a": np.arange(GROUPS).repeat(SIZE), "x": rng.normal(size=y.size)}


DATA = one_way(2.0)
BETWEEN = SIZE * DATA["y"].reshape(GROUPS, SIZE).mean(axis=1).var(ddof=1)
WITHIN = DATA["y"].reshape(GROUPS, SIZE).var(axis=1, ddof=1).mean()


@pytest.fixture(scope="module")
def fit():
    return nj.fit(FORMULA, DATA)


@pytest.mark.parametrize("method", ["reml", "ml", "henderson3", "ols"])
def test_default_intervals_are_exact_when_balanced(method):
    with jax.enable_x64(False):
        summary = nj.fit(FORMULA, DATA, method).to_dict()
    tails = np.array([0.975, 0.025])
    ratios = (BETWEEN / WITHIN / stats.f.ppf(tails, GROUPS - 1, WITHIN_DF) - 1) / SIZE
    assert [summary["icc"]["a"][end] for end in ("low", "high")] == pytest.approx(ratios / (1 + ratios))
    assert [summary["variances"]["residual"][end] for end in ("low", "high")] == pytest.approx(
        WITHIN * WITHIN_DF / stats.chi2.ppf(tails, WITHIN_DF)
    )
    assert summary["coef"]["Intercept"]["df"] == pytest.approx(GROUPS if method == "ml" else GROUPS - 1)


def test_modified_interval_is_that_of_ting(fit):
    def margin(added, added_df, removed, removed_df):
        g, h = (
            1 - added_df / stats.chi2.ppf(0.975, added_df),
            removed_df / stats.chi2.ppf(0.025, removed_df) - 1,
        )
        f = stats.f.ppf(0.975, added_df, removed_df)
        cross = ((f - 1) ** 2 - (g * f) ** 2 - h**2) / f
        return np.sqrt((g * added) ** 2 + (h * removed) ** 2 + cross * added * removed)

    low = BETWEEN - WITHIN - margin(BETWEEN, GROUPS - 1, WITHIN, WITHIN_DF)
    high = BETWEEN - WITHIN + margin(WITHIN, WITHIN_DF, BETWEEN, GROUPS - 1)
    assert fit.interval("a") == pytest.approx((low / SIZE, high / SIZE))


def test_robust_interval_of_many_clusters_is_the_sandwich_wald_interval():
    rng, a = np.random.default_rng(0), np.arange(20_000).repeat(SIZE)
    # Groups with large effects have large errors, which correlates the two estimates.
    size = np.sqrt(rng.gamma(4, size=20_000))
    fit = nj.fit(
        FORMULA, {"a": a, "y": (size * rng.normal(size=20_000))[a] + size[a] * rng.normal(size=a.size)}
    )
    (own, residual), spread = fit.params.variances, fit.vcov("variances", method="robust")
    for of, gradient in [
        ("variance", np.array([1, 0])),
        ("ratio", np.array([1, -own / residual]) / residual),
    ]:
        low, high = fit.interval("a", of=of, method="robust")
        assert high - low == pytest.approx(2 * 1.959964 * np.sqrt(gradient @ spread @ gradient), rel=2e-3)


def test_robust_intervals_of_few_clusters_are_not_wild():
    rng = np.random.default_rng(0)
    for _ in range(40):
        y = 3 * rng.normal(size=GROUPS)[DATA["a"]] + rng.normal(size=GROUPS * SIZE)
        fit = nj.fit(FORMULA, DATA | {"y": y})
        assert fit.interval("a", method="robust").high < 10 * fit.interval("a").high


def test_cr2_refuses_the_effect_of_a_single_treated_cluster():
    fit = nj.fit("y ~ x + (1 | a)", DATA | {"x": 1.0 * (DATA["a"] == 0)})
    assert fit.test("Intercept", method="cr2").df == pytest.approx(GROUPS - 2)
    with pytest.raises(nj.InputError, match="single cluster"):
        fit.test("x", method="cr2")


def test_wald_interval_of_a_variance(fit):
    se = np.sqrt(2 * BETWEEN**2 / (GROUPS - 1) + 2 * WITHIN**2 / WITHIN_DF) / SIZE
    assert fit.interval("a", method="wald", level=0.5) == pytest.approx(
        stats.norm.interval(0.5, fit.variances["a"], se)
    )


def test_known_ratio_has_the_residual_df():
    assert nj.fit(FORMULA, DATA, "gls", prior=[2.0]).test("Intercept").df == pytest.approx(GROUPS * SIZE - 1)


def test_zero_variance():
    fit = nj.fit(FORMULA, one_way(0.01))
    assert fit.boundary == ["a"]
    assert fit.test("Intercept").df == pytest.approx(GROUPS * SIZE - 1)
    assert fit.test("Intercept", method="kenward-roger").df == pytest.approx(GROUPS - 1)
    for method in ("mls", "profile", "wald"):
        for of in ("variance", "ratio", "icc"):
            low, high = fit.interval("a", of=of, method=method)
            assert low == 0 < high < np.inf
    assert fit.interval("a", method="profile", level=1e-9) == (0, 0)


def test_likelihood_ratio_of_a_ratio_is_one_sided_like_the_exact_test(fit):
    estimate = (BETWEEN / WITHIN - 1) / SIZE
    inflation = (1 + SIZE * estimate) / (1 + SIZE * estimate / 2)
    count = GROUPS * SIZE - 1
    rise = count * np.log((WITHIN_DF + (GROUPS - 1) * inflation) / count) - (GROUPS - 1) * np.log(inflation)
    below, above = (fit.test("a", method="likelihood-ratio", null=k * estimate) for k in (0.5, 100))
    assert (below.statistic, below.p) == pytest.approx((rise, stats.chi2.sf(rise, 1) / 2))
    assert (above.statistic, above.p) == (0, 1)


def test_profile_spans_two_peaks(reference):
    fit = nj.fit("y ~ 1 + (1 | g)", reference / "hard" / "two_peaks_reml_boundary.csv")
    ratios, y = np.r_[0, np.geomspace(1e-4, 1e4, 400)], fit.model.y
    a = np.asarray(fit._design.terms[0].partition.codes)
    values, vectors = np.linalg.eigh(np.equal.outer(a, a) * 1.0)
    weights, ones, y = 1 / (1 + np.outer(ratios, values)), vectors.sum(axis=0), y @ vectors
    rss = weights @ y**2 - (weights @ (ones * y)) ** 2 / (weights @ ones**2)
    rise = (len(y) - 1) * np.log(rss) - np.log(weights).sum(axis=1) + np.log(weights @ ones**2)
    rise -= rise.min()
    top = np.flatnonzero(np.diff(rise) < 0)
    threshold = (rise[top[0]] + rise[top[-1] + 1]) / 2  # Between the valley and the lesser peak.
    inside = np.flatnonzero(rise < threshold)
    assert np.diff(inside).max() > 1
    low, high = fit.interval("g", of="ratio", method="profile", level=stats.chi2.cdf(threshold, 1))
    assert low == 0 and ratios[inside[-1]] < high < ratios[inside[-1] + 1]


def test_bootstrap_follows_the_exact_law(fit):
    draws = fit.bootstrap(4000, seed=1)
    assert draws.converged.all()
    assert (
        stats.kstest(draws.coef[:, 0], stats.norm(fit.coef["Intercept"], fit.se["Intercept"]).cdf).pvalue
        > 0.01
    )
    ends = np.array(fit.interval("a", of="ratio", method="bootstrap", replicates=4000, seed=1, level=0.8))
    shares = stats.f.cdf((1 + SIZE * ends) * WITHIN / BETWEEN, GROUPS - 1, WITHIN_DF)
    assert shares == pytest.approx([0.1, 0.9], abs=0.015)


def test_pure_forms_agree_with_the_fit(fit):
    model = fit.model

    def infer(y):
        return model.interval(y, "a", of="icc"), model.test(y, ["Intercept"], method="kenward-roger")

    # The last response has no variation within groups, so its fit fails.
    ys = np.stack([model.y, -3 * model.y, 0.1 * DATA["a"]])
    ends, test = jax.device_get(jax.jit(jax.vmap(infer))(ys))
    found, expected = (
        np.column_stack([*ends, test.df, test.p]),
        fit.test(["Intercept"], method="kenward-roger"),
    )
    np.testing.assert_allclose(
        found[:2], [[*fit.interval("a", of="icc"), *expected.df, expected.p]] * 2, rtol=1e-7
    )
    assert np.isnan(found[2]).all()


def test_compare(fit):
    wider = nj.fit("y ~ x + (1 | a)", DATA)
    table = nj.compare(wider, fit)
    assert "Refitted by ML" in table.notes[0]
    small, large = (nj.fit(formula, DATA, "ml") for formula in (FORMULA, wider.formula))
    statistic = 2 * (large.loglik - small.loglik)
    expected = [4, large.loglik, 8 - 2 * large.loglik, 4 * np.log(24) - 2 * large.loglik, statistic, 1]
    assert table.rows[1][1:] == pytest.approx([*expected, stats.chi2.sf(statistic, 1)])
    assert [large.aic, large.bic] == table.rows[1][3:5]
    assert "not nested" in nj.compare(small, nj.fit("y ~ x + offset(x * x) + (1 | a)", DATA, "ml")).notes[0]
    with pytest.raises(nj.InputError, match="different responses"):
        nj.compare(fit, nj.fit(FORMULA, one_way(1.0)))


def test_type_three_hypotheses_are_those_of_sum_coding():
    rng = np.random.default_rng(0)
    f, g, a, x = rng.integers(0, 3, 60), rng.integers(0, 2, 60), rng.integers(0, 6, 60), rng.normal(size=60)
    data = {"f": np.array(list("abc"))[f], "g": np.array(list("uv"))[g], "a": a, "x": x}
    design = nj.Model("y ~ f * g * x + (1 | a)", data)._design
    coded = {"f": np.array([[1, 0], [0, 1], [-1, -1]])[f], "g": 1 - 2 * g[:, None], "x": x[:, None]}
    blocks = {"Intercept": np.ones((60, 1))}
    for term in list(design.frame.fixed_terms)[1:]:
        before, _, last = term.rpartition(":")
        blocks[term] = (blocks[before or "Intercept"][:, :, None] * coded[last][:, None]).reshape(60, -1)
    for term in blocks:
        others = np.hstack([block for name, block in blocks.items() if name != term])
        allowed, contrasts = np.linalg.lstsq(design.frame.x, others)[0], term_contrasts(design, term, 3)
        assert np.linalg.matrix_rank(contrasts) == blocks[term].shape[1]
        np.testing.assert_allclose(contrasts @ allowed, 0, atol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.interval("Intercpt"), "Did you mean 'Intercept'"),
        (lambda fit: fit.interval("a", level=95), "between 0 and 1"),
        (lambda fit: fit.interval("a", method="kenward-roger"), "A variance has no interval"),
        (lambda fit: fit.interval("Intercept", of="icc"), "name of a variance"),
        (lambda fit: fit.interval("residual", of="ratio"), "no ratio of its own"),
        (lambda fit: fit.interval("a", seed=1), "no option 'seed'"),
        (lambda fit: fit.interval("a", method="bootstrap", replicates=2.5), "whole number"),
        (lambda fit: fit.interval([1, 2]), "no contrast"),
        (lambda fit: fit.test(["Intercept", {"Intercept": 2}]), "combination of the others"),
        (lambda fit: fit.test("Intercept", null=np.nan), "finite number"),
        (lambda fit: fit.test("a", method="likelihood-ratio", null=-1), "cannot be negative"),
        (lambda fit: fit.test("Intercept", method="cr2", cluster=np.arange(24) % 2), "not nested"),
        (lambda fit: fit.profile("a", of="icc", values=[0.5, 1]), "below 1"),
        (lambda fit: fit.term_tests(4), "1, 2 or 3"),
        (lambda fit: fit.term_tests(method="likelihood-ratio"), "compare"),
        (lambda fit: fit.test("a", of="variance", null=2), "Use of='ratio'"),
        (lambda fit: fit.interval("a", estimator="ml"), "fit again"),
        (lambda fit: nj.fit(FORMULA, DATA, "ml").summary(df="kenward-roger"), "Fit by 'reml'"),
        (lambda fit: fit.vcov("variances", method="cr2"), "Choose one of"),
        (
            lambda fit: fit.model.interval(fit.model.y, "a", method="robust", cluster=np.arange(24) // 12),
            "too few",
        ),
        (lambda fit: fit.model.sandwich([1, 0], [1, 1]), "last is positive"),
        (lambda fit: nj.compare(fit), "two or more"),
    ],
)
def test_refusals(fit, call, message):
    with pytest.raises(nj.InputError, match=message):
        call(fit)
