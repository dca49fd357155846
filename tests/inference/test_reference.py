"""The results of lmerTest, pbkrtest, clubSandwich and lme4, and the appendix's."""

import json

import numpy as np
import pandas as pd
import pytest

import nestedjax as nj


def cases(reference, key):
    found = [case for case in json.loads((reference / "lme4" / "cases.json").read_text()) if key in case]
    assert found
    for case in found:
        file = reference / "lme4" / case["file"]
        yield case, nj.fit(case["formula"], file, method=case["method"], weights=case.get("weights"))


def test_satterthwaite_and_kenward_roger(reference, subtests):
    for case, fit in cases(reference, "satterthwaite_df"):
        with subtests.test(case["name"]):
            adjusted = dict(zip(fit.coef, np.sqrt(np.diag(fit.vcov(method="kenward-roger"))), strict=True))
            assert adjusted == pytest.approx(case["kenward_roger"]["se"], rel=1e-3)
            for name, df in case["satterthwaite_df"].items():
                assert fit.test(name).df == pytest.approx(df, rel=5e-3)
                test = fit.test(name, method="kenward-roger")
                assert test.df == pytest.approx(case["kenward_roger"]["df"][name], rel=5e-3)
                assert test.statistic == pytest.approx(fit.coef[name] / adjusted[name])


def test_profile_intervals(reference, subtests):
    for case, fit in cases(reference, "profile_95"):
        with subtests.test(case["name"]):
            for name, (low, high) in case["profile_95"].items():
                assert fit.interval(name, method="profile") == pytest.approx(
                    (low, high), abs=2e-3 * (high - low)
                )


def test_inverse_information_of_the_appendix(reference):
    entries = json.loads((reference / "published" / "appendix.json").read_text())
    entries = [entry for entry in entries if entry["topic"] == "inference"]
    assert len(entries) == 4
    for entry in entries:
        given, method = entry["inputs"], entry["id"].split("_")[0]
        model = nj.Model("y ~ 1 + (1 | a)", {"a": np.arange(5).repeat(given["class_sizes"])})
        variances, expected = [given["b"], given["e"]], np.array(entry["value"])[::-1, ::-1]
        np.testing.assert_allclose(model.sandwich(variances, variances, method), expected, rtol=1e-9)
        np.testing.assert_allclose(np.linalg.inv(model.information(variances, method)), expected, rtol=1e-9)


@pytest.fixture(scope="module")
def oats(reference):
    """Yates's split plot, made unbalanced."""
    data = pd.read_csv(reference / "lme4" / "oats.csv").drop([0, 1, 2, 8, 16, 17, 29, 40, 41, 54, 69])
    return nj.fit("yield ~ nitro * Variety + (1 | Block/Variety)", data)


# From lmerTest 3.1: the denominator df and F of nitro, Variety and their interaction.
TABLES = {
    (2, "satterthwaite"): [(40.094693, 87.95932), (19.537961, 1.95239), (40.0508, 0.7644993)],
    (3, "satterthwaite"): [(40.220375, 86.348087), (19.537961, 1.95239), (40.0508, 0.7644993)],
    (2, "kenward-roger"): [(41.734897, 87.093956), (20.337343, 1.9268817), (41.692415, 0.7564069)],
    (3, "kenward-roger"): [(41.851986, 85.436679), (20.337343, 1.9268817), (41.692415, 0.7564069)],
}


@pytest.mark.parametrize(("kind", "method"), TABLES)
def test_term_tables(oats, kind, method):
    table = oats.term_tests(kind, method=method).to_frame()
    assert list(table["df"]) == [1, 2, 2]
    np.testing.assert_allclose(table[["denominator df", "F"]], TABLES[kind, method], rtol=1e-6)


def test_cr2_against_clubsandwich(oats):
    errors = [8.7289417, 10.8677077, 9.9951208, 7.549198, 7.4540281, 19.8377541]
    np.testing.assert_allclose(np.sqrt(np.diag(oats.vcov(method="cr2"))), errors, rtol=1e-6)
    df = [4.4746978, 3.552165, 4.6716558, 4.6092914, 4.5017013, 4.4733432]
    np.testing.assert_allclose([oats.test(name, method="cr2").df for name in oats.coef], df, rtol=1e-6)
    test = oats.test("nitro:Variety", method="cr2", cluster="Block")
    assert (test.statistic, *test.df, test.p) == pytest.approx((0.6044503, 2, 3.5694351, 0.5941786), rel=1e-6)
