"""The true values of a fitted model that names or codes the true one otherwise. Nothing here is run."""

import numpy as np
import pytest

import nestedjax as nj
from nestedjax.simulation.requests import read_requests
from nestedjax.simulation.scenario_run import make_plans

DATA = nj.layout(f=["p", "q"], a=3, b=2, dose={"crossed": [1, 2, 4]})
DATA |= {"o": np.cos(np.arange(36)), "k": np.sin(np.arange(36))}


def planned(true, coef, variances, fitted, tests=(), derived=(), **options):
    scenario = nj.Scenario(nj.Model(true, DATA, **options), nj.Params(coef, variances))
    return make_plans([scenario], read_requests("reml", (), tests, derived, fitted), 0)[0]


def truths(plan):
    return {row["parameter"]: row["truth"] for row in plan.rows["results"]}


def test_a_grouping_keeps_its_variance_under_another_name():
    plan = planned("y ~ (1 | a/b)", [0], [1, 3, 2], "y ~ (1 | a) + (1 | b)", derived=["ratio"])
    assert truths(plan) == {"Intercept": 0, "a": 1, "b": 3, "residual": 2, "ratio(a)": 0.5, "ratio(b)": 1.5}


@pytest.mark.parametrize(
    ("fitted", "expected"),
    [
        ("0 + f + dose", {"f[p]": 10, "f[q]": 13, "dose": 0.5}),
        ("0 + f", {"f[p]": 10, "f[q]": 13}),
        ("f + I(2 * dose - 4)", {"Intercept": 11, "f[T.q]": 3, "I(2 * dose - 4)": 0.25}),
        ("factor(dose)", {"Intercept": 10.5, "factor(dose)[T.2]": 0.5, "factor(dose)[T.4]": 1.5}),
        ("f * dose", {"Intercept": 10, "f[T.q]": 3, "dose": 0.5, "f[T.q]:dose": 0}),
    ],
)
def test_coefficients_follow_the_fitted_coding(fitted, expected):
    plan = planned("y ~ f + dose + (1 | a)", [10, 3, 0.5], [1, 2], f"y ~ {fitted} + (1 | a)")
    assert truths(plan) == pytest.approx({**expected, "a": 1, "residual": 2}, abs=1e-12)


def test_a_recoded_effect_of_zero_gives_the_size_of_its_test():
    tests = [{"parameter": "f[T.q]", "method": "wald"}]
    plan = planned("y ~ 0 + f + (1 | a)", [0.7, 0.7], [1, 2], "y ~ f + (1 | a)", tests)
    assert [(row["kind"], row["truth"]) for row in plan.rows["tests"]] == [("size", 0)]


def test_an_offset_of_the_design_stays_and_one_of_the_formula_does_not():
    plan = planned("y ~ offset(o) + (1 | a)", [5], [1, 2], "y ~ o + (1 | a)", offset="k")
    np.testing.assert_allclose(plan.fitted[0]._design.frame.offset, DATA["k"], atol=1e-15)
    assert truths(plan)["o"] == pytest.approx(1)


def test_a_number_that_the_true_model_reads_as_labels_is_not_guessed_at():
    true = "y ~ factor(dose) + (1 | a)", [1, 1, 3], [1, 2]
    with pytest.raises(nj.InputError, match=r"as.numeric\(dose\)"):
        planned(*true, "y ~ dose + (1 | a)")
    np.testing.assert_array_equal(
        planned(*true, "y ~ as.numeric(dose) + (1 | a)").fitted[0].x[:, 1], DATA["dose"]
    )


def test_random_slopes_have_no_intraclass_correlation():
    with pytest.raises(nj.InputError, match="depends on the covariates"):
        planned("y ~ (dose || a)", [0], [1, 1, 2], "y ~ (1 | a)", derived=["icc"])
