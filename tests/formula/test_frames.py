"""Data in memory to arrays: kinds of frame, missing values, labels, weights, responses and new rows."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nestedjax.data.factors import Factor
from nestedjax.data.options import ReadOptions
from nestedjax.data.reading import load
from nestedjax.errors import InputError
from nestedjax.formula.frame import build_frame
from nestedjax.formula.new_rows import encode

GAPS = {
    "y": [1.5, 2.5, None, 4.5, 5.5, 6.5, 7.5, 8.5],
    "x": [1, 2, 3, None, 5, 6, 7, 9],
    "f": ["None", "NA", "only", "NA", None, "None", "NA", "None"],
    "g": [10, 2, 7, 2, 2, None, 10, 2],
    "unused": [None] * 8,
}
KINDS = {
    "lists": dict,
    "records": lambda data: [dict(zip(data, row, strict=True)) for row in zip(*data.values(), strict=True)],
    "object arrays": lambda data: {name: np.array(values) for name, values in data.items()},
    "pandas": pd.DataFrame,
    "nullable pandas": lambda data: pd.DataFrame(data).convert_dtypes(),
    "pandas on Arrow": lambda data: pd.DataFrame(data).convert_dtypes(dtype_backend="pyarrow"),
    "categorical pandas": lambda data: pd.DataFrame(data).astype({"f": "category", "g": "category"}),
    "indexed pandas": lambda data: pd.DataFrame(data).set_index("g"),
    "polars": pl.DataFrame,
    "lazy categorical polars": lambda data: pl.LazyFrame(data).cast({"f": pl.Categorical}),
    "arrow": pa.table,
    "table": load,
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_frame_drops_the_same_rows(kind):
    frame = build_frame("y ~ x + f + (1 | g)", KINDS[kind](GAPS))
    assert (frame.rows.tolist(), frame.n_dropped) == ([0, 1, 6, 7], 4)
    assert frame.coef_names == ("Intercept", "x", "f[T.None]")
    assert_array_equal(frame.x, [[1, 1, 1], [1, 2, 0], [1, 7, 0], [1, 9, 1]])
    assert_array_equal(frame.y, [1.5, 2.5, 7.5, 8.5])
    assert (list(frame.terms[0].levels), frame.terms[0].codes.tolist()) == (["2", "10"], [1, 0, 1, 0])
    dropped, placeholder = frame.notes
    assert dropped == (
        "Dropped 4 of 8 rows for missing values ('y' in 1, 'x' in 1, 'f' in 1, 'g' in 1), first row 3."
    )
    assert placeholder.startswith("'f' has 'NA' in 2 rows, which was taken as a level")


def test_jax_and_masked_arrays():
    import jax.numpy as jnp

    data = {
        "y": jnp.arange(4.0),
        "g": jnp.array([3, 3, 1, 1]),
        "x": np.ma.array([1, 2, 3, 4], mask=[0, 1, 0, 0]),
    }
    frame = build_frame("y ~ x + (1 | g)", data)
    assert (frame.y.tolist(), frame.y.dtype, frame.terms[0].codes.tolist()) == (
        [0, 2, 3],
        np.float64,
        [1, 0, 0],
    )


def levels_of(values):
    (term,) = build_frame("~ (1 | g)", {"g": values}).terms
    assert sorted(set(term.codes)) == list(range(len(term.levels)))
    return list(term.levels)


def test_levels_are_in_natural_order_and_never_merge():
    assert levels_of(["b10", "B3", "b2", "a"]) == ["a", "b2", "B3", "b10"]
    assert levels_of(["p-10", "p-9", "p-11"]) == ["p-9", "p-10", "p-11"]
    assert levels_of(["-10", "-9"]) == ["-10", "-9"]
    assert levels_of(["p1", "p01"]) == levels_of(["p01", "p1"])
    assert levels_of(["1.10", "1", "01", "1.1", "-2"]) == ["-2", "01", "1", "1.1", "1.10"]
    assert levels_of(np.array([127, -128, 0] * 30, dtype=np.int8)) == ["-128", "0", "127"]
    assert levels_of(np.array([0.1, 2.0], dtype=np.float32)) == ["0.1", "2"]
    assert levels_of(pd.Categorical(["x", "z"], categories=["z", "y", "x"])) == ["z", "x"]
    assert levels_of(pd.to_datetime(["2020-02-01", None, "2020-01-31"])) == ["2020-01-31", "2020-02-01"]
    long = [2**60 + 1, 2**60, None]
    for values in (long, pd.array(long, dtype="Int64"), pl.Series(long), pa.array(long)):
        assert levels_of(values) == [str(2**60), str(2**60 + 1)]
    (term,) = build_frame("~ (1 | a:b)", {"a": ["1:2", "1"], "b": ["3", "2:3"]}).terms
    assert list(term.levels) == term.levels[:] == ['1:"2:3"', '"1:2":3']


@pytest.mark.parametrize("inner", ["afresh", "unique", "sparse"])
def test_cells_equal_numpy_unique(inner):
    rng = np.random.default_rng(1)
    b = rng.integers(300, size=1000)
    a = rng.integers(50, size=300)[b] if inner == "unique" else rng.integers(50, size=1000)
    b = b % 4 if inner == "afresh" else b * 10**9
    cells, codes = np.unique(np.column_stack([a, b]), axis=0, return_inverse=True)
    (term,) = build_frame("~ (1 | a:b)", {"a": a, "b": b}).terms
    assert_array_equal(term.codes, codes.ravel())
    assert list(term.levels) == [f"{one}:{other}" for one, other in cells]


def test_notes_on_labels():
    (note,) = build_frame("~ (1 | g)", {"g": ["North", "north", "South"]}).notes
    assert "'North' and 'north'" in note and "different levels" in note
    a, afresh = np.repeat([1, 2, 3], 4), np.tile([1, 1, 2, 2], 3)
    (note,) = build_frame("~ (1 | a) + (1 | b)", {"a": a, "b": afresh}).notes
    assert "crossed" in note and "(1 | a/b)" in note
    assert not build_frame("~ (1 | a) + (1 | b) + (1 | a:b)", {"a": a, "b": afresh}).notes
    assert not build_frame("~ (1 | a) + (1 | b)", {"a": a, "b": 10 * a + afresh}).notes
    assert not build_frame("~ (1 | a) + (1 | b)", {"a": a, "b": np.tile([1, 2, 3, 4], 3)}).notes


def test_numbers_stored_as_text():
    assert_array_equal(build_frame("~ 0 + x", {"x": ["1.5", "2"]}).x, [[1.5], [2]])
    frame = build_frame("~ x", {"x": ["10", "9"]})
    assert frame.coef_names[1] == "x[T.10]" and "as.numeric(x)" in frame.notes[0]
    assert_array_equal(build_frame("~ 0 + as.numeric(x)", {"x": ["10", "9"]}).x, [[10], [9]])


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([1.0, "<0.5", 2.0], "'x' has '<0.5' in row 2"),
        ([1.0, 2.0, -np.inf], "'x' has '-inf' in row 3, which is infinite"),
        ([None] * 3, "'x' is missing in every row"),
        (["a"] * 3, "only the level 'a'"),
        ([1, 2], "'x' has 2 values, and 'y' has 3"),
        (np.ones((3, 2)), "flat list"),
        ([[1], [2], [3]], "flat list"),
        (5, "list or an array"),
        (np.array([1j, 2, 3]), "complex"),
    ],
)
def test_bad_columns(x, message):
    with pytest.raises(InputError, match=message):
        build_frame("y ~ x", {"y": [1, 2, 4], "x": x})


def test_a_code_for_missing():
    frame = build_frame("y ~ (1 | g)", {"y": [1, -999, 3], "g": [1, 1, -999]}, read=ReadOptions(missing=-999))
    assert frame.rows.tolist() == [0]


def test_weights_and_offsets():
    data = {"y": [1, 2, 3, 4], "w": [1, None, 2, 3], "t": [1, 2, 4, 8]}
    frame = build_frame("y ~ offset(log2(t))", data, weights="w", offset=[10, 20, 30, 40])
    assert (frame.weights.tolist(), frame.offset.tolist(), frame.y.tolist()) == (
        [1, 2, 3],
        [10, 32, 43],
        [1, 3, 4],
    )
    assert encode(frame, {"t": [16]}, offset=[1]).offset.tolist() == [5]
    assert encode(build_frame("y ~ 1", data, offset="t"), {"t": [7]}).offset.tolist() == [7]
    with pytest.raises(InputError, match="given as an array"):
        encode(frame, {"t": [16]})
    for weights, message in [
        ([1, 1, -2, 1], "negative weight .-2. in row 3"),
        ([0] * 4, "zero"),
        ([1], "1 value"),
    ]:
        with pytest.raises(InputError, match=message):
            build_frame("y ~ 1", data, weights=weights)


def test_a_design_without_a_response():
    data = {"x": [1, 2, 3], "site": ["a", None, "b"]}
    assert build_frame("~ x", data).y is None
    frame = build_frame("y ~ x", data, need_response=False, extra=["site"])
    assert (frame.y, frame.response, frame.predictors) == (None, None, ("x",))
    assert np.asarray(frame.variables["site"]).tolist() == ["a", "b"]


def test_many_responses_keep_their_own_gaps():
    data = {
        "gene_1": [1, None, 3, 5],
        "gene_2": [None, 2, 4, 6],
        "gene_x": [1, 2, 3, None],
        "z": [1, 4, None, 9],
    }
    frame = build_frame("cbind(gene_*, sqrt(z), center(z)) ~ gene_x", data)
    assert frame.responses == ("gene_1", "gene_2", "sqrt(z)", "center(z)")
    assert_allclose(frame.y, [[1, np.nan, 1, -1.5], [np.nan, 2, 2, 1.5], [3, 4, np.nan, np.nan]])
    with pytest.raises(InputError, match=r"No response matches 'trait\?'"):
        build_frame("cbind(trait?) ~ 1", data)


def test_new_rows():
    data = {
        "y": [1, 2, 3, 5],
        "f": list("abab"),
        "x": [0, 2, 4, 6],
        "a": ["01", "01", "02", "02"],
        "b": [1, 2, 1, 1],
    }
    frame = build_frame("y ~ f + center(x) + (1 | a/b)", data)
    new = encode(frame, {"f": ["b"] * 3, "x": [3, 4, 5], "a": [1, 2, 9], "b": ["2", "2", "1"]})
    assert_array_equal(new.x, [[1, 1, 0], [1, 1, 1], [1, 1, 2]])
    assert [term.codes.tolist() for term in new.terms] == [[0, 1, -1], [1, -1, -1]]
    assert np.asarray(new.terms[1].labels).tolist() == ["01:2", "02:2", "9:1"]
    new = encode(frame, {"f": Factor(np.array([0]), ["a", "b"]), "x": [3], "a": ["02"]})
    assert [term.codes.tolist() for term in new.terms] == [[1], [-1]] and new.terms[1].labels is None
    new = encode(
        frame, {"f": ["a", None, "b"], "x": [np.nan, 1, 4], "a": ["01", "01", None]}, random=[False] * 2
    )
    assert (new.incomplete.tolist(), new.x[2].tolist()) == ([True, True, False], [1, 1, 1])
    new = encode(frame, {"f": ["a", "b"], "x": [np.nan, 1], "a": ["01", None]})
    assert new.incomplete.all() and new.terms[0].codes.tolist() == [-1, -1]
    for rows, message in [
        ({"f": ["c"], "x": [1]}, "'f' is 'c' in row 1, a level that"),
        ({"f": ["a"]}, "no column 'x'"),
    ]:
        with pytest.raises(InputError, match=message):
            encode(frame, rows)
