"""Predictions and power under structured errors. `experiments.validation.kriging` has more structures."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import nestedjax as nj
from experiments.validation.kriging import (
    DATA,
    NEW,
    X,
    check_intervals,
    check_predictions,
    estimates,
    fitted,
    series,
)

pytestmark = pytest.mark.filterwarnings("ignore::nestedjax.NestedjaxWarning")


def test_new_rows_are_kriged():
    check_predictions("series")


def test_intervals_count_the_error_of_the_structure():
    check_intervals("series")


def test_a_row_that_was_fitted_is_its_own_prediction():
    fit, rows = fitted("series"), DATA[~NEW][:12]
    with pytest.warns(nj.NestedjaxWarning, match="12 rows at the very time"):
        found = fit.predict(rows, interval="prediction", weights="w", method="wald")
    assert_allclose([found.estimate, found.se], [rows.y, np.zeros(12)], atol=1e-6)
    assert_allclose(fit.predict(rows, random="g"), fit.predict()[:12])
    assert_allclose(fit.predict(rows[["x"]]), fit.predict(rows, random=False))


def test_blups_have_the_errors_of_the_mixed_model_equations():
    fit = fitted("series")
    values, z = estimates(fit), np.eye(13)[DATA.g[~NEW]]
    columns = np.hstack([X[~NEW], z])
    weighted = np.linalg.solve(series(*values)[1][np.ix_(~NEW, ~NEW)], columns).T
    inverse = np.linalg.inv(weighted @ columns + np.diag([0, 0, *[1 / values[0]] * 13]))
    found, errors = fit.blups(), np.diag(inverse)[2:]
    expected = [(inverse @ weighted @ DATA.y[~NEW])[2:], errors, 1 - errors / values[0]]
    assert_allclose([found.estimate, found.se**2, found.reliability], expected, rtol=1e-6)
    assert_allclose(fit.marginal_means(trend="x", method="satterthwaite").df, fit.test("x").df, rtol=1e-6)


def test_power_under_compound_symmetry_is_that_of_the_paired_t_test():
    model = nj.Model("y ~ f", nj.layout(pair=12, f=["a", "b"]), residual="cs(1 | pair)")
    exact = stats.ncf.sf(stats.f.isf(0.05, 1, 11), 1, 11, 12 / (2 * 1.3))
    found = nj.simulate_power(model, "f", coef=[0, 1], variances=[1], structure=[-0.3], replicates=4000)
    assert abs(found.power[0] - exact) < 3.5 * found.se[0]
    formula = nj.power(model, "f", 1.0, variances=nj.Params(None, [1], structure=[-0.3]))
    assert formula.power[0] == pytest.approx(exact)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: nj.power(fit, "g"), "simulate_power"),
        (nj.negative_probability, "monte_carlo"),
        (nj.fuller_battese, "Fit by 'reml'"),
        (nj.intra_block, "monte_carlo"),
        (lambda fit: nj.exact_moments(fit, fit.params, "anova"), "asymptotic_covariance"),
        (lambda fit: nj.simulate_power(fit, "x", {"rows": 9}), "each row at its own t"),
        (lambda fit: fit.predict(DATA[NEW]), "weights="),
        (lambda fit: fit.predict(DATA[NEW].drop(columns="t"), weights=1), "column 't'"),
    ],
)
def test_what_cannot_serve_names_what_does(call, message):
    with pytest.raises(nj.InputError, match=message):
        call(fitted("series"))
