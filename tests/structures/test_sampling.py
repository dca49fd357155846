import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from numpy.testing import assert_array_equal
from scipy import stats

from nestedjax.structures.sampling import sample_chi2, threefry


@pytest.mark.parametrize("double", [True, False])
def test_draws_are_independent_chi2(double):
    df = np.array([0.5, 1, 1, 2, 7.3, 1e5, 0, -1])
    with jax.enable_x64(double):
        draw = jax.jit(jax.vmap(lambda index: sample_chi2(jax.random.fold_in(jax.random.key(0), index), df)))
        draws = np.asarray(draw(np.arange(100_000)))
        assert_array_equal(draw(np.arange(100_000)[::-1]), draws[::-1])
    uniforms = stats.chi2.cdf(draws[:, :6], df[:6])
    assert stats.kstest(uniforms, "uniform").pvalue.min() > 1e-3
    assert np.abs(np.corrcoef(uniforms.T) - np.eye(6)).max() < 4 / 100_000**0.5
    assert np.all(draws[:, 6] == 0)
    assert np.isnan(draws[:, 7]).all()


def test_generator_is_jaxs_threefry():
    words, left, right = np.random.default_rng(0).integers(2**32, size=(3, 2), dtype=np.uint32)
    expected = threefry_2x32(jnp.asarray(words), jnp.concatenate([left, right]))
    assert_array_equal(np.concatenate(jax.jit(threefry)(words, left, right)), expected)
