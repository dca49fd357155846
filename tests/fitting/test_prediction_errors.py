"""Predictions and their errors against Henderson's formulas, written with n × n matrices."""

from functools import cache

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.linalg import block_diag

import nestedjax as nj
from nestedjax.fitting.prediction.error_variances import prediction_errors
from nestedjax.fitting.prediction.functions import levels_of, of_effects

pytestmark = pytest.mark.filterwarnings("ignore::nestedjax.NestedjaxWarning")


class Henderson:
    """The predictor of λᵀβ + mᵀu, with u stacked in the order of `dense.effects`."""

    def __init__(self, dense):
        self.dense = dense
        self.z = np.hstack([z for z, _, _ in dense.effects.values()])
        self.keys = [(name, level) for name, (_, _, levels) in dense.effects.items() for level in levels]

    def g(self, theta):
        related = [matrix for _, matrix, _ in self.dense.effects.values()]
        g = block_diag(*(variance * matrix for variance, matrix in zip(theta, related, strict=False)))
        if len(theta) > self.dense.n_variances:  # The correlated term comes first.
            own = np.arange(len(related[0]))
            g[own, own + own.size] = g[own + own.size, own] = theta[-1]
        return g

    def weights(self, theta, fixed, random):
        dense = self.dense
        gls = dense.coef_covariance(theta) @ np.linalg.solve(dense.v(theta), dense.x).T
        return fixed @ gls + random @ self.g(theta) @ self.z.T @ dense.projection(theta)

    def error_covariance(self, theta, fixed, random):
        a, g = self.weights(theta, fixed, random), self.g(theta)
        shared = a @ self.z @ g @ random.T
        return a @ self.dense.v(theta) @ a.T - shared - shared.T + random @ g @ random.T

    def corrected(self, theta, fixed, random):
        """Kackar and Harville's term, from how the predictor itself moves with the variances."""
        spread, steps = np.linalg.inv(self.dense.expected_information(theta, True)), 1e-5 * np.eye(len(theta))

        def derivatives(function):
            return (
                np.array(
                    [function(theta + h, fixed, random) - function(theta - h, fixed, random) for h in steps]
                )
                / 2e-5
            )

        moves, slopes = derivatives(self.weights), derivatives(self.error_covariance)
        added = np.einsum("kl,kfi,lfi->f", spread, moves @ self.dense.v(theta), moves)
        variance = np.diag(self.error_covariance(theta, fixed, random)) + 2 * added
        return variance, np.einsum("kl,kff,lff->f", spread, slopes, slopes)


@cache
def fitted(kind):
    dense = oracle.example(kind)
    fit = nj.fit(dense.formula, dense.data, **dense.options)
    return fit, Henderson(dense), np.array([*fit.variances.values(), *fit.covariances.values()])


@pytest.mark.parametrize("kind", oracle.KINDS)
def test_error_variances_of_effects_and_of_functions_that_span_groups(kind):
    dense = oracle.example(kind)
    design, textbook = nj.Model(dense.formula, dense.data, **dense.options)._design, Henderson(dense)
    keys = [(name, level) for term in design.terms for name in term.source.names for level in levels_of(term)]
    rng, q = np.random.default_rng(1), len(keys)
    mixed = sparse.csr_array((rng.normal(size=12), (np.arange(12) // 3, rng.integers(0, q, 12))), (9, q))
    weights = sparse.vstack([sparse.eye_array(q), mixed], format="csr")
    functions = of_effects(design).combined(weights)
    functions.fixed[q:] = rng.normal(size=(9, 3))  # The last five have no random part.
    components = design.from_user @ dense.truth
    ours = prediction_errors(design, functions, components, np.zeros((0, components.size))).variance
    random = weights.toarray()[:, [keys.index(key) for key in textbook.keys]]
    assert_allclose(ours, np.diag(textbook.error_covariance(dense.truth, functions.fixed, random)), rtol=1e-9)


@pytest.mark.parametrize("kind", ["weighted", "slopes", "known"])
def test_intervals_count_the_error_of_the_estimated_variances(kind):
    fit, textbook, theta = fitted(kind)
    dense = textbook.dense
    ours = fit.predict(dense.data, interval="confidence", level=0.9)
    variance, doubt = textbook.corrected(theta, dense.x, textbook.z)
    estimate = textbook.weights(theta, dense.x, textbook.z) @ dense.y + dense.data.get("shift", 0)
    df = np.maximum(2 * variance**2 / doubt, 1)
    assert_allclose(ours.estimate, estimate, rtol=1e-9)
    assert_allclose(fit.predict(), estimate, rtol=1e-9)
    assert_allclose(ours.se**2, variance, rtol=1e-6)
    assert_allclose(ours.df, df, rtol=1e-5)
    assert_allclose(ours.high, estimate + stats.t.ppf(0.95, df) * np.sqrt(variance), rtol=1e-5)


def test_a_new_subgroup_adds_its_variance_and_a_new_observation_the_residual():
    fit, textbook, theta = fitted("weighted")
    new, fixed = {"x": [2.0], "w": [0.5], "shift": [7], "a": [0], "b": [99]}, np.array([[1, 2.0, 0.5]])
    random = np.array([[key == ("a", "0") for key in textbook.keys]], float)
    with pytest.warns(nj.NestedjaxWarning, match="1 level of 'a:b' that the fit has not seen"):
        mean = fit.predict(new, interval="confidence")
    variance = textbook.corrected(theta, fixed, random)[0]
    assert_allclose(mean.estimate, 7 + textbook.weights(theta, fixed, random) @ textbook.dense.y)
    assert_allclose(mean.se**2, variance + theta[1], rtol=1e-6)
    assert_allclose(fit.predict(new, random="a", interval="confidence").se ** 2, variance, rtol=1e-6)
    single = fit.predict(new, random="a", interval="prediction", weights=4)
    assert_allclose(single.se**2, variance + theta[1] + theta[2] / 4, rtol=1e-6)
    del new["b"]
    assert_allclose(fit.predict(new, interval="confidence"), mean)


def test_a_new_group_has_its_own_slope():
    fit, _, (intercept, slope, _, covariance) = fitted("slopes")
    new = {"x": [2.0], "w": [0.5]}
    population = fit.predict(new, random=False, interval="confidence")
    group = fit.predict(new, interval="confidence")
    assert_allclose([population.estimate[0], group.estimate[0]], np.dot([1, 2, 0.5], list(fit.coef.values())))
    assert_allclose(group.se**2 - population.se**2, intercept + 4 * slope + 4 * covariance)


def test_levels_without_a_record_are_predicted_from_their_relatives():
    fit, textbook, theta = fitted("known")
    blups = fit.blups().set_index(["term", "level"]).loc[textbook.keys]
    each = np.eye(len(textbook.keys))
    variance = np.diag(textbook.error_covariance(theta, np.zeros((len(each), 3)), each))
    assert_allclose(blups.se**2, variance)
    assert_allclose(blups.reliability, 1 - variance / np.diag(textbook.g(theta)))
    fixed, random = np.array([[1, 0, 0.0]]), each[-1:]
    row = fit.predict({"x": [0], "w": [0], "b": ["unrecorded"]}, interval="confidence")
    function = fit.predict_function({"Intercept": 1}, {"b": {"unrecorded": 1}})
    assert_allclose(row.iloc[0], function)
    assert_allclose(function.estimate, textbook.weights(theta, fixed, random) @ textbook.dense.y)
    assert_allclose(function.se**2, textbook.corrected(theta, fixed, random)[0], rtol=1e-6)
    with pytest.raises(nj.InputError, match="covariance of 'b' has no level 'stranger'"):
        fit.predict({"x": [0], "w": [0], "b": ["stranger"]})


def test_a_huge_ratio_costs_no_digits():
    groups = np.repeat(np.arange(6), 4)
    design = nj.Model("y ~ 0 + (1 | a)", {"a": groups})._design
    errors = prediction_errors(design, of_effects(design), np.array([1e14, 1.0]), np.zeros((0, 2)))
    assert_allclose(errors.variance, 1 / (4 + 1e-14), rtol=1e-12)


def test_weighted_fits_need_the_weights_of_new_observations():
    fit, textbook, _ = fitted("weighted")
    data = textbook.dense.data
    with pytest.raises(nj.InputError, match="Pass weights="):
        fit.predict(data, interval="prediction")
    with pytest.raises(nj.InputError, match="row 1 is not a positive number"):
        fit.predict(data, interval="prediction", weights=-1)
    single = fit.predict(data, interval="prediction", weights="precision")
    added = single.se**2 - fit.predict(interval="confidence").se ** 2
    assert_allclose(added, fit.variances["residual"] / data["precision"])
    assert_allclose(fit.predict(interval="prediction"), single)
