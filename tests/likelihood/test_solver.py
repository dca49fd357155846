"""The solver: global maxima, exact zeros, other optimisers, batches, precision."""

import subprocess
import sys

import jax
import numpy as np
import optax
import oracle
import pytest
from numpy.testing import assert_allclose

import nestedjax as nj
from experiments.benchmarks.common import FORMULAS, workload
from experiments.validation import dense_search
from experiments.validation.global_maximum import dense_loglik, lopsided, shortfalls
from nestedjax.design.gathers import plan_gathers
from nestedjax.estimators.likelihood import MaximumLikelihood
from nestedjax.methods.tuned import solve_tuned
from nestedjax.structures.compression import Gather


@pytest.fixture(scope="module")
def batch():
    """A one-way model, and responses of which about a third have a zero estimate."""
    dense, rng = oracle.example("one_way"), np.random.default_rng(0)
    ys = rng.normal(size=(40, dense.y.size)) + 0.3 * rng.normal(size=(40, 7))[:, dense.data["a"]]
    model = nj.Model(dense.formula, dense.data)
    return model, ys, model.estimate_many(ys)


@pytest.mark.parametrize(("folds", "seed"), [(1, 8), (2, 3)])
def test_lopsided_designs_reach_the_global_maximum(folds, seed):
    gap, converged, peaks = shortfalls(*lopsided(np.random.default_rng(seed), folds, 128), "ml")
    assert np.sum(peaks > 1) >= 3
    assert converged.all()
    assert gap.max() < 1e-6


def test_a_balanced_layout_gives_the_anova_estimates_or_exactly_zero():
    ys = np.random.default_rng(1).normal(size=(64, 17, 4))
    ys += np.random.default_rng(2).normal(size=(64, 17, 1)) * np.logspace(-2, 5, 64)[:, None, None]
    estimate = nj.Model("y ~ 1 + (1 | a)", {"a": np.arange(17).repeat(4)}).estimate_many(ys.reshape(64, -1))
    within = ys.var(axis=2, ddof=1).mean(axis=1)
    between = ys.mean(axis=2).var(axis=1, ddof=1) - within / 4
    assert estimate.converged.all()
    assert 0 < np.sum(between < 0) < 64
    assert np.all(estimate.variances[between < 0, 0] == 0)
    assert_allclose(
        estimate.variances[between > 0], np.c_[between, within][between > 0], rtol=1e-7, atol=1e-9
    )


def test_estimate_many_equals_vmap_for_any_count_and_memory_layout(batch):
    model, ys, expected = batch
    mapped = jax.jit(jax.vmap(model.estimate))(ys)
    assert 0 < np.sum(expected.variances[:, 0] == 0) < len(ys)
    assert_allclose(expected.variances, mapped.variances, rtol=1e-9)
    assert_allclose(expected.coef, mapped.coef, rtol=1e-9)
    assert_allclose(expected.loglik, mapped.loglik, rtol=1e-12)
    for same in (np.asfortranarray(ys), ys.tolist(), jax.numpy.asarray(ys)):
        assert_allclose(model.estimate_many(same).loglik, expected.loglik, rtol=1e-12)


@pytest.mark.parametrize("count", [1, 5, 40, 75, 128])
def test_chunks_read_the_right_rows(batch, count):
    model, ys, expected = batch
    chosen = np.random.default_rng(count).integers(len(ys), size=count)
    for misalignment in range(8):
        shifted = np.r_[np.zeros(misalignment), ys[chosen].ravel()][misalignment:].reshape(count, -1)
        tuned = solve_tuned(model._design, MaximumLikelihood(True), shifted, 4)
        assert_allclose(tuned.loglik, expected.loglik[chosen], rtol=1e-12)
    many = np.tile(chosen, 40)
    assert_allclose(model.estimate_many(ys[many]).loglik, expected.loglik[many], rtol=1e-12)


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("sizes", [[4] * 5, [20] * 3, [1, 8, 3], [1, 9, 300, 2]])
def test_gathers_give_the_sums_within_cells(sizes, shuffled):
    rng, codes = np.random.default_rng(0), np.arange(len(sizes)).repeat(sizes)
    codes = rng.permutation(codes) if shuffled else codes
    for width in (1, 2):
        basis, ys = rng.normal(size=(width, codes.size)), rng.normal(size=(3, codes.size))
        sums = ys.T
        for gather in plan_gathers(codes, basis, len(sizes)):
            sums = jax.jit(Gather.__call__)(gather, sums)
        expected = [[np.bincount(codes, y * column) for column in basis] for y in ys]
        assert_allclose(sums.T, np.reshape(expected, (3, -1)), atol=1e-12)


def test_a_bad_data_set_is_flagged_and_spoils_no_other(batch):
    model, ys, expected = batch
    spoilt = ys.copy()
    spoilt[1, 3], spoilt[2, 0], spoilt[3], spoilt[4] = np.nan, np.inf, 7.1, 0
    spoilt[5] = 1 + 2 * oracle.example("one_way").data["x"]
    spoilt[6] = np.sqrt(1 + oracle.example("one_way").data["a"])
    estimate = model.estimate_many(spoilt)
    assert np.flatnonzero(~estimate.converged).tolist() == [1, 2, 3, 4, 5, 6]
    assert_allclose(estimate.variances[estimate.converged], expected.variances[estimate.converged], rtol=1e-9)


def test_offsets_units_and_huge_effects_cost_no_digits(batch):
    model, ys, _ = batch
    ys = np.round(ys * 2**20) / 2**20  # So that the changes below are exact.
    x = oracle.example("one_way").data["x"]
    expected = model.estimate_many(ys).variances
    assert_allclose(model.estimate_many(ys + 2**30).variances, expected, rtol=1e-9)
    assert_allclose(model.estimate_many(ys * 2.0**-40).variances, expected * 2.0**-80, rtol=1e-9)
    assert_allclose(model.estimate_many(ys + 1e6 * x).variances, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_other_optimisers_reach_the_same_maxima(batch, optimizer):
    model, ys, expected = batch
    estimate = model.estimate_many(ys, optimizer=optimizer)
    assert estimate.converged.all()
    assert_allclose(estimate.variances, expected.variances, rtol=1e-7, atol=1e-9)
    assert np.array_equal(estimate.variances == 0, expected.variances == 0)


def test_an_optimiser_that_stalls_is_reported():
    dense = oracle.example("one_way")
    with pytest.warns(nj.NestedjaxWarning, match="did not converge"):
        assert not nj.fit(dense.formula, dense.data, optimizer=optax.sgd(1e-12)).converged


def test_a_singular_covariance_is_flagged_and_meets_the_cone_s_kkt_conditions():
    dense, rng = oracle.example("pooled_slopes"), np.random.default_rng(5)
    model = nj.Model(dense.formula, dense.data)
    ys = rng.normal(size=(32, dense.y.size))
    estimate = model.estimate_many(ys)
    assert estimate.converged.all()
    ranks = set()
    for y, variances, covariances in zip(ys, estimate.variances, estimate.covariances, strict=True):
        dense.data["y"], theta = y, np.r_[variances, covariances]
        score, block = dense.score(theta, reml=True), theta[[[0, 3], [3, 1]]]
        gradient = score[[[0, 3], [3, 1]]] * [[1, 0.5], [0.5, 1]]
        assert np.linalg.eigvalsh(gradient).max() < 1e-5
        assert np.linalg.eigvalsh(block).min() > -1e-14
        assert_allclose(gradient @ block, 0, atol=1e-6)
        ranks.add(rank := np.linalg.matrix_rank(block, 1e-12))
        assert nj.fit(dense.formula, dense.data).singular == (["a"] if rank < 2 else [])
    assert ranks >= {0, 1}


def test_float32_is_usable(batch):
    model, ys, expected = batch
    with jax.enable_x64(False):
        estimate = model.estimate_many(ys)
    assert estimate.variances.dtype == np.float32
    assert estimate.converged.all()
    assert_allclose(estimate.variances, expected.variances, atol=2e-4)


def test_fits_of_like_size_compile_once(caplog):
    def fit(seed):
        rng = np.random.default_rng(seed)
        a = np.arange(10 + seed).repeat(rng.integers(7, 12, 10 + seed))
        return nj.fit("y ~ x + (1 | a)", {"a": a, "x": rng.normal(size=a.size), "y": rng.normal(size=a.size)})

    with jax.log_compiles():
        jax.jit(lambda value: value + 1)(1)
        assert "Compiling" in caplog.text
        fit(0)
        caplog.clear()
        assert len({fit(seed).n_obs for seed in range(1, 8)}) > 5
    assert "Compiling" not in caplog.text


def test_a_fit_is_in_float64_and_changes_no_setting():
    script = """
import jax
before = dict(jax.config.values)
import nestedjax as nj
fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
assert abs(fit.variances["dialyzer"] - 1799.724956) < 1e-5 and not jax.config.jax_enable_x64
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_an_overshoot_along_a_curved_chart_is_recovered():
    rng, g = np.random.default_rng(0), np.arange(25).repeat(8)
    x, weights = rng.normal(size=200), rng.uniform(0.3, 4, 200)
    effects = rng.multivariate_normal([0, 0], [[7, 2], [2, 1]], (4000, 25))
    ys = effects[:, g, 0] + effects[:, g, 1] * x + rng.normal(size=(4000, 200)) * np.sqrt(0.5 / weights)
    for index, of_lme4 in {251: -269.999746624, 1088: -239.509807856, 1351: -264.037873005}.items():
        fit = nj.fit("y ~ x + (x | g)", {"y": ys[index], "x": x, "g": g}, weights=weights)
        assert fit.converged
        assert abs(fit.loglik - of_lme4) < 1e-5


def test_small_slope_designs_reach_maxima_at_a_correlation_of_one_and_converge_at_huge_ratios():
    rng = np.random.default_rng(0)
    cases = [dense_search.strained(rng, "slopes", 128) for _ in range(4)]
    for design, response in [(2, 29), (2, 114), (3, 84)]:
        formula, data, zs, ys = cases[design]
        fit = nj.fit(formula, data | {"y": ys[response]}, "ml")
        assert fit.converged and fit.singular == ["a"]
        assert fit.loglik > dense_search.highest(data, zs, ys[response][None], reml=False)[0] - 1e-6


@pytest.mark.parametrize(("seed", "response"), [(135, 160), (140, 159), (157, 179)])
def test_a_maximum_of_rank_one_is_found_beside_one_inside(seed, response):
    formula, data, zs, ys = dense_search.strained(np.random.default_rng(seed), "slopes", 256)
    fit = nj.fit(formula, data | {"y": ys[response]})
    assert fit.converged and fit.singular == ["a"]
    assert fit.loglik > dense_search.highest(data, zs, ys[response][None], reml=True)[0] - 1e-6


@pytest.mark.parametrize(("method", "response"), [("ml", 61), ("reml", 143)])
def test_the_higher_of_two_maxima_beyond_the_grid_is_found(method, response):
    rng = np.random.default_rng(1)
    formula, data, ys = [lopsided(rng, folds, 500) for folds in (1, 1, 1, 2)][-1]
    x, patterns = (
        np.column_stack([np.ones(len(ys.T)), data["x"]]),
        [data[k][:, None] == data[k] for k in "ab"],
    )
    axes = [np.zeros(1), np.geomspace(10, 1000, 200)]
    on_face = dense_loglik(x, [1.0 * own for own in patterns], axes, ys[[response]], method == "reml").max()
    fit = nj.fit(formula, data | {"y": ys[response]}, method)
    assert fit.variances["a"] == 0 and on_face <= fit.loglik < on_face + 1e-3


def columns_of(**texts):
    return {
        name: np.array(text.split(), float) if " " in text else np.array(list(text), int)
        for name, text in texts.items()
    }


def test_a_maximum_that_nearly_fits_each_small_group_is_found():
    data = columns_of(
        a="00000111222222222222223334445566",
        x="""0.62 -0.36 -1.54 -1.02 -0.53 -4.70 -2.39 -5.15 1.76 2.20 3.90 0.73 0.45 0.88 2.21 0.62 0.56 2.74
        0.60 0.75 2.48 1.50 5.53 6.22 4.76 -0.96 -4.63 -3.19 4.67 4.74 -3.28 -2.15""",
        y="""1.39 1.11 -0.12 0.22 0.24 -3.48 -4.49 -3.86 1.56 1.00 0.33 -0.02 0.82 2.12 1.74 0.48 0.67 1.94
        1.26 0.92 2.00 1.42 6.79 4.59 8.50 -4.62 -1.31 -2.61 5.02 4.54 -2.51 -1.64""",
    )
    z = np.eye(7)[data["a"]]
    highest = dense_search.highest(data, [z, z * data["x"][:, None]], data["y"][None], reml=False)[0]
    assert nj.fit("y ~ x + (x | a)", data, "ml").loglik > highest - 1e-6 > -55.7  # The other is at -55.84.


@pytest.mark.filterwarnings("ignore:Labels of")
def test_a_batch_finds_the_higher_end_of_a_plateau_in_three_ratios():
    data = columns_of(
        a="060052164066267044146163636160435612",
        b="231012202420121233334302033103424023",
        c="000011021101111011101111101101111011",
        x="""0.17 -1.42 -0.76 -1.37 0.27 -1.73 -0.91 0.24 -1.99 -0.58 -1.00 -1.16 0.20 1.26 0.09 1.04 -0.77
        0.18 -1.07 0.58 0.10 2.49 -0.80 2.04 -0.30 0.55 -0.34 0.79 0.43 0.17 -1.13 -0.97 0.04 -0.59
        -0.76 0.44""",
        y="""0.03 -0.78 -0.46 3.98 3.86 6.33 0.83 0.01 4.32 4.49 -0.29 9.46 5.64 6.17 7.39 0.63 5.31 3.75 4.28
        -1.16 5.43 4.97 9.23 6.04 7.44 0.07 4.02 5.79 3.31 5.74 4.81 4.95 4.49 3.79 5.56 5.13""",
    )
    zs = [np.eye(data[name].max() + 1)[data[name]] for name in "abc"]
    highest = dense_search.highest(data, zs, data["y"][None], reml=False)[0]
    estimate = nj.Model("y ~ x + (1 | a) + (1 | b) + (1 | c)", data).estimate_many([data["y"]], "ml")
    assert estimate.loglik[0] > highest - 1e-6 > -56.339  # The other is at -56.3398.


def test_fitting_the_slow_members_apart_changes_no_result():
    columns, ys = workload("W4", 2048)
    model = nj.Model(FORMULAS["W4"], columns)
    estimate = model.estimate_many(ys)
    singular = np.isclose(estimate.covariances[:, 0] ** 2, np.prod(estimate.variances[:, :2], axis=1))
    assert estimate.converged.all() and 0 < singular.sum() < 200
    chosen = np.argsort(~singular, kind="stable")[:256]  # So few are fitted in one go.
    assert_allclose(
        model.estimate_many(ys[chosen]).variances, estimate.variances[chosen], rtol=1e-12, atol=1e-14
    )


def test_a_loop_that_is_small_enough_to_become_one_kernel_compiles():
    model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
    with jax.enable_x64(False):
        assert_allclose(model.estimate(model.y).variances[0], 1799.725, rtol=1e-3)
