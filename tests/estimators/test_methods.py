"""Names, options, refusals and negative estimates."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import oracle
import pytest
from estimators import textbook
from numpy.testing import assert_allclose

import nestedjax as nj
from nestedjax.methods.catalogue import METHODS, bind

pytestmark = pytest.mark.filterwarnings("ignore:Labels of")


def model(kind):
    dense = oracle.example(kind)
    return nj.Model(dense.formula, dense.data, **dense.options)


def test_names_can_be_listed_without_jax():
    code = "import sys, nestedjax.methods.catalogue; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("henderson", {}, "Unknown method 'henderson'. Did you mean 'henderson3'"),
        ("reml", {"prior": 1}, "no option 'prior'. It is an option of: minque"),
        ("minque", {"priors": 1}, "Did you mean 'prior'"),
        ("minque", {"prior": [1, 2, 3]}, "one for each of: a, a:b"),
        ("minque", {"prior": {"a": 1}}, "It names 'a'"),
        ("minque", {"prior": -1}, "zero or more"),
        ("minque", {"prior": np.nan}, "finite"),
        ("minque", {"prior": "big"}, "It is 'big'"),
        ("aue", {"prior": [1, 0]}, "positive prior"),
        ("anova", {"truncate": "no"}, "True or False"),
        ("ml_em", {"max_iterations": 0}, "whole number"),
        ("ml", {"optimizer": "adam"}, "optax"),
        ("gls", {}, "either variances="),
        ("gls", {"variances": [1, 1, 0]}, "last is positive"),
        ("ols", {"variance_method": "remel"}, "Did you mean 'reml'"),
    ],
)
def test_bad_options(method, options, message):
    with pytest.raises(nj.InputError, match=message):
        bind(model("two_fold")._design, method, **options)


@pytest.mark.parametrize("kind", ["one_way", "two_fold", "crossed_slopes", "known"])
def test_a_method_applies_or_names_one_that_does(kind):
    design, refused = model(kind)._design, []
    for method in METHODS.keys() - {"gls", "chaubey"}:
        try:
            bind(design, method)
        except nj.InputError as error:
            reason, other = str(error).split("Use method ")
            assert f"'{method}' does not apply here: " in reason
            bind(design, other.strip("'."))
            refused.append(method)
    assert "ml_cubic" in refused and "minque" not in refused


def test_a_stratum_with_no_degrees_of_freedom():
    data = {"a": [0, 0, 0, 1, 1, 1], "x": [0, 1, 3, 2, 5, 4], "y": [1, 3, 2, 6, 4, 9]}
    with pytest.raises(nj.InputError, match=r"sum of squares of 'a'\. Use method 'henderson3'"):
        nj.fit("y ~ x + (1 | a)", data, "anova")


def test_functions_refuse_what_they_cannot_do():
    nested = model("two_fold")
    for call, message in [
        (lambda: nj.exact_moments(nested, [1, 1, 1], "reml"), "no quadratic form"),
        (lambda: nj.exact_moments(nested, [1, 1, 1], "anova", truncate=True), "With truncate=True"),
        (
            lambda: nj.exact_moments(nested, [1, 1, 1], "seely", invariant=False),
            "depends on the coefficients",
        ),
        (lambda: nj.exact_moments(nested, [1, -1, 1], "anova"), "none is negative"),
        (lambda: nj.exact_moments(model("slopes"), nj.Params(None, [1, 1, 1], [2]), "minque"), "beyond ±1"),
        (lambda: nj.asymptotic_covariance(nested, [1, 1, 1], "minque"), "maximises no likelihood"),
        (lambda: nj.asymptotic_covariance("y ~ x", [1, 1]), "nj.Model or a fit"),
        (lambda: nj.fuller_battese(model("crossed"), [1, 1, 1]), "nested random intercepts"),
        (lambda: nj.fuller_battese(nested), "no variances"),
        (lambda: nj.iteration_path(nested), "iminque"),
        (lambda: nj.intra_block(nested), "one variance"),
        (lambda: nj.intra_block(model("one_way"), "z"), "no coefficient 'z'"),
        (lambda: nj.intra_block(model("one_way")).variance(1), "below 1"),
    ]:
        with pytest.raises(nj.InputError, match=message):
            call()


def test_a_negative_estimate_is_shown_and_the_coefficients_use_zero():
    dense = oracle.example("one_way")
    dense.data["y"] = dense.y - textbook.projector(dense.x, dense.patterns[0]) @ dense.y + dense.x @ [3, 1, 2]
    with pytest.warns(nj.NestedjaxWarning, match="'a' is estimated below zero"):
        fit = nj.fit(dense.formula, dense.data, "henderson3")
    assert fit.variances["a"] < 0
    assert_allclose(list(fit.coef.values()), dense.gls([0, 1]), rtol=1e-8)
    truncated = nj.fit(dense.formula, dense.data, "henderson3", truncate=True)
    assert truncated.boundary == ["a"] and not truncated.warnings
    assert truncated.coef == pytest.approx(fit.coef)


def test_other_coefficients_report_the_restricted_likelihood_whatever_estimates_the_variances():
    dense = oracle.example("one_way")
    fit = nj.fit(dense.formula, dense.data, "ols", variance_method="ml_anderson")
    assert_allclose(dense.score(fit.params.variances, reml=False), 0, atol=1e-6)
    assert fit.loglik == pytest.approx(dense.restricted_loglik(fit.params.variances), rel=1e-10)


def test_minque_can_make_the_residual_variance_negative():
    a = np.repeat(np.arange(5), [8, 8, 1, 1, 1])
    y = np.array([5.0, -5, 0, 0, 0])[a] + 0.1 * np.random.default_rng(0).normal(size=a.size)
    with pytest.warns(nj.NestedjaxWarning, match="'residual' is estimated below zero"):
        fit = nj.fit("y ~ 1 + (1 | a)", {"a": a, "y": y}, "minque", prior=0)
    assert fit.variances["residual"] < 0 < fit.se["Intercept"] and np.isfinite(fit.loglik)


@pytest.mark.parametrize("method", ["henderson3", "reml_anderson"])
def test_batches_in_single_precision(method):
    dense = oracle.example("one_way")
    ys = np.stack([dense.y, np.full_like(dense.y, np.nan), 2 * dense.y])
    expected = nj.fit(dense.formula, dense.data, method.removesuffix("_anderson")).params.variances
    with jax.enable_x64(False):
        estimates = nj.Model(dense.formula, dense.data).estimate_many(ys, method)
    assert estimates.variances.dtype == np.float32 and estimates.converged.tolist() == [True, False, True]
    assert_allclose(estimates.variances[[0, 2]], [expected, 4 * expected], rtol=1e-3)


def test_the_manual_agrees_with_the_catalogue():
    page = (Path(__file__).parents[2] / "docs" / "estimators.md").read_text()
    tables = page[page.index("## All methods") : page.index("### Options")]
    listed = {}
    for line in tables.splitlines():
        if line.startswith("| `"):
            names, *_, designs, options = line[1:-1].split("|")
            for name in re.findall(r"`(\w+)`", names):
                listed[name] = (designs.strip().split(",")[0], set(re.findall(r"`(\w+)`", options)))
    assert listed == {name: (method.designs, set(method.options)) for name, method in METHODS.items()}
