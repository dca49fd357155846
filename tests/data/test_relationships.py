"""Known covariances, pedigrees, layouts and the example data."""

import io
import tomllib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nestedjax import Precision, ReadOptions, fit
from nestedjax.data.layout import layout
from nestedjax.data.relationship import (
    known_covariance,
    known_covariances,
    matrix_of_rows,
    pedigree,
    restricted_interaction,
)
from nestedjax.errors import InputError, NestedjaxWarning
from nestedjax.examples import example
from nestedjax.formula.frame import build_frame

MATRIX = pd.DataFrame([[1, 0.5, 0.25], [0.5, 2, 0], [0.25, 0, 3]], index=[1, 2, 10], columns=[1, 2, 10])
FORMS = {
    "frame": lambda: MATRIX,
    "columns in another order": lambda: MATRIX[[10, 1, 2]],
    "text columns": lambda: MATRIX.rename(columns=str),
    "default index": lambda: MATRIX.reset_index(drop=True),
    "labels in a column": MATRIX.reset_index,
    "pair": lambda: ([1, 2, 10], MATRIX.to_numpy()),
    "pair of lists": lambda: (["1", "2", "10"], MATRIX.to_numpy().tolist()),
    "file": lambda: io.StringIO(MATRIX[[10, 1, 2]].to_csv()),
    "file without row labels": lambda: io.StringIO(MATRIX.to_csv(index=False)),
    "write.table": lambda: io.StringIO(MATRIX.to_csv(sep=" ", index_label=False)),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_a_matrix(form):
    labels, matrix = known_covariance(FORMS[form](), ["10", "1"], "g")
    assert labels == ["10", "1", "2"]
    assert_array_equal(matrix, MATRIX.loc[[10, 1, 2], [10, 1, 2]])


def test_a_singular_matrix_in_single_precision():
    markers = np.random.default_rng(0).normal(size=(40, 5)).astype(np.float32)
    _, matrix = known_covariance((range(40), markers @ markers.T), ["0"], "g")
    assert_allclose(matrix, markers @ markers.T, atol=1e-5)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ((["a", "b"], [[1, 0.5], [0.4, 1]]), r"not symmetric: it has 0.5 at \('a', 'b'\)"),
        ((["a", "b"], [[1, 2], [2, 1]]), "not positive semi-definite: it has the eigenvalue -1"),
        ((["a", "b"], [[1, np.nan], [0, 1]]), "both triangles"),
        ((["a", "c"], np.eye(2)), "lacks 1 level of the data: 'b'"),
        ((["a", "a"], np.eye(2)), "'a' twice"),
        ((["a", "b"], np.eye(3)), "2 labels and the shape"),
        ((["a", "b"], np.zeros((2, 2))), "all zeros"),
        (np.eye(2), "no labels"),
        (((1, 0), (0, 1)), "shape"),
        (pd.DataFrame(np.eye(2), index=["a", "b"], columns=["a", "c"]), "row 'b', but no column"),
        ({"a": [1, 2, 3], "b": [1, 2, 3]}, "square"),
    ],
)
def test_bad_matrices(spec, message):
    with pytest.raises(InputError, match=f"covariance of 'g'.*{message}"):
        known_covariance(spec, ["a", "b"], "g")


def kinship(parents, one, other):
    """Malécot's coefficient by its recursive definition; animals are numbered after their parents."""
    if not one or not other:
        return 0
    if one == other:
        return (1 + kinship(parents, *parents[one])) / 2
    return sum(kinship(parents, parent, min(one, other)) for parent in parents[max(one, other)]) / 2


def test_a_shuffled_inbred_pedigree():
    rng = np.random.default_rng(0)
    parents = {animal: rng.integers(animal, size=2).tolist() for animal in range(1, 21)}
    order = rng.permutation(list(parents)).tolist()
    data = pd.DataFrame([(animal, *parents[animal]) for animal in order], columns=["Animal", "Sire", "Dam"])
    expected = np.array([[2 * kinship(parents, one, other) for other in order] for one in order])
    assert expected.diagonal().max() > 1
    with_gaps = data.replace(0, np.nan)
    renamed = pedigree(data.set_axis(["c", "a", "b"], axis=1), columns=["c", "a", "b"])
    for matrix in (pedigree(data), pedigree(with_gaps), pedigree(io.StringIO(with_gaps.to_csv())), renamed):
        assert list(matrix.index) == list(matrix.columns) == list(map(str, order))
        assert_allclose(matrix, expected)
    assert_allclose(known_covariance(data, list(map(str, order)), "animal")[1].dense(), expected)
    inverse = pedigree(data, sparse=True)
    assert inverse.labels == list(map(str, order))
    assert_allclose(inverse.matrix.toarray(), np.linalg.inv(expected), atol=1e-12)
    assert_allclose(inverse.variances, expected.diagonal())
    assert_allclose(inverse.to_frame(), expected, atol=1e-14)


def test_unlisted_parents_are_founders_and_zero_may_be_an_animal():
    matrix = pedigree({"id": ["a", "b"], "sire": ["s", "s"], "dam": [None, "0"]})
    assert (list(matrix), matrix.loc["a", "b"]) == (["a", "b", "s"], 0.25)
    assert pedigree({"id": [0, 1], "sire": [None, 0], "dam": [None, None]}).loc["0", "1"] == 0.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,sire,dam\na,b,0\nb,c,0\nc,a,0\nd,a,0\n", "loop(?=.*'a')(?=.*'b')(?=.*'c')(?!.*'d')"),
        ("id,sire,dam\na,0,0\na,b,0\n", "lists 'a' again in row 2"),
        ("id,sire,dam\n01,0,0\n2,1,0\n", "parent '1'.*lists only '01'"),
        ("id,sire,dam\n1,0,0\n,1,0\n", "no animal in row 2"),
        ("a,b,c\n1,0,0\n", "id, sire and dam"),
    ],
)
def test_bad_pedigrees(text, message):
    with pytest.raises(InputError, match=message):
        pedigree(io.StringIO(text))


def test_too_large_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr("os.sysconf", lambda name: 2**15, raising=False)  # a machine of 1 GB
    with pytest.raises(InputError, match=r"20,000 animals would need about 6\.0 GiB"):
        pedigree({"id": np.arange(20_000), "sire": [None] * 20_000, "dam": [None] * 20_000})


@pytest.mark.parametrize("term", ["variety:place", "place:variety"])
def test_restricted_interaction_has_the_textbook_mean_squares(term):
    data = layout(variety={"crossed": 3}, place={"crossed": 4}, rows=2)
    place, cells = build_frame(f"~ (1 | place) + (1 | {term})", data).terms
    _, matrix = known_covariance(restricted_interaction(data, term, fixed="variety"), cells.levels, term)
    covariance = matrix[np.ix_(cells.codes, cells.codes)]
    assert_allclose(covariance @ np.eye(4)[place.codes], 0, atol=1e-15)  # nothing in the places' mean square
    interaction = np.kron(np.kron(np.eye(3) - 1 / 3, np.eye(4) - 1 / 4), np.full((2, 2), 1 / 2))
    assert_allclose(np.trace(interaction @ covariance) / np.trace(interaction), 2)  # the rows in a cell
    with pytest.raises(InputError, match="fixed="):
        restricted_interaction(data, term, fixed="block")


def test_a_nested_layout():
    data = layout(sire=2, dam=[1, 2], rows=[[2], [1, 3]])
    assert {name: " ".join(column) for name, column in data.items()} == {
        "sire": "s1 s1 s2 s2 s2 s2",
        "dam": "d1 d1 d2 d3 d3 d3",
    }
    frame = build_frame("~ a + (1 | b/c)", layout(a=11, b=3, c=2, rows=2))
    assert frame.coef_names[1:3] == ("a[T.a02]", "a[T.a03]")
    assert [np.bincount(term.codes).tolist() for term in frame.terms] == [[4] * 33, [2] * 66]


def test_a_split_plot_from_toml():
    table = tomllib.loads('block = 2\nvariety = ["old", "new"]\nnitrogen = {crossed = [0, 0.5, 1]}')
    expected = pd.MultiIndex.from_product([["b1", "b2"], ["old", "new"], [0, 0.5, 1]])
    assert list(zip(*layout(**table).values(), strict=True)) == list(expected)


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ({}, "stages"),
        ({"g": 0}, "whole number"),
        ({"g": 2.5}, "whole number"),
        ({"g": "3"}, "whole number"),
        ({"g": [3, 4]}, "g=2, rows="),
        ({"g": 3, "rows": [1, 2]}, "2 counts for the 3 groups"),
        ({"g": ["a", 1]}, "all text"),
        ({"g": {"cross": 2}}, "'crossed'"),
        ({"g": 10**3, "h": 10**15}, "GiB"),
    ],
)
def test_bad_layouts(sizes, message):
    with pytest.raises(InputError, match=message):
        layout(**sizes)


def test_examples():
    for name, n_rows in {"dialyzers": 68, "bulls": 35, "milk": 44, "three_stage": 23, "varieties": 5}.items():
        data = example(name)
        assert len(build_frame(data.attrs["formula"], data).y) == n_rows
    with pytest.raises(InputError, match="dialyzers, bulls"):
        example("cows")


def test_inbreeding_in_a_pedigree_of_many_sires_and_overlapping_generations():
    rng, size = np.random.default_rng(0), 900
    parents = rng.integers(0, np.maximum(np.arange(size) // 300 * 300, 1) + 1, (2, size)) * (
        np.arange(size) > 1
    )
    parents[:, -40:] = rng.integers(600, 860, (2, 40))
    parents[1, -5:] = parents[0, -5:]  # Selfed.
    data = {"id": np.arange(1, size + 1), "sire": parents[0], "dam": parents[1]}
    dense, inverse = pedigree(data).to_numpy(), pedigree(data, sparse=True)
    assert_allclose(inverse.variances, np.diag(dense), rtol=1e-14)
    assert_allclose(inverse.matrix @ dense, np.eye(size), atol=1e-12)


@pytest.mark.parametrize("code", ["-99", "-999.0", "9999", "n.a.", "--", "-5"])
def test_codes_for_an_unknown_parent(code):
    text = "id,sire,dam\n1,{0},{0}\n2,{0},{0}\n3,1,{0}\n4,1,2\n"
    with pytest.warns(NestedjaxWarning, match="taken as an unknown parent"):
        found = pedigree(io.StringIO(text.format(code)))
    assert found.equals(pedigree(io.StringIO(text.format(0))))


def test_other_codes_are_warned_of_and_may_be_declared():
    text, read = "id,sire,dam\n1,X,X\n2,X,X\n3,1,2\n", ReadOptions(missing="X")
    with pytest.warns(NestedjaxWarning, match="'X'.*selfed ancestor.*--missing X"):
        assert len(pedigree(io.StringIO(text))) == 4
    assert known_covariances({}, {"a": io.StringIO(text)}, read)["a"].labels == ["1", "2", "3"]
    assert known_covariance(io.StringIO(text), ["3"], "a", read)[0] == ["3", "1", "2"]
    # Among other founders of like numbers, 999 is an animal.
    assert "999" in pedigree({"id": [1001, 1002, 1003], "sire": [999, 999, 990], "dam": [991, 992, 993]})


def test_minus_99_does_not_double_the_additive_variance(reference):
    with pytest.warns(NestedjaxWarning, match="'-99'"):
        known = {"id": pedigree(reference / "inputs" / "ped_-99.csv")}
    fitted = fit("y ~ (1 | id)", reference / "inputs" / "herd.csv", covariances=known)
    assert_allclose(fitted.variances["id"], 0.965, atol=5e-4)


@pytest.mark.parametrize(
    "options", [{}, {"index": False}, {"header": False, "index": False}, {"sep": ";", "decimal": ","}]
)
@pytest.mark.parametrize("labels", [None, ["a", "b", "c"]])
def test_the_covariance_of_the_errors_from_a_file(options, labels):
    matrix = np.array([[1, 0.5, 0.5], [0.5, 2, 0], [0.5, 0, 3]])
    text = pd.DataFrame(matrix, labels, labels).to_csv(**options)
    assert_array_equal(matrix_of_rows(io.StringIO(text), 3), matrix)
    with pytest.raises(InputError, match=r"5 × 5.*lines and . columns"):
        matrix_of_rows(io.StringIO(text), 5)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, -1], [-1, 1]], "not positive definite.*intrinsic"),
        ([[1, 2], [2, 1]], "not positive definite"),
        ([[2, 0], [-1, 2]], "both triangles"),
        ([[0, 0], [0, 2]], "0 on its diagonal at 'a'"),
        ([[1, np.nan], [np.nan, 1]], "finite"),
        (np.eye(3), "2 labels and the shape"),
        ("text", "only numbers"),
    ],
)
def test_bad_precisions(matrix, message):
    with pytest.raises(InputError, match=message):
        Precision(["a", "b"], matrix)


def test_a_precision_stands_for_its_inverse():
    labels, covariance = known_covariance(Precision([1, 2, 10], np.linalg.inv(MATRIX)), ["10", "1"], "g")
    assert labels == ["10", "1", "2"]
    assert_allclose(covariance.dense(), MATRIX.loc[[10, 1, 2], [10, 1, 2]], atol=1e-14)
