"""The syntax of structured terms and of `residual=`, on fitted rows and on new ones."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nestedjax.errors import InputError
from nestedjax.formula.frame import build_frame
from nestedjax.formula.new_rows import encode

DATA = pd.DataFrame(
    {
        "y": np.arange(12.0) ** 2,
        "g": np.repeat(["a", "b", "c", "d"], 3),
        "site": np.repeat([1, 2], 6),
        "t": [1, 2, None, *[1, 2, 4] * 3],
        "visit": ["v1", "v2", "v10"] * 4,
        "stage": ["pre", "mid", "end"] * 4,
        "day": ["2024-02-28", "2024-03-01", "2024-03-08"] * 4,
        "x": np.linspace(1, 3, 12),
    }
)


@pytest.mark.parametrize(
    ("text", "variance", "correlations", "group"),
    [
        ("diag(site)", "diag", [], None),
        ("power(x)", "power", [], None),
        ("cs(1 | g)", None, [("cs", ())], "g"),
        ("~ us(0 + visit | site/g)", None, [("us", ("visit",))], "site:g"),
        ("exp(x + site)", None, [("exp", ("x", "site"))], None),
        ("toep(visit | g:site) * diag(visit:site)", "diag", [("toep", ("visit",))], "g:site"),
        ("power(x) * ar1(visit):ar1(site | g)", "power", [("ar1", ("visit",)), ("ar1", ("site",))], "g"),
    ],
)
def test_forms(text, variance, correlations, group):
    frame = pickle.loads(pickle.dumps(build_frame("y ~ 1", DATA, residual=text)))
    residual = frame.residual
    assert (residual.variance and residual.variance.kind, residual.group) == (variance, group)
    assert [(part.kind, part.names) for part in residual.correlations] == correlations
    rows = np.array([11, 3, 7])
    new = encode(frame, DATA.iloc[rows], residual=True).residual
    for old, part in zip(residual.parts, new.parts, strict=True):
        if old.coordinates is None:
            assert_array_equal(part.columns[0].codes, old.columns[0].codes[rows])
        else:
            assert_array_equal(part.coordinates, old.coordinates[rows])
    assert group is None or new.groups.codes.tolist() == [3, 1, 2]


@pytest.mark.parametrize(
    ("time", "steps"),
    [
        ("visit", [1, 1]),
        ("day", [2, 7]),
        ("factor(t)", [1, 2]),
        ("factor(stage, c('pre', 'mid', 'end'))", [1, 1]),
    ],
)
def test_labels_as_times(time, steps):
    frame = build_frame("y ~ 1", DATA[3:], residual=f"ar1({time} | g)")
    assert np.diff(frame.residual.correlations[0].coordinates[:3, 0]).tolist() == steps
    assert not [note for note in frame.notes if "evenly" in note]


def test_an_assumed_order_is_said():
    assert "order 'end', 'mid', 'pre'" in build_frame("y ~ 1", DATA, residual="ar1(stage | g)").notes[0]
    assert "order 'end', 'mid', 'pre'" in build_frame("y ~ ar1(0 + stage | g)", DATA).notes[0]


def test_rows_are_dropped_and_named(tmp_path):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    frame = build_frame("y ~ 1", tmp_path / "data.csv", residual="ar1(t | g)")
    assert (frame.n_dropped, frame.residual.place(2)) == (1, "row 4 (line 5)")
    assert frame.take(np.array([9, 2])).residual.place(1) == "row 4 (line 5)"
    new = encode(frame, {"t": [7, 8, None], "g": ["new", "b", "b"]}, residual=True)
    assert (new.residual.groups.codes.tolist(), new.incomplete.tolist()) == ([4, 1, -1], [False, False, True])
    assert encode(frame, {"t": [7]}, residual=True).residual.groups.codes.tolist() == [-1]


def test_structured_terms():
    frame = build_frame("y ~ rr(0 + visit | g, 2) + diag(0 + visit | g) + ar1(0 + visit | site)", DATA)
    shapes = [(term.structure, term.rank, len(term.names)) for term in frame.terms]
    assert shapes == [("rr", 2, 3), *[("diag", None, 1)] * 3, ("ar1", None, 3)]
    assert frame.terms[1].names == ("specific visit[v1]|g",)
    assert frame.terms[-1].names == ("visit[v1]|site", "visit[v2]|site", "visit[v10]|site")
    assert_array_equal(frame.terms[-1].z[:3], np.eye(3))


def test_direct_and_maternal_effects_share_their_levels():
    data = {"y": [1, 2, 3, 4], "x": [1, 2, 3, 5], "animal": [3, 4, 10, 11], "dam": [1, None, 3, 0]}
    frame = build_frame("y ~ (x | animal & dam)", data)
    (term,) = frame.terms
    assert (term.names, term.levels) == (("animal", "x|animal", "dam", "x|dam"), ["1", "3", "4", "10", "11"])
    assert term.column_codes[:, [1, 2]].tolist() == [[1, 0], [2, 2], [3, 1], [4, 4]]
    assert term.z.tolist() == [[1, 1, 1, 1], [1, 2, 0, 0], [1, 3, 1, 3], [1, 5, 0, 0]]
    assert "'dam' is unknown in 2 rows" in frame.notes[0]
    (new,) = encode(frame, {"x": [2, 2], "animal": [12, 4], "dam": [10, None]}).terms
    assert (new.column_codes[:, [0, 3]].tolist(), new.z[:, 3].tolist()) == ([[-1, 3], [2, 2]], [2, 0])
    assert frame.take(np.array([2])).terms[0].levels == ["3", "10"]


def test_a_design_at_another_size_keeps_its_coefficients():
    frame = build_frame(
        "y ~ scale(x) + C(visit, Sum) + (x | g)", DATA, weights="x", residual="ar1(visit | g)"
    )
    rows = np.array([0, 1, 0, 1])
    larger = frame.rebuilt(rows, {"g": np.array([5, 5, 6, 6])})
    assert_allclose(larger.x, frame.x[rows])
    assert (larger.y, larger.weights.tolist()) == (None, frame.weights[rows].tolist())
    assert larger.terms[0].codes.tolist() == larger.residual.groups.codes.tolist() == [0, 0, 1, 1]
    smaller = frame.with_terms(frame.parsed.fixed[::2], ())
    assert_array_equal(smaller.x, frame.x[:, [0, 2, 3]])


@pytest.mark.parametrize(
    ("right", "residual", "message"),
    [
        ("ar1(visit | g)", None, "no intercept"),
        ("ar1(0 + t | g)", None, r"factor\(time\)"),
        ("cs(1 | g)", None, "several columns"),
        ("diag(visit)", None, "goes in residual="),
        ("rr(0 + visit | g)", None, "needs its rank"),
        ("rr(0 + visit | g, 4)", None, "3 at most"),
        ("cs(0 + visit | g, 2)", None, "nothing after"),
        ("(1 | g & site) + (1 | site)", None, "'site' twice"),
        ("(x || g & site)", None, "one bar"),
        ("1", "ar1", "such as diag"),
        ("1", "ar1(t | g) + diag(site)", r"joined by \*"),
        ("1", "ar1(t | g", "residual= cannot be read"),
        ("1", "diag(site) * power(x)", "two variance parts"),
        ("1", "diag(visit | g)", "takes no grouping"),
        ("1", "ar1(t | g):ar1(x | site)", "Give one"),
        ("1", "exp(x * t)", r"joined by '\+'"),
        ("1", "power(visit)", "not a number"),
        ("1", "us(1 | g)", "needs one column"),
        ("1", "ar1(time | g)", "no column 'time'"),
        ("1", 1, "must be text"),
    ],
)
def test_refusals(right, residual, message):
    with pytest.raises(InputError, match=message):
        build_frame(f"y ~ {right}", DATA, residual=residual)


def test_reference_cases(reference):
    for case in json.loads((reference / "structured" / "cases.json").read_text()):
        data = reference / "structured" / case["file"]
        frame = build_frame(case["formula"], data, residual=case.get("residual"))
        assert set(frame.coef_names) >= set(case["coef"])
        assert len(frame.notes) == (frame.n_dropped > 0), frame.notes
