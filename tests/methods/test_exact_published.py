"""The `inference` entries of Ülgen (2005) and Verdooren (1988), through the public interface."""

import json
import re
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nestedjax as nj

MODELS = {
    "bulls": ("y ~ (1 | bull)", None, "bull"),
    "three_stage": ("y ~ (1 | a/b)", "a", "a:b"),
    "milk": ("y ~ (1 | sire/dam)", "sire", "sire:dam"),
    "dialyzers": ("y ~ x + (1 | dialyzer)", None, "dialyzer"),
}


@cache
def fitted(name):
    return nj.fit(MODELS[name][0], nj.example(name), method="henderson3")


def entries(reference, paper):
    listed = json.loads((reference / "published" / f"{paper}.json").read_text())
    return [entry for entry in listed if entry["topic"] == "inference"]


def test_ulgen(reference):
    fit = fitted("dialyzers")
    listed = {entry["id"]: entry for entry in entries(reference, "ulgen")}
    ours = {
        name: fit.interval("x", method="exact", given=listed[name]["inputs"]["ratio"])
        for name in ("ci_beta_gls_ratio_2", "ci_beta_gls_henderson3")
    } | {
        "ci_beta_within": fit.interval("x", method="within"),
        "ci_beta_between": fit.interval("x", method="between"),
        "mu_satterthwaite_df": fit.test("Intercept", method="within-between").df,
        "ci_mu_satterthwaite": fit.interval("Intercept", method="within-between"),
        "ci_mu_exact": fit.interval("Intercept", method="exact"),
        "ci_ratio": fit.interval("dialyzer", of="ratio", method="between"),
        "ci_sigma_a2_williams": fit.interval("dialyzer", method="williams"),
        "ci_sigma_e2": fit.interval("residual", method="exact"),
    }
    assert set(ours) == set(listed)
    for name, value in ours.items():
        assert_allclose(value, listed[name]["value"], rtol=1e-9, err_msg=name)


def observed_power(fit, name, ratios, variances=None, **test):
    """The papers take the observed statistic as the critical value: the level is the p-value."""
    return nj.power(fit, name, ratios, variances=variances, alpha=fit.test(name, **test).p, **test).power


def f_test(fit, outer, inner, given):
    test = fit.test(inner, method="exact")
    return test.statistic, test.p


def wald(fit, outer, inner, given):
    return fit.interval(inner, of="ratio", method="exact", level=given["level"])


def negative_root(fit, outer, inner, given):
    return fit.interval(inner, of="ratio", method="exact", level=given["level"], truncate=False)[0]


def spjotvoll(fit, outer, inner, given):
    ratio = given["alternative_ratio"]
    test = {"method": "spjotvoll", "alternative": ratio}
    powers = [*observed_power(fit, inner, ratio, **test), *observed_power(fit, inner, ratio, method="exact")]
    return fit.test(inner, **test).p, *powers


def spjotvoll_statistic(fit, outer, inner, given):
    return fit.test(inner, method="spjotvoll", alternative=given["alternative_ratio"]).statistic


def second_power(fit, outer, inner, given):
    return observed_power(fit, inner, given["rho2"], method="exact", null=given.get("rho20", 0))


def first_f(fit, outer, inner, given):
    return fit.test(outer, method="exact", given=0, form="ratio").statistic


def first_power(fit, outer, inner, given):
    test = {"method": "exact", "given": 0, "form": "ratio"}
    return [observed_power(fit, outer, given["rho1"], [0, rho, 1], **test)[0] for rho in given["rho2"]]


def first_power_given(fit, outer, inner, given):
    test = {"method": "exact", "given": given["rho2"], "null": given["rho10"], "form": "ratio"}
    return observed_power(fit, outer, given["rho1"], **test)


def weighted_sum(fit, outer, inner, given):
    """Of each entry's three numbers, the others belong to a misprinted statistic."""
    test = fit.test(inner, method="exact", null=given["ratio"])
    return test.statistic * test.df[0] * fit.anova()["residual"].ms


def quasi_f(fit, outer, inner, given):
    test = fit.test(outer, method="satterthwaite")
    return test.df[1], test.statistic, test.p


def first_test(fit, outer, inner, given, form):
    """With its options given, the exact test is the default."""
    test = fit.test(outer, null=given["rho10"], given=given["rho2"], form=form)
    return test.statistic, test.p


def first_interval(fit, outer, inner, given, form):
    return fit.interval(
        outer, of="ratio", method="exact", level=given["level"], given=given["rho2"], form=form
    )


def bonferroni(fit, outer, inner, given, form):
    return fit.interval(outer, of="ratio", method="bonferroni", level=given["level"], form=form)


FAMILIES = {
    r"f-test": f_test,
    r"wald-\d": wald,
    r"negative-root": negative_root,
    r"spjotvoll-\d": spjotvoll,
    r"spjotvoll-w": spjotvoll_statistic,
    r"second": second_power,
    r"first-f$": first_f,
    r"first-power": first_power,
    r"first-[\d.]+-given": first_power_given,
    r"satterthwaite": quasi_f,
    r"projected-vs-weighted": weighted_sum,
    r"(ratio|pooled|gls)-test": first_test,
    r"(ratio|pooled|gls)-interval": first_interval,
    r"(pooled|gls)-bonferroni": bonferroni,
}
TABLES = r"^negative-t"
# The part of an entry that is a result, and no intermediate sum or rounded variant.
PARTS = {quasi_f: slice(1, 4), weighted_sum: 1}


def test_no_entry_of_verdooren_is_overlooked(reference):
    for entry in entries(reference, "verdooren"):
        assert sum(bool(re.search(family, entry["id"])) for family in [*FAMILIES, TABLES]) == 1


@pytest.mark.parametrize("family", FAMILIES, ids=[function.__name__ for function in FAMILIES.values()])
def test_verdooren(reference, family):
    found = [
        (entry, match)
        for entry in entries(reference, "verdooren")
        if (match := re.search(family, entry["id"]))
    ]
    assert found
    for entry, match in found:
        data = entry["inputs"]["data"].removesuffix(".csv")
        ours = FAMILIES[family](fitted(data), *MODELS[data][1:], entry["inputs"], *match.groups())
        expected = np.asarray(entry["value"])[PARTS.get(FAMILIES[family], ...)]
        assert_allclose(ours, expected, rtol=1e-7, atol=1e-9, err_msg=entry["id"])


def test_verdoorens_tables_of_negative_estimates(reference):
    for entry in (entry for entry in entries(reference, "verdooren") if re.search(TABLES, entry["id"])):
        given = entry["inputs"]
        if "groups" in given:
            model = nj.Model("y ~ (1 | a)", nj.layout(a=given["groups"], rows=given["group_size"]))
            ratio, below = given["gamma"], given["delta"]
        else:  # Any degrees of freedom: the weights make every group's size one.
            sizes = np.array([given["q"] + 1] + [1] * given["p"])
            data = nj.layout(a=len(sizes), rows=sizes) | {"w": np.repeat(1 / sizes, sizes)}
            model, ratio, below = (
                nj.Model("y ~ (1 | a)", data, weights="w"),
                given["m_gamma"],
                given["m_delta"],
            )
        ours = nj.negative_probability(model, [2 * ratio, 2], below=-2 * below)["a"]
        assert_allclose(ours, entry["value"], rtol=1e-7, err_msg=entry["id"])
