"""Contrasts and booleans in a fit: lmerTest's values, and tests and means that no coding changes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nestedjax as nj

CODINGS = ["Sum", "Helmert", "Poly", "Diff", "Treatment('b')", "[[1, 3], [0, 1], [5, 2]]", "c(-1, 0, 1)"]


def numbers(table):
    return table.to_frame().select_dtypes("number").to_numpy()


@pytest.mark.parametrize("form", ["{f} * {h} * x", "0 + {f} + {f}:{h} + {h}:x"])
def test_tests_and_means_do_not_depend_on_the_coding(form):
    rng = np.random.default_rng(0)
    data = {"f": rng.choice(list("abc"), 90), "h": rng.choice(list("uv"), 90), "g": np.arange(90) // 9}
    data |= {"x": rng.normal(size=90), "y": rng.normal(size=90) + rng.normal(size=10)[data["g"]]}

    def results(f, h):
        fit = nj.fit(f"y ~ {form.format(f=f, h=h)} + (1 | g)", data)
        means = fit.marginal_means("f").select_dtypes("number").to_numpy()
        return numbers(fit.term_tests(3)), numbers(fit.term_tests(2))[:, [0, 2]], means

    expected = results("f", "h")
    for coding in CODINGS:
        for result, plain in zip(results(f"C(f, {coding})", "C(h, contr.sum)"), expected, strict=True):
            assert_allclose(result, plain, rtol=1e-5, err_msg=coding)


def test_contrasts_equal_lmertest(reference):
    fit = nj.fit(
        "y ~ C(f, contr.sum) * C(h, contr.helmert) + (1 | g)", reference / "inputs" / "spellings.csv"
    )
    coef = [27.698990958, -1.331616834, -0.296295555, 0.362839085, -0.224992261, 0.190512774]
    assert_allclose([*fit.coef.values(), fit.loglik], [*coef, -310.331656], rtol=1e-6)
    expected = [[108.062493, 14.525323171], [108.078679, 2.650540924], [108.118992, 0.301031866]]
    assert_allclose(numbers(fit.term_tests())[:, 1:3], expected, rtol=1e-4)


def test_a_boolean_is_a_factor(reference):
    path = reference / "inputs" / "boolean.csv"
    for data in (path, pd.read_csv(path)):
        fit = nj.fit("y ~ f * lg + (1 | g)", data)
        assert numbers(fit.term_tests())[0, 2] == pytest.approx(15.7587, abs=1e-4)
        assert fit.coef["lg"] == fit.coef["lg[T.TRUE]"] == fit.coef["lg[T.True]"]
        assert fit.test("f[T.b]:lg[T.TRUE]") == fit.test("f[T.b]:lg")
    assert nj.fit("y ~ x + (0 + lg | g)", data).loglik == pytest.approx(-299.2799, abs=1e-4)
    compared = nj.fit("y ~ f * I(x > 5) + (1 | g)", data)
    assert_allclose(
        numbers(compared.term_tests())[:, 2], [18.347774037, 23.011057347, 0.461194197], rtol=1e-4
    )


def test_a_column_named_intercept_is_a_column_like_any_other():
    y, u, x = np.random.default_rng(0).normal(size=(3, 40))
    data = {"y": y, "u": u, "Intercept": u, "x": 5 + x, "g": np.arange(40) // 4}
    named, plain = (nj.fit(f"y ~ 0 + {name} + x + (1 | g)", data) for name in ("Intercept", "u"))
    assert_allclose([*named.coef.values(), named.loglik], [*plain.coef.values(), plain.loglik])
