import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from nestedjax.distributions.roots import find_root


def test_roots_over_many_decades_of_a_function_that_goes_flat():
    roots = 10.0 ** np.array([-60, -9, -0.1, 0, 3.3, 70])
    solve = jax.vmap(lambda root: find_root(lambda x: jnp.exp(-x / root) - np.exp(-1), increasing=False))
    assert_allclose(jax.jit(solve)(roots), roots, rtol=2e-12)


def test_a_jump_between_infinite_values_is_found():
    root = find_root(lambda x: jnp.where(x > 7, jnp.inf, -jnp.inf), 1e-3, increasing=True)
    assert_allclose(root, 7, rtol=2e-12)


def test_ends_have_zero_derivatives_and_nan_is_passed_on():
    solve = jax.value_and_grad(lambda level: find_root(lambda x: x / (1 + x) - level, increasing=True))
    roots, slopes = jax.jit(jax.vmap(solve))(np.array([-0.1, 1.1, np.nan, 0.75]))
    assert_allclose(roots, [0, np.inf, np.nan, 3], rtol=2e-12)
    assert_array_equal(slopes[:2], 0)
    assert_allclose(slopes[3], 16)


def test_second_derivative_with_an_integer_in_the_closure():
    def solve(target, power):
        return find_root(lambda x: x**power - target, increasing=True)

    assert_allclose(jax.jit(jax.hessian(solve))(8.0, 3), -2 / 9 * 8 ** (-5 / 3), rtol=1e-10)


def test_float32():
    with jax.enable_x64(False):
        root = find_root(lambda x: x**2 - 2e8, increasing=True)
    assert root.dtype == np.float32
    assert_allclose(root, 2e8**0.5, rtol=7e-6)
