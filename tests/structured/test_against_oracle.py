"""Each structure's maximum, information and degrees of freedom, against n × n matrices."""

from functools import cache

import jax
import numpy as np
import pytest
from structured_oracle import CASES, Dense, table

import nestedjax as nj
from nestedjax.design.row_pass import row_pass
from nestedjax.inference.contrasts import t_statistics
from nestedjax.inference.uncertainty import CurvatureMeter, Uncertainty
from nestedjax.likelihood.problem import Solution
from nestedjax.methods.programs import measure


@cache
def fitted(name):
    dense = Dense(CASES[name], table(subjects=28))
    fit = nj.fit(dense.case.formula, dense.data, **dense.options)
    params = fit.params
    return dense, fit, np.concatenate([params.variances, params.covariances, list(fit.structure.values())])


@cache
def modelled(name):
    dense = Dense(CASES[name], table(subjects=28))
    return dense, nj.Model(dense.case.formula, dense.data, **dense.options)


@pytest.mark.parametrize("name", CASES)
def test_information_and_kenward_roger_at_the_truth(name):
    dense, model = modelled(name)
    design, theta = model._design, dense.truth
    components = design.parameters.components(theta)
    response = jax.tree.map(lambda part: part[0], row_pass(design.problem(single=True))(dense.y[None]))
    solution = Solution(np.zeros(3), components, components, np.float64(0), np.True_)
    found = measure(design, CurvatureMeter(np.True_, np.True_, np.zeros(2, bool)), response, solution)
    jacobian = design.parameters.jacobian(components)
    information = np.linalg.inv(jacobian @ found.expected @ jacobian.T)
    np.testing.assert_allclose(information, dense.expected_information(theta), rtol=1e-6, atol=1e-8)
    covariance = found.basis @ found.covariance @ found.basis.T
    np.testing.assert_allclose(covariance, dense.coef_covariance(theta), rtol=1e-7, atol=1e-12)
    _, errors, df = t_statistics(Uncertainty.of(found, "kenward-roger"), np.eye(3))
    np.testing.assert_allclose(errors, dense.kenward_roger_errors(theta), rtol=1e-7)
    np.testing.assert_allclose(df, dense.degrees_of_freedom(theta, information), rtol=1e-6)


@pytest.mark.parametrize("name", ["ar1 with weights", "large cs", "rr term"])
def test_the_fit_and_its_inference(name):
    dense, fit, theta = fitted(name)
    assert fit.converged and not fit.boundary
    assert fit.loglik == pytest.approx(dense.loglik(theta), abs=1e-8)
    assert fit.loglik > dense.loglik(dense.truth)
    expected = dense.expected_information(theta)
    assert np.abs(dense.score(theta) / np.sqrt(np.diag(expected))).max() < 1e-5
    np.testing.assert_allclose(fit.coef_covariance, dense.coef_covariance(theta), rtol=1e-7, atol=1e-12)

    for method, information in [
        ("kenward-roger", expected),
        ("satterthwaite", dense.observed_information(theta)),
    ]:
        tests = [fit.test(coef, method=method) for coef in fit.coef]
        np.testing.assert_allclose(
            [test.df for test in tests], dense.degrees_of_freedom(theta, information), 1e-4
        )
    errors = [fit.coef[coef] / fit.test(coef, method="kenward-roger").statistic for coef in fit.coef]
    np.testing.assert_allclose(errors, dense.kenward_roger_errors(theta), rtol=1e-7)


def parts(model, theta):
    variances, covariances, structure = np.split(
        theta, np.cumsum([len(model.variance_names), len(model.covariance_names)])
    )
    return variances, {"covariances": covariances, "structure": structure}


@pytest.mark.parametrize("name", ["toep"])
def test_score_and_information_away_from_the_maximum(name):
    dense, model = modelled(name)
    theta = dense.truth
    variances, rest = parts(model, theta)
    assert model.restricted_loglik(variances, dense.y, **rest) == pytest.approx(dense.loglik(theta), abs=1e-9)
    np.testing.assert_allclose(model.score(variances, dense.y, **rest), dense.score(theta), atol=1e-8)
    for method in ("reml", "ml"):
        wanted = dense.expected_information(theta, method == "reml")
        np.testing.assert_allclose(model.information(variances, method, **rest), wanted, atol=1e-8)
    observed = model.information(variances, y=dense.y, **rest)
    np.testing.assert_allclose(observed, dense.observed_information(theta), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["ar1 with weights", "large cs", "us", "grid", "cs term", "rr term"])
def test_draws_have_the_covariance(name):
    dense, model = modelled(name)
    variances, rest = parts(model, dense.truth)
    params = nj.Params(np.zeros(3), variances, **rest)
    draws = jax.vmap(lambda key: model.simulate(key, params))(jax.random.split(jax.random.key(0), 4000))
    white = np.linalg.solve(np.linalg.cholesky(dense.v(dense.truth)), np.asarray(draws).T)
    assert np.abs(white @ white.T / 4000 - np.eye(len(white))).max() < 6 * np.sqrt(2 / 4000)


def test_a_batch_and_a_gradient_agree_with_single_fits():
    dense, fit, _ = fitted("ar1 with weights")
    direction = np.random.default_rng(0).normal(size=dense.y.size)
    ys = np.array(
        [dense.y, dense.y + 1e-3 * direction, dense.y - 1e-3 * direction, np.full_like(dense.y, np.nan)]
    )
    many = fit.model.estimate_many(ys)
    assert many.converged.tolist() == [True, True, True, False]
    np.testing.assert_allclose(many.structure[0], fit.params.structure, atol=1e-7)
    np.testing.assert_allclose(many.variances[0], fit.params.variances, rtol=1e-6)
    gradient = jax.grad(lambda y: fit.model.estimate(y).structure[0])(dense.y)
    assert gradient @ direction == pytest.approx(
        (many.structure[1, 0] - many.structure[2, 0]) / 2e-3, rel=1e-3
    )
