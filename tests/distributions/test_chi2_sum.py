"""The weighted sum of χ² variables against closed forms and Imhof's integral."""

import itertools

import jax
import mpmath
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from nestedjax.distributions import chi2_sum_cdf, chi2_sum_sf


def padded(function, x, weights, df):
    """Pad to 128 problems of 5 terms, so that each function compiles once."""
    weights, df = np.broadcast_arrays(np.asarray(weights, dtype=float), np.asarray(df, dtype=float))
    terms = [np.resize(np.pad(part, [(0, 0), (0, 5 - part.shape[1])]), (128, 5)) for part in (weights, df)]
    return np.asarray(function(np.resize(np.asarray(x, dtype=float), 128), *terms))[: len(weights)]


def imhof(x, weights, df, shift):
    def integrand(u):
        r = weights * u
        angle = (df @ np.arctan(r) + shift @ (r / (1 + r**2)) - x * u) / 2
        return np.sin(angle) / u * np.exp(-df @ np.log1p(r**2) / 4 - shift @ (r**2 / (1 + r**2)) / 2)

    return 0.5 + integrate.quad(integrand, 0, np.inf, epsabs=1e-13, epsrel=1e-13, limit=500)[0] / np.pi


def test_ratio_of_two_terms_is_f():
    sizes = [1, 2, 7.5, 5000]
    f, df1, df2 = np.array(list(itertools.product([1e-12, 1e-3, 0.9, 1.3, 40, 1e12], sizes, sizes))).T
    weights, df = np.stack([1 / df1, -f / df2], axis=1), np.stack([df1, df2], axis=1)
    assert_allclose(padded(chi2_sum_sf, 0, weights, df), stats.f.sf(f, df1, df2), rtol=1e-9, atol=1e-290)
    assert_allclose(padded(chi2_sum_cdf, 0, weights, df), stats.f.sf(1 / f, df2, df1), rtol=1e-9, atol=1e-290)


def test_one_term_is_chi2_in_both_far_tails():
    p, df = np.array(list(itertools.product([1e-100, 1e-8, 0.3, 0.7], [1, 2, 9, 3000]))).T
    assert_allclose(padded(chi2_sum_sf, 3 * stats.chi2.isf(p, df), 3, df[:, None]), p, rtol=1e-9)
    assert_allclose(padded(chi2_sum_cdf, 3 * stats.chi2.ppf(p, df), 3, df[:, None]), p, rtol=1e-9)


def test_weights_over_many_decades_match_partial_fractions():
    rng = np.random.default_rng(0)
    weights = rng.choice([-1, 1], (128, 5)) * 10 ** rng.uniform(-8, 8, (128, 5))
    x = rng.choice([0, 0, 1, 300], 128) * weights.max(axis=1, initial=0)

    def exact(x, row):  # With 2 df each, the terms are exponential.
        row = [mpmath.mpf(weight) for weight in row]
        shares = {w: mpmath.fprod(w / (w - other) for other in row if other != w) for w in row if w > 0}
        return float(sum(share * mpmath.exp(-x / (2 * w)) for w, share in shares.items()))

    with mpmath.workdps(100):
        expected = [exact(*problem) for problem in zip(x, weights, strict=True)]
    assert_allclose(padded(chi2_sum_sf, x, weights, 2), expected, rtol=1e-9)


def test_noncentral_values_and_derivatives_match_imhof():
    point = np.array([0.7, 1.0, -0.6, 0.0, 0.2, 1, 5, 2, 9, 0.5, 2, 1, 0.1])

    def split(point):
        return point[0], point[1:5], point[5:9], point[9:]

    value, gradient = jax.jit(jax.value_and_grad(lambda point: chi2_sum_sf(*split(point))))(point)
    steps = 1e-4 * np.eye(point.size)
    slopes = [(imhof(*split(point + step)) - imhof(*split(point - step))) / 2e-4 for step in steps]
    assert_allclose(value, imhof(*split(point)), rtol=1e-10)
    assert_allclose(gradient, slopes, rtol=1e-6)


def test_outside_the_support_and_invalid_arguments():
    x = [0, 0, 0, -1, np.inf, -np.inf, 1e30, np.nan, 0, 0]
    weights = [[1, 2], [-1, -2], [0, 0], [0, 0], [1, -1], [1, -1], [1, -1], [1, -1], [1, np.nan], [1, -1]]
    df = [[1, 1]] * 9 + [[1, 0.1]]
    assert_array_equal(padded(chi2_sum_sf, x, weights, df), [1, 0, 0, 1, 0, 1, 0, np.nan, np.nan, np.nan])


def test_float32():
    f = np.array([1e-3, 1, 3, 30])
    with jax.enable_x64(False):
        tail = chi2_sum_sf(0, np.stack([np.ones(4), -f / 2000], axis=1), np.array([1, 2000]))
    assert tail.dtype == np.float32
    assert_allclose(tail, stats.f.sf(f, 1, 2000), rtol=1e-4)
