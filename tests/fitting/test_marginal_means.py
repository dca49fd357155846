"""Verdooren's variety trials, emmeans' figures, estimability, and what a user may get wrong."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import nestedjax as nj
from nestedjax.fitting.prediction.multiplicity import two_sided

pytestmark = pytest.mark.filterwarnings("ignore::nestedjax.NestedjaxWarning")


def varieties(ratio):
    return nj.fit("y ~ 0 + variety + (1 | place)", nj.example("varieties"), "gls", prior=ratio)


@pytest.fixture(scope="module")
def published(reference):
    entries = json.loads((reference / "published" / "verdooren.json").read_text())
    return {e["id"].removeprefix("varieties-"): e["value"] for e in entries if e["topic"] == "prediction"}


def test_verdooren_random_places(published):
    fit = varieties(3)
    residual = fit.variances["residual"]
    assert_allclose(196 * residual * np.linalg.inv(fit.coef_covariance), published["normal-matrix"])
    assert_allclose(fit.marginal_means("variety").estimate, published["gls"])
    assert_allclose(fit.blups().estimate, published["place-effects"])
    cell = fit.predict_function({"variety[A2]": 1}, {"place": {"P3": 1}})
    assert_allclose(
        [cell.estimate, cell.se**2 / residual], [published["blup"], published["blup-error-variance"]]
    )
    assert cell.df == pytest.approx(3)
    assert_allclose(fit.marginal_means(["variety", "place"]).iloc[-1, 2:].astype(float), cell)


def test_verdooren_fixed_places_are_the_limit_of_a_large_ratio(published):
    fit = varieties(1e9)
    difference = fit.pairwise("variety").iloc[0]
    ours = [-difference.estimate, difference.se**2 / fit.variances["residual"]]
    assert_allclose(ours, published["fixed-contrast"], rtol=1e-6)
    assert_allclose(fit.marginal_means("variety").estimate, published["fixed-means"], rtol=1e-6)
    assert_allclose(fit.predict({"variety": ["A2"], "place": ["P3"]}), published["fixed-cell"], rtol=1e-6)
    # His side condition q'β = 0 picks one solution; its differences are estimable.
    a1, _, p1, _, p3 = published["solution"]
    places = fit.predict_function(ranef={"place": {"P3": 1, "P1": -1}})
    contrast = np.array([0, 0, -1, 0, 1])
    assert_allclose(fit.predict({"variety": ["A1"], "place": ["P1"]}), a1 + p1, rtol=1e-6)
    assert_allclose(places.estimate, p3 - p1, rtol=1e-6)
    assert_allclose(
        places.se**2 / fit.variances["residual"], contrast @ published["g-inverse"] @ contrast, rtol=1e-6
    )


def trial():
    """Three varieties by two doses in eight blocks, with plots lost. Arithmetic stands in for noise."""
    i = np.delete(np.arange(48), [0, 7, 8, 20, 33, 34, 46])
    data = pd.DataFrame({"variety": np.array(list("ABC"))[i % 3], "dose": i // 3 % 2 * 10, "block": i // 6})
    return data.assign(x=np.cos(i**2), y=i % 3 + data.dose / 8 + np.sin(data.block**2) + np.sin(i**3))


@cache
def trial_fit(empty_cell=False):
    data = trial()
    if empty_cell:
        data = data[(data.variety != "C") | (data.dose == 0)]
    return nj.fit("y ~ variety * factor(dose) + x + (1 | block)", data)


# From emmeans 1.8.4 on lme4's fit: estimate, se, df, low, high; then t and p.
MEANS = {
    "kenward-roger": [
        [0.7056191, 0.3426831, 9.847713, -0.05952997, 1.470768],
        [1.131042, 0.3467282, 10.27809, 0.3613072, 1.900776],
        [2.458807, 0.3441328, 9.992017, 1.691948, 3.225665],
    ],
    "satterthwaite": [
        [0.7056191, 0.3425986, 9.850975, -0.05930646, 1.470545],
        [1.131042, 0.3466039, 10.28143, 0.3616161, 1.900468],
        [2.458807, 0.3440039, 9.995307, 1.692269, 3.225344],
    ],
}
TUKEY = [
    [-0.1551699, 0.351717, 27.3252, -1.026629, 0.7162888, -0.4411784, 0.8986658],
    [-1.966424, 0.3690461, 27.40077, -2.880677, -1.052172, -5.328398, 3.505461e-05],
    [-1.811254, 0.3590428, 27.09517, -2.701292, -0.9212165, -5.044675, 7.73692e-05],
    [-0.6956756, 0.362141, 27.14467, -1.5933, 0.201949, -1.921007, 0.1520623],
    [-1.539951, 0.335247, 27.17685, -2.370858, -0.7090433, -4.593481, 0.0002568023],
    [-0.8442753, 0.3520081, 27.19737, -1.716687, 0.02813682, -2.398454, 0.05929101],
]
BONFERRONI = [-0.1551699, 0.351717, 27.3252, -1.052209, 0.7418697, -0.4411784, 1]


@pytest.mark.parametrize("method", MEANS)
def test_marginal_means_agree_with_emmeans(method):
    means = trial_fit().marginal_means("variety", method=method)
    assert means.variety.tolist() == ["A", "B", "C"]
    assert_allclose(means.iloc[:, 1:], MEANS[method], rtol=1e-5)


def test_differences_agree_with_emmeans():
    pairs = trial_fit().pairwise("variety", by="dose")
    assert pairs.iloc[4, :3].tolist() == ["10", "A", "C"]
    assert_allclose(pairs.iloc[:, 3:], TUKEY, rtol=1e-5)
    assert_allclose(
        trial_fit().pairwise("variety", by="dose", adjust="bonferroni").iloc[:1, 3:], [BONFERRONI], rtol=1e-5
    )


def test_means_of_a_covariate_and_of_a_grouping_are_predictions():
    fit, at = trial_fit(), {"variety": "B", "dose": 10, "x": [-1, 2]}
    means = fit.marginal_means(["x", "block"], at=at)
    rows = means[["x", "block"]].assign(variety="B", dose=10)
    assert means.x.tolist() == [-1] * 8 + [2] * 8
    assert_allclose(means.iloc[:, 2:], fit.predict(rows, interval="confidence"))
    difference = fit.pairwise("block", adjust="none").iloc[1]
    assert (difference["first"], difference["second"]) == ("0", "2")
    assert_allclose(difference.iloc[2:7].astype(float), fit.predict_function(ranef={"block": {0: 1, 2: -1}}))


def test_only_estimable_functions_are_predicted():
    fit, aliased = trial_fit(empty_cell=True), r"not estimable.*variety\[T.C\]:factor\(dose\)\[T.10\]"
    with pytest.warns(nj.NestedjaxWarning, match=f"mean for variety 'C' is {aliased}"):
        assert fit.marginal_means("variety").se.isna().tolist() == [False, False, True]
    with pytest.warns(nj.NestedjaxWarning, match=f"row 2 is {aliased}"):
        found = fit.predict({"variety": ["C", "C"], "dose": [0, 10], "x": [0, 0]})
    assert_allclose(found, [fit.coef["Intercept"] + fit.coef["variety[T.C]"], np.nan])
    with pytest.raises(nj.InputError, match=f"mean is {aliased}"):
        fit.marginal_means()
    with pytest.raises(nj.InputError, match=aliased):
        fit.predict_function({fit.aliased[0]: 1})
    differences = fit.pairwise("variety", at={"dose": 0}, method="wald")
    assert_allclose(differences.estimate[1], -fit.coef["variety[T.C]"])


def test_a_column_that_repeats_another_is_estimable_with_it():
    data = trial().assign(twice=lambda data: 2 * data.x + 1)
    fit = nj.fit("y ~ variety * factor(dose) + x + twice + (1 | block)", data)
    assert_allclose(fit.predict_function({"x": 1, "twice": 2}), trial_fit().predict_function({"x": 1}))
    assert_allclose(fit.marginal_means("variety").se, trial_fit().marginal_means("variety").se)
    with pytest.raises(nj.InputError, match="not estimable: it depends on 'twice'"):
        fit.predict_function({"x": 1})


@pytest.mark.parametrize(("means", "df"), [(3, 1.0), (4, 7.3), (60, 2.5), (200, 70.0), (60, np.inf)])
def test_tukey_agrees_with_scipy(means, df):
    t = np.array([0.0, 1.0, -3.0, 5.0])
    p, critical = two_sided(t, np.full(4, df), 0.99, "tukey", means)
    law = stats.studentized_range(means, df)
    assert_allclose(p, law.sf(np.sqrt(2) * abs(t)), rtol=1e-6, atol=1e-9)
    assert_allclose(law.sf(np.sqrt(2) * critical[0]), 0.01, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict({"variety": ["A"]}), "no column 'dose'|no column 'x'"),
        (lambda fit: fit.predict({"variety": ["Z"], "dose": [0], "x": [0]}), "'Z'"),
        (lambda fit: fit.predict(interval="confident"), "Did you mean 'confidence'"),
        (lambda fit: fit.predict(interval="confidence", level=95), "between 0 and 1"),
        (lambda fit: fit.predict(interval="confidence", method="exact"), "Unknown method"),
        (lambda fit: fit.predict(random="blok"), "Did you mean 'block'"),
        (lambda fit: fit.predict(trial(), offset=np.ones(41)), "given as an array"),
        (lambda fit: fit.predict_function(), "no weight"),
        (lambda fit: fit.predict_function([1, 0]), "a number for each name"),
        (lambda fit: fit.predict_function({"z": 1}), "no fixed effect 'z'"),
        (lambda fit: fit.predict_function(ranef={"block": {9: 1}}), "no level '9'"),
        (lambda fit: fit.marginal_means("x"), "enters the model as a number"),
        (lambda fit: fit.marginal_means("y"), "column 'y'"),
        (lambda fit: fit.marginal_means("variety", at={"dose": 5}), "no level '5'"),
        (lambda fit: fit.marginal_means("x", at={"x": [1, 1]}), "all different"),
        (lambda fit: fit.pairwise("variety", by="variety"), "named twice"),
        (lambda fit: fit.pairwise("variety", at={"variety": "A"}), "nothing to compare"),
    ],
)
def test_bad_requests_name_their_cause(call, message):
    with pytest.raises(nj.InputError, match=message):
        call(trial_fit())
