"""Placeholders and near-duplicate labels are named, and a refusal names its real cause."""

import io

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import nestedjax as nj
from nestedjax.data.reading import load
from nestedjax.formula.frame import build_frame

FARMS = ["Aston", "Brook End", "Cole", "Dale"]


def notes(labels, formula="~ (1 | g)", **read):
    return build_frame(formula, {"g": labels * 2}, read=nj.ReadOptions(**read)).notes


@pytest.mark.parametrize(
    "code", ["-", "--", "—", "?", "*", "n.a.", "N/D", "Unknown", "(blank)", "#REF!", "-99", "999"]
)
def test_a_placeholder_among_labels(code):
    (note,) = notes([*FARMS, code])
    assert f"has '{code}' in 2 rows" in note and f"missing=['{code}']" in note
    assert notes([*FARMS, code], missing=[code])[0].startswith("Dropped 2 of 10 rows")


@pytest.mark.parametrize(
    ("values", "formula"),
    [
        ([1, 2, 3, -9], "~ (1 | g)"),
        ([1, 2, 3, 4, -1], "~ (1 | g)"),
        ([3, 8, 99], "~ g"),
        ([5, 900, -99.0], "g ~ 1"),
    ],
)
def test_a_code_among_numbers(values, formula):
    assert f"has '{values[-1]:g}' in 2 rows" in notes(values, formula)[0]


@pytest.mark.parametrize(
    "labels",
    [
        ["+", "-"],
        ["None", "Low"],
        ["ND", "SD", "MN"],
        [-1, 0, 1],
        list(range(1, 100)),
        ["A+", "A-", "A"],
        ["1-11", "11-1", "1.1", "1.10", "11"],
        ["01/02/2024", "02/01/2024"],
    ],
)
def test_ordinary_labels_get_no_warning(labels):
    assert notes(labels) == ()


@pytest.mark.parametrize(
    "pair",
    [
        ("Aston", "Aston."),
        ("Aston", "<b>Aston</b>&nbsp;"),
        ("Aston", "**Aston**"),
        ("F12", "Ｆ１２"),
        ("pen 01", "pen1"),
        ("Café", "Cafe"),
        ("Brook End", "Brook-End"),
        ("O'Neil", "O’Neil"),
        ("2024-03-04", "04/03/2024"),
        ("2024-03-04", "4 Mar 2024"),
        ("3/14/24", "March 14, 2024"),
        ("2024-03-04", "2024/3/4"),
    ],
)
def test_one_label_in_two_spellings(pair):
    (note,) = notes([*pair, "other"])
    assert all(label in note for label in pair) and "different levels" in note


def test_refusals_after_dropped_rows():
    data = {"y": np.arange(12.0) ** 2, "farm": [cell for farm in FARMS for cell in (farm, None, None)]}
    with pytest.raises(nj.InputError, match=r"Dropped 8 of 12 rows.*fill each label down"):
        nj.fit("y ~ (1 | farm)", data)
    with pytest.raises(nj.InputError, match=r"only the level 'a'.*Dropped 1 of 3 rows"):
        nj.Model("y ~ f + (1 | g)", {"y": [1, 2, None], "f": ["a", "a", "b"], "g": [1, 2, 2]})


def test_a_wide_layout_gets_a_hint():
    wide = {"id": list("abcd"), **{f"week {week}": np.arange(4.0) ** week for week in (1, 2, 3)}}
    for formula in ("y ~ week + (1 | id)", "`week 1` ~ (1 | id)"):
        with pytest.raises(nj.InputError, match=r"'week 1', 'week 2', 'week 3' hold .* Reshape it to long"):
            nj.fit(formula, wide)
    with pytest.raises(nj.InputError) as other:
        nj.fit("`week 1` ~ (1 | id)", wide, covariances={"herd": None})
    assert "Reshape" not in str(other.value)


def test_a_header_in_angle_brackets():
    assert load(io.StringIO("<id>,<y>\n1,2\n")).names == ["<id>", "<y>"]
    assert load(io.StringIO("<id> <y>\n1 2\n")).names == ["<id>", "<y>"]
    for markup in ("<!DOCTYPE html>", "<table>\n<tr>\n<td>1", "<rows><row>1</row></rows>"):
        with pytest.raises(nj.InputError, match="HTML, XML"):
            load(io.StringIO(markup))


def test_an_encoding_for_spss(tmp_path):
    data, sav, por = pd.DataFrame({"g": ["a", "b"]}), tmp_path / "data.sav", tmp_path / "data.por"
    pyreadstat.write_sav(data, str(sav))
    pyreadstat.write_por(data, str(por))
    for encoding in ("latin-1", "utf_8", "utf-8-sig", "cp1252"):
        assert load(sav, nj.ReadOptions(encoding=encoding)).n_rows == 2
    pyreadstat.write_sav(data.assign(g="Łódź"), str(tmp_path / "accents.sav"))
    for path, encoding, message in [
        (por, "utf-8", "Leave out --encoding utf-8"),
        (sav, "klingon", "not an encoding"),
        (tmp_path / "accents.sav", "ascii", "Leave out --encoding ascii"),
    ]:
        with pytest.raises(nj.InputError, match=message):
            load(path, nj.ReadOptions(encoding=encoding))
