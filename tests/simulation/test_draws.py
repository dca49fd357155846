import jax
import numpy as np
import oracle
import pytest
from scipy import stats

import nestedjax as nj
from nestedjax.design.parameters import components
from nestedjax.likelihood import draws
from nestedjax.simulation.distributions import bind_distribution

KEY = jax.random.key(5)
sample = jax.jit(lambda distribution, key: distribution(key, (200, 1000)).ravel())


def test_normals_are_normal_and_independent_and_the_same_in_float32():
    draw = jax.jit(lambda: draws.normal(KEY, (400_000,)))
    values = np.asarray(draw())
    assert stats.kstest(values, "norm").pvalue > 1e-3
    assert (
        stats.binomtest(int(np.sum(np.abs(values) > 3.5)), values.size, 2 * stats.norm.sf(3.5)).pvalue > 1e-3
    )
    # The two halves come from the same radii.
    quartiles = np.digitize(values, stats.norm.ppf([0.25, 0.5, 0.75])).reshape(2, -1)
    assert stats.chisquare(np.bincount(4 * quartiles[0] + quartiles[1])).pvalue > 1e-3
    with jax.enable_x64(False):
        single = np.asarray(draw())
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, values, atol=3e-4)  # The least radius of float32 is √(2 · 2⁻²⁴).


def mixture(x):
    scale = np.sqrt(0.9 + 0.1 * 9)
    return 0.9 * stats.norm.cdf(x * scale) + 0.1 * stats.norm.cdf(x * scale / 3)


def standardised(distribution, sign=1):
    return lambda x: (distribution.cdf if sign > 0 else distribution.sf)(
        distribution.mean() + sign * distribution.std() * x
    )


@pytest.mark.parametrize(
    ("name", "cdf"),
    [
        ("t(4.5)", standardised(stats.t(4.5))),
        ("skewed", standardised(stats.expon())),
        ("skewed(-1)", standardised(stats.gamma(4), -1)),
        ("lognormal(0.5)", standardised(stats.lognorm(0.5))),
        ("contaminated(0.1, 3)", mixture),
    ],
)
def test_laws_equal_scipys_standardised(name, cdf):
    assert stats.kstest(np.asarray(sample(bind_distribution(name), KEY)), cdf).pvalue > 1e-3


@jax.jit
def drawn_and_reduced(problem, coef, truth, indices):
    def one(index):
        key = draws.subkey(KEY, index)
        response = draws.draw_response(problem, key, coef, truth, draws.live_coordinates(problem))
        y = draws.rows_of(problem, draws.subkey(key, 99), response)
        return y, response, problem.reduce(y)

    return jax.vmap(one)(indices)


@pytest.mark.filterwarnings("ignore:Labels of")
@pytest.mark.parametrize("kind", ["weighted", "slopes", "crossed_slopes", "known", "known_errors"])
def test_a_direct_draw_is_the_reduction_of_rows_with_the_dense_law(kind):
    dense, coef, count = oracle.example(kind), np.array([2.0, -1.0, 0.5]), 8000
    design = nj.Model(dense.formula, dense.data, **dense.options)._design
    truth = components(design, *np.split(dense.truth, [dense.n_variances]))
    ys, direct, reduced = jax.device_get(drawn_and_reduced(design.problem(), coef, truth, np.arange(count)))
    for one, other in zip(direct, reduced, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-8)
    errors = ys - dense.x @ coef - dense.data.get("shift", 0)
    white = np.linalg.solve(np.linalg.cholesky(dense.v(dense.truth)), errors.T)
    n = len(white)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(count)
    assert stats.kstest((white**2).sum(axis=0), stats.chi2(n).cdf).pvalue > 1e-3
    # The spectrum of a white sample covariance ends where Marchenko and Pastur say.
    spectrum = np.sqrt(np.linalg.eigvalsh(white @ white.T / count))
    assert np.abs(spectrum - 1).max() < 1.15 * np.sqrt(n / count)
