"""The nonlinear example and the samplers, in small forms of the checks in `experiments`."""

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import nestedjax as nj
from experiments.examples.nonlinear import fit_curve
from experiments.validation.nonlinear import coverages


def test_a_linear_mean_lands_on_the_ml_fit():
    dense = oracle.example("one_way")
    fit = nj.fit(dense.formula, dense.data, method="ml")
    found = jax.jit(lambda y: fit_curve(fit.model, lambda coef: dense.x @ coef, np.zeros(3), y))(dense.y)
    assert found["converged"]
    assert_allclose(found["parameters"], fit.params.coef, rtol=1e-6)
    assert_allclose(found["variances"], fit.params.variances, rtol=1e-6)
    assert_allclose(found["se"], list(fit.se.values()), rtol=1e-6)


def test_intervals_cover_where_least_squares_does_not():
    covered, _ = coverages(plots=60, replicates=200)
    assert_allclose(covered["nested errors"], 0.95, atol=3 * np.sqrt(0.95 * 0.05 / 200))
    assert covered["least squares"].max() < 0.7


def test_nuts_finds_the_posterior_that_quadrature_gives():
    numpyro = pytest.importorskip("numpyro")
    dense = oracle.example("one_way")
    model, coef = nj.Model(dense.formula, dense.data), np.array([3.0, 1.0, -1.0])

    def posterior():
        sd = numpyro.sample("sd", numpyro.distributions.HalfNormal(2))
        numpyro.sample("y", model.distribution(dense.x @ coef, [sd**2, 0.7]), obs=model.y)

    sampler = numpyro.infer.MCMC(
        numpyro.infer.NUTS(posterior), num_warmup=200, num_samples=2000, progress_bar=False
    )
    sampler.run(jax.random.key(0))
    draws, grid = np.asarray(sampler.get_samples()["sd"]), np.linspace(0.01, 6, 200)
    log_density = np.array([dense.loglik([sd**2, 0.7], coef) - sd**2 / 8 for sd in grid])
    error = draws.std() / np.sqrt(numpyro.diagnostics.effective_sample_size(draws[None]))
    assert abs(draws.mean() - np.average(grid, weights=np.exp(log_density - log_density.max()))) < 4 * error
