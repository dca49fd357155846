"""The same data give the same model from every container, and a fit on one predicts any other."""

import datetime
import decimal
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nestedjax.errors import InputError
from nestedjax.formula.frame import build_frame
from nestedjax.formula.new_rows import encode

N = 24
rng = np.random.default_rng(0)
PICK = rng.permutation(np.arange(N) % 3)


def of(*values, dtype=None):
    return pd.Series(list(values), dtype=dtype).iloc[PICK].reset_index(drop=True)


COLUMNS = {
    "float": of(0.5, 10.25, -2.0),
    "float32": of(0.5, 10.25, -2.0, dtype="float32"),
    "integer": of(10, 2, 33, dtype="Int64"),
    "small integer": of(10, 2, 33, dtype="UInt8"),
    "decimal": of(*map(decimal.Decimal, ["0.5", "10.25", "2.75"])),
    "boolean": of(True, False, True, dtype="boolean"),
    "boolean objects": of(True, False, True, dtype=object),
    "text": of("b10", "B", "b9"),
    "date": of(*(datetime.date(2024, month, 1) for month in (11, 2, 3)), dtype=object),
    "midnight": of("2024-11-01", "2024-02-01", "2024-03-01", dtype="datetime64[ns]"),
    "moment": of("2024-11-01 09:30:00", "2024-02-01 00:00:00", "2024-03-01 12:00:05", dtype="datetime64[us]"),
    "elapsed": of("10 days", "36 hours", "2 days", dtype="timedelta64[ns]"),
    "elapsed days": of("10 days", "1 days", "2 days", dtype="timedelta64[s]"),
}
# Text files and workbooks cannot say that a column is categorical.
CATEGORICAL = {
    "integer categories": of(10, 2, 33, dtype="category"),
    "float categories": of(10.5, 2.0, 33.0, dtype="category"),
    "boolean categories": of(True, False, True, dtype="category"),
    "ordered text": of("low", "high", "mid", dtype=pd.CategoricalDtype(["low", "mid", "high"], ordered=True)),
}


def written(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def polars(data):
    if isinstance(data.v.dtype, pd.CategoricalDtype):
        levels = [str(level).removesuffix(".0") for level in data.v.cat.categories]
        labels = [levels[code] if code >= 0 else None for code in data.v.cat.codes]
        return pl.DataFrame({"y": data.y, "v": pl.Series(labels, dtype=pl.Enum(levels))})
    return pl.from_pandas(data)


def containers(data, typed_only):
    yield "pandas", data
    yield "arrow", pa.Table.from_pandas(data)
    yield "pandas on arrow", pa.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype)
    yield "polars", polars(data)
    yield "parquet", written(data.to_parquet)
    yield "parquet of polars", written(polars(data).write_parquet)
    yield "feather", written(data.to_feather)
    yield "dict of series", dict(data.items())
    if not typed_only:
        yield "lists", data.astype(object).where(data.notna(), None).to_dict("list")
        yield "arrays", {name: column.to_numpy() for name, column in data.items()}
        yield "csv", data.to_csv(index=False).encode()
        yield "excel", written(lambda stream: data.to_excel(stream, index=False))
        if data.v.dtype.kind != "m":
            yield "csv of polars", written(polars(data).write_csv)


def opened(source):
    return io.BytesIO(source) if isinstance(source, bytes) else source


@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize("kind", [*COLUMNS, *CATEGORICAL])
def test_every_type_in_every_container(kind, gap):
    column = (COLUMNS | CATEGORICAL)[kind]
    data = pd.DataFrame({"y": rng.normal(size=N).round(3), "v": column.mask(gap & (column.index == 4))})
    sources = dict(containers(data, kind in CATEGORICAL))
    # A workbook holds elapsed time as a plain number of days, so as labels it is spelt otherwise.
    for formula in ["y ~ v", "y ~ (1 | v)"][: 1 if "elapsed" in kind else 2]:
        expected = build_frame(formula, data)
        assert expected.n_dropped == gap
        for name, source in sources.items():
            frame = build_frame(formula, opened(source))
            assert frame.coef_names == expected.coef_names, name
            assert_allclose(frame.x, expected.x, err_msg=name)
            others = ("pandas", "polars", "csv", "excel") if name in ("csv", "excel") else ("pandas",)
            pairs = [(expected, source), *((frame, sources[other]) for other in others if other in sources)]
            for fitted, rows in pairs:
                new = encode(fitted, opened(rows))
                assert_allclose(new.x[~new.incomplete], expected.x, err_msg=name)
                for term, own in zip(new.terms, expected.terms, strict=True):
                    assert_array_equal(term.codes[~new.incomplete], own.codes, err_msg=name)


def test_what_each_type_means():
    def frame(values):
        return build_frame("~ 0 + v", {"v": values})

    assert frame(COLUMNS["boolean"]).coef_names == ("v[False]", "v[True]")
    assert frame(CATEGORICAL["integer categories"]).coef_names == ("v[2]", "v[10]", "v[33]")
    assert_array_equal(frame(COLUMNS["elapsed"]).x[:, 0], np.array([10, 1.5, 2])[PICK])
    assert frame(["14 days", "7 days"]).coef_names == ("v[7 days]", "v[14 days]")
    assert frame(["10:00:00", "9:30:00"]).coef_names == ("v[9:30:00]", "v[10:00:00]")
    for values in (pd.arrays.SparseArray([0, 3, 0]), pl.Series([0, 3, 0], dtype=pl.Int128)):
        assert frame(values).x[:, 0].tolist() == [0, 3, 0]
    assert frame(pd.arrays.SparseArray([True, False])).coef_names == ("v[False]", "v[True]")
    assert frame(pd.arrays.SparseArray(["b", None, "a"])).coef_names == ("v[a]", "v[b]")
    unordered = pl.DataFrame({"v": ["b", "a"]}).cast(pl.Categorical)
    assert build_frame("~ v", io.BytesIO(written(unordered.write_parquet))).coef_names[1] == "v[T.b]"
    assert encode(build_frame("~ v", {"v": [True, False]}), {"v": [0, 1]}).x[:, 1].tolist() == [0, 1]


def test_a_series_is_matched_by_its_index():
    data = pd.DataFrame({"y": [1.0, 2, 4, 8], "w": [1.0, 2, 3, 4]}, index=[10, 11, 12, 13])
    frame = build_frame("y ~ 1", data, weights=data.w[::-1], offset=data.y.sort_values(ascending=False))
    assert (frame.weights.tolist(), frame.offset.tolist()) == ([1, 2, 3, 4], [1, 2, 4, 8])
    assert build_frame("y ~ 1", data[1:], weights=data.w).weights.tolist() == [2, 3, 4]
    assert build_frame("y ~ w", {"y": data.y, "w": data.w[::-1]}).x[:, 1].tolist() == [1, 2, 3, 4]
    assert build_frame("y ~ 1", data, weights=pd.Series([4, 3, 2, 1])).weights.tolist() == [4, 3, 2, 1]
    with pytest.raises(InputError, match="index does not match"):
        build_frame("y ~ 1", data, weights=data.w.set_axis([11, 12, 13, 14]))


@pytest.mark.parametrize("wrap", [pd.DataFrame, pl.DataFrame, dict])
def test_many_responses_are_read_at_once_alike(wrap):
    columns = {"x": np.array([1, np.nan, 3, 4]), "g1": np.array([1.0, 2, np.nan, 4]), "G2": np.arange(4.0)}
    frame = build_frame("cbind(g*) ~ x", wrap(columns))
    assert frame.responses == ("g1", "G2")
    assert_array_equal(frame.y, [[1, 0], [np.nan, 2], [4, 3]])
    with pytest.raises(InputError, match="'G2' has 'inf' in row 1"):
        build_frame("cbind(g*) ~ x", wrap(columns | {"G2": np.full(4, np.inf)}))
