import csv
import errno
import io
import json
import math
import os

import numpy as np
import pytest

from nestedjax.errors import InputError
from nestedjax.report import numbers
from nestedjax.report.output import to_json, write_file
from nestedjax.report.table import Table


def test_text_aligns_decimals_and_wide_characters():
    table = Table(
        ["name", "value", "p"],
        [["日本", 1700.25, 0.03], ["b", np.float64(-4.4123), 1e-20], ["none", None, math.nan]],
        "Title",
        ["A note."],
        {"p": "p"},
    )
    assert str(table).splitlines() == [
        "Title",
        " name     value       p",
        " 日本  1700.250  0.0300",
        " b       -4.412  <2e-16",
        " none",
        "A note.",
    ]


def test_every_number_shown_keeps_three_digits():
    rng = np.random.default_rng(0)
    for _ in range(500):
        values = rng.normal(size=4) * 10.0 ** (rng.integers(-12, 12) + rng.integers(0, 6, 4))
        shown = [float(text) for text in numbers.column(values.tolist())]
        np.testing.assert_allclose(shown, values, rtol=5e-3)


def test_control_characters_reach_no_terminal():
    text = str(Table(["a\x1b[2J"], [["x\ny\u202e"]], "t\r", ["n\x07"]))
    assert text.replace("\n", "").isprintable()
    assert len(text.splitlines()) == 4


def test_csv_holds_no_formula_and_every_digit():
    labels = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =A1", "\tx", "-1", 'a,"b"\nc']
    table = Table(["=head", "value"], [[label, -1 / 3] for label in labels])
    head, *rows = csv.reader(io.StringIO(table.to_csv()))
    assert head == ["'=head", "value"]
    assert [row[0] for row in rows] == ["'" + label for label in labels[:6]] + labels[6:]
    assert float(rows[0][1]) == -1 / 3


def test_latex_holds_no_command_of_the_user():
    latex = Table(["a_b"], [[r"\input{x} 5% $&#"], ["[1]"]], "one\n\\two").to_latex().splitlines()
    assert latex[0] == r"% one\n\two"
    assert r"a\_b \\" in latex
    assert r"\textbackslash{}input\{x\} 5\% \$\&\# \\" in latex
    assert r"{[}1{]} \\" in latex


def test_html_holds_no_markup_of_the_user():
    page = Table(["<i>"], [["<b>&"]], "<u>", ["<s>"]).to_html()
    assert not any(tag in page for tag in ("<i>", "<b>", "<u>", "<s>"))
    assert "&lt;b&gt;&amp;" in page


def test_records_with_different_keys_line_up():
    table = Table.from_records([{"a": 1}, {"b": math.inf, "a": np.int64(2)}])
    assert table.to_dict()["rows"] == [{"a": 1, "b": None}, {"a": 2, "b": None}]
    assert table.to_frame()["b"].iloc[1] == math.inf


def test_json_is_strict():
    text = to_json({"x": np.array([1.5, np.nan]), "y": (np.float32("inf"), np.True_)})
    assert json.loads(text) == {"x": [1.5, None], "y": [None, True]}


def test_an_input_is_not_overwritten_under_any_name(tmp_path):
    data = tmp_path / "data.csv"
    data.write_text("kept")
    (tmp_path / "soft.csv").symlink_to(data)
    os.link(data, tmp_path / "hard.csv")
    for name in ("data.csv", "soft.csv", "hard.csv", f"../{tmp_path.name}/data.csv"):
        with pytest.raises(InputError, match="is an input"):
            write_file(tmp_path / name, "lost", [{"a": [1]}, str(data)])
    assert data.read_text() == "kept"


def test_an_interrupted_write_leaves_the_old_file_alone(tmp_path):
    def pieces():
        yield b"new"
        raise KeyboardInterrupt

    target = tmp_path / "out.csv"
    write_file(target, "öld")
    with pytest.raises(KeyboardInterrupt):
        write_file(target, pieces())
    assert list(tmp_path.iterdir()) == [target]
    assert target.read_bytes() == "öld".encode()


def test_a_full_disk_is_no_fault_of_the_input(tmp_path):
    def pieces():
        yield b"new"
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(OSError, match=r"No space left.*out\.csv"):
        write_file(tmp_path / "out.csv", pieces())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("name", "cause"), [("", "is a folder"), ("no/out.csv", "does not exist")])
def test_a_bad_target_is_named(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        write_file(tmp_path / name, "text")
