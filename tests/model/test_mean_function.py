"""The likelihood of any mean: whole, in mini-batches, and as a NumPyro distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import nestedjax as nj

pytestmark = pytest.mark.filterwarnings("ignore::nestedjax.NestedjaxWarning")


def example(kind):
    dense = oracle.example(kind)
    return (
        dense,
        nj.Model(dense.formula, dense.data, **dense.options),
        *np.split(dense.truth, [dense.n_variances]),
    )


@pytest.mark.parametrize("kind", ["weighted", "nested_slopes"])
def test_the_likelihood_of_residuals_and_of_a_batch_is_the_normal_density(kind):
    dense, model, variances, covariances = example(kind)
    residuals, v = np.sin(dense.y), dense.v(dense.truth)
    whole = model.residual_loglik(variances, residuals, covariances=covariances)
    assert_allclose(whole, stats.multivariate_normal(cov=v).logpdf(residuals), rtol=1e-11)

    @jax.jit
    def part(batch):
        own = jnp.asarray(residuals)[model.blocks.rows(batch)]
        return model.blocks.loglik(variances, own, batch, covariances=covariances)

    kept = np.isin(dense.data["a"], [5, 0, 2])
    expected = stats.multivariate_normal(cov=v[np.ix_(kept, kept)]).logpdf(residuals[kept])
    assert len(model.blocks) == 7
    assert_allclose(part(np.array([5, 0, 2])), expected, rtol=1e-11)
    assert np.isnan(part(np.array([5, 0, 7])))


def test_batches_are_refused_where_groups_are_not_independent():
    for kind, message in [("crossed", "link all rows"), ("known", "known covariance")]:
        with pytest.raises(nj.InputError, match=message):
            example(kind)[1].blocks  # noqa: B018
    with pytest.raises(nj.InputError, match="from 0 to 6"):
        example("one_way")[1].blocks.rows([7])


def test_the_covariance_of_a_nonlinear_mean():
    dense, model, variances, _ = example("weighted")
    x, parameters = dense.data["x"], {"height": 2.0, "rate": 0.3}
    jacobian = np.column_stack([np.exp(0.3 * x), 2 * x * np.exp(0.3 * x)])
    ours = model.mean_covariance(lambda p: p["height"] * jnp.exp(p["rate"] * x), parameters, variances)
    assert_allclose(
        ours, np.linalg.inv(jacobian.T @ np.linalg.solve(dense.v(variances), jacobian)), rtol=1e-10
    )
    with pytest.raises(nj.InputError, match="not independent"):
        model.mean_covariance(lambda p: p["height"] * p["rate"] * x, parameters, variances)


@pytest.mark.parametrize("kind", ["nested_slopes", "known_and_plain"])
def test_effects_are_drawn_from_their_conditional_law(kind):
    (dense, model, variances, covariances), count = example(kind), 20_000
    residuals = dense.y - dense.x @ [3.0, 1.0, -1.0]

    def draw(key):
        return model.sample_effects(key, variances, residuals, covariances=covariances)

    drawn = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), count))
    terms = list(dense.effects.values())
    draws = np.hstack(
        [
            np.asarray(drawn[name])[:, [model.levels[name].index(level) for level in levels]]
            for name, (_, _, levels) in dense.effects.items()
        ]
    )
    blocks = [
        [
            variances[i] * related if i == j else np.zeros((len(related), len(other[1])))
            for j, other in enumerate(terms)
        ]
        for i, (_, related, _) in enumerate(terms)
    ]
    if covariances.size:
        blocks[0][1] = blocks[1][0] = covariances[0] * terms[0][1]
    prior, z = np.block(blocks), np.hstack([z for z, _, _ in terms])
    gain = np.linalg.solve(dense.v(dense.truth), z @ prior).T
    posterior = prior - gain @ z @ prior
    sd = np.sqrt(np.diag(posterior))
    assert np.abs((draws.mean(axis=0) - gain @ residuals) / sd).max() < 4.5 / np.sqrt(count)
    assert np.abs((np.cov(draws.T) - posterior) / np.outer(sd, sd)).max() < 6 / np.sqrt(count)


def test_the_distribution_has_the_normal_density_and_draws():
    pytest.importorskip("numpyro")
    (dense, model, variances, _), count = example("weighted"), 10_000
    mean, v = np.cos(dense.data["x"]), dense.v(dense.truth)
    law = model.distribution(mean, variances)
    draws = np.asarray(jax.jit(lambda law, key: law.sample(key, (count,)))(law, jax.random.key(1)))
    white = np.linalg.solve(np.linalg.cholesky(v), (draws - mean).T)
    assert np.abs(white @ white.T / count - np.eye(len(v))).max() < 6 / np.sqrt(count)
    assert_allclose(law.log_prob(draws[:3]), stats.multivariate_normal(mean, v).logpdf(draws[:3]), rtol=1e-11)
    with pytest.raises(nj.InputError, match="one for each row"):
        law.log_prob(np.ones(1))
