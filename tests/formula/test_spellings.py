"""R's spellings give R's model matrices, and what a transform learnt carries to new rows."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nestedjax.errors import InputError
from nestedjax.formula.frame import build_frame
from nestedjax.formula.new_rows import encode

i = np.arange(30)
DATA = pd.DataFrame(
    {
        "y": np.sin(i),
        "x": 0.5 + i * 7 % 31 * 0.3,
        "w": 1 + i * 11 % 13 * 0.6,
        "k": 1 + i // 2 % 3,
        "f": np.array(["a", "b", "c"])[i % 3],
        "h": np.array(["u", "v"])[i // 15],
        "lg": (i % 4 == 1) | (i % 5 == 0),
    }
)
# From R 4.2.2: the shape of X = model.matrix(), and sum(cos(1:nrow(X)) * X %*% sqrt(1:ncol(X))).
R = {
    "sin(2 * pi * x / 12) + cos(pi * x)": (30, 3, -2.613001487),
    "I(x - mean(x)) + I((x - median(x))^2 / sd(x))": (30, 3, -13.1176501),
    "I((x - min(x)) / (max(x) - min(x))) + I(w / var(w, na.rm = TRUE))": (30, 3, -16.17345083),
    "I(x - ave(x, f)) + ave(x, f, h)": (30, 3, -16.26736433),
    "ns(x, knots = c(3, 6))": (30, 4, -3.38320448),
    "splines::ns(x, 3) + stats::poly(w, 2, raw = T)": (30, 6, -1001.672377),
    "splines::bs(x, knots = c(3, 6), degree = 2, Boundary.knots = c(0, 10))": (30, 5, -4.213325654),
    "0 + ns(x, df = 4, intercept = TRUE)": (30, 4, -2.342993465),
    "ns(x, knots = quantile(x, c(1, 2) / 3), Boundary.knots = range(x) + c(-1, 1))": (30, 4, -3.217823235),
    "bs(x, knots = seq(2, 8, by = 3)) + poly(w, degree = 2L)": (30, 9, -14.59750749),
    "pmax(x - 5, 0) + pmin(x, w, 4)": (30, 3, -26.37762629),
    "ifelse(x > 5, 1, 0) + ifelse(x > 2, log(x - 2), -1)": (30, 3, -7.780366864),
    'ifelse(f == "a", "ctl", "trt") * x': (30, 4, -36.49437526),
    "ifelse(lg, x, w) + ifelse(lg, f, h)": (30, 6, -36.92987315),
    "cut(x, 3)": (30, 3, -3.084251252),
    "cut(x, breaks = c(0, 3, 6, Inf), right = FALSE)": (30, 3, -3.446891272),
    'cut(x, quantile(x, 0:4 / 4), include.lowest = TRUE, labels = c("q1", "q2", "q3", "q4"))': (
        30,
        4,
        -3.544130613,
    ),
    "cut(x, c(2, 5, 8))": (19, 2, 1.694035479),
    "cut(x, 4, labels = FALSE)": (30, 2, -9.549804418),
    'factor(f, levels = c("c", "a", "b"))': (30, 3, -2.759219144),
    'factor(f, levels = c("c", "a"), labels = c("C", "A")) + x': (20, 3, 1.336266304),
    'factor(f, labels = c("one", "two", "two"))': (30, 2, -2.876833356),
    "factor(k, levels = c(3, 1, 2))": (30, 3, -8.229254775),
    "factor(x > 5) + factor(round(w / 4))": (30, 4, -10.51686498),
    "interaction(f, h)": (30, 6, -5.028631665),
    'interaction(f, lg, sep = "_", lex.order = TRUE)': (30, 6, -6.285393137),
    "paste(f, h)": (30, 6, -4.834845371),
    "ordered(f) * x": (30, 6, -31.1954318),
    'factor(f, levels = c("b", "c", "a"), ordered = TRUE)': (30, 3, -0.8877510711),
    "as.integer(x) + as.integer(lg) + as.numeric(w > 4)": (30, 4, -34.27853401),
    "as.integer(factor(f)) + as.numeric(as.character(k))": (30, 3, -15.25870715),
    "(x > 5) * f": (30, 6, -7.605640541),
    "x > 5": (30, 2, -3.545733606),
    "I(x > 3 & x < 7) + I(x < 2 | !lg)": (30, 3, -2.076303494),
    'I(f %in% c("a", "c")) + I(k %in% 2:3)': (30, 3, -12.93470614),
    '(f != "a") + (k >= 2 & w < 5)': (30, 3, 2.119213566),
    'I(lg * x) + I((f == "a") * w) + I(lg == TRUE)': (30, 4, -38.44998116),
    "I(k %% 2) + I(x %/% 3) + abs(x - 5) + atan(w)": (30, 5, -11.65378155),
    "0 + lg:x": (30, 2, -11.42449845),
    "f * lg": (30, 6, -0.5000439934),
    ". - y - k": (30, 7, -94.53651399),
    "(. - k - w - h)^2": (30, 10, -41.08930688),
    "scale(x, center = 5, scale = FALSE) + scale(w, scale = sd(w) * 2)": (30, 3, -19.92076734),
    "C(f, contr.sum) * x": (30, 6, -6.690990322),
    "C(f, sum) * C(h, sum)": (30, 6, 10.66063754),
    'C(f, contr.helmert) + C(factor(k), "contr.poly")': (30, 5, 14.18339321),
    "C(f, contr.treatment(3, base = 2)) + C(factor(k), base = 3)": (30, 5, -10.51959866),
    "C(f, contr.SAS)": (30, 3, -2.759219144),
    "C(f, contr.poly(3, scores = c(1, 2, 5)))": (30, 3, -0.9755267296),
    "C(f, cbind(ab = c(1, -1, 0), c = c(-1, -1, 2) / 3))": (30, 3, -0.7791782266),
    "C(f, matrix(c(1, 0, -1, 0, 1, -1), nrow = 3, byrow = TRUE))": (30, 3, -0.6067580438),
    "C(f, c(-1, 0, 1))": (30, 3, -1.232829668),
}


@pytest.mark.parametrize("right", R)
def test_matrix_equals_r(right):
    frame, (n, p, expected) = build_frame(f"y ~ {right}", DATA), R[right]
    assert frame.x.shape == (n, p)
    assert_allclose(np.cos(np.arange(1, n + 1)) @ frame.x @ np.sqrt(np.arange(1, p + 1)), expected, rtol=1e-8)
    for rows in ([5], [9, 2]):
        assert_allclose(encode(frame, DATA.iloc[frame.rows[rows]]).x, frame.x[rows], atol=1e-12)
    assert encode(frame, DATA).incomplete.sum() == frame.n_dropped == 30 - n
    assert encode(frame, {name: [None] for name in DATA}).incomplete.all()


@pytest.mark.parametrize(
    "coding",
    [
        *("Sum", "Sum()", "Helmert", "Helmert(reverse=False, scale=True)", "Poly", "Poly(scores=[1, 2, 5])"),
        *("Treatment('b')", "Treatment(reference='c')", "contr.treatment('b')", "contr.SAS", "Diff"),
        *("contr.diff(backward=False)", "[[1, 0], [0, 2], [-1, -1]]", "{'ab': [1, -1, 0], 'c': [0, 0, 1]}"),
        "contr.sum, levels=['c', 'a', 'b']",
    ],
)
def test_contrasts_equal_formulaic(coding):
    right = f"C(f, {coding}) * x + C(h, Sum):w"
    frame, expected = build_frame(f"y ~ {right}", DATA), formulaic.model_matrix(right, DATA)
    assert frame.coef_names == tuple(expected.columns)
    assert_allclose(frame.x, expected, atol=1e-12)


def test_names():
    def names(right):
        return build_frame(f"y ~ {right}", DATA).coef_names[1:]

    assert names("lg * h + (x > 5) + I(w > 4)") == ("lg", "h[T.v]", "x > 5", "I(w > 4)", "lg:h[T.v]")
    assert names("cut(x, 3)") == ("cut(x, 3)[T.(3.5,6.5]]", "cut(x, 3)[T.(6.5,9.51]]")
    assert names("(f %in% c('a', 'c'))") == ("f %in% c('a', 'c')",)
    assert names("scale(x)[, 1]") == ("scale(x)",)
    assert names("factor(f, rev(levels(f)))")[1] == "factor(f, rev(levels(f)))[T.a]"
    assert build_frame("~ 0 + C(f, levels=unique(f))", DATA[2:]).x[:3].tolist() == np.eye(3).tolist()
    assert names("ordered(f)") == ("ordered(f)[.L]", "ordered(f)[.Q]")
    assert names("C(k, Treatment(3))") == ("C(k, Treatment(3))[T.1]", "C(k, Treatment(3))[T.2]")


def test_a_bar_without_brackets():
    assert build_frame("y ~ 1 | f", DATA).notes == ()
    frame = build_frame("y ~ x | f", DATA)
    assert (frame.coef_names, frame.terms[0].names) == (("Intercept",), ("f", "x|f"))
    assert "only the intercept is a fixed effect" in frame.notes[0]


def test_a_dot_leaves_out_groupings_and_weights():
    frame = build_frame("y ~ . + (1 | f/h)", DATA, weights="w")
    assert frame.coef_names == ("Intercept", "x", "k", "lg")
    assert frame.notes == ("'.' stands for 'x', 'k', 'lg'. Unlike R's, it leaves out 'f', 'h', 'w'.",)
    assert build_frame("y ~ . - f + (1 | f)", DATA).notes == ()


def test_an_indicator_as_a_slope():
    frame = build_frame("y ~ (0 + dummy(f, 'b') | h)", DATA)
    assert_array_equal(frame.terms[0].z[:, 0], DATA.f == "b")
    assert encode(frame, {"f": ["a"]}).terms[0].z.tolist() == [[0]]


def test_a_column_outranks_a_constant():
    assert_array_equal(build_frame("y ~ 0 + I(2 * pi)", DATA.assign(pi=i)).x[:, 0], 2 * i)


def test_labels_as_numbers():
    frame = build_frame("~ 0 + as.integer(f) + as.numeric(day)", {"f": ["b", "a"], "day": ["1970-01-03"] * 2})
    assert frame.x.tolist() == [[2, 2], [1, 2]]
    assert frame.notes == ("'f' holds labels, which were numbered from 1 in the order 'a', 'b'.",)
    assert encode(frame, {"f": ["b"], "day": ["1970-02-01"]}).x.tolist() == [[2, 31]]


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("ns(x, knots = c(3, 60))", "must lie between"),
        ("ns(x, knots = w)", "wrong argument"),
        ("cut(x, c(20, 30))", "missing in every row"),
        ("cut(x, 3, labels = c('a', 'b'))", "2 labels for 3 intervals"),
        ("cut(x, 1:1e9)", "100,000 values"),
        ("factor(f, levels = c('A', 'B'))", "no row has"),
        ("I(f %in% c('a', 'z'))", "no row has that label: 'z'"),
        ("I(f > 'a')", "Use %in%"),
        ("I(x - range(x))", "gives a list"),
        ("I(x * factor(f))", "is a factor"),
        ("ifelse(x > 5, 1)", "needs 3 arguments"),
        ("ifelse(x > 1, log(x - 2), 0)", "not a finite number"),
        ("C(f, contr.summ)", "The contrasts are"),
        ("C(f, contr.sum(4))", "it is for 4 levels"),
        ("C(f, Treatment('z'))", "not among the levels"),
        ("C(f, c(1, -1))", "2 rows for the levels"),
        ("C(f, cbind(c(1, 0, 0), c(0, 1, 1)))", "combination"),
        ("base::system('ls')", "not a known function"),
    ],
)
def test_refusals(right, message):
    with pytest.raises(InputError, match=message):
        build_frame(f"y ~ {right}", DATA)
