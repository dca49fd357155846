"""The estimates and tables of Ülgen (2005), Verdooren (1988), the appendix and the intra-block thesis."""

import json
from functools import cache, partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nestedjax as nj
from nestedjax.design import design


@pytest.fixture(scope="module")
def entries(reference):
    def read(name):
        listed = json.loads((reference / "published" / f"{name}.json").read_text())
        return {entry["id"]: entry for entry in listed if entry["topic"] == "estimator"}

    return read


def values(named):
    return list(named.values())


def test_dialyzers(entries, forms):
    data = nj.example("dialyzers")
    fit = cache(lambda method, **options: nj.fit("y ~ x + (1 | dialyzer)", data, method, **options))
    table, cubic, henderson = fit("ml_cubic").anova(), fit("ml_cubic"), fit("henderson3")
    found = {"ml_loglik": cubic.loglik, "reml_components": values(fit("reml").variances)}
    for stratum, letter, name in [("dialyzer", "a", "between"), ("residual", "e", "within")]:
        found |= {f"S{u}{v}{letter}": table.products[stratum][u][v] for u, v in ("xx", "xy", "yy")}
        found |= {f"slope_{name}": table.slopes[stratum]["x"], f"rss_{name}": table[stratum].ss}
        found |= {f"mu_{name}": fit(name).coef["Intercept"]}
        found |= {f"ml_sigma_{letter}2": cubic.variances[stratum]}
        found |= {f"henderson3_sigma_{letter}2": henderson.variances[stratum]}
    for name, coefficient in [("mu", "Intercept"), ("beta", "x")]:
        found |= {f"ml_{name}": cubic.coef[coefficient], f"egls_{name}": henderson.coef[coefficient]}
    for method in ("minqe", "aue", "one_step_ml"):
        found[f"{method}_sigma_a2"] = forms(cubic.model, method, prior=2)[0]
    found["anova_sigma_a2"] = fit("between").variances["dialyzer"]
    found["one_step_reml"] = forms(cubic.model, "minque", prior=2)
    found["reml_coefficients"] = values(fit("reml").coef)
    published = {key: entry["value"] for key, entry in entries("ulgen").items() if not key.startswith("mse_")}
    intermediate = {"ml_switch_quadratic", "ml_switch_roots", "ml_switch_value", "ml_cubic", "ml_Sa", "ml_Se"}
    assert set(found) == set(published) - intermediate
    for key, value in found.items():
        assert_allclose(value, published[key], rtol=1e-8, err_msg=key)


def test_ulgen_mean_squared_errors(entries):
    @cache
    def model(groups, rows, between, within):
        group, row = np.indices((groups, rows)).reshape(2, -1)
        parts = [(codes - codes.mean()) / np.linalg.norm(codes - codes.mean()) for codes in (group, row)]
        return nj.Model("y ~ x + (1 | a)", {"a": group, "x": np.sqrt([between, within]) @ parts})

    cells = [entry for key, entry in entries("ulgen").items() if key.startswith("mse_")]
    assert len(cells) == 80
    for entry in cells:
        given = entry["inputs"]
        options = {} if given["estimator"] == "anova" else {"prior": given["prior_ratio"]}
        own = model(given["J"], given["K"], given["Sxxa"], given["Sxxe"])
        moments = nj.exact_moments(own, [given["sigma_a2"], given["sigma_e2"]], given["estimator"], **options)
        assert_allclose(moments.mse[0], entry["value"], rtol=1e-8, err_msg=entry["id"])


def test_one_scoring_step_from_the_truth(entries):
    published = entries("appendix")
    assert len(published) == 4
    for key, entry in published.items():
        given = entry["inputs"]
        model = nj.Model("y ~ 1 + (1 | a)", {"a": np.repeat(np.arange(5), given["class_sizes"])})
        method = "one_step_ml" if key.startswith("ml") else "minque"
        mean = nj.exact_moments(model, [given["b"], given["e"]], method, prior=given["b"] / given["e"]).mean
        assert_allclose(mean, entry["value"][::-1], rtol=1e-8)


@pytest.mark.parametrize(("name", "terms"), [("bulls", "bull"), ("three_stage", "a/b"), ("milk", "sire/dam")])
def test_verdooren(entries, forms, name, terms):
    fit = partial(nj.fit, f"y ~ 1 + (1 | {terms})", nj.example(name))
    model, rows = fit().model, fit().anova().rows
    ems = [value for row in rows for key, value in row.ems.items() if value and key != "residual"]
    found = {method: forms(model, method) for method in ("anova", "minque", "minqe", "chaubey")}
    found |= {method: fit(method).params.variances for method in ("ml", "reml")}
    found |= {"ss": [row.ss for row in rows], "ms": [row.ms for row in rows], "ems": ems, "ems-reprint": ems}
    found |= {"seely-invariant": forms(model, "seely"), "ratios": found["anova"][:-1] / found["anova"][-1]}
    prefix = name.replace("_", "-") + "-"
    own = {
        key.removeprefix(prefix): entry
        for key, entry in entries("verdooren").items()
        if key.startswith(prefix)
    }
    assert len(own) >= 11
    for key in own.keys() - {"totals"}:
        assert_allclose(found[key], own[key]["value"], rtol=1e-6 if key.endswith("ml") else 1e-8, err_msg=key)


def test_no_entry_of_verdooren_is_overlooked(entries):
    others = {key for key in entries("verdooren") if not key.startswith(("bulls-", "three-stage-", "milk-"))}
    assert others == {"seely-group-estimator", "seely-error-estimator", "seely-normal-matrix"}


def test_seely_example(entries, monkeypatch):
    # No invariant estimator can tell these variances apart, so `Model` would refuse the design.
    monkeypatch.setattr(design, "require_identifiable", lambda *_: 1.0)
    model = nj.Model("y ~ 0 + f + (1 | b)", {"f": list("pppq"), "b": [1, 2, 3, 1]})
    ys, (first, second) = np.random.default_rng(0).normal(size=(8, 4)), np.triu_indices(4)
    forms = np.array(
        [entries("verdooren")[f"seely-{name}-estimator"]["value"] for name in ("group", "error")]
    )
    estimates = [model.estimate(y, "seely", invariant=False).variances for y in ys]
    assert_allclose(estimates, (ys[:, first] * ys[:, second]) @ forms.T, rtol=1e-8)


def test_intra_block_tables(entries):
    @cache
    def form(sizes, counts):
        rows = np.repeat(sizes, counts)
        return nj.intra_block(nj.Model("y ~ 1 + (1 | a)", {"a": np.repeat(np.arange(rows.size), rows)}))

    published = entries("intra_block")
    assert len(published) == 936
    for key, entry in published.items():
        given = entry["inputs"]
        own = form(tuple(given["sizes"]), tuple(given["counts"]))
        if "estimator" in given:
            method = {"T": "unweighted", "T*": "maximin", "delta": "combined"}[given["estimator"]]
            found = own.efficiency(given["gamma"], method, g=given.get("g"))
        else:
            found = {
                "d_min": own.eigenvalues[0],
                "d_max": own.eigenvalues[-1],
                "d": own.eigenvalues[own.loadings > 0],
                "abs_C": own.loadings[own.loadings > 0],
                "M": own.dominance_bound * own.eigenvalues[-1] ** 2,
                "f_star": own.maximin_icc,
                "g_bound": own.dominance_bound,
            }[key.split("_", 1)[1]]
        assert_allclose(found, entry["value"], rtol=1e-8, err_msg=key)
