"""t, F and χ² against SciPy, mpmath and finite differences."""

import itertools

import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from nestedjax import distributions

DF = [0.3, 1, 2, 3.3, 19.9, 100, 1e4]
TAILS = [1e-20, 1e-6, 0.025, 0.3, 0.499, 0.6, 0.975]
INF, NAN = np.inf, np.nan


def grid(*axes):
    return np.array(list(itertools.product(*axes))).T


def call(function, *arguments):
    """Pad to one shape, so that each function compiles once."""
    arguments = np.broadcast_arrays(*(np.asarray(argument, dtype=float) for argument in arguments))
    return np.asarray(function(*(np.resize(argument, 512) for argument in arguments)))[: arguments[0].size]


def test_t_matches_scipy():
    p, df = grid(TAILS, [*DF, 1e7, INF])
    x = call(distributions.t_quantile, p, df)
    assert_allclose(stats.t.cdf(x, df), p, rtol=1e-12)
    assert_allclose(call(distributions.t_cdf, x, df), p, rtol=1e-12)


def test_t_far_tails_match_mpmath():
    x, df = np.array([(1e200, 0.1), (1e250, 1), (1e80, 3.3), (300, 150), (36, 1e5), (1e-3, 0.05)]).T
    with mpmath.workdps(40):
        points = [(mpmath.mpf(t), mpmath.mpf(v)) for t, v in zip(x, df, strict=True)]
        exact = [
            float(mpmath.betainc(v / 2, 0.5, 0, v / (v + t**2), regularized=True) / 2) for t, v in points
        ]
    assert_allclose(call(distributions.t_cdf, -x, df), exact, rtol=1e-12)
    assert_allclose(call(distributions.t_quantile, exact, df), -x, rtol=1e-11)


def test_f_matches_scipy():
    p, df1, df2 = grid(TAILS, [*DF, 1e7], [*DF, 1e7])
    x = call(distributions.f_quantile, p, df1, df2)
    assert_allclose(stats.f.cdf(x, df1, df2), p, rtol=3e-9)  # SciPy's own error, at 1e7 df beside few.
    assert_allclose(call(distributions.f_cdf, x, df1, df2), p, rtol=2e-11)
    assert_allclose(call(distributions.f_sf, 1 / x, df2, df1), p, rtol=2e-11)


def test_f_matches_mpmath():
    x, df1, df2 = grid([1e-9, 0.02, 0.99, 1.01, 7, 1e3], [0.1, 1, 4.5, 60], [0.1, 1, 4.5, 200])
    with mpmath.workdps(40):
        points = [map(mpmath.mpf, point) for point in zip(x, df1, df2, strict=True)]
        exact = [
            float(mpmath.betainc(b / 2, a / 2, 0, b / (b + a * f), regularized=True)) for f, a, b in points
        ]
    assert_allclose(call(distributions.f_sf, x, df1, df2), exact, rtol=1e-12)


def test_chi2_matches_scipy():
    p, df = grid(TAILS, DF)
    x = stats.chi2.ppf(p, df)
    assert_allclose(call(distributions.chi2_quantile, p, df), x, rtol=1e-12)
    assert_allclose(call(distributions.chi2_cdf, x, df), p, rtol=1e-11)
    assert_allclose(call(distributions.chi2_sf, stats.chi2.isf(p, df), df), p, rtol=1e-11)


def test_chi2_with_ten_million_df_matches_mpmath():
    # SciPy is off by 0.2% at the second point.
    x = 1e7 + 4472 * np.array([-20, -6.4, -0.1])
    with mpmath.workdps(40):
        a = mpmath.mpf(5e6)
        exact = [
            float(h**a * mpmath.exp(-h) / mpmath.gamma(a + 1) * mpmath.hyp1f1(1, a + 1, h, maxterms=10**5))
            for h in map(mpmath.mpf, x / 2)
        ]
    assert_allclose(call(distributions.chi2_cdf, x, 1e7), exact, rtol=3e-11)


def test_ends_and_invalid_arguments():
    assert_array_equal(
        call(distributions.t_cdf, [-INF, 0, INF, NAN, 1], [3, 3, 3, 3, 0]), [0, 0.5, 1, NAN, NAN]
    )
    assert_array_equal(call(distributions.t_quantile, [0, 0.5, 1, 1.1, NAN], 3), [-INF, 0, INF, NAN, NAN])
    assert_array_equal(
        call(distributions.f_sf, [-1, 0, INF, NAN, 1], 2, [3, 3, 3, 3, -1]), [1, 1, 0, NAN, NAN]
    )
    assert_array_equal(call(distributions.f_quantile, [0, 1, -0.1, NAN], 2, 3), [0, INF, NAN, NAN])
    assert_array_equal(call(distributions.chi2_sf, [1e-300, 1e5, 1e18, 1e40, 1e300], 3), [1, 0, 0, 0, 0])


@pytest.mark.parametrize(
    ("function", "reference", "axes"),
    [
        (distributions.t_sf, stats.t.sf, ([-2, 0, 0.01, 9], [0.7, 2, 300])),
        (distributions.t_quantile, stats.t.ppf, ([1e-4, 0.5, 0.9], [0.7, 2, 300])),
        (distributions.f_quantile, stats.f.ppf, ([1e-4, 0.5, 0.9], [0.7, 2, 300], [2, 25])),
        (distributions.chi2_sf, stats.chi2.sf, ([0.3, 2, 9], [0.7, 2, 30])),
    ],
    ids=["t_sf", "t_quantile", "f_quantile", "chi2_sf"],
)
def test_derivatives_match_finite_differences(function, reference, axes):
    points = grid(*axes)
    gradient = jax.jit(jax.vmap(jax.grad(lambda point: function(*point))))(points.T)
    for axis, unit in enumerate(np.eye(len(points))):
        step = 1e-4 * np.where(points[axis] == 0, 1, points[axis])
        shift = np.outer(unit, step)
        slope = (reference(*(points + shift)) - reference(*(points - shift))) / (2 * step)
        assert_allclose(gradient[:, axis], slope, rtol=1e-5, atol=1e-11)


def test_float32():
    p, df = grid([1e-6, 0.025, 0.3, 0.975], [1, 3.3, 100, 1e5, 1e7])
    with jax.enable_x64(False):
        t, chi2 = distributions.t_quantile(p, df), distributions.chi2_quantile(p, df)
    assert t.dtype == chi2.dtype == np.float32
    assert_allclose(t, stats.t.ppf(p, df), rtol=1e-5)
    assert_allclose(chi2, stats.chi2.ppf(p, df), rtol=1e-5)


def test_f_quantile_converges_where_a_flat_density_ends_in_a_cliff():
    p, df1, df2 = np.array([(0.0748, 945, 0.0566), (0.919, 0.0619, 19160), (0.0713, 2186, 0.057)]).T
    assert_allclose(call(distributions.f_quantile, p, df1, df2), stats.f.ppf(p, df1, df2), rtol=1e-8)
