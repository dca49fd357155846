"""Every exact procedure against the n × n formulas, on every kind of design."""

from functools import cache

import jax
import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import nestedjax as nj
from nestedjax.geometry.containment import geometry_of
from nestedjax.inference.exact.invariant import Spectrum
from nestedjax.methods import procedures
from nestedjax.methods.exact import null_distribution
from nestedjax.methods.exact.stage import Stage

pytestmark = pytest.mark.filterwarnings("ignore::nestedjax.NestedjaxWarning")


@cache
def case(kind):
    dense = oracle.example(kind)
    return dense, nj.Model(dense.formula, dense.data, **dense.options)._design


@jax.jit
def run(procedure, problem, y):
    return procedure(problem, problem.reduce(y), None)


@jax.jit
def statistics(bound, problem, y):
    """Leaving the p-values out saves most of the compilation."""
    return [procedure(problem, problem.reduce(y), None)[:2] for procedure in bound]


def free_of(dense, fixed):
    """Return orthonormal contrasts that are free of X and of the columns of these variances."""
    return linalg.null_space(np.hstack([dense.x, *(dense.patterns[k] for k in fixed)]).T, rcond=1e-10)


def rss(dense, fixed, ratios):
    contrasts = free_of(dense, fixed)
    h = dense.patterns[dense.n_variances - 1] + sum(ratio * dense.patterns[k] for k, ratio in ratios.items())
    values = contrasts.T @ dense.y
    return values @ np.linalg.solve(contrasts.T @ h @ contrasts, values), contrasts.shape[1]


def wald(dense, slot, ratio, known):
    fixed = [k for k in range(dense.n_variances - 1) if k != slot and k not in known]
    (total, df), (error, df2) = rss(dense, fixed, known | {slot: ratio}), rss(dense, [*fixed, slot], known)
    return (total - error) / (df - df2) / (error / df2), (df - df2, df2)


@pytest.mark.parametrize("kind", oracle.KINDS)
def test_walds_pivot_for_every_variance(kind):
    dense, design = case(kind)
    geometry, bound, expected = geometry_of(design), [], []
    for slot, name in enumerate(geometry.names):
        known = {k: 0.4 + k for k in geometry.sides(slot)[1]}
        given = {geometry.names[k]: ratio for k, ratio in known.items()} or None
        bound.append(procedures.bind_test(design, name, method="exact", null=0.7, given=given, single=True))
        expected.append(wald(dense, slot, 0.7, known))
        stage = Stage.of(geometry, name, given)
        contrasts = free_of(dense, stage.fixed)
        rest = dense.patterns[len(geometry.names)] + sum(
            ratio * dense.patterns[k] for k, ratio in known.items()
        )
        values = linalg.eigvalsh(
            *(contrasts.T @ pattern @ contrasts for pattern in (dense.patterns[slot], rest))
        )
        spectrum = stage.spectrum()
        assert_allclose(np.repeat(spectrum.values, spectrum.counts.astype(int)), values[::-1], atol=1e-8)
    found = statistics(bound, design.problem(single=True), design.pad(dense.data["y"]))
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(np.hstack(ours), np.hstack(theirs), rtol=1e-8)


@pytest.mark.parametrize(("kind", "name"), [("two_fold", "a:b"), ("crossed", "b")])
def test_the_limits_put_the_pivot_at_its_quantiles(kind, name):
    dense, design = case(kind)
    interval = procedures.bind_interval(design, name, of="ratio", method="exact", level=0.9)
    for limit, probability in zip(
        run(interval, design.problem(), dense.data["y"]), [0.95, 0.05], strict=True
    ):
        statistic, df = wald(dense, 1, float(limit), {})
        assert_allclose(stats.f.cdf(statistic, *df), probability, rtol=1e-8)


def test_an_interval_has_derivatives_and_works_in_float32():
    dense, design = case("two_fold")
    y, problem, direction = dense.data["y"], design.problem(), np.cos(np.arange(design.n))
    interval = procedures.bind_interval(design, "a:b", of="ratio", method="exact", level=0.9)
    limits = np.array([run(interval, problem, y + step * direction) for step in (-1e-5, 0, 1e-5)])
    gradient = jax.jit(jax.grad(lambda y: run(interval, problem, y)[1]))(y)
    assert_allclose(gradient @ direction, (limits[2, 1] - limits[0, 1]) / 2e-5, rtol=1e-5)
    with jax.enable_x64(False):
        single = run(interval, problem, y)
    assert single[0].dtype == np.float32
    assert_allclose(single, limits[1], rtol=1e-4)


def test_huge_outer_effects_cost_the_inner_interval_no_digits():
    dense, design = case("two_fold")
    interval = procedures.bind_interval(design, "a:b", of="ratio", method="exact", level=0.9)
    plain, shifted = (
        run(interval, design.problem(), dense.data["y"] + size * np.sin(dense.data["a"])) for size in (0, 1e3)
    )
    assert_allclose(shifted, plain, rtol=1e-7)


def test_a_large_nested_design_needs_no_dense_matrix():
    rng = np.random.default_rng(0)
    b = np.repeat(np.arange(30_000), rng.integers(1, 4, 30_000))
    y = rng.normal(size=b.size) + rng.normal(size=30_000)[b] + rng.normal(size=10_000)[b // 3]
    design = nj.Model("y ~ (1 | a/b)", {"a": b // 3, "b": b})._design
    test = procedures.bind_test(design, "a:b", method="exact", null=1.0)
    sizes, parents = np.bincount(b), np.arange(30_000) // 3
    means, g = np.bincount(b, y) / sizes, sizes / (1 + sizes)
    between = g @ (means - (np.bincount(parents, g * means) / np.bincount(parents, g))[parents]) ** 2
    expected = between / 20_000 / (np.sum((y - means[b]) ** 2) / (b.size - 30_000))
    assert_allclose(statistics([test], design.problem(), y)[0][0], expected, rtol=1e-10)


def test_the_locally_best_and_the_likelihood_ratio_statistics():
    dense, design = case("one_way")
    bound = [
        procedures.bind_test(design, "a", method="locally-best", null=0.3),
        procedures.bind_test(design, "a", method="rlrt", replicates=100),
    ]
    (score, _), (ratio, _) = statistics(bound, design.problem(), dense.data["y"])
    residual = dense.projection([0.3, 1]) @ dense.y
    assert_allclose(score, residual @ dense.patterns[0] @ residual / (residual @ dense.y), rtol=1e-9)

    def profile(gamma):
        total, df = rss(dense, [], {0: gamma})
        return dense.restricted_loglik(np.array([gamma, 1]) * total / df)

    best = optimize.minimize_scalar(lambda gamma: -profile(gamma), bounds=(0, 50), options={"xatol": 1e-9})
    assert_allclose(ratio, 2 * (-best.fun - profile(0)), rtol=1e-7)


def test_one_record_an_animal_has_no_f_test_but_an_exact_score_test():
    rng = np.random.default_rng(0)
    root, names = rng.normal(size=(12, 12)), [f"a{k}" for k in range(12)]
    related = root @ root.T / 12
    covariances = {"a": pd.DataFrame(related, index=names, columns=names)}
    design = nj.Model("y ~ (1 | a)", {"a": names}, covariances=covariances)._design
    with pytest.raises(nj.InputError, match="'rlrt' or 'locally-best'"):
        procedures.bind_test(design, "a", method="exact")
    ys = rng.normal(size=(100_000, 12))
    centred = ys - ys.mean(axis=1, keepdims=True)
    scores = np.sum(centred @ related * centred, axis=1) / np.sum(centred**2, axis=1)
    test = run(procedures.bind_test(design, "a", method="locally-best"), design.problem(), ys[0])
    assert_allclose(test.statistic, scores[0], rtol=1e-9)
    assert abs(test.p - np.mean(scores > scores[0])) < 4 * 0.5 / np.sqrt(len(ys))


def test_the_p_value_of_the_likelihood_ratio_in_a_balanced_design_is_that_of_f():
    design = nj.Model("y ~ (1 | a)", nj.layout(a=5, rows=4))._design
    test, seen = procedures.bind_test(design, "a", method="rlrt"), set()
    for y in np.random.default_rng(0).normal(size=(10, 20)):
        f, found = stats.f_oneway(*y.reshape(5, 4)), run(test, design.problem(), y)
        if f.statistic <= 1:
            assert (found.statistic, found.p) == (0, 1)
        else:
            assert abs(found.p - f.pvalue) < 4 * np.sqrt(f.pvalue / 100_000)
        seen.add(f.statistic <= 1)
    assert seen == {True, False}


@pytest.mark.parametrize(("df1", "df2"), [(4, 15), (2000, 6000)])
def test_the_null_law_of_a_balanced_design_is_a_function_of_f(df1, df2):
    draws = null_distribution.draw_statistics(
        Spectrum(np.array([4.0, 0]), np.array([df1, df2], float)), 2000, seed=1
    )
    squares = np.random.default_rng(1).chisquare([df1, df2], (2000, 2))
    f = np.maximum(squares[:, 0] / df1 / (squares[:, 1] / df2), 1)
    expected = (df1 + df2) * np.log((df1 * f + df2) / (df1 + df2)) - df1 * np.log(f)
    assert_allclose(draws, np.sort(expected), atol=2e-3)


@cache
def split_plot():
    data = nj.layout(block=4, variety=["u", "v", "w"], dose=["low", "high"])
    rng = np.random.default_rng(3)
    data["y"] = rng.normal(size=24) + 2 * rng.normal(size=12).repeat(2) + 2 * rng.normal(size=4).repeat(6)
    data["rank"] = np.tile([0, 0, 1, 1, 2, 2], 4)
    return data, nj.fit("y ~ variety * dose + (1 | block/variety)", data, method="henderson3")


def split_plot_squares():
    y = split_plot()[0]["y"].reshape(4, 3, 2)

    def square(kept, centred, df):
        means = y.mean(axis=tuple({0, 1, 2} - set(kept)), keepdims=True)
        for axis in centred:
            means = means - means.mean(axis=axis, keepdims=True)
        return np.mean(means**2) * y.size / df

    axes = {"block": [0], "variety": [1], "plot": [0, 1], "dose": [2], "variety:dose": [1, 2]}
    squares = {name: square(own, own, np.prod(np.array([3, 2, 1])[own])) for name, own in axes.items()}
    return squares | {"error": square([0, 1, 2], [0, 2], 9)}


@pytest.mark.parametrize(
    ("name", "error", "df"),
    [
        ("variety", "plot", (2, 6)),
        ("dose", "error", (1, 9)),
        ("variety:dose", "error", (2, 9)),
        ("block", "plot", (3, 6)),
    ],
)
def test_split_plot_tests_are_the_classical_ones(name, error, df):
    test, squares = split_plot()[1].test(name, method="exact"), split_plot_squares()
    f = squares[name] / squares[error]
    assert_allclose([test.statistic, *test.df, test.p], [f, *df, stats.f.sf(f, *df)], rtol=1e-9)


def test_a_contrast_across_two_strata_has_satterthwaites_degrees_of_freedom():
    (data, fit), squares = split_plot(), split_plot_squares()
    test = fit.test("variety[T.v]", method="within-between")
    means = data["y"].reshape(4, 3, 2).mean(axis=0)[:, 1]  # The baseline dose is "high".
    parts = np.array([squares["plot"], squares["error"]]) / 4
    expected = (means[1] - means[0]) / np.sqrt(parts.sum()), parts.sum() ** 2 / np.sum(parts**2 / [6, 9])
    assert_allclose([test.statistic, test.df], expected, rtol=1e-9)


def test_the_quasi_f_of_three_crossed_factors():
    a, b, c, _ = np.indices((3, 4, 3, 2)).reshape(4, -1)
    terms = ["a", "b", "c", "a:b", "a:c", "b:c", "a:b:c"]
    design = nj.Model(
        "y ~ " + " + ".join(f"(1 | {term})" for term in terms), {"a": a, "b": b, "c": c}
    )._design
    test, signs = procedures.bind_test(design, "a", method="satterthwaite"), set()
    for seed in range(12):
        y = np.random.default_rng(seed).normal(size=(3, 4, 3, 2))
        squares, df = [], np.array([2, 6, 4, 12])
        for kept in ([0], [0, 1], [0, 2], [0, 1, 2]):
            means = y.mean(axis=tuple({0, 1, 2, 3} - set(kept)), keepdims=True)
            for axis in kept:
                means = means - means.mean(axis=axis, keepdims=True)
            squares.append(np.mean(means**2) * y.size)
        squares = np.array(squares) / df
        positive = squares @ [0, 1, 1, -1] > 0
        top, bottom = squares * ([[1, 0, 0, 0], [0, 1, 1, -1]] if positive else [[1, 0, 0, 1], [0, 1, 1, 0]])
        expected = top.sum() / bottom.sum(), *(own.sum() ** 2 / np.sum(own**2 / df) for own in (top, bottom))
        assert_allclose(np.hstack(statistics([test], design.problem(), y.ravel())[0]), expected, rtol=1e-9)
        signs.add(positive)
    assert signs == {True, False}
    with pytest.raises(nj.InputError, match="satterthwaite"):
        procedures.bind_test(design, "a", method="exact")


def test_balanced_random_slopes_give_the_t_test_of_the_groups_own_slopes():
    data = nj.layout(subject=6, time={"crossed": [0.0, 1, 2, 4]})
    y = np.random.default_rng(0).normal(size=24)
    design = nj.Model("y ~ time + (time | subject)", data)._design
    bound = [procedures.bind_test(design, name, method="exact") for name in ("time", "Intercept")]
    lines = np.polyfit([0, 1, 2, 4], y.reshape(6, 4).T, 1)
    expected = [[stats.ttest_1samp(line, 0).statistic, 5] for line in lines]
    assert_allclose(statistics(bound, design.problem(), y), expected, rtol=1e-9)


@pytest.mark.parametrize("kind", ["weighted", "crossed"])
def test_coefficients_within_groups_and_at_known_ratios(kind):
    dense, design = case(kind)
    given = dict(zip(design.variance_names, [0.5, 2.0], strict=False))
    bound = [
        procedures.bind_test(design, "x", method="exact", null=0.2),
        procedures.bind_test(design, ["x", "w"], method="exact", given=given),
    ]
    within, joint = statistics(bound, design.problem(), dense.data["y"])
    root = np.diag(dense.patterns[2])[:, None] ** -0.5
    inverse = np.linalg.pinv(root * np.hstack([dense.x, *dense.patterns[:2]]), rcond=1e-10)[1]
    error, df = rss(dense, [0, 1], {})
    t = (inverse @ (root[:, 0] * dense.y) - 0.2) / np.sqrt(inverse @ inverse * error / df)
    assert_allclose(within, [t, df], rtol=1e-8)
    total, df = rss(dense, [], {0: 0.5, 1: 2.0})
    coef, covariance = dense.gls([0.5, 2, 1])[1:], dense.coef_covariance([0.5, 2, 1])[1:, 1:] * total / df
    assert_allclose(np.hstack(joint), [coef @ np.linalg.solve(covariance, coef) / 2, 2, df], rtol=1e-8)


def test_lack_of_fit():
    data, full = split_plot()
    fit = nj.fit("y ~ rank + dose + (1 | block/variety)", data, method="henderson3")
    squares = split_plot_squares()
    means = data["y"].reshape(4, 3, 2).mean(axis=(0, 2))
    curvature, interaction = 8 * (means @ [1, -2, 1]) ** 2 / 6, 2 * squares["variety:dose"]
    assert full.variances["block:variety"] > 0
    test = nj.lack_of_fit(fit, full)
    expected = (curvature / squares["plot"] + interaction / squares["error"]) / 3
    assert_allclose(
        [test.statistic, *test.df, test.p], [expected, 3, 9, stats.f.sf(expected, 3, 9)], rtol=1e-9
    )
    test = nj.lack_of_fit(fit, full, given={"block": 1, "block:variety": 0.5})
    error = (3 * squares["block"] / 8 + 6 * squares["plot"] / 2 + 9 * squares["error"]) / 18
    assert_allclose([test.statistic, *test.df], [(curvature / 2 + interaction) / 3 / error, 3, 18], rtol=1e-9)
    with pytest.raises(nj.InputError, match="smaller model first"):
        nj.lack_of_fit(full, fit)


def test_the_residual_test_is_the_dual_of_its_interval_and_the_icc_follows_the_ratio():
    fit = split_plot()[1]
    for limit in fit.interval("residual", method="exact", level=0.9):
        assert_allclose(fit.test("residual", method="exact", null=limit).p, 0.1, rtol=1e-9)
    ratios = np.array(fit.interval("block", of="ratio", method="exact", given=0.5))
    assert_allclose(fit.interval("block", of="icc", method="exact", given=0.5), ratios / (ratios + 1.5))


@pytest.mark.parametrize(
    ("what", "name", "options", "message"),
    [
        ("test", "a", {}, r"given=\{'a:b': 0.5\}.*'satterthwaite'"),
        ("test", "a", {"method": "rlrt"}, "known ratio of 'a:b'"),
        ("test", "a", {"method": "between"}, "innermost"),
        ("test", "a", {"given": -1}, "zero or more"),
        ("test", "a", {"given": {"b": 1}}, "keys among 'a:b'"),
        ("test", "a", {"given": 1, "form": "best"}, "gls, ratio, pooled"),
        ("test", "a:b", {"form": "ratio"}, "outermost"),
        ("test", "a:b", {"null": -0.1}, "negative"),
        ("test", "a:b", {"method": "rlrt", "null": 1}, "zero variance"),
        ("test", "a:b", {"method": "spjotvoll"}, "needs alternative="),
        ("test", "a:b", {"method": "spjotvoll", "alternative": 1, "null": 1}, "above the null"),
        ("test", "a:b", {"seed": 1}, "no option 'seed'"),
        ("test", "residual", {}, "positive variance"),
        ("test", "residual", {"method": "rlrt"}, "for a random term"),
        ("test", "w", {}, "do not share one variance.*'satterthwaite'"),
        ("test", "w", {"method": "within"}, "cannot be estimated"),
        ("test", "w", {"method": "within-between"}, "do not share one variance"),
        ("test", "w", {"given": {"a": 1}}, "each of 'a', 'a:b'"),
        ("test", "x", {"method": "between", "term": "z"}, "term must be one of"),
        ("interval", "a", {"of": "ratio"}, "'bonferroni'"),
        ("interval", "a:b", {}, "of='ratio'.*'williams'"),
        ("interval", "a:b", {"of": "icc"}, "other ratios too"),
        ("interval", "a:b", {"of": "ratio", "method": "bonferroni"}, "has none"),
        ("interval", "a:b", {"of": "ratio", "method": "williams"}, "for a variance"),
    ],
)
def test_a_refusal_names_a_cure(what, name, options, message):
    bind = procedures.bind_test if what == "test" else procedures.bind_interval
    with pytest.raises(nj.InputError, match=message):
        bind(case("two_fold")[1], name, **{"method": "exact"} | options)
