"""The rules by which the papers' command and the map judge numbers. CI runs the commands themselves."""

import pandas as pd
import pytest

from experiments.map.verdicts import ranked
from experiments.papers import __main__ as command
from experiments.papers import intra_block
from experiments.papers.printed import Cell


@pytest.mark.parametrize(
    ("printed", "computed", "correct", "agrees", "expected"),
    [
        ("4.40", 4.4098, None, True, True),
        ("4.400", 4.4098, None, False, False),
        ("4.40", float("nan"), None, False, False),
        ("1685.72", 1685.2695, 1685.2695, False, True),
        ("1685.72", 1685.3, 1685.2695, False, False),
        ("1685.72", 1685.72, 1685.2695, True, False),
    ],
)
def test_a_figure_matches_the_paper_or_its_correction(printed, computed, correct, agrees, expected):
    cell = Cell("row", "column", printed, computed, correct)
    assert (cell.agrees, cell.is_as_expected) == (agrees, expected)


def test_a_wrong_number_fails_the_command(monkeypatch, tmp_path, capsys):
    arguments = ["intra_block", "--out", str(tmp_path)]
    assert command.main(arguments) == 0
    monkeypatch.setitem(intra_block.EXAMPLES, "5.7.6", {3: 2, 5: 7})
    assert command.main(arguments) == 1
    assert "Table 5.7.6" in capsys.readouterr().err
    assert "No erratum explains" in (tmp_path / "papers/intra-block.md").read_text(encoding="utf-8")


def test_an_estimator_within_the_errors_of_the_best_is_tied():
    cell = {"groups": 4, "small": 5, "large": 5, "ratio": 1, "parameter": "a"}
    rows = pd.DataFrame(
        cell | {"method": list("wxyz"), "efficiency": [1, 1.2, 1.15, 2], "mcse": [0, 0.01, 0.01, 0.01]}
    )
    found = ranked(rows, ["w", "x", "y"])
    assert list(found.leads) == [False, True, True]
    assert list(found.excess) == pytest.approx([1.2, 1, 1.2 / 1.15])
