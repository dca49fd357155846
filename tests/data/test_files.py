"""Files as people save them give the clean file's arrays, or an error that says what to do."""

import bz2
import csv
import gzip
import io
import lzma
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

from nestedjax.data.options import ReadOptions
from nestedjax.data.reading import delimited, load
from nestedjax.errors import InputError
from nestedjax.examples import example
from nestedjax.formula.frame import build_frame

rng = np.random.default_rng(0)
FARM = pd.DataFrame(
    {
        "site": np.repeat(["Øst", "Mill, upper", "Saint-Étienne", 'The "Ridge"'], 8),
        "pen": np.tile(np.repeat(["01", "1", "1.1", "1.10"], 2), 4),
        "treatment": ["None", "Low dose", "Café", "None"] * 8,
        "dose": rng.normal(size=32).round(2),
        "größe mm": (1000 + 300 * rng.normal(size=32)).round(1),
    }
)
FARM.loc[5, "größe mm"] = np.nan
SAMPLES = {
    "dialyzers": (example("dialyzers"), "y ~ x + (1 | dialyzer)"),
    "farm": (FARM, "`größe mm` ~ dose + treatment + (1 | site/pen)"),
}


def assert_same(frame, expected):
    assert (frame.coef_names, frame.n_dropped) == (expected.coef_names, expected.n_dropped)
    assert_array_equal(frame.x, expected.x)
    assert_array_equal(frame.y, expected.y)
    for term, other in zip(frame.terms, expected.terms, strict=True):
        assert list(term.levels) == list(other.levels)
        assert_array_equal(term.codes, other.codes)


def text(data, **dialect):
    return data.to_csv(**{"index": False} | dialect)


def spelt(data, spell):
    """Write the response, the last column, in some other way."""
    return data.assign(**{data.columns[-1]: data.iloc[:, -1].map(spell, na_action="ignore")})


def german(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


def r_table(data, **dialect):
    numbered = data.set_axis([str(row + 1) for row in range(len(data))])
    return numbered.to_csv(quoting=csv.QUOTE_NONNUMERIC, na_rep="NA", **dialect)


def with_units(data):
    units = ["" if data[name].dtype.kind not in "if" else "(mm)" for name in data]
    return pd.concat([pd.DataFrame([units], columns=data.columns), data.astype(object)])


TEXT_VARIANTS = {
    "clean": text,
    **{
        name: lambda data, name=name: text(data).encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    **{name: lambda data, sep=sep: text(data, sep=sep) for name, sep in {"tabs": "\t", "bars": "|"}.items()},
    **{
        f"missing as {gap}": lambda data, gap=gap: text(data, na_rep=gap)
        for gap in ("NA", ".", "#N/A", "NaN")
    },
    **{m.__name__: lambda data, m=m: m.compress(text(data).encode()) for m in (gzip, bz2, lzma)},
    "spaces": lambda data: text(data, sep=" ", na_rep="NA"),
    "aligned": lambda data: text(data, sep="|", na_rep=".", quoting=csv.QUOTE_ALL).replace("|", "  \t "),
    "semicolons": lambda data: text(data, sep=";"),
    "decimal commas": lambda data: text(data, sep=";", decimal=","),
    "decimal commas and tabs": lambda data: text(data, sep="\t", decimal=","),
    "quoted decimal commas": lambda data: text(data, decimal=","),
    "thousands commas": lambda data: text(spelt(data, "{:,}".format)),
    "thousands points": lambda data: text(spelt(data, german), sep=";", decimal=","),
    "thousands spaces": lambda data: text(spelt(data, lambda value: f"{value:,}".replace(",", "\u202f"))),
    "crlf": lambda data: text(data, lineterminator="\r\n"),
    "cr": lambda data: text(data, lineterminator="\r"),
    "no last line end": lambda data: text(data).rstrip(),
    "title": lambda data: "Trial 7, spring\nDate:,2024-03-01\n\n" + text(data),
    "title as wide as the table": lambda data: ",".join("abcde"[: data.shape[1]]) + "\n" + text(data),
    "comments": lambda data: (
        "# saved by a logger\n" + text(data[:9]) + "# break\n" + text(data[9:], header=False)
    ),
    "excel's hint": lambda data: "sep=;\n" + text(data, sep=";"),
    "units": lambda data: text(with_units(data)),
    "footer": lambda data: text(data) + "Total" + ",1" * (data.shape[1] - 1) + "\n\nSource: the lab\n",
    "empty rows": lambda data: "\n" + text(data).replace("\n", "\n\n,,\n"),
    "empty columns": lambda data: "".join(f",{line},,\n" for line in text(data).splitlines()),
    "a comma after each row": lambda data: text(data).replace("\n", ",\n").replace(",\n", "\n", 1),
    "write.csv": r_table,
    "write.table": lambda data: r_table(data, sep=" ", index_label=False),
    "spaces round cells": lambda data: text(data, sep="|", quoting=csv.QUOTE_ALL).replace("|", " , "),
    "upper-case names": lambda data: text(data.rename(columns=str.upper)),
    "decomposed accents": lambda data: text(data).replace("é", "e\u0301").replace("ö", "o\u0308"),
}


@pytest.fixture(params=["line by line", "in bulk"])
def read(request, monkeypatch, tmp_path):
    """Build a frame from a file's content, by each of the two ways of reading text."""
    if request.param == "in bulk":
        monkeypatch.setattr(delimited, "BULK_BYTES", 0)
        monkeypatch.setattr(delimited.grid, "SAMPLE_ROWS", 12)

    def build(content, formula="y ~ x + (1 | g)", **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return build_frame(formula, path, read=ReadOptions(**options))

    return build


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize("variant", TEXT_VARIANTS)
def test_text_variants(read, sample, variant):
    data, formula = SAMPLES[sample]
    assert_same(read(TEXT_VARIANTS[variant](data), formula), build_frame(formula, data))


ROWS = "".join(f"{row % 4},{row}.5,{row * row}.25\n" for row in range(20))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"g,x,y\n{ROWS}1,2,5,3\n{ROWS}", "4 cells in line 22, and 3 in its header"),
        (f"g,x,y\n{ROWS}1,2\n{ROWS}", "2 cells in line 22"),
        (f"g,x,y\n{ROWS}1,2\n1,2,5,3\n{ROWS}", "2 cells in line 22"),
        (f'g,x,y\n{ROWS}"a,b",2,3\n1,2\n{ROWS}', "2 cells in line 23"),
        ("g,x,y\n" + ROWS.replace("\n", ",7\n"), "4 cells in line 2"),
        ("g,x,y\n" + "".join(f"{row},1,2,5\n" for row in range(20)), "4 cells in line 2"),
        ("g,x,y,remark\n" + ROWS.replace("\n", ",\n") + "1,2,5,3,\n", "5 cells in line 22"),
        (f"g,x,y\n{ROWS}1,<0.5,3\n", r"'x' has '<0.5' in row 21 \(line 22\).*factor\(x\)"),
        (f"g,x,y\n1,<0.5,<1\n{ROWS}", r"'y' has '<1' in row 1 \(line 2\)"),
        (f"g,x,y\n{ROWS}\n1,2,12 kg\n", r"'y' has '12 kg' in row 21 \(line 23\)"),
        ("g,x,y\n" + ROWS.replace(".5", ".5 kg"), "'x' has '0.5 kg' in row 1"),
        ("g,x,y\na,<0.5,1\na,<0.5,2\nb,<0.5,3\nb,1.2,4\n", "'x' has '<0.5' in row 1"),
        (f"g,x,y\n{ROWS}1,1_000,3\n", "'1_000'"),
        (f"g,x,y\n{ROWS}1,1e999,3\n", "infinite"),
        (f"g,x,y\n{ROWS}g,x,y\n{ROWS}", "'y' has 'y' in row 21"),
        (f'g,x,y\n{ROWS}1,"2,5",3\n', "does not have the decimal mark '.'"),
        (f'g,x,y\n{ROWS}"a,1,2\n{ROWS}b",1,2\n', "line 22 runs on"),
        (f'g,x,y\n{ROWS}"a,1,2\n{ROWS}', "line 22 runs on"),
        (f"g,x,x,y\n{ROWS.replace('.5', ',5')}", "fits 2 columns"),
        ("g\tx\ty\n" + "1\t2\t1,234\n" * 20, r"--decimal ',' \(in Python, read=ReadOptions\(decimal=','\)\)"),
        ("g;x;y\n1;2;12,5\n1;2;600\n1;2;700\n1;2;1,026\n1;2;1,470\n", "--decimal"),
        ("g;x;y\n" + "1;2;1.234\n" * 20, "--decimal"),
        (f"g,x,y\n{ROWS}Øst,1,2\n".encode() + "Øst,1,2\n".encode("cp1252"), "partly UTF-8, but line 23"),
        (ROWS, "--header"),
        ("g,x,y\n", "no rows"),
        (" \n", "is empty"),
        ('[{"g": 1}]', "JSON"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a table"),
        (b"PK\x03\x04 cut short", "workbook"),
        (b"PAR1\x15 cut short", "cannot be read"),
        (gzip.compress(ROWS.encode())[:-20], "damaged"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_late_labels_keep_their_spelling(read):
    for late in ("01", "+1", "1.0", " 001", "1e0", "TRUE"):
        levels = read(f"g,x,y\n{ROWS}{late},1,2\n").terms[0].levels
        assert sorted(levels) == sorted([*"0123", late.strip()])


def test_a_regular_large_file_is_read_in_bulk(tmp_path, monkeypatch):
    data = pd.concat([FARM] * 500)
    data.to_csv(tmp_path / "large.csv", index=False)
    monkeypatch.delattr(delimited._Reader, "table")
    formula = SAMPLES["farm"][1]
    assert_same(build_frame(formula, tmp_path / "large.csv"), build_frame(formula, data))


def test_options_settle_what_is_ambiguous(read):
    assert read("g\tx\ty\n1\t2\t1,234\n", decimal=",").y == [1.234]
    assert read("g\tx\ty\n1\t2\t1,234\n", decimal=".").y == [1234]
    assert read("g,x,y\nŁódź,1,2\n".encode("cp1250"), encoding="cp1250").terms[0].levels == ["Łódź"]
    assert read("g:x:y\n1:2:3\n", delimiter=":").y == [3]
    assert read("a,b,c\ng,x,y\n1,2,3\n", header=2).y == [3]
    frame = read(f"g,x,y\n{ROWS}NA,1,2\n1,-999,2\n1,<LOD,2\n1,NA,2\n", missing=["-999", "<LOD"])
    assert (frame.n_dropped, frame.terms[0].levels[-1]) == (3, "NA")
    assert "'NA', which was taken as a label" in frame.notes[0]


def test_what_was_assumed_is_said(read):
    assert "cp1252" in read("g,x,y\nØst,1,2\n".encode("cp1252")).notes[0]
    assert "Left out line 22 ('Mean')" in read(f"g,x,y\n{ROWS}Mean,1,2\n").notes[0]
    assert "thousands separator" in read('g,x,y\n1,1,600\n1,1,"1,026"\n').notes[0]
    assert "factor(x)" in read("g,x,y\n1,01,2\n1,02,2\n").notes[0]
    assert "dates" in read("g,x,y\n1,2024-01-01,2\n1,2024-01-02,2\n").notes[0]
    assert read("g,x,y\nTotal,1,2\nPart,1,2\nTotal,1,2\n").notes == ()
    assert read(f"g,x,y\n{ROWS}new,,\n").n_dropped == 1


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text(FARM).encode("utf-16"))))
    assert load("-").names == list(FARM)


def test_wrong_paths(tmp_path):
    (tmp_path / "trial.csv").write_text("y\n1\n")
    with pytest.raises(InputError, match=r"no file .* Did you mean 'trial\.csv'"):
        load(tmp_path / "trail.csv")
    with pytest.raises(InputError, match="cannot be read"):
        load(tmp_path)
    with pytest.raises(InputError, match="not a workbook"):
        load(tmp_path / "trial.csv", ReadOptions(sheet="1"))


def cells(data):
    return [list(data), *data.astype(object).where(data.notna(), None).to_numpy().tolist()]


def workbook(merge=(), **sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for span in merge:
            sheet.merge_cells(span)
    book.save(stream)
    return io.BytesIO(stream.getvalue())


WORKBOOK_VARIANTS = {
    "clean": lambda data: workbook(data=cells(data)),
    "title": lambda data: workbook(data=[["Trial 7"], ["Year", 2024], [], *cells(data)]),
    "empty rows and columns": lambda data: workbook(
        data=[row for full in cells(data) for row in ([], [None, full[0], None, *full[1:]])]
    ),
    "cover sheet": lambda data: workbook(about=[["Read me"]], empty=[], data=cells(data)),
    "numbers as text": lambda data: workbook(data=cells(spelt(data, str))),
    "decimal commas": lambda data: workbook(data=cells(spelt(data, lambda value: german(float(value))))),
    "thousands commas": lambda data: workbook(data=cells(spelt(data, lambda v: f"{v:,}" if v > 999 else v))),
    "missing as #N/A": lambda data: workbook(data=cells(data.astype(object).fillna("#N/A"))),
    "missing as NA": lambda data: workbook(data=cells(data.astype(object).fillna("NA"))),
    "row names": lambda data: workbook(data=[[at or None, *row] for at, row in enumerate(cells(data))]),
    "spaces round cells": lambda data: workbook(
        data=[[f" {cell}\xa0" if isinstance(cell, str) else cell for cell in row] for row in cells(data)]
    ),
    "upper-case names": lambda data: workbook(data=cells(data.rename(columns=str.upper))),
    "units": lambda data: workbook(data=cells(with_units(data))),
    "merged labels": lambda data: workbook(merge=["A2:A5"], data=cells(data)),
}


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize("variant", WORKBOOK_VARIANTS)
def test_workbook_variants(sample, variant):
    data, formula = SAMPLES[sample]
    assert_same(build_frame(formula, WORKBOOK_VARIANTS[variant](data)), build_frame(formula, data))


def test_sheets():
    sheets = {"Spring": cells(FARM[:8]), "Autumn": cells(FARM[8:])}
    with pytest.raises(InputError, match="--sheet Autumn"):
        load(workbook(**sheets))
    with pytest.raises(InputError, match="Did you mean 'Spring'"):
        load(workbook(**sheets), ReadOptions(sheet="Sprang"))
    assert [load(workbook(**sheets), ReadOptions(sheet=name)).n_rows for name in ("spring", "2")] == [8, 24]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([1, "12 kg"], "'12 kg' in row 5 of the sheet"),
        ([1, 2, 3], "too many in row 5"),
        ([1, "1.026"], "--decimal"),
    ],
)
def test_workbook_refusals(row, message):
    with pytest.raises(InputError, match=message):
        build_frame("y ~ (1 | g)", workbook(data=[["g", "y"], [1, 600], [1, 700], [2, 800], row]))


@pytest.mark.parametrize("suffix", ["parquet", "feather", "dta", "sav", "xport"])
def test_typed_formats(suffix, tmp_path):
    data, path = FARM.rename(columns={"größe mm": "y", "treatment": "f"}), tmp_path / f"data.{suffix}"
    if hasattr(pyreadstat, f"write_{suffix}"):
        getattr(pyreadstat, f"write_{suffix}")(data, str(path))
    else:
        getattr(data, f"to_{suffix}")(path)
    formula = "y ~ dose + f + (1 | site/pen)"
    assert_same(build_frame(formula, path), build_frame(formula, data))


def test_value_labels(tmp_path):
    data = pd.DataFrame({"y": [1.0, 2, 1], "arm": [2.0, 1, 2], "score": [1.0, 3, 5]})
    labels = {"y": {1: "no", 2: "yes"}, "arm": {1: "placebo", 2: "drug"}, "score": {1: "low", 5: "high"}}
    pyreadstat.write_sav(data, str(tmp_path / "data.sav"), variable_value_labels=labels)
    frame = build_frame("y ~ arm + score", tmp_path / "data.sav")
    assert (frame.coef_names, frame.y.tolist()) == (("Intercept", "arm[T.drug]", "score"), [1, 2, 1])


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match="`readstat` extra"):
        load(io.BytesIO(b"$FL2"))
