"""Formulas: the same matrices as formulaic and R, lme4's bars, and clear refusals."""

import pickle
import subprocess
import sys

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nestedjax.errors import InputError
from nestedjax.formula.frame import build_frame
from nestedjax.formula.new_rows import encode

N = 48
rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": rng.uniform(1, 2, N),
        "x": rng.uniform(1, 5, N),
        "w": rng.uniform(1, 2, N),
        "k": rng.choice([2, 10, 33], N),
        "f": rng.choice(["b", "a", "C"], N),
        "h": pd.Categorical(rng.choice(["low", "high"], N), categories=["low", "high"]),
        "m": rng.choice(["u2", "u10", "u1"], N),
        "a": np.repeat([1, 2, 10], 16),
        "b": np.tile(np.repeat([1, 2], 8), 3),
    }
)


def random_sum(rng):
    variables = ["x", "w", "f", "h", "m", "C(k)", "poly(w, 2)"]
    terms = [":".join(rng.choice(variables, rng.integers(1, 4), replace=False)) for _ in range(3)]
    return " + ".join([rng.choice(["0", "1"]), *terms])


WRITTEN = [
    *("1", "x + f", "f * x", "0 + f + h", "f * h * m", "f:h", "x:f - 1", "f / x", "f / h / m", "f * h - f:h"),
    *("(x + f + h)**2", "(x + w):f", "-1 + x", "C(k) * x", "log(x) + exp(w)", "np.sqrt(x)", "poly(x, 3)"),
    *("scale(x) + center(w)", "I(x ** 2) + I(x / (w + 1))", "bs(x, df=5)", "poly(x,degree=2):f"),
]


@pytest.mark.parametrize("right", WRITTEN + [random_sum(rng) for _ in range(30)])
def test_matrix_and_names_equal_formulaic(right):
    frame = build_frame(f"y ~ {right}", DATA)
    expected = formulaic.model_matrix(right, DATA)
    assert frame.coef_names == tuple(expected.columns)
    assert_allclose(frame.x, expected.to_numpy(dtype=float), atol=1e-12)
    assert sorted(at for columns in frame.fixed_terms.values() for at in columns) == list(
        range(frame.x.shape[1])
    )
    assert_allclose(encode(frame, DATA[:3]).x, frame.x[:3], atol=1e-12)


@pytest.mark.parametrize("basis", ["poly(x, 4)", "bs(x, df=7)", "bs(x, df=3, degree=1)", "bs(x)"])
@pytest.mark.parametrize("most", [3.9, 9])
def test_bases_equal_formulaic_past_the_data_and_with_tied_knots(basis, most):
    data, new = pd.DataFrame({"x": DATA.x.clip(upper=most)}), pd.DataFrame({"x": [-1, 2.2, 3.5]})
    frame = build_frame(f"~ {basis}", data)
    extended = basis.replace(")", ", extrapolation='extend')") if "bs" in basis else basis
    expected = formulaic.model_matrix(extended, data)
    assert_allclose(frame.x, expected, atol=1e-12)
    assert_allclose(encode(frame, new).x, expected.model_spec.get_model_matrix(new), atol=1e-10)


def test_r_spellings():
    frame = build_frame("log(y) ~ I(k^2) + I(-x^2) + log(x, 10) + I(f == 'a') + I(x > 3) + (x + w)^2", DATA)
    x, w, k = DATA.x, DATA.w, DATA.k
    expected = [np.ones(N), k * k, -x * x, np.log10(x), DATA.f == "a", x > 3, x, w, x * w]
    assert_allclose(frame.x, np.column_stack(expected))
    assert_allclose(frame.y, np.log(DATA.y))
    assert (frame.response, frame.coef_names[1]) == ("log(y)", "I(k^2)")
    assert build_frame("y ~ 0 + factor(k)", DATA).coef_names == (
        "factor(k)[2]",
        "factor(k)[10]",
        "factor(k)[33]",
    )
    assert build_frame("y ∼ x − 1", DATA).coef_names == ("x",)
    assert build_frame("y ~ f + x %in% f", DATA).fixed_terms["x:f"] == (3, 4, 5)


def test_a_chosen_baseline():
    frame = build_frame("y ~ relevel(f, ref='b')", DATA)
    assert_array_equal(frame.x[:, 1:], np.column_stack([DATA.f == "C", DATA.f == "a"]))
    assert_array_equal(encode(frame, {"f": ["a"]}).x, [[1, 0, 1]])


def test_natural_splines_equal_r():
    # predict(splines::ns(c(1, 2, 4, 7, 8, 11), df = 3), c(3, 13))
    frame = build_frame("~ 0 + ns(x, df=3)", {"x": [1, 2, 4, 7, 8, 11]})
    expected = [[-0.0933850447, 0.4559720930, -0.3084517100], [-0.7081949059, 0.5526024363, 1.1555924695]]
    assert_allclose(encode(frame, {"x": [3, 13]}).x, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("bars", "names"),
    [
        ("(1 | a/b)", [("a",), ("a:b",)]),
        ("(1 | a/b/f)", [("a",), ("a:b",), ("a:b:f",)]),
        ("(1 | a:b) + (1 | a)", [("a:b",), ("a",)]),
        ("(1 | a*b)", [("a",), ("b",), ("a:b",)]),
        ("(x | a/b)", [("a", "x|a"), ("a:b", "x|a:b")]),
        ("(x || a)", [("a",), ("x|a",)]),
        ("(1 | a) + (0 + x | a)", [("a",), ("x|a",)]),
        ("(x - 1 | a)", [("x|a",)]),
        ("(h | a)", [("a", "h[T.high]|a")]),
        ("(0 + h || a)", [("h[low]|a",), ("h[high]|a",)]),
    ],
)
def test_random_terms(bars, names):
    frame = build_frame(f"y ~ {bars}", DATA)
    assert [term.names for term in frame.terms] == names
    assert frame.coef_names == ("Intercept",)
    columns = {
        "x": DATA.x,
        "h[T.high]": DATA.h == "high",
        "h[high]": DATA.h == "high",
        "h[low]": DATA.h == "low",
    }
    for term, new in zip(frame.terms, encode(frame, DATA[5:20]).terms, strict=True):
        labels = DATA[term.group.split(":")].astype(str).agg(":".join, axis=1)
        assert [term.levels[code] for code in term.codes] == labels.tolist()
        assert sorted(term.levels) == sorted(set(labels))
        assert_array_equal(new.codes, term.codes[5:20])
        if term.names == (term.group,):
            assert term.z is None and new.z is None
        else:
            z = np.column_stack([columns.get(name.split("|")[0], np.ones(N)) for name in term.names])
            assert_array_equal(term.z, z)
            assert_array_equal(new.z, z[5:20])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ xx", "no column 'xx'. Did you mean 'x'"),
        ("y x", "'~' is needed"),
        ("y ~ x +", "ends too early"),
        ("y ~ (x", r"'\)' is missing"),
        ("y ~ body weight", "backticks"),
        ("y ~ `x", "never closed"),
        ("y ~ x ~ w", "out of place"),
        ("y ~ (1 | a) + 1 | b", "one bar"),
        ("y ~ x * (1 | a)", "cannot be part of"),
        ("y ~ (1 | a | b)", "one bar"),
        ("y ~ (0 | a)", "no effect"),
        ("y ~ (1 | 1)", "column after the bar"),
        ("y ~ (1 | a) + (x | a)", "'a' twice"),
        ("y ~ (1 | a/b) + (1 | b:a)", "'b:a' twice"),
        ("y ~ x^2", r"write I\(x\^2\)"),
        ("y ~ 2 * x", "no term"),
        ("y ~ w + x > 3", "go in brackets"),
        ("y ~ y + x", "both sides"),
        ("y + x ~ w", "cbind"),
        ("1 ~ x", "must be a column"),
        ("f ~ x", "'f' has '.' in row 1, which is not a number"),
        ("y ~ log(x - 3)", "not a finite number in row"),
        ("y ~ poly(k, 3)", "distinct values"),
        ("y ~ poly(x, 1e9)", "from 1 to 100"),
        ("y ~ poly(x, w)", "wrong argument"),
        ("y ~ I(poly(x, 2))", "several columns"),
        ("y ~ scale(0 * x)", "constant"),
        ("y ~ relevel(f, 'z')", "not among the levels"),
        ("y ~ I(f == 'z')", "no row has that label"),
        ("y ~ lgo(x)", "Did you mean 'log'"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, "30 deep"),
        ("y ~ " + "*".join(f"v{i}" for i in range(40)), "5,000 terms"),
        ("y ~ (1 | " + "/".join(f"v{i}" for i in range(40)) + ")", "20 variables"),
        ("y ~ factor(x):factor(w):f", "columns, and the limit is 5,000"),
        ("y ~ " + "x + " * 30_000, "characters"),
        (None, "must be text"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_refusals(formula, message):
    with pytest.raises(InputError, match=message):
        build_frame(formula, DATA)


@pytest.mark.parametrize(
    "code", ["open('{}', 'w')", "I(open('{}', 'w'))", "x.tofile('{}')", "np.save('{}', x)"]
)
def test_no_code_runs(code, tmp_path):
    with pytest.raises(InputError, match="not a known function"):
        build_frame(f"y ~ {code.format(tmp_path / 'made')}", DATA)
    assert not list(tmp_path.iterdir())


def test_awkward_column_names():
    data = {"yield": DATA.y, "class": DATA.x, "Größe (cm)": DATA.w, "Sepal.Length": DATA.k, "LOG": DATA.a}
    frame = build_frame("yield ~ class + `größe (cm)` + sepal.length + log(`Größe (cm)`) + (1 | log)", data)
    assert frame.coef_names[1:] == ("class", "größe (cm)", "sepal.length", "log(`Größe (cm)`)")
    assert_array_equal(frame.x[:, 2], DATA.w)


def test_a_long_sum():
    data = {f"v{i}": [i, 1.0] for i in range(1500)}
    assert_array_equal(build_frame("~ 0 + " + " + ".join(data), data).x[0], np.arange(1500))


def test_a_frame_pickles():
    frame = build_frame("y ~ scale(x) + f + (x | a/b)", DATA)
    assert_array_equal(encode(pickle.loads(pickle.dumps(frame)), DATA).x, frame.x)


def test_a_small_file_needs_no_slow_library():
    code = (
        "import sys; from nestedjax.formula.frame import build_frame; from nestedjax.examples import "
        "example_path;"
        "build_frame('log(y) ~ variety + poly(sqrt(y), 2) + (1 | place)', example_path('varieties'));"
        "sys.exit(bool({'pandas', 'formulaic', 'scipy', 'jax'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
