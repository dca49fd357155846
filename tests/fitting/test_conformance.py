"""lme4's results on public data, and 80-digit answers on hard cases."""

import json

import pytest

import nestedjax as nj

pytestmark = pytest.mark.filterwarnings("ignore::nestedjax.NestedjaxWarning")


def check(case, folder):
    def fit():
        return nj.fit(
            case["formula"], folder / case["file"], method=case["method"], weights=case.get("weights")
        )

    if "error" in case:
        with pytest.raises(nj.InputError, match=case["error"]):
            fit()
        return
    result, residual = fit(), case["variances"]["residual"]
    assert result.converged
    assert (result.n_obs, result.n_dropped) == (case["n_obs"], case["n_dropped"])
    assert sorted(result.boundary) == sorted(case["boundary"])
    assert abs(result.loglik - case["loglik"]) <= 1e-5
    assert result.variances.keys() == case["variances"].keys()
    for name, value in case["variances"].items():
        assert abs(result.variances[name] - value) <= 1e-3 * value + 1e-7 * residual
    for name, value in case.get("coef", {}).items():
        assert abs(result.coef[name] - value) <= 1e-3 * case["se"][name]
        assert abs(result.se[name] / case["se"][name] - 1) <= 1e-3
    for term, levels in case.get("ranef", {}).items():
        for level, value in levels.items():
            assert abs(result.ranef[term][level] - value) <= 1e-3 * (abs(value) + residual**0.5)
    for name, value in case.get("correlations", {}).items():
        assert abs(result.correlations[name] - value) <= 1e-3


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("suite", ["hard", "lme4"])
def test_reference_cases(reference, suite, method, subtests):
    cases = [
        case
        for case in json.loads((reference / suite / "cases.json").read_text())
        if case["method"] == method
    ]
    assert cases
    for case in cases:
        with subtests.test(case["name"]):
            check(case, reference / suite)
