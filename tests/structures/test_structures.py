"""Every structure against the dense oracle: likelihoods, derivatives, estimates and BLUPs."""

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import nestedjax as nj
from nestedjax.structures.base import pytree

pytestmark = pytest.mark.filterwarnings("ignore::nestedjax.NestedjaxWarning")

STRUCTURES = {
    "Strata": ["one_way", "one_slope", "balanced_nested", "balanced_crossed", "known", "known_errors"],
    "PooledNested": ["two_fold", "three_fold", "weighted"],
    "Nested": ["many_weights"],
    "NestedSlopes": ["slopes", "uncorrelated_slopes", "nested_slopes"],
    "PooledSlopes": ["pooled_slopes"],
    "Absorbed": ["crossed"],
    "Crossed": ["crossed_slopes", "known_and_plain"],
}


@pytest.mark.parametrize(
    ("structure", "kind"), [(s, kind) for s, kinds in STRUCTURES.items() for kind in kinds]
)
def test_the_cheapest_exact_structure_is_chosen(structure, kind):
    dense = oracle.example(kind)
    model = nj.Model(dense.formula, dense.data, **dense.options)
    assert type(model._design.problem().structure).__name__ == structure


@pytest.mark.parametrize("kind", oracle.KINDS)
def test_likelihoods_and_their_derivatives(kind):
    dense = oracle.example(kind)
    model, theta, coef = (
        nj.Model(dense.formula, dense.data, **dense.options),
        dense.truth,
        np.array([2.0, 1.0, 0.0]),
    )
    variances, covariances = np.split(theta, [dense.n_variances])

    @jax.jit
    def everything(variances, covariances, y):
        return (
            model.loglik(nj.Params(coef, variances, covariances), y),
            model.restricted_loglik(variances, y, covariances=covariances),
            model.score(variances, y, covariances=covariances),
            model.information(variances, y=y, covariances=covariances),
        )

    expected = (
        dense.loglik(theta, coef),
        dense.restricted_loglik(theta),
        dense.score(theta, reml=True),
        dense.observed_information(theta, reml=True),
    )
    for ours, theirs in zip(everything(variances, covariances, model.y), expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("kind", ["two_fold", "slopes", "crossed"])
def test_expected_and_average_information(kind):
    dense = oracle.example(kind)
    model, theta = nj.Model(dense.formula, dense.data), dense.truth
    variances, covariances = np.split(theta, [dense.n_variances])
    for method in ("ml", "reml"):
        ours = model.information(variances, method=method, covariances=covariances)
        assert_allclose(ours, dense.expected_information(theta, method == "reml"), rtol=1e-9, atol=1e-10)
    ours = model.information(variances, y=model.y, average=True, covariances=covariances)
    assert_allclose(ours, dense.average_information(theta), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("kind", oracle.KINDS)
def test_a_fit_meets_the_dense_kkt_conditions_and_blups(kind):
    dense = oracle.example(kind)
    fit = nj.fit(dense.formula, dense.data, **dense.options)
    theta = np.r_[fit.params.variances, fit.params.covariances]
    assert fit.converged
    assert_allclose(fit.loglik, dense.restricted_loglik(theta), rtol=1e-11)
    assert_allclose(fit.params.coef, dense.gls(theta), rtol=1e-9)
    assert_allclose(fit.coef_covariance, dense.coef_covariance(theta), rtol=1e-9, atol=1e-12)
    score = dense.score(theta, reml=True)
    if fit.singular:
        assert abs(score @ theta) < 1e-6
        assert np.linalg.eigvalsh([[score[0], score[-1] / 2], [score[-1] / 2, score[1]]]).max() < 1e-6
    else:
        assert_allclose(score[theta != 0], 0, atol=1e-6)
        assert np.all(score[theta == 0] < 0)
    py = dense.projection(theta) @ dense.y
    names = list(dense.effects)
    covariance = np.diag(theta[: len(names)])
    if fit.covariances:
        covariance[0, 1] = covariance[1, 0] = theta[-1]
    for name, row in zip(names, covariance, strict=True):
        _, related, levels = dense.effects[name]
        blup = (
            related
            @ sum(g * dense.effects[other][0].T @ py for g, other in zip(row, names, strict=True) if g)
            if row.any()
            else 0
        )
        assert_allclose([fit.ranef[name][level] for level in levels], blup, atol=1e-8)


@pytest.mark.parametrize("kind", ["weighted", "nested_slopes", "known", "known_errors"])
def test_simulated_responses_have_the_model_s_mean_and_covariance(kind):
    dense, count = oracle.example(kind), 20_000
    model, coef = nj.Model(dense.formula, dense.data, **dense.options), np.array([3.0, 1.0, -1.0])
    truth = nj.Params(coef, *np.split(dense.truth, [dense.n_variances]))
    ys = jax.jit(jax.vmap(model.simulate, (0, None)))(jax.random.split(jax.random.key(0), count), truth)
    centred = np.asarray(ys) - dense.x @ coef - dense.data.get("shift", 0)
    white = np.linalg.solve(np.linalg.cholesky(dense.v(dense.truth)), centred.T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(count)
    assert np.abs(white @ white.T / count - np.eye(len(white))).max() < 6 / np.sqrt(count)


def test_two_classes_with_like_fields_are_different_trees():
    first, second = (pytree(type(name, (), {"__annotations__": {"value": float}})) for name in "AB")
    assert jax.tree.structure(first(1.0)) != jax.tree.structure(second(1.0))
    assert jax.tree.structure(first(1.0)) == jax.tree.structure(first(2.0))
